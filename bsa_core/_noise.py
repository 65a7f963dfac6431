"""Merging an event's benchmarks from several sources into one, with its noise."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, group_median, group_sum
from bsa_core._batch import Batch, BatchBenchmarks
from bsa_core._labels import Flag, flag_where

# A variance this many times its pool's median is of another scale, as revenue is beside counts.
_ANOTHER_SCALE = 100


@dataclass(frozen=True)
class MergedBenchmarks:
    """Each event's merged benchmark, or NaN. The last two fields are by event and source."""

    mean: Array
    sd: Array
    flags: Array
    shares: Array  # each source's weight in the merged value
    source_sd: Array


def laplace_sd(epsilon: float, sensitivity: float) -> float:
    """Compute the deviation of the Laplace mechanism's noise."""
    return 2**0.5 * sensitivity / epsilon


def _variance_between_sources(batch: Batch, benchmarks: BatchBenchmarks) -> tuple[Array, Array]:
    """Estimate undeclared noise from how far each event's sources differ.

    Returns each event's variance, and whether any event of its pool has two sources to compare.
    """
    pool, units, event = batch.events.pool, batch.events.units, benchmarks.event
    count = np.bincount(event, minlength=batch.size)
    average = group_sum(event, benchmarks.mean, batch.size) / np.maximum(count, 1)
    squares = group_sum(event, ((benchmarks.mean - average[event]) * units[event]) ** 2, batch.size)
    df = np.maximum(count - 1, 0)
    variance = squares / np.maximum(df, 1)
    median = group_median(pool[df > 0], variance[df > 0], batch.pools)
    same_scale = variance <= _ANOTHER_SCALE * median[pool]
    pool_df = group_sum(pool, df * same_scale, batch.pools)
    pooled = group_sum(pool, squares * same_scale, batch.pools) / np.maximum(pool_df, 1)
    return np.maximum(variance, pooled[pool]) / np.maximum(units, 1.0) ** 2, pool_df[pool] > 0


def merge_benchmarks(batch: Batch, benchmarks: BatchBenchmarks | None = None) -> MergedBenchmarks:
    """Weight sources by precision. Where some have no noise, average those alone.

    Scatter is added to the merged noise. By default it merges the benchmarks of the usable events.
    """
    benchmarks = batch.usable_benchmarks if benchmarks is None else benchmarks

    def any_of(condition: Array) -> Array:
        return group_sum(benchmarks.event, condition, batch.size) > 0

    count, undeclared = np.bincount(benchmarks.event, minlength=batch.size), np.isnan(benchmarks.se)
    variance, is_estimated = benchmarks.se**2, np.zeros(batch.size, bool)
    if undeclared.any():
        estimated, is_estimated = _variance_between_sources(batch, benchmarks)
        variance = np.where(undeclared, estimated[benchmarks.event], variance)
    noiseless = variance == 0
    has_exact, has_undeclared = any_of(noiseless), any_of(undeclared)
    weight = np.where(has_exact[benchmarks.event], noiseless, 1 / np.where(noiseless, 1, variance))
    total = np.where(count > 0, group_sum(benchmarks.event, weight, batch.size), np.nan)
    is_unknown = has_undeclared & ~is_estimated & np.isnan(batch.scatter_sd)
    return MergedBenchmarks(
        mean=group_sum(benchmarks.event, weight * benchmarks.mean, batch.size) / total,
        sd=np.hypot(np.where(has_exact, 0, 1 / np.sqrt(total)), np.nan_to_num(batch.scatter_sd)),
        flags=flag_where(has_undeclared & is_estimated, Flag.noise_estimated)
        | flag_where(is_unknown, Flag.noise_unknown)
        | flag_where(any_of(benchmarks.learned), Flag.noise_learned),
        shares=weight / total[benchmarks.event],
        source_sd=np.sqrt(variance),
    )
