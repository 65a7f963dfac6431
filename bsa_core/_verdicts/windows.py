"""Several days of an event as one: their totals add up, and their errors partly do.

The same units come back, so the days' sampling errors are not independent. Their sketches give
their covariance.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bsa_core._arrays import Array
from bsa_core._batch import Batch
from bsa_core._ipw.estimates import FEW_CONVERSIONS
from bsa_core._labels import Flag, Status, flag_where
from bsa_core._noise import merge_benchmarks
from bsa_core._verdicts.totals import REACH, Totals, floors_that_apply, totals_of

_LEAST_PUBLISHED = 0.75
_COULD_HIDE = 4  # deviations between IPW's total and the floor


@dataclass(frozen=True)
class Days:
    """One row for each event and day. From `listed` on, a column for each source, as totals."""

    series: Array  # alike for the days of one advertiser's event
    totals: Totals
    sketch: Array  # a column for each slot; NaN where none was kept
    listed: Array  # whether the source has a row, with a value or without
    value: Array
    noise_sd: Array
    floor: Array
    gaussian: Array

    @classmethod
    def of(cls, batch: Batch, series: Array, sketch: Array, floor: Array) -> "Days":
        """Lay out a batch's settled values. `floor` is each source's, where an event has none."""
        batch = batch.settled()
        b, units, floor = batch.benchmarks, batch.events.units, floor.copy()
        listed, gaussian = np.zeros((2, *floor.shape), bool)
        value, noise_sd = np.full((2, *floor.shape), np.nan)
        at = b.event, b.source
        listed[at], gaussian[at] = True, b.gaussian
        floor[at] = np.where(np.isnan(b.floor), floor[at], b.floor)
        b = b.published(units > 0)
        value[b.event, b.source] = b.mean * units[b.event]
        noise_sd[b.event, b.source] = merge_benchmarks(batch, b).source_sd * units[b.event]
        return cls(series, totals_of(batch), sketch, listed, value, noise_sd, floor, gaussian)

    def __getitem__(self, kept: Array | slice) -> "Days":
        return Days(*(value[kept] for value in vars(self).values()))

    def divided_by(self, scale: Array) -> "Days":
        """Divide each source's values. Of the merged totals, a window takes only the floor."""
        least = np.min(scale, axis=1, initial=np.inf, where=self.listed)
        totals = replace(self.totals, floor=self.totals.floor / np.where(least < np.inf, least, 1))
        each = {name: getattr(self, name) / scale for name in ("value", "noise_sd", "floor")}
        return replace(self, totals=totals, **each)


class _Adder:
    """Sums of each series' rows."""

    def __init__(self, series: Array, count: int) -> None:
        rows = len(series)
        self._matrix = scipy.sparse.csr_matrix(
            (np.ones(rows), (series, np.arange(rows))), (count, rows)
        )

    def __call__(self, values: ArrayLike) -> Array:
        return self._matrix @ np.asarray(values, float)


def _filled(d: Days, count: int) -> tuple[Array, Array, Array]:
    """Fill in hidden days. Return the values, their noise, and the series too often hidden.

    Leaving out a hidden day would keep only those that noise has raised. So it counts at its
    expected value, which holds if the truth is above the floor: if most days are published.
    """
    t, add = d.totals, _Adder(d.series, count)
    has_units = np.isin(t.status, (Status.ok, Status.no_benchmark)) & np.isfinite(
        t.ipw + t.variance
    )
    published = has_units[:, None] & ~np.isnan(d.value)
    shown = add(published)
    usual_sd = np.sqrt(add(np.where(published, d.noise_sd**2, 0)) / np.maximum(shown, 1))[d.series]
    under = published & ~np.isnan(d.floor) & np.isnan(floors_that_apply(d.floor, d.value))
    hides = ((add(d.listed) > 0) & (add(under) == 0))[d.series] & (d.floor > 0)
    # A large event that lacks a value was not delivered, rather than hidden.
    least = t.ipw[:, None] - _COULD_HIDE * np.sqrt(t.variance[:, None] + usual_sd**2)
    hidden = has_units[:, None] & ~published & hides & (least < d.floor)
    enough = (shown > 0) & (shown >= _LEAST_PUBLISHED * (shown + add(hidden)))
    often = ~enough.any(1) & add(hidden).any(1)
    counts = (published | hidden) & (enough | often[:, None])[d.series]
    value = np.where(published, d.value, d.floor - usual_sd / np.sqrt(2))
    return np.where(counts, value, np.nan), np.where(published, d.noise_sd, usual_sd), often


def merge_days(value: Array, noise_sd: Array) -> tuple[Array, Array]:
    """Merge each day's sources by precision, as for one day. Give the value and its variance."""
    counts = ~np.isnan(value)
    exact = counts & (noise_sd == 0)
    has_exact = exact.any(1, keepdims=True)
    weight = np.where(has_exact, exact, counts / np.where(counts & ~exact, noise_sd**2, 1))
    precision = np.where(counts.any(1), weight.sum(1), np.nan)
    return (weight * np.nan_to_num(value)).sum(1) / precision, ~has_exact[:, 0] / precision


