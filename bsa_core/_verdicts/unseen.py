"""The chance that a large buyer is among the missing units, which IPW's variance cannot show.

A large unit is as likely to be missing as any other, so the fleet's largest observed units show how
large the unseen ones are. An event's *reach* is its largest outcome, in standard deviations of the
rest of its total.
"""

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._verdicts.totals import Totals

REACHES = 1.2 * 1.5 ** np.arange(12)  # the grid on which reaches are counted
# Events are banded by their converting units, from these numbers on. A last band is for none.
BANDS = (10, 30, 100)
LARGE_REACH = 2.0  # a reach above this is the sign of a heavy tail
_LONE_BUYERS = 2  # so few converting units might as well all have been missing
_SMOOTHING = 0.5  # the bandwidth, in log reach, with which an event is spread over the grid
_ENOUGH_IN_BAND, _ENOUGH_IN_NAME = 50, 20  # the events needed to estimate the shares
_BEYOND_LARGEST = 2  # a heavy tail gets one more event, at this multiple of its largest reach
_MOST_CHANCE = 0.8  # the cap on an event's chance of having an unseen large unit
_ANY_SIZE = 9  # a lone buyer of over this many typical conversions may be of any size


def reach_of(totals: Totals) -> Array:
    with np.errstate(all="ignore"):
        reach = totals.largest / np.sqrt(totals.variance * (1 - totals.largest_share))
    return np.where((totals.nonzero >= BANDS[0]) & (totals.variance > 0), reach, np.nan)


def _band(totals: Totals) -> Array:
    band = np.searchsorted(BANDS[1:], np.nan_to_num(totals.nonzero), "right")
    return np.where(totals.nonzero == 0, len(BANDS), band)


def _histogram(reach: Array, cell: Array, cells: int) -> Array:
    """Count each cell's events at each reach of the grid, smoothly. Those up to 1 are left out."""
    distance = np.log(np.clip(reach, 1, REACHES[-1])[:, None] / REACHES) / _SMOOTHING
    weight = np.exp(-(distance**2) / 2)
    weight *= ((reach > 1) / weight.sum(1))[:, None]
    return np.stack([group_sum(cell, each, cells) for each in weight.T], -1)


def fit_reaches(totals: Totals, name: Array, typical: Array) -> Array:
    """Find the share of events at each reach, of shape (names, bands, reaches). NaN if too few.

    An event with no conversion may have had one large buyer. That is as likely as seeing one such
    buyer nearly alone, whose reach is in the `typical` sizes of a conversion.
    """
    reach, names = reach_of(totals), len(typical)
    cell = (name * len(BANDS) + _band(totals))[has_reach := ~np.isnan(reach)]
    counts = np.bincount(cell, minlength=names * len(BANDS)).reshape(names, -1, 1)
    sums = _histogram(reach[has_reach], cell, counts.size).reshape(names, len(BANDS), -1)
    # A heavy tail goes on beyond the largest reach that the sample happens to hold.
    largest = np.zeros(names)
    np.maximum.at(largest, name[has_reach], reach[has_reach])
    extra = largest * _BEYOND_LARGEST * (largest > LARGE_REACH)
    in_name = counts.sum(1, keepdims=True)
    sums += _histogram(extra, np.arange(names), names)[:, None] * counts / np.maximum(in_name, 1)
    overall = sums.sum(1, keepdims=True) / np.where(in_name >= _ENOUGH_IN_NAME, in_name, np.nan)
    shares = np.where(counts >= _ENOUGH_IN_BAND, sums / np.maximum(counts, 1), overall)
    is_lone = (totals.nonzero > 0) & (totals.nonzero <= _LONE_BUYERS) & (totals.largest > 0)
    lone_reach = (totals.largest / np.fmax(typical[name], totals.count_size))[is_lone]
    lone_shares = _histogram(lone_reach, name[is_lone], names)
    events = np.bincount(name, minlength=names)[:, None]
    lone_shares /= np.where(events >= _ENOUGH_IN_NAME, events, np.nan)
    return np.round(np.concatenate([shares, lone_shares[:, None]], 1), 7)


def unseen_chances(totals: Totals, shares: Array, name: Array) -> Array:
    """Give each event its chance of an unseen unit at each reach, from its name's `shares`."""
    lacks_ratio = (totals.signed > 0) | (totals.nonzero == 0)
    with np.errstate(all="ignore"):
        missing_odds = np.where(lacks_ratio, totals.count_size - 1, totals.missing / totals.seen)
        few = np.where(totals.nonzero == 0, 1, np.minimum(totals.nonzero / BANDS[0], 1))
        factor = np.nan_to_num(np.maximum(missing_odds, 0) * few, posinf=0)
    chances = np.nan_to_num(shares[name, _band(totals)]) * factor[:, None]
    return chances * _MOST_CHANCE / np.maximum(chances.sum(1, keepdims=True), _MOST_CHANCE)


def lone_chance(totals: Totals, shares: Array, typical: Array, gap: Array) -> Array:
    """Give an event with a few buyers the chance that one more, unseen, makes up this gap.

    A few buyers say little of how large another may be, so this goes by the `shares` of the name's
    lone buyers. A sample holds too few of the largest to bound them, so those stand for any size.
    """
    reaches = np.where(REACHES > _ANY_SIZE, np.inf, REACHES)
    sizes = reaches * np.fmax(typical, totals.count_size)[:, None]
    chance = np.nan_to_num((shares * (sizes >= gap[:, None])).sum(1) * (totals.count_size - 1))
    has_few = (totals.nonzero > 0) & (totals.nonzero < BANDS[0])
    return np.where(has_few, np.clip(chance, 0, _MOST_CHANCE), 0)
