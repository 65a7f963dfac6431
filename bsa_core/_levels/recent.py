"""What a series' recent totals say of a day whose benchmark has not settled.

Such a benchmark cannot show that a fault has begun or has been mended, and in an outage IPW knows
nothing. The recent days then stand in.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bsa_core._arrays import Array, Columns, group_sum
from bsa_core._levels.daily import FREEDOM, TINY, student_loss
from bsa_core._levels.fitted_days import FittedDays
from bsa_core._levels.steps import OUTAGE
from bsa_core._verdicts.sizes import ENOUGH_CONVERSIONS

UNSEEN_STEP = 0.03  # the chance that the level has stepped, and that no day has shown it yet
_RECENT_DAYS = 14
_DEMAND = 0.5  # the deviation of a day's log total, as one earlier day's worth of evidence


@dataclass(frozen=True)
class Recent(Columns):
    """The Student t that the logarithm of a day's total follows. With no recent day it is NaN."""

    location: Array
    scale: Array

    @classmethod
    def of(cls, history: FittedDays, count: int) -> "Recent":
        """Fit each of `count` series to its recent settled benchmarks."""
        by_day, series = history.by_day, history.days.series
        is_used = by_day.is_settled & (by_day.benchmark > 0) & (history.age < _RECENT_DAYS)
        series, logs = series[is_used], np.log(by_day.benchmark[is_used])
        days = np.bincount(series, minlength=count)
        mean = group_sum(series, logs, count) / np.where(days > 0, days, np.nan)
        squares = group_sum(series, (logs - mean[series]) ** 2, count) + _DEMAND**2
        return cls(mean, np.sqrt(squares / np.maximum(days, 1)))

    def or_about(self, total: Array) -> "Recent":
        """Centre the series that have no recent day on these daily totals."""
        fallback = np.log(np.maximum(total, TINY))
        return Recent(np.where(np.isnan(self.location), fallback, self.location), self.scale)

    def quantiles(self, days: Array, least: Array, most: Array | float, chances: Array) -> Array:
        """Find quantiles of the total of so many days, given that it lies within two limits."""
        location, limits = self.location + np.log(days), (np.fmax(least, 0), np.fmin(most, np.inf))
        with np.errstate(divide="ignore"):
            distances = ((location - np.log(np.maximum(x, 0))) / self.scale for x in limits)
            above_least, above_most = (scipy.special.stdtr(FREEDOM, x) for x in distances)
        above = np.outer(above_least, 1 - chances) + np.outer(above_most, chances)
        z = -scipy.special.stdtrit(FREEDOM, np.clip(above, TINY, 1 - 1e-15))
        return np.exp(location[:, None] + self.scale[:, None] * z)


def is_back(history: FittedDays, recent: Recent) -> Array:
    """Find the unsettled days of incidents on which IPW fits the usual level far better."""
    by_day, recent = history.by_day, recent[history.days.series]
    with np.errstate(all="ignore"):
        stays, returns = (
            student_loss(((np.log(by_day.ipw / level) - recent.location) / recent.scale) ** 2)
            for level in (history.level, history.usual)
        )
    return ~by_day.is_settled & (returns - np.log(UNSEEN_STEP) < stays)


def is_blind(history: FittedDays, recent: Recent, size: Array) -> Array:
    """Find the days of which IPW knows nothing. `size` is that of each series' conversions.

    They are those of an outage, and of a series that has had no conversion beside benchmarks of
    many. An unsettled day is not blind if IPW is back.
    """
    by_day, series, count = history.by_day, history.days.series, len(size)
    counted = group_sum(series, np.nan_to_num(by_day.benchmark - 3 * by_day.noise_sd), count)
    has_converted = group_sum(series, by_day.is_settled & (by_day.ipw != 0), count) > 0
    is_dead = (~has_converted & (counted > ENOUGH_CONVERSIONS * size))[series]
    is_dead &= ~by_day.is_settled | (history.days.scatter_sd > 0)  # else the benchmark prevails
    expected = history.usual * np.fmax(np.exp(recent.location[series]), by_day.benchmark)
    is_low = by_day.is_settled | (np.abs(by_day.ipw) < OUTAGE * expected)
    return np.where(is_dead, by_day.ipw == 0, history.in_outage & is_low)


def is_doubtful(history: FittedDays, recent: Recent, size: Array) -> Array:
    """Find the provisional days on which a fault may have begun that no benchmark shows yet.

    Their IPW is tenfold off the recent days, and no benchmark so far bears it out.
    """
    by_day, series, tenfold = history.by_day, history.days.series, -np.log(OUTAGE)

    def distance(total: Array) -> Array:
        pair = (np.abs(x) + 2 * size[series] for x in (by_day.ipw / history.level, total))
        return np.abs(np.log(np.divide(*pair)))

    is_far = distance(np.exp(recent.location[series])) > np.maximum(
        tenfold, 4 * recent.scale[series]
    )
    is_borne_out = distance(by_day.benchmark) < tenfold
    return by_day.provisional & is_far & ~(is_borne_out | history.in_outage)
