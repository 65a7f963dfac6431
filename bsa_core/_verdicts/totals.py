"""Each event on the scale of totals: what was seen, what IPW adds, and its one benchmark."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, Columns, group_sum
from bsa_core._batch import Batch, BatchBenchmarks, BatchEvents
from bsa_core._labels import Flag, Status, first_status, flag_where
from bsa_core._noise import MergedBenchmarks, merge_benchmarks

_ROUNDING = 1e-9  # a relative difference under this is rounding error
# Two sources of equal noise disagree when they are three deviations of their difference apart.
SOURCE_Z = 3 / np.sqrt(2)
# A floor that was inferred from a sample may lie this share above a published value.
_FLOOR_SLACK = 0.02
_COULD_HIDE = 4  # the standard deviations above a floor within which a total may be suppressed
_Fields = dict[str, Array]  # some of those of `Totals`


@dataclass(frozen=True)
class Totals(Columns):
    """Each event's totals, as its test needs them. What is not known is NaN.

    A *floor* is the total under which a source suppresses its benchmark.
    """

    status: Array
    flags: Array
    units: Array
    seen: Array  # Σy over the observed units
    missing: Array  # what IPW adds to that
    variance: Array  # of what it adds
    nonzero: Array  # k, the number of outcomes that are not zero
    signed: Array  # 1 where an outcome is negative, and otherwise 0
    count_size: Array  # the size of a conversion, if every outcome were 1
    hajek: Array  # the total by the Hájek mean
    largest: Array  # the largest outcome of one unit
    largest_share: Array  # the largest share of the variance that one unit has
    tempering: Array  # τ, which discounts correlated events. See `with_tempering`
    benchmark: Array
    may_fall: Array  # this and the next are how far a provisional benchmark may yet move
    may_rise: Array
    noise_sd: Array
    floor: Array  # the floor of a published benchmark
    gaussian: Array  # 1 where all its noise is Gaussian, and otherwise 0
    source_disagreement: Array  # how far its sources lie apart, beyond their noise
    hidden_below: Array  # the floor of a suppressed benchmark
    hidden_sd: Array  # the noise of a suppressed benchmark

    @property
    def ipw(self) -> Array:
        return self.seen + self.missing

    @property
    def testable(self) -> Array:
        """Whether each has a benchmark to test. A window too often hidden is ok, but has none."""
        return (self.status == Status.ok) & ~np.isnan(self.benchmark)

    @property
    def provisional(self) -> Array:
        return self.flags & Flag.provisional > 0

    @property
    def is_settled(self) -> Array:
        return ~np.isnan(self.benchmark) & ~self.provisional

    @property
    def final_range(self) -> tuple[Array, Array]:
        """The least and the most that the benchmark may be, once it has settled."""
        return self.benchmark - self.may_fall, self.benchmark + self.may_rise

    @property
    def is_non_negative(self) -> Array:
        """Whether neither an outcome nor what IPW adds is negative, so that a gamma can fit."""
        return (self.signed == 0) & (self.missing >= 0)


def _unit_side(events: BatchEvents) -> _Fields:
    n, r = events.units, events.observed
    total, variance = n * events.mean, (n * events.se) ** 2
    seen = r * events.complete_case_mean
    seen = np.where(np.isnan(events.complete_case_mean), (1 - events.missing_rate) * total, seen)
    missing = np.where(np.abs(total - seen) <= _ROUNDING * np.abs(seen), 0, total - seen)
    # Where k was not kept, take the count of equal conversions that would have this variance.
    implied_count = np.fmin(np.fmax(total * missing / variance, 1), r)
    implied_count = np.where(total == 0, r * (variance > 0), implied_count)
    implied_count = np.where((missing == 0) & (total != 0), r, implied_count)
    w = events.weight_ratio * n
    count_size = (w * w / events.effective_units - w) / (w - r)
    count_size = np.where(np.isnan(w), n / r, np.where(w - r > _ROUNDING * r, count_size, 1))
    return {
        "units": n,
        "seen": seen,
        "missing": missing,
        "variance": variance,
        "nonzero": np.where(np.isnan(events.nonzero), implied_count, events.nonzero),
        "signed": 1.0 * ((events.min_outcome < 0) | (seen < 0) | ((total == 0) & (variance > 0))),
        "count_size": count_size,
        "hajek": n * events.hajek_mean,
        "largest": events.max_outcome,
        "largest_share": events.max_share,
        "tempering": np.full(len(n), np.nan),
    }


def floors_that_apply(floor: Array, value: Array) -> Array:
    """Give each value its floor, or NaN where the source has published it well under that."""
    applies = np.isfinite(floor) & (value >= floor - _FLOOR_SLACK * np.abs(floor))
    return np.where(applies, np.minimum(floor, value), np.nan)


def may_be_hidden(ipw: Array, variance: Array, noise_sd: Array, floor: Array) -> Array:
    """Tell where IPW's total is so near the floor that its benchmark could be suppressed."""
    return ipw - _COULD_HIDE * np.sqrt(variance + noise_sd**2) < floor


