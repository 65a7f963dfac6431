"""Benchmarks that cover several days: which of them count, and each day's share of one.

Here a series has a row for each day, and a further row for each range, on the range's last day.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._labels import Flag, Status
from bsa_core._levels.fitted_days import FittedDays
from bsa_core._levels.steps import ALLOWANCE, WEEK

_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31
_OF_BENCHMARK = int(Flag.provisional | Flag.noise_unknown | Flag.noise_estimated)


def overdue_after(length: Array | int) -> Array:
    """Count the days from a range's last day until the next figure is a week late."""
    return np.where(length >= _SHORTEST_MONTH, np.maximum(length, _LONGEST_MONTH), length) + WEEK


def ages_within(length: Array) -> tuple[Array, Array]:
    """List the days of some ranges: each one's range, and its distance from that range's end."""
    of_range = np.repeat(np.arange(len(length)), length)
    return of_range, np.arange(len(of_range)) - (np.cumsum(length) - length)[of_range]


def standing_rows(series: Array, column: Array, length: Array, source: Array) -> Array:
    """Give each row the row whose benchmark stands for its days, so that no day counts twice.

    `source` is the first source that gives the row a value, or −1. Of one source's figures that
    overlap, the later counts. Of different sources' the shorter does. A day that no range stands
    for gets its own row, and a range that does not count gets −1.
    """
    found = np.where(length > 1, -1, np.arange(len(series)))
    if not len(rows := np.flatnonzero(np.isin(series, series[length > 1]) & (source >= 0))):
        return found
    longest, sources = length.max(), source.max() + 1
    cell = series * (column.max() + longest) + column + longest - 1

    def best_on_all_days(rows: Array, group: Array | int, rank: Array) -> Array:
        at, age = ages_within(length[rows])
        day = np.unique(((cell * sources + group)[rows][at] - age * sources), False, True)[1]
        np.minimum.at(best := np.full(len(day), np.inf), day, rank[rows][at])
        return rows[group_sum(at, rank[rows][at] > best[day], len(rows)) == 0]

    rows = best_on_all_days(rows, source, -column)
    rows = best_on_all_days(rows, 0, length * sources + source)
    at, age = ages_within(length[rows])
    of_cell = np.full(cell.max() + 1, -1)
    of_cell[cell[rows][at] - age] = rows[at]
    found[rows] = rows
    return np.where((length == 1) & (of_cell[cell] >= 0), of_cell[cell], found)


class Shares(NamedTuple):
    """How sure each day's share of a range is. A day with a benchmark of its own has zeros."""

    of_range: Array  # alike for the days of one range
    units: Array  # the day's share of the range's units
    variance: Array  # which a part with the share s of the units has s(1 − s) times

    def variance_of(self, rows: Array, series: Array, count: int) -> Array:
        """Give the variance that each series' total over some rows has from cutting ranges."""
        inside = np.bincount(self.of_range, self.units * rows)[self.of_range]
        return group_sum(series, rows * self.units * np.fmax(1 - inside, 0) * self.variance, count)


def _shares(own: FittedDays, whole: FittedDays, of_range: Array) -> tuple[Array, Array, Array]:
    """Give some days their shares of their ranges' benchmarks and units, and `Shares.variance`.

    The shares are IPW's. What IPW lacks beyond its usual level goes to the days that have least for
    their units, since a fault seldom begins with a range.
    """
    ipw, total, figure = own.by_day.ipw, whole.by_day.ipw, whole.by_day.benchmark
    units = own.by_day.units / whole.by_day.units

    def add(values: Array) -> Array:
        return np.bincount(of_range, values)[of_range]

    with np.errstate(all="ignore"):
        # Up to the allowance a gap is the level's. From twice that, all of it is a fault's.
        most = np.fmax(np.exp(2 * ALLOWANCE) * total / (whole.usual * figure), 1) / whole.usual
        factor = np.where(total > 0, np.fmin(figure / total, most), 0)
        lack = units * figure - factor * ipw
        # The days that are older than the look-back count as one.
        lacks = add(np.fmax(lack, 0)) + np.fmax((rest := figure - factor * total) - add(lack), 0)
        part = factor * ipw + rest * np.where(lacks > 0, np.fmax(lack, 0) / lacks, 0)
        share = np.where(figure > 0, part / figure, units)
        unexplained = np.abs(figure - total / whole.usual) - ALLOWANCE * np.abs(figure)
    variance = factor**2 * whole.by_day.variance + np.clip(unexplained, 0, np.abs(figure)) ** 2
    return share, units, variance


def shared_among_days(
    history: FittedDays, standing: Array, is_day: Array
) -> tuple[FittedDays, Shares]:
    """Give each day its share of the range that stands for it, and drop the ranges' own rows.

    The days' benchmarks add up to the range's, and so do the variances of its noise and scatter.
    """
    shares = Shares(np.zeros(len(is_day), int), *np.zeros((2, len(is_day))))
    if is_day.all():
        return history, shares
    at = np.flatnonzero(is_day & ~is_day[standing])
    own, whole = history[at], history[standing[at]]
    shares.of_range[at] = standing[at] + 1
    share, shares.units[at], shares.variance[at] = _shares(own, whole, standing[at])
    root, size = np.sqrt(shares.units[at]), np.fmax(np.abs(share), 1e-9)
    by_day = replace(
        own.by_day,
        status=np.full(len(at), Status.ok),
        flags=own.by_day.flags & ~_OF_BENCHMARK | whole.by_day.flags & ~int(Flag.few_conversions),
        benchmark=whole.by_day.benchmark * share,
        may_fall=whole.by_day.may_fall * size,
        may_rise=whole.by_day.may_rise * size,
        noise_sd=whole.by_day.noise_sd * root,
        gaussian=whole.by_day.gaussian,
        **dict.fromkeys(("floor", "hidden_below", "hidden_sd"), np.full(len(at), np.nan)),
    )
    days = replace(
        whole.days,
        totals=replace(by_day, flags=by_day.flags & ~int(Flag.provisional)),
        sketch=own.days.sketch,
        scatter_sd=whole.days.scatter_sd * root,
        value=whole.days.value * share[:, None],
        noise_sd=whole.days.noise_sd * root[:, None],
    )
    history = history.with_rows(at, replace(whole, days=days, by_day=by_day, age=own.age))
    # A range's floor says nothing of a single day.
    history.days.floor[np.isin(history.days.series, history.days.series[~is_day])] = np.nan
    return history[is_day], Shares(*(values[is_day] for values in shares))
