"""The best total of a range of days: IPW, corrected by its level and weighed against the benchmark.

A series' days fall into stretches of one level. In each stretch the range's settled days are one
part, and its other days another. The rest of the stretch says what the level is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsa_core._arrays import Array, group_sum, scattered, summing_matrix
from bsa_core._levels.fitted_days import FittedDays
from bsa_core._levels.recent import UNSEEN_STEP, Recent, is_back, is_blind, is_doubtful
from bsa_core._levels.steps import ALLOWANCE
from bsa_core._pooling import grid
from bsa_core._pooling.model import normalised
from bsa_core._pooling.posterior import Model
from bsa_core._verdicts.sizes import ENOUGH_CONVERSIONS
from bsa_core._verdicts.totals import Totals

_FINE_GRID = 0.8  # how far from the fleet's level the grid of θ is fine enough for a series
_ABOUT_LEVEL = 0.3  # the prior deviation of θ about a series' own level


class BestTotals(NamedTuple):
    """Each series' best total. The first two have columns for the median and its limits."""

    whole: Array
    unsettled: Array  # the part of the days that have no settled benchmark
    outage_days: Array  # how many of those rest on recent days, and not on IPW


class _Stretches:
    """Each series' days, grouped by their level. The arrays have an element for each stretch."""

    def __init__(
        self, history: FittedDays, name: Array, prior: Array, usual: Model, model: Model
    ) -> None:
        recent, size = Recent.of(history, len(name)), np.fmax(model.baselines.typical[name], 1)
        history = history.as_usual(is_back(history, recent))
        doubtful = is_doubtful(history, recent, size)
        blind = is_blind(history, recent, size) | doubtful
        history = history.as_usual(history.in_outage)
        change = np.rint(np.log(history.level / history.usual) / ALLOWANCE).astype(int)
        kind = ((history.days.series * 2 + blind) * 2 + doubtful) * 2 + history.is_off
        _, first, stretch = np.unique((kind << 10) + change, True, True)
        self.history, self.series = history.grouped(stretch), history.days.series[first]
        self.is_blind, self._is_doubtful = blind[first], doubtful[first]
        self._name, self._recent = name[self.series], recent[self.series]
        self._usual, self._model = usual, model

        # The fleet says nothing of a level that is off, or that is far from its own.
        shift, own, by_day = usual.shifts[self._name], -np.log(history.level[first]), history.by_day
        is_precise = self.add(by_day.is_settled & (by_day.nonzero >= ENOUGH_CONVERSIONS)) > 1
        is_own = history.is_off[first] | ((np.abs(own - shift) > _FINE_GRID) & is_precise)
        self._shift = np.where(is_own, own, shift)  # the log of truth over IPW at which θ is 0
        about_level = grid.blur(_ABOUT_LEVEL)[grid.ZERO]
        self._prior = np.where(is_own[:, None], about_level, prior[self.series])

    def add(self, values: Array) -> Array:
        """Add up a value of each row."""
        return group_sum(self.history.days.series, values, len(self.series))

    def _estimate(self, totals: Totals, at: Array, guides: Array) -> Array:
        """Estimate the `totals` of the stretches `at`, with their levels from the rows `guides`."""
        history, found = self.history, np.zeros((len(at), 3))
        name, shift, prior = self._name[at], self._shift[at], self._prior[at]
        if (guides := guides & ~history.is_odd & at[history.days.series]).any():
            others = history[guides].settled(len(at))[0][at]
            guided = normalised(prior * self._usual.likelihood(others, name, shift))
            prior = (1 - UNSEEN_STEP) * guided + UNSEEN_STEP * prior
        found[at] = self._model.true_totals(totals[at], name, shift, prior)
        return found

    def of_settled(self, totals: Totals, rows: Array, guides: Array) -> Array:
        """Estimate the `totals` of some settled rows. An exact benchmark is its own median."""
        variance = np.where(self.is_blind & totals.is_settled, np.inf, totals.variance)
        has_rows = self.add(rows) > 0
        found = self._estimate(replace(totals, variance=variance), has_rows, guides)
        is_exact = has_rows & (self.add(rows & ~self.history.is_exact) == 0)
        is_exact &= totals.is_settled & (totals.benchmark >= 0)
        found[is_exact, 0] = totals.benchmark[is_exact]
        return _reaching(found, found[:, 0])

    def of_unsettled(self, totals: Totals, rows: Array) -> Array:
        """Estimate the `totals` of some unsettled rows, within what the recent days allow."""
        days, chances = self.add(rows), self._model.quantiles
        has_rows, recent = days > 0, self._recent
        found = self._estimate(totals, has_rows & ~self.is_blind, ~rows)
        at = (found[:, 0] > 0) & ~np.isnan(recent.location)
        usual = recent[at].quantiles(days[at], found[at, 0], np.inf, chances)
        found[at, 2] = np.minimum(found[at, 2], usual[:, 2])

        at, (least, most) = has_rows & self.is_blind, totals.final_range
        least, most = least - 2 * totals.noise_sd, most + 2 * totals.noise_sd
        recent = recent.or_about(totals.benchmark / np.maximum(days, 1))
        found[at] = recent[at].quantiles(days[at], least[at], most[at], chances)
        at &= self._is_doubtful  # where IPW may yet be right
        found[at] = _reaching(found[at], np.fmax(totals.ipw * np.exp(self._shift), least)[at])
        return found


def _reaching(totals: Array, value: Array) -> Array:
    """Widen each row's limits until they hold a value."""
    median, lower, upper = totals.T
    return np.stack([median, np.minimum(lower, value), np.maximum(upper, value)], 1)


def best_totals(
    history: FittedDays, in_range: Array, name: Array, prior: Array, usual: Model, model: Model
) -> BestTotals:
    """Estimate each series' true total over the rows `in_range`. It is NaN where there is none.

    `usual` is the fleet's model of the usual days, and `prior` what it says of each series' θ
    without the series' own data. `model` is the one whose window is most like the range, and gives
    the sizes of conversions and of unseen units.

    The settled parts' errors are independent. The other parts take their levels from those, so
    their limits are added as they stand.
    """
    stretches = _Stretches(history.without_dead_benchmarks(), name, prior, usual, model)
    history, add = stretches.history, summing_matrix(stretches.series, len(name))
    settled, is_used, _ = history[in_range].settled(len(stretches.series))
    is_settled = scattered(is_used, in_range, False)
    of_settled = stretches.of_settled(settled, is_settled, ~in_range)
    of_rest = np.zeros(of_settled.shape)
    if (rest := in_range & ~is_settled).any():
        of_rest = stretches.of_unsettled(history[rest].unsettled(settled), rest)
    margins = np.sqrt(add @ (of_settled - of_settled[:, :1]) ** 2) * [0, -1, 1]
    whole = add @ (of_settled[:, :1] + of_rest) + margins
    whole[add @ stretches.add(in_range) == 0] = np.nan
    return BestTotals(whole, add @ of_rest, add @ (stretches.add(rest) * stretches.is_blind))
