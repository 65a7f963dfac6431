"""Each event on the scale of totals: what was seen, what IPW adds, and its one benchmark."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._batch import Batch, BatchBenchmarks, BatchEvents
from bsa_core._labels import Flag, Status, first_status, flag_where
from bsa_core._noise import MergedBenchmarks, merge_benchmarks

_ROUNDING = 1e-9
# Two sources of equal noise disagree when they are three deviations of their difference apart.
REACH = 3 / np.sqrt(2)
# A floor that was inferred from a sample may lie just above a published value.
_FLOOR_SLACK = 0.02


@dataclass(frozen=True)
class Totals:
    """Each event's totals, as its test needs them. What is not known is NaN."""

    status: Array
    flags: Array
    units: Array
    seen: Array  # Σy over the observed units
    missing: Array  # what IPW adds to that
    variance: Array  # of what it adds
    nonzero: Array  # k, the number of outcomes that are not zero
    signed: Array  # 1 where an outcome is negative, and otherwise 0
    count_size: Array  # what an outcome of 1 would stand for
    hajek: Array  # the total by the Hájek mean
    largest: Array  # the largest outcome of one unit
    largest_share: Array  # of the variance, that one unit has
    tempering: Array  # τ, by which its pool's events are not independent. See `with_tempering`
    benchmark: Array
    noise_sd: Array
    floor: Array  # the benchmark would have been hidden under this
    gaussian: Array  # 1 where all its noise is Gaussian, and otherwise 0
    source_disagreement: Array  # how far its sources lie apart, beyond their noise
    hidden_below: Array  # the floor, where it has no benchmark since that was hidden
    hidden_sd: Array  # the noise on that hidden value

    @property
    def ipw(self) -> Array:
        return self.seen + self.missing

    @property
    def testable(self) -> Array:
        """Whether each has a benchmark to test. One too often hidden has none, though it is ok."""
        return (self.status == Status.ok) & ~np.isnan(self.benchmark)

    @property
    def provisional(self) -> Array:
        return self.flags & Flag.provisional > 0

    def __getitem__(self, kept: Array | slice) -> "Totals":
        return Totals(*(value[kept] for value in vars(self).values()))


def _unit_side(e: BatchEvents) -> dict[str, Array]:
    n, r = e.units, e.observed
    total, variance = n * e.mean, (n * e.se) ** 2
    seen = np.where(
        np.isnan(e.complete_case_mean), (1 - e.missing_rate) * total, r * e.complete_case_mean
    )
    missing = np.where(np.abs(total - seen) <= _ROUNDING * np.abs(seen), 0, total - seen)
    # Where k was not kept, take the count of equal conversions that would have this variance.
    like_counts = np.where(
        total == 0, r * (variance > 0), np.fmin(np.fmax(total * missing / variance, 1), r)
    )
    like_counts = np.where((missing == 0) & (total != 0), r, like_counts)
    w = e.weight_ratio * n
    count_size = (w * w / e.effective_units - w) / (w - r)
    count_size = np.where(np.isnan(w), n / r, np.where(w - r > _ROUNDING * r, count_size, 1))
    return {
        "units": n,
        "seen": seen,
        "missing": missing,
        "variance": variance,
        "nonzero": np.where(np.isnan(e.nonzero), like_counts, e.nonzero),
        "signed": 1.0 * ((e.min_outcome < 0) | (seen < 0) | ((total == 0) & (variance > 0))),
        "count_size": count_size,
        "hajek": n * e.hajek_mean,
        "largest": e.max_outcome,
        "largest_share": e.max_share,
        "tempering": np.full(len(n), np.nan),
    }


def floors_that_apply(floor: Array, value: Array) -> Array:
    """Drop the floors of sources that publish a value well under them."""
    applies = np.isfinite(floor) & (value >= floor - _FLOOR_SLACK * np.abs(floor))
    return np.where(applies, np.minimum(floor, value), np.nan)


def _benchmark_side(batch: Batch, b: BatchBenchmarks, merged: MergedBenchmarks) -> dict[str, Array]:
    n, size = batch.events.units, batch.size
    value, reach = b.mean * n[b.event], REACH * merged.source_sd * n[b.event]
    floor = floors_that_apply(b.floor, value)
    hides = group_sum(b.event, merged.shares * ~np.isnan(floor), size) > 0
    highest, lowest = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(highest, b.event, value - reach)
    np.minimum.at(lowest, b.event, value + reach)
    # A source with no floor is taken at its value, so only the others' part can have been hidden.
    under = group_sum(b.event, merged.shares * np.nan_to_num(value - floor), size)
    return {
        "benchmark": merged.mean * n,
        "noise_sd": merged.sd * n,
        "floor": np.where(hides, merged.mean * n - under, np.nan),
        "gaussian": 1.0 * (group_sum(b.event, merged.shares * ~b.gaussian, size) == 0),
        "source_disagreement": np.maximum(highest - lowest, 0),
    }


def _hidden_side(batch: Batch, has_value: Array) -> dict[str, Array]:
    b = batch.benchmarks
    b = b[np.isnan(b.mean) & (b.floor > 0) & ~b.provisional & ~has_value[b.event]]
    below, sd = np.full((2, batch.size), np.nan)
    below[b.event], sd[b.event] = b.floor, np.nan_to_num(b.se * batch.events.units[b.event])
    return {"hidden_below": below, "hidden_sd": sd}


def totals_of(batch: Batch) -> Totals:
    """Merge each event's sources. Provisional ones count only where none has settled."""
    e, listed = batch.events, batch.benchmarks
    b = listed.published(e.units > 0)
    has_settled = group_sum(b.event, ~b.provisional, batch.size) > 0
    is_provisional = ~has_settled & (group_sum(listed.event, listed.provisional, batch.size) > 0)
    b = b[~(b.provisional & has_settled[b.event])]
    merged = merge_benchmarks(batch, b)
    # Events with no units or no observed unit divide by zero here. `status` accounts for each NaN.
    with np.errstate(all="ignore"):
        numbers = _unit_side(e) | _benchmark_side(batch, b, merged)
    numbers |= _hidden_side(batch, ~np.isnan(merged.mean))
    status = first_status(
        (~(e.units > 0), Status.no_units),
        (~(e.observed > 0) | ((e.observed < 2) & np.isnan(e.mean + e.se)), Status.too_few_observed),
        (np.isnan(merged.mean), Status.no_benchmark),
        (~np.isfinite(numbers["missing"] + numbers["variance"]), Status.assumption_not_met),
    )
    flags = e.flags | merged.flags | flag_where(is_provisional, Flag.provisional)
    flags |= flag_where(np.isnan(e.max_outcome) & ~np.isnan(e.hajek_mean), Flag.largest_unknown)
    return Totals(status, flags, **numbers)
