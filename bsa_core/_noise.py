"""One benchmark for each event, with its noise."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, group_median, group_sum
from bsa_core._batch import Batch, BatchBenchmarks
from bsa_core._labels import Flag, flag_where

# A variance this many times its pool's median is of another scale, as revenue is beside counts.
_ANOTHER_SCALE = 100


@dataclass(frozen=True)
class MergedBenchmarks:
    """Each event's one benchmark, or NaN. The last two fields have an element for each source's."""

    mean: Array
    sd: Array
    flags: Array
    shares: Array  # of the merged value
    source_sd: Array


def laplace_sd(epsilon: float, sensitivity: float) -> float:
    """Compute the deviation of the Laplace mechanism's noise."""
    return 2**0.5 * sensitivity / epsilon


def _disagreement(batch: Batch, b: BatchBenchmarks, count: Array) -> tuple[Array, Array]:
    """Estimate each event's undeclared variance from its sources, and say if its pool could."""
    pool, units = batch.events.pool, batch.events.units
    average = group_sum(b.event, b.mean, batch.size) / np.maximum(count, 1)
    squares = group_sum(b.event, ((b.mean - average[b.event]) * units[b.event]) ** 2, batch.size)
    df = np.maximum(count - 1, 0)
    own = squares / np.maximum(df, 1)
    usual = group_median(pool[df > 0], own[df > 0], batch.pools)
    alike = own <= _ANOTHER_SCALE * usual[pool]
    pool_df = group_sum(pool, df * alike, batch.pools)
    pooled = group_sum(pool, squares * alike, batch.pools) / np.maximum(pool_df, 1)
    return np.maximum(own, pooled[pool]) / np.maximum(units, 1.0) ** 2, pool_df[pool] > 0


def merge_benchmarks(batch: Batch, b: BatchBenchmarks | None = None) -> MergedBenchmarks:
    """Weight sources by precision. Where some have no noise, average those alone.

    `b` holds the benchmarks to merge, which by default are those of the usable events.
    """
    b = batch.usable_benchmarks if b is None else b

    def any_of(condition: Array) -> Array:
        return group_sum(b.event, condition, batch.size) > 0

    count, undeclared = np.bincount(b.event, minlength=batch.size), np.isnan(b.se)
    variance, informed = b.se**2, np.zeros(batch.size, bool)
    if undeclared.any():
        guess, informed = _disagreement(batch, b, count)
        variance = np.where(undeclared, guess[b.event], variance)
    noiseless = variance == 0
    has_exact, guessed = any_of(noiseless), any_of(undeclared)
    weight = np.where(has_exact[b.event], noiseless, 1 / np.where(noiseless, 1, variance))
    total = np.where(count > 0, group_sum(b.event, weight, batch.size), np.nan)
    return MergedBenchmarks(
        mean=group_sum(b.event, weight * b.mean, batch.size) / total,
        sd=np.where(has_exact, 0, 1 / np.sqrt(total)),
        flags=flag_where(guessed & informed, Flag.noise_estimated)
        | flag_where(guessed & ~informed, Flag.noise_unknown)
        | flag_where(any_of(b.learned), Flag.noise_learned),
        shares=weight / total[b.event],
        source_sd=np.sqrt(variance),
    )
