"""What the advertisers of one period have in common, for each event's name."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, group_median, members
from bsa_core._verdicts.totals import Totals

_ENOUGH_CONVERSIONS = 10
_LEAST_ADVERTISERS, _MOST_ADVERTISERS = 20, 100
_SHARE_ALIKE, _SIGN_TEST = 0.75, 2.5


@dataclass(frozen=True)
class Baselines:
    """What the fleet shows of each event's name. NaN where it does not show it."""

    typical: Array  # the size of a conversion
    common_bias: Array  # the bias that most advertisers share

    def __getitem__(self, at: Array) -> "Baselines":
        return Baselines(self.typical[at], self.common_bias[at])


def _own_size(t: Totals) -> Array:
    """Estimate a conversion's size: the variance over the mean of what IPW adds, or its mean."""
    with np.errstate(all="ignore"):
        return np.where(
            (t.missing > 0) & (t.variance > 0), t.variance / t.missing, np.abs(t.ipw) / t.nonzero
        )


def typical_sizes(t: Totals, name: Array, names: int) -> Array:
    own = _own_size(t)
    shows = (t.nonzero >= _ENOUGH_CONVERSIONS) & (t.signed == 0) & (t.missing >= 0) & (own > 0)
    return group_median(name[shows], own[shows], names)


def conversion_size(t: Totals, typical: Array) -> Array:
    """Raise the size that few conversions understate, and draw it towards a larger baseline."""
    own, k = _own_size(t), t.nonzero
    with np.errstate(all="ignore"):
        raised = own * np.fmax(1 + 4 / k, (typical / own) ** (20 / (k + 20)))
    return np.where((k > 0) & (own > 0), raised, np.fmax(typical, t.count_size))


def _common_bias(t: Totals, advertiser: Array) -> float:
    """Find the bias that the largest pools share. Their size owes nothing to either's error."""
    if len(np.unique(advertiser)) < _LEAST_ADVERTISERS:
        return np.nan
    largest = np.lexsort([t.benchmark, -t.units])[: min(_MOST_ADVERTISERS, (len(t.units) + 1) // 2)]
    t = t[largest]
    # Near a floor, only the benchmarks that noise has raised are published.
    t = t[~(np.maximum(t.ipw, t.benchmark - 4 * t.noise_sd) < t.floor + 2 * t.noise_sd)]
    count, above = len(t.units), np.sum(t.benchmark > t.ipw)
    alike = max(above, np.sum(t.benchmark < t.ipw))
    if not count or alike < max(_SHARE_ALIKE * count, (count + _SIGN_TEST * np.sqrt(count)) / 2):
        return np.nan
    with np.errstate(all="ignore"):
        ratio = np.nanmedian(t.benchmark / t.ipw)
    return 1 / ratio - 1 if ratio > 0 else np.inf


def fit_baselines(t: Totals, name: Array, advertiser: Array, names: int) -> Baselines:
    tested = np.flatnonzero(t.testable & (t.signed == 0) & ~t.provisional)
    tested = tested[np.bincount(name[tested], minlength=names)[name[tested]] >= _LEAST_ADVERTISERS]
    common = np.full(names, np.nan)
    for at in members(name[tested]):
        common[name[tested[at[0]]]] = _common_bias(t[tested[at]], advertiser[tested[at]])
    return Baselines(typical_sizes(t, name, names), common)