def _benchmark_side(d: Days, value: Array, noise_sd: Array, add: _Adder) -> dict[str, Array]:
    counts, (merged, variance) = ~np.isnan(value), merge_days(value, noise_sd)
    gap = add(np.nan_to_num(value - merged[:, None]))
    reach = np.where(
        add(counts) > 0, REACH * np.sqrt(add(np.where(counts, noise_sd**2, 0))), np.inf
    )
    source_disagreement = (gap - reach).max(1, initial=-np.inf) - (gap + reach).min(
        1, initial=np.inf
    )
    return {
        "benchmark": add(merged),
        "noise_sd": np.sqrt(add(variance)),
        "gaussian": 1.0 * (add((~np.isnan(d.value) & counts & ~d.gaussian).any(1)) == 0),
        "source_disagreement": np.maximum(source_disagreement, 0),
    }


def _variance(d: Days, add: _Adder, sketch: Array) -> tuple[Array, Array]:
    """Estimate the variance of the sum, and say whether it is the bound for want of a sketch."""
    least, most = add(d.totals.variance), add(np.sqrt(d.totals.variance)) ** 2
    shared = (sketch**2).sum(1) - add(np.einsum("ij,ij->i", d.sketch, d.sketch))
    unknown = np.isnan(shared)
    return np.where(unknown, most, np.clip(least + shared, least, np.maximum(least, most))), unknown


def _largest(d: Days, add: _Adder, sketch: Array, variance: Array) -> dict[str, Array]:
    """Find the largest unit's total over the days, for which the largest slot can stand."""
    t, largest, part = d.totals, *np.full((2, len(sketch)), np.nan)
    np.fmax.at(largest, d.series, t.largest)
    np.fmax.at(part, d.series, t.largest_share * t.variance)
    with np.errstate(all="ignore"):
        # The days' own largest units show what part of the variance goes with what outcome.
        per_square = add(np.nan_to_num(t.largest_share * t.variance)) / add(
            np.nan_to_num(t.largest**2)
        )
        slot = np.where(add(np.ones(len(t.seen))) > 1, (sketch**2).max(1), np.nan)
        share = np.minimum(np.fmax(part, slot) / variance, 1)
        return {"largest": np.fmax(largest, np.sqrt(slot / per_square)), "largest_share": share}


def sum_unit_side(d: Days, count: int) -> tuple[dict[str, Array], Array, Array]:
    """Add up all that does not come from a benchmark: numbers, flags and sketches."""
    t, add = d.totals, _Adder(d.series, count)
    days, sketch = np.bincount(d.series, minlength=count), add(d.sketch)
    numbers = {
        name: add(getattr(t, name)) for name in ("units", "seen", "missing", "nonzero", "hajek")
    }
    numbers["variance"], unknown = _variance(d, add, sketch)
    numbers["signed"] = 1.0 * (add(t.signed) > 0)
    numbers["count_size"] = add(t.count_size) / np.maximum(days, 1)
    numbers |= _largest(d, add, sketch, numbers["variance"])
    numbers |= dict.fromkeys(("tempering", "hidden_below", "hidden_sd"), np.full(count, np.nan))
    flags = np.zeros(count, int)
    np.bitwise_or.at(flags, d.series, t.flags & ~int(Flag.few_conversions))
    flags |= flag_where((days > 0) & (numbers["nonzero"] < FEW_CONVERSIONS), Flag.few_conversions)
    return numbers, flags | flag_where(unknown, Flag.overlap_unknown), sketch


def sum_window(d: Days, count: int) -> tuple[Totals, Array, Array]:
    """Total each of `count` series over these days. Also give the rows that went in, and sketches.

    A series with no such day keeps the status of its last row.
    """
    status = np.full(count, Status.no_units)
    last = len(d.series) - 1 - np.unique(d.series[::-1], return_index=True)[1]
    status[d.series[last]] = d.totals.status[last]
    value, noise_sd, often = _filled(d, count)
    kept = np.sum(~np.isnan(value), axis=1) > 0
    d = d[kept]
    add, days = _Adder(d.series, count), np.bincount(d.series, minlength=count)
    numbers, flags, sketch = sum_unit_side(d, count)
    # A single day is seen only because it was published, so its test allows for the floor.
    numbers["floor"] = np.where(days == 1, add(d.totals.floor), np.nan)
    for name, values in _benchmark_side(d, value[kept], noise_sd[kept], add).items():
        numbers[name] = np.where(often, np.nan, values)
    flags = np.where(often, flags & ~int(Flag.overlap_unknown) | int(Flag.often_suppressed), flags)
    numbers = {name: np.where(days > 0, values, np.nan) for name, values in numbers.items()}
    return Totals(np.where(days > 0, Status.ok, status), flags, **numbers), kept, sketch
