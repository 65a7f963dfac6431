"""Large units that nobody saw. One is as likely to be missing as any other unit.

So the fleet's largest observed units show how large the unseen ones are. An event's *reach* is its
largest outcome, in deviations of the rest of its total.
"""

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._verdicts.totals import Totals

REACHES = 1.2 * 1.5 ** np.arange(12)
BANDS = (10, 30, 100)  # the least numbers of converting units. A last band is for none
_LONE = 2  # converting units, who may well all be missing
LARGE_REACH = 2.0
_SMOOTHING = 0.5  # in the logarithm
_ENOUGH_IN_BAND, _ENOUGH_IN_NAME = 50, 20
_BEYOND = 2
_MOST_CHANCE = 0.8
_ANY_SIZE = 9  # typical conversions


def reach_of(t: Totals) -> Array:
    with np.errstate(all="ignore"):
        reach = t.largest / np.sqrt(t.variance * (1 - t.largest_share))
    return np.where((t.nonzero >= BANDS[0]) & (t.variance > 0), reach, np.nan)


def _band(t: Totals) -> Array:
    band = np.searchsorted(BANDS[1:], np.nan_to_num(t.nonzero), "right")
    return np.where(t.nonzero == 0, len(BANDS), band)


def _near(reach: Array, cell: Array, cells: int) -> Array:
    """Count each cell's events at each reach above 1."""
    apart = np.log(np.clip(reach, 1, REACHES[-1])[:, None] / REACHES) / _SMOOTHING
    near = np.exp(-(apart**2) / 2)
    near *= ((reach > 1) / near.sum(1))[:, None]
    return np.stack([group_sum(cell, each, cells) for each in near.T], -1)


def fit_reaches(t: Totals, name: Array, typical: Array) -> Array:
    """Find the share of events at each reach, of shape (names, bands, reaches). NaN if too few.

    An event with no conversion may have had one large buyer. That is as likely as seeing one such
    buyer nearly alone, whose reach is in the `typical` sizes of a conversion.
    """
    reach, names = reach_of(t), len(typical)
    cell = (name * len(BANDS) + _band(t))[shows := ~np.isnan(reach)]
    counts = np.bincount(cell, minlength=names * len(BANDS)).reshape(names, -1, 1)
    sums = _near(reach[shows], cell, counts.size).reshape(names, len(BANDS), -1)
    # A heavy tail goes on beyond the largest reach that the sample happens to hold.
    most = np.zeros(names)
    np.maximum.at(most, name[shows], reach[shows])
    beyond = _near(most * _BEYOND * (most > LARGE_REACH), np.arange(names), names)
    of_name = counts.sum(1, keepdims=True)
    sums += beyond[:, None] * counts / np.maximum(of_name, 1)
    overall = sums.sum(1, keepdims=True) / np.where(of_name >= _ENOUGH_IN_NAME, of_name, np.nan)
    shares = np.where(counts >= _ENOUGH_IN_BAND, sums / np.maximum(counts, 1), overall)
    lone = (t.nonzero > 0) & (t.nonzero <= _LONE) & (t.largest > 0)
    alone = _near((t.largest / np.fmax(typical[name], t.count_size))[lone], name[lone], names)
    events = np.bincount(name, minlength=names)[:, None]
    alone /= np.where(events >= _ENOUGH_IN_NAME, events, np.nan)
    return np.round(np.concatenate([shares, alone[:, None]], 1), 7)


def unseen_chances(t: Totals, shares: Array, name: Array) -> Array:
    """Give each event its chance of an unseen unit at each reach, from its name's `shares`."""
    with np.errstate(all="ignore"):
        odds = np.where((t.signed > 0) | (t.nonzero == 0), t.count_size - 1, t.missing / t.seen)
        few = np.where(t.nonzero == 0, 1, np.minimum(t.nonzero / BANDS[0], 1))
        factor = np.nan_to_num(np.maximum(odds, 0) * few, posinf=0)
    chances = np.nan_to_num(shares[name, _band(t)]) * factor[:, None]
    return chances * _MOST_CHANCE / np.maximum(chances.sum(1, keepdims=True), _MOST_CHANCE)


def lone_chance(t: Totals, shares: Array, typical: Array, gap: Array) -> Array:
    """Give an event of a few buyers its chance that one more, unseen, makes up this gap.

    A few buyers say little of how large another may be, so this goes by the `shares` of the name's
    lone buyers. A sample holds too few of the largest to bound them, so those stand for any size.
    """
    reaches = np.where(REACHES > _ANY_SIZE, np.inf, REACHES)
    sizes = reaches * np.fmax(typical, t.count_size)[:, None]
    chance = np.nan_to_num((shares * (sizes >= gap[:, None])).sum(1) * (t.count_size - 1))
    return np.where((t.nonzero > 0) & (t.nonzero < BANDS[0]), np.clip(chance, 0, _MOST_CHANCE), 0)
