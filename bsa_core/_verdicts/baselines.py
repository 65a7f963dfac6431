"""What the advertisers of one period have in common, for each event's name."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, members
from bsa_core._verdicts.ratios import (
    ENOUGH_ADVERTISERS,
    Ratio,
    shrunk,
    typical_ratios,
)
from bsa_core._verdicts.sizes import ENOUGH_CONVERSIONS, typical_sizes
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import fit_reaches

_MOST_ADVERTISERS = 100  # the common bias is measured on this many of the largest
# A bias is common if this share of them err on one side, and a sign test gives this z-score.
_SHARE_ALIKE, _SIGN_TEST_Z = 0.75, 2.5
_PRECISE = 0.15  # the largest relative error of a ratio from which the spread is measured
_MEDIAN_SQUARE = 0.455  # of a standard normal
_LEAST_SPREAD = 0.01  # the least standard deviation between the event names' log ratios


@dataclass(frozen=True)
class Baselines:
    """What the fleet shows of each event's name. NaN where it does not show it."""

    typical: Array  # the size of a conversion
    common_bias: Array  # the bias that most advertisers share
    ratio: Array  # the logarithm of the typical advertiser's benchmark over its IPW total
    ratio_se: Array
    shift: Array  # the model's m: that ratio, shrunk towards the ratio of all names
    shift_se: Array
    reaches: Array  # the shares of events at each reach, with axes for bands and for reaches
    spread: Array  # the deviation between the advertisers' own log ratios
    spread_lower: Array


def _common_bias(totals: Totals, advertiser: Array) -> float:
    """Find the bias that the largest advertisers share on one event name, or else NaN.

    They are chosen by their units, since choosing by either total would select its errors.
    """
    if len(np.unique(advertiser)) < ENOUGH_ADVERTISERS:
        return np.nan
    most = min(_MOST_ADVERTISERS, (len(totals.units) + 1) // 2)
    totals = totals[np.lexsort([totals.benchmark, -totals.units])[:most]]
    # Near a floor, only the benchmarks that noise has raised are published.
    at_least = np.maximum(totals.ipw, totals.benchmark - 4 * totals.noise_sd)
    totals = totals[~(at_least < totals.floor + 2 * totals.noise_sd)]
    count, above = len(totals.units), np.sum(totals.benchmark > totals.ipw)
    alike = max(above, np.sum(totals.benchmark < totals.ipw))
    if not count or alike < max(_SHARE_ALIKE * count, (count + _SIGN_TEST_Z * np.sqrt(count)) / 2):
        return np.nan
    with np.errstate(all="ignore"):
        ratio = np.nanmedian(totals.benchmark / totals.ipw)
    return 1 / ratio - 1 if ratio > 0 else np.inf


def _spread(totals: Totals, ratio: float) -> Array:
    """Estimate how far the advertisers' log ratios lie from the typical one, beyond their errors.

    It is the deviation at which half of the precise ones lie within their quartiles. A sign test
    gives its lower limit, which comes second.
    """
    with np.errstate(all="ignore"):
        gap = np.log(totals.benchmark / totals.ipw) - ratio
        variance = totals.variance / totals.ipw**2 + (totals.noise_sd / totals.benchmark) ** 2
    is_precise = (
        (variance < _PRECISE**2) & np.isfinite(gap) & (totals.nonzero >= ENOUGH_CONVERSIONS)
    )
    if (count := is_precise.sum()) < ENOUGH_ADVERTISERS:
        return np.full(2, np.nan)
    shares = 0.5, 0.5 - _SIGN_TEST_Z / 2 / np.sqrt(count)
    excess = np.quantile(gap[is_precise] ** 2 / _MEDIAN_SQUARE - variance[is_precise], shares)
    return np.sqrt(np.maximum(excess, 0))


def _shifts(ratios: dict[int | None, Ratio], names: int) -> tuple[Array, Array, Array, Array]:
    """Give each name's log ratio and its error, and then both after shrinking towards all names'.

    The names' true ratios are taken to be normal about that of all names, with DerSimonian and
    Laird's variance. One that lies far outside that keeps its own.
    """
    ratios = {name: ratio for name, ratio in ratios.items() if ratio.is_finite}
    overall = ratios.get(None, Ratio())
    log, se, _ = np.array([ratios.get(at, Ratio()) for at in range(names)]).reshape(-1, 3).T
    if overall.advertisers < ENOUGH_ADVERTISERS:
        return log, se, *np.full((2, names), np.nan)
    centre, known = shrunk(overall, 0), ~np.isnan(log)
    gap, variance = np.nan_to_num(log - centre), np.where(known, np.maximum(se, 1e-6) ** 2, np.inf)
    weight = 1 / (variance + _LEAST_SPREAD**2)
    excess = np.minimum(gap**2, 0.1) - np.where(known, variance, 0)
    between = np.sum(weight * excess) / max(weight.sum(), 1)
    between = np.where(gap**2 > 16 * variance, np.inf, max(between, _LEAST_SPREAD**2))
    posterior_variance = 1 / (1 / between + 1 / variance)
    own_weight = posterior_variance / variance
    shift_se = np.sqrt(posterior_variance + ((1 - own_weight) * overall.se) ** 2)
    return log, se, centre + own_weight * gap, shift_se


def fit_baselines(totals: Totals, name: Array, advertiser: Array, names: int) -> Baselines:
    tested = np.flatnonzero(totals.testable & (totals.signed == 0) & ~totals.provisional)
    tested = tested[np.bincount(name[tested], minlength=names)[name[tested]] >= ENOUGH_ADVERTISERS]
    shifts = _shifts(typical_ratios(totals, name, advertiser), names)
    common, spread = np.full(names, np.nan), np.full((names, 2), np.nan)
    for at in (tested[rows] for rows in members(name[tested])):
        common[name[at[0]]] = _common_bias(totals[at], advertiser[at])
        spread[name[at[0]]] = _spread(totals[at], shifts[0][name[at[0]]])
    typical = typical_sizes(totals, name, names)
    return Baselines(typical, common, *shifts, fit_reaches(totals, name, typical), *spread.T)
