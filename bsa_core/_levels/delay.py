"""How a source's figures still move after their day, and the range in which they will end.

A figure's *age* is the number of days from its own day to its export. The method is the chain
ladder (Mack, "Distribution-free calculation of the standard error of chain ladder reserve
estimates", 1993), on the logarithmic scale.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsa_core._arrays import Array, members
from bsa_core._levels.steps import WEEK
from bsa_core._verdicts.judge import LOOK_BACK

_DEVIATIONS, _SPARE = 3, 0.25  # a range reaches so many deviations, and this share of the growth
_COUNT = 2  # the deviations of its count by which a small figure's range is wider
_SETTLED = 0.2  # the share of the tolerance within which a settled figure's range lies
_ENOUGH_DAYS = 3  # which have passed an age, for its growth to be known
_ONE_OFF = 0.95  # the share of an age's squared moves from which one day is a correction
_TAIL = 0.25  # the share of the ages seen, the oldest, that shows whether figures have stopped
UNKNOWN_FALL = 0.5  # the share of a figure that may be withdrawn, until its delay is learned
_LARGEST_RISE = np.log(4)  # a range that would reach higher has no top
_LEAST_MOVING = 0.02  # the share of a provisional figure's conversions that may yet come or go


class Growth(NamedTuple):
    """The change in a figure's logarithm from each age to the next. Unseen ages have 0."""

    mean: Array
    variance: Array
    turnover: Array  # the share of conversions that come or go, which the mean nets out
    days: Array  # how many have shown it


def growth_terms(before: Array, after: Array, noise_sd: Array, is_total: Array) -> Array:
    """Give what `chain_ladder` needs of figures at one age and the next, on a new first axis.

    The terms add up over figures. The squared moves leave out two things: the chance in a count,
    for which each figure's range allows, and declared noise, which each export may draw afresh.
    """
    before, after = np.maximum(before, 0), np.maximum(after, 0)
    volume, noise = np.maximum((before + after) / 2, 1e-30), 2 * noise_sd**2 * (before != after)
    move = np.abs(after - before)
    squares = (move * np.maximum(move - is_total, 0) - 2 * noise) / volume
    return np.stack([before, after, squares, noise, np.maximum(move - 2 * np.sqrt(noise), 0)])


def chain_ladder(age: Array, terms: Array) -> Growth:
    """Estimate the growth at each age, from the summed `terms` of each day that has passed it.

    An export that is corrected once moves all its figures on one night. So an age leaves out a day
    that has nearly all its movement, but in the first days of a job, which have little else.
    """
    found = np.zeros((4, age.max(initial=-1) + 1))
    for at in members(age):
        before, after = terms[:2, at]
        days, moves = len(at), ((after - before) / np.maximum(before + after, 1e-30)) ** 2
        found[3, age[at[0]]] = days
        if moves.max() > _ONE_OFF * moves.sum() and (days >= _ENOUGH_DAYS or age[at[0]] >= WEEK):
            at = np.delete(at, moves.argmax())
        before, after, squares, noise, moved = terms[:, at].sum(1)
        if (least := max(before, after) / 100) > 0:  # which stands for figures of nothing
            mean = np.log(max(after, least) / max(before, least))
            mean *= (after - before) ** 2 > _DEVIATIONS**2 * noise
            spread = max(2 * squares / (before + after) - 4 * np.tanh(mean / 2) ** 2, 0)
            variance = spread * (1 + 2 / days) + (mean / days) ** 2
            found[:3, age[at[0]]] = mean, variance, 2 * moved / (before + after)
    return Growth(*found)


