"""The size of a conversion, which is the scale of the gamma that the missing total follows."""

import numpy as np

from bsa_core._arrays import Array, group_median
from bsa_core._verdicts.totals import Totals

ENOUGH_CONVERSIONS = 10  # the converting units with which an event's own data is trusted


def _own_size(totals: Totals) -> Array:
    """Estimate a conversion's size: the variance over the mean of what IPW adds, or its mean."""
    missing, variance = totals.missing, totals.variance
    with np.errstate(all="ignore"):
        mean = np.abs(totals.ipw) / totals.nonzero
        return np.where((missing > 0) & (variance > 0), variance / missing, mean)


def typical_sizes(totals: Totals, name: Array, names: int) -> Array:
    """Give each event name the median size of a conversion, over its larger events."""
    own = _own_size(totals)
    usable = (totals.nonzero >= ENOUGH_CONVERSIONS) & totals.is_non_negative & (own > 0)
    return group_median(name[usable], own[usable], names)


def conversion_size(totals: Totals, typical: Array) -> Array:
    """Estimate each event's size of a conversion, allowing for how few conversions it has.

    Few conversions understate the size. So it is raised, and drawn towards the name's `typical`
    size where that is larger.
    """
    own, k = _own_size(totals), totals.nonzero
    with np.errstate(all="ignore"):
        raised = own * np.fmax(1 + 4 / k, (typical / own) ** (20 / (k + 20)))
    return np.where((k > 0) & (own > 0), raised, np.fmax(typical, totals.count_size))