def _benchmark_side(batch: Batch, used: BatchBenchmarks, merged: MergedBenchmarks) -> _Fields:
    n, size, event = batch.events.units, batch.size, used.event
    value, margin = used.mean * n[event], SOURCE_Z * merged.source_sd * n[event]
    floor = floors_that_apply(used.floor, value)
    has_floor = group_sum(event, merged.shares * ~np.isnan(floor), size) > 0
    highest, lowest = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(highest, event, value - margin)
    np.minimum.at(lowest, event, value + margin)
    # A source with no floor is taken at its value, so only the others' part can have been hidden.
    above_floor = group_sum(event, merged.shares * np.nan_to_num(value - floor), size)

    def merge(amount: Array) -> Array:
        return n * group_sum(event, merged.shares * np.where(merged.shares > 0, amount, 0), size)

    return {
        "benchmark": merged.mean * n,
        "may_fall": merge(used.may_fall),
        "may_rise": merge(used.may_rise),
        "noise_sd": merged.sd * n,
        "floor": np.where(has_floor, merged.mean * n - above_floor, np.nan),
        "gaussian": 1.0 * (group_sum(event, merged.shares * ~used.gaussian, size) == 0),
        "source_disagreement": np.maximum(highest - lowest, 0),
    }


def _hidden_side(batch: Batch, has_value: Array) -> _Fields:
    """Give the floor and the noise of each event whose benchmarks are all suppressed."""
    listed, units = batch.benchmarks, batch.events.units
    is_hidden = np.isnan(listed.mean) & (listed.floor > 0) & ~listed.provisional
    hidden = listed[is_hidden & ~has_value[listed.event]]
    floor, sd = np.full((2, batch.size), np.nan)
    floor[hidden.event] = hidden.floor
    sd[hidden.event] = np.nan_to_num(hidden.se * units[hidden.event])
    return {"hidden_below": floor, "hidden_sd": sd}


def totals_of(batch: Batch) -> Totals:
    """Turn a batch's means into totals, and merge each event's benchmarks.

    Provisional benchmarks count only where none has settled.
    """
    events, listed = batch.events, batch.benchmarks
    used = listed.published(events.units > 0)
    has_settled = group_sum(used.event, ~used.provisional, batch.size) > 0
    is_provisional = ~has_settled & (group_sum(listed.event, listed.provisional, batch.size) > 0)
    used = used[~(used.provisional & has_settled[used.event])]
    merged = merge_benchmarks(batch, used)
    # Events with no units or no observed unit divide by zero here. `status` accounts for each NaN.
    with np.errstate(all="ignore"):
        numbers = _unit_side(events) | _benchmark_side(batch, used, merged)
    numbers |= _hidden_side(batch, ~np.isnan(merged.mean))
    lacks_estimate = (events.observed < 2) & np.isnan(events.mean + events.se)
    status = first_status(
        (~(events.units > 0), Status.no_units),
        (~(events.observed > 0) | lacks_estimate, Status.too_few_observed),
        (np.isnan(merged.mean), Status.no_benchmark),
        (~np.isfinite(numbers["missing"] + numbers["variance"]), Status.assumption_not_met),
    )
    flags = events.flags | merged.flags | flag_where(is_provisional, Flag.provisional)
    lacks_largest = np.isnan(events.max_outcome) & ~np.isnan(events.hajek_mean)
    flags |= flag_where(lacks_largest, Flag.largest_unknown)
    return Totals(status, flags, **numbers)