@dataclass(frozen=True)
class Delay:
    """For each age at which figures are provisional, the log factors by which they will change."""

    growth: Array
    least: Array
    most: Array
    turnover: Array  # the conversions that are still to come or go, as a share of the figure
    is_open: bool  # whether the oldest ages seen still move, so that no recent figure settles
    is_overruled: bool  # whether figures have moved after their declared `settles_after`

    @property
    def settles_after(self) -> int:
        """The last age at which a figure is provisional, or −1."""
        return max(len(self.growth), LOOK_BACK * self.is_open) - 1

    def final_range(self, value: Array, age: Array, size: Array) -> tuple[Array, Array]:
        """Give the limits of provisional figures' final values. `size` is that of a conversion.

        A small figure is also uncertain by its count, as on the square-root scale.
        """
        at = np.clip(age, 0, len(self.growth) - 1).astype(int)
        moving = -np.expm1(-self.turnover[at]) * np.exp(np.maximum(-self.growth[at], 0))
        moving = np.maximum(moving, _LEAST_MOVING)
        root, reach = np.sqrt(np.maximum(value, 0)), _COUNT / 2 * np.sqrt(size * moving)
        least = np.maximum(root - reach * (self.least[at] > np.log(UNKNOWN_FALL)), 0) ** 2
        return (
            np.minimum(value, 0) + least * np.exp(self.least[at]),
            (root + reach) ** 2 * np.exp(self.most[at]),
        )


def _from_age_on(values: Array) -> Array:
    return np.cumsum(values[::-1])[::-1]


def _padded(seen: Growth, declared: float, stated: int) -> Growth:
    """Add the `stated` ages that are unseen. Past the `declared` ones, few days say nothing."""
    mean, variance, turnover, days = (np.pad(x, (0, max(stated + 1 - len(x), 1))) for x in seen)
    is_rare = (np.arange(len(days)) > declared) & (days < _ENOUGH_DAYS)
    return Growth(mean * ~is_rare, variance * ~is_rare, turnover, days)


def fit_delay(seen: Growth, declared: float, default: float, tolerance: float) -> Delay:
    """Find the ages at which figures are provisional, and their ranges.

    A `declared` number of days stands, unless figures are seen to move later. A `default` one
    stands only until a week of ages has shown when they stop. Either may be NaN.
    """
    stated = int(np.nan_to_num(default if np.isnan(declared) else declared, nan=-1))
    mean, variance, turnover, days = _padded(seen, declared, stated)
    ages, oldest, margin = np.arange(len(days)), len(seen.days), _SETTLED * tolerance
    growth = _from_age_on(mean)
    reach = _DEVIATIONS * np.sqrt(_from_age_on(variance)) + _SPARE * np.abs(growth)
    last_moving = ages[np.abs(growth) + reach > margin].max(initial=-1)

    # What the oldest ages have added stands for what is still to come after them.
    tail = growth[int((1 - _TAIL) * (ages[days >= _ENOUGH_DAYS].max(initial=-1) + 1))]
    has_stopped = abs(tail) <= margin and np.count_nonzero(days) >= WEEK - 1
    if has_stopped and np.isnan(declared):
        stated = min(stated, max(int(np.argmax(days > 0)) - 1, 0))
    goes_on = abs(tail) > margin and last_moving > stated
    is_open = goes_on and oldest < LOOK_BACK - 1  # no run sees ages beyond that
    last = oldest if is_open else max(last_moving, stated)

    is_unseen = (days == 0) & (ages <= max(stated, last_moving)) & ~(has_stopped & (ages >= oldest))
    is_young = days.max() < _ENOUGH_DAYS
    is_unknown = (_from_age_on(is_unseen) > 0) | is_young | (goes_on and abs(tail) > tolerance)
    least = growth - reach + 2 * min(tail, 0) * goes_on
    most = growth + reach + 2 * max(tail, 0) * goes_on
    may_fall = is_unknown & (is_young | (growth[0] <= margin))
    least = np.where(may_fall, np.minimum(least, np.log(UNKNOWN_FALL)), least)
    # A source that is so far behind may also have skipped a day's reports altogether.
    least = np.where(growth > _LARGEST_RISE, np.minimum(least, 0), least)
    most, at = np.where(is_unknown | (most > _LARGEST_RISE), np.inf, most), ages <= last
    turnover = _from_age_on(turnover)[at]
    return Delay(growth[at], least[at], most[at], turnover, bool(is_open), bool(last > declared))
