"""Each series' level on each day, and the runs of days on which that is not its usual one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, Columns, chunks
from bsa_core._levels.daily import TINY, Daily, student_loss
from bsa_core._levels.scatter import Scatter, fit_scatter, shows_scatter

PENALTY = 11  # what a step costs, as a log likelihood. One that is expected costs half
ALLOWANCE = 0.1  # the log ratio by which a level may differ from the usual one
OUTAGE = 0.1  # the share of the usual level under which IPW records nothing, or nearly
WEEK = 7

# The levels that are tried, relative to the usual one. They are 4% apart near it, which is treated
# as a little scatter. Further out each stands for a range. The ends take in an IPW of nothing, and
# a benchmark of nothing.
_ROUNDING = 0.02
_LOGS = 0.35 * np.sinh(0.115 * np.arange(-38, 39))
_GRID, _USUAL = np.exp(_LOGS), len(_LOGS) // 2
_HALF_RANGE = np.maximum(np.gradient(_LOGS) / 2 - _ROUNDING, 0)
_LEAST = np.r_[0, np.exp(_LOGS - _HALF_RANGE)[1:]]
_MOST = np.r_[np.exp(_LOGS + _HALF_RANGE)[:-1], 1e9]
_REPEATED = 5  # times the usual level, which weighting alone seldom reaches
_AT_ONCE = 500  # series, whose arrays then stay in the processor's cache


@dataclass(frozen=True)
class Known(Columns):
    """What earlier nights' incidents say of each series."""

    usual: Array  # the level that an incident has kept, or NaN
    allowance: Array  # which is less in a slight incident, so that it does not come and go
    in_incident: Array  # this and the rest are by series and day
    step_cost: Array
    return_cost: Array  # of a step to the usual level

    @classmethod
    def nothing(cls, series: int, days: int) -> "Known":
        costs = np.full((2, series, days), float(PENALTY))
        nowhere = np.zeros((series, days), bool)
        return cls(np.full(series, np.nan), np.full(series, ALLOWANCE), nowhere, *costs)


class Run(NamedTuple):
    """Days on which one series' level is off to one side. Days are columns."""

    series: int
    sign: int  # −1 where IPW is lower than usual
    days: Array  # those that have a benchmark
    steps: Array  # the days on which the level moves further out, which include the first
    present: Array  # the days of its last level
    is_over: bool
    is_initial: bool  # whether the series has no day before it


@dataclass(frozen=True)
class Levels:
    """The fitted model of each series."""

    level: Array  # IPW over the benchmark, by series and day
    side: Array  # −1 or 1 on the days on which that is off, and otherwise 0
    is_odd: Array  # whether a day lies so far above its level that an expected step is cheaper
    usual: Array
    scatter: Scatter

    def runs(self, is_valid: Array) -> Iterator[Run]:
        for series in np.flatnonzero((self.side * is_valid).any(1)).tolist():
            valid = np.flatnonzero(is_valid[series])
            for days in np.split(valid, np.flatnonzero(np.diff(self.side[series, valid])) + 1):
                if sign := int(self.side[series, days[0]]):
                    moves = sign * np.diff(np.log(self.level[series, days]))
                    steps = days[np.r_[True, moves > 2 * ALLOWANCE]]
                    present = days[np.flatnonzero(np.r_[True, moves != 0])[-1] :]
                    ends = days[-1] < valid[-1], days[0] == valid[0]
                    yield Run(series, sign, days, steps, present, *map(bool, ends))


