"""One benchmark for each event, with its noise."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._batch import Batch
from bsa_core._labels import Flag, flag_where


@dataclass(frozen=True)
class Merged:
    """NaN for an event that is not usable or has no benchmark."""

    mean: Array
    sd: Array
    flags: Array


def laplace_sd(epsilon: float, sensitivity: float) -> float:
    """The deviation of the Laplace mechanism's noise."""
    return 2**0.5 * sensitivity / epsilon


def _disagreement(batch: Batch) -> tuple[Array, Array]:
    """Each event's variance for an undeclared benchmark, and whether its pool could tell."""
    b, pool, units = batch.usable_benchmarks, batch.events.pool, batch.events.units
    spread = (b.mean - batch.average_benchmark[b.event]) * units[b.event]
    squares = group_sum(b.event, spread**2, batch.size)
    df = np.maximum(batch.source_count - 1, 0)
    pool_df = group_sum(pool, df, batch.pools)
    pooled = group_sum(pool, squares, batch.pools) / np.maximum(pool_df, 1)
    on_totals = np.maximum(squares / np.maximum(df, 1), pooled[pool])
    return on_totals / np.maximum(units, 1.0) ** 2, pool_df[pool] > 0


def merge_benchmarks(batch: Batch) -> Merged:
    """Weight sources by precision. Where some have no noise, average those alone."""
    b = batch.usable_benchmarks
    guess, informed = _disagreement(batch)
    undeclared = np.isnan(b.se)
    variance = np.where(undeclared, guess[b.event], b.se**2)
    noiseless = variance == 0
    has_exact = group_sum(b.event, noiseless, batch.size) > 0
    weight = np.where(has_exact[b.event], noiseless, 1 / np.where(noiseless, 1, variance))
    total = np.where(batch.source_count > 0, group_sum(b.event, weight, batch.size), np.nan)
    guessed = group_sum(b.event, undeclared, batch.size) > 0
    return Merged(
        mean=group_sum(b.event, weight * b.mean, batch.size) / total,
        sd=np.where(has_exact, 0, 1 / np.sqrt(total)),
        flags=flag_where(guessed & informed, Flag.noise_estimated)
        | flag_where(guessed & ~informed, Flag.noise_unknown),
    )