def _first_level(daily: Daily, known: Known) -> Array:
    """Take the median ratio of the first week of ordinary days, on which the grid is centred."""
    is_used = (daily.ipw > 0) & (daily.benchmark > 0) & daily.is_settled & ~known.in_incident
    is_used &= np.cumsum(is_used, 1) <= WEEK
    ratios = np.divide(daily.ipw, daily.benchmark, np.full(is_used.shape, np.inf), where=is_used)
    middle = np.sort(ratios, 1)[np.arange(len(ratios)), is_used.sum(1) // 2]
    return np.where(np.isnan(known.usual), np.where(is_used.any(1), middle, 1), known.usual)


def _loss(daily: Daily, cell: Array, size: Array, scatter: Array) -> Array:
    """Compute each day's loss at some cells of the grid."""
    ratio = np.clip(daily.ipw / np.maximum(daily.benchmark, TINY), _LEAST[cell], _MOST[cell])
    gap, variance, total = daily.errors(ratio, size)
    return student_loss(gap**2 / (variance + (scatter[:, None] ** 2 + _ROUNDING**2) * total**2))


def _segment(daily: Daily, known: Known, size: Array, scatter: Array) -> Array:
    """Fit a piecewise-constant ratio of IPW to benchmark to each series, as cells of the grid.

    It minimises the Student t loss plus the cost of each step, in one recursion over the days
    (Fearnhead and Rigaill, 2019).
    """
    every, nearest_first = np.arange(len(_GRID)), 1e-6 * np.abs(_LOGS)  # which breaks ties
    cost = np.outer(~np.isnan(known.usual), every != _USUAL) * PENALTY / 2 + nearest_first
    trail = []
    for day in range(daily.ipw.shape[1]):
        best = cost.min(1, keepdims=True)
        stepping = np.repeat(best + known.step_cost[:, day, None], len(_GRID), 1)
        stepping[:, _USUAL] = np.minimum(stepping[:, 0], best[:, 0] + known.return_cost[:, day])
        trail.append((stepping < cost, cost.argmin(1)))
        cost = np.minimum(cost, stepping)
        if (today := daily[:, day : day + 1]).is_valid.any():
            cost += _loss(today, every, size, scatter) + nearest_first * today.is_valid
    rows, cell, path = np.arange(len(cost)), cost.argmin(1), []
    for has_stepped, source in reversed(trail):
        path.append(cell)
        cell = np.where(has_stepped[rows, cell], source, cell)
    return np.stack(path[::-1], 1)


def _usual_level(level: Array, daily: Daily, known: Known) -> Array:
    """Choose the first level that has lasted a week or two ranges, or else the one nearest to 1.

    Days of incidents do not count, and nor does a level at which either side has nothing.
    """
    segment = np.cumsum(np.diff(level.ravel(), prepend=0) != 0).reshape(level.shape)
    segment += np.arange(len(level))[:, None]

    def days_with(cells: Array) -> Array:
        return np.bincount(segment.ravel(), (cells & ~known.in_incident).ravel())[segment]

    is_live = days_with((daily.ipw > 0) & (daily.benchmark > 0)) > 0
    # One range that lies far from the others may be no level at all.
    has_ranges = days_with(daily.is_settled & (daily.further_days > 0)) > 1
    has_lasted = is_live & ((days_with(daily.is_settled) >= WEEK) | has_ranges)
    nearest = np.argmin(np.abs(np.log(level)) + 1e3 * ~is_live, 1)
    found = level[np.arange(len(level)), np.where(has_lasted.any(1), has_lasted.argmax(1), nearest)]
    return np.where(np.isnan(known.usual), found, known.usual)


def fit_levels(daily: Daily, known: Known, prior: ArrayLike) -> Levels:
    """Fit each series' scatter under a `prior`, and then its levels."""
    centre = _first_level(daily, known)[:, None]
    centred = daily.with_benchmark_times(centre)
    # A surge repeats conversions, so its days would make them seem that much larger.
    size = daily.conversion_size(~known.in_incident & (daily.ipw < _REPEATED * centred.benchmark))
    scatter = fit_scatter(daily, size, known.in_incident, prior)
    # With a trace of noise, the largest level fits a benchmark of nothing.
    centred = replace(centred, noise=centred.noise + (1e-7 * daily.ipw) ** 2)
    cells = np.zeros(daily.ipw.shape, int)
    for at in chunks(len(cells), 1, _AT_ONCE):
        cells[at] = _segment(centred[at], known[at], size[at], scatter.t_scale[at])
    level = centre * _GRID[cells]
    usual = _usual_level(level, daily, known)
    change = np.log(level / usual[:, None])
    allowance = np.where(known.in_incident, known.allowance[:, None], ALLOWANCE)
    # Until scatter is known, it could explain anything short of an outage.
    has_days = shows_scatter(daily)[:, None]
    is_off = (has_days | known.in_incident) & (np.abs(change) > allowance)
    side = np.sign(change).astype(int) * (is_off | (change < np.log(OUTAGE)))
    loss = _loss(centred, cells, size, scatter.t_scale)
    # A day far under its level may have had a large buyer among the missing, and is a fair sample.
    is_odd = (loss > PENALTY / 2) & (daily.ipw > level * daily.benchmark)
    return Levels(level, side, is_odd, usual, scatter)
