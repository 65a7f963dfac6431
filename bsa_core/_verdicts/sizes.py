"""The size of a conversion, which is the scale of the gamma that the missing total follows."""

import numpy as np

from bsa_core._arrays import Array, group_median
from bsa_core._verdicts.totals import Totals

ENOUGH_CONVERSIONS = 10


def _own_size(t: Totals) -> Array:
    """Estimate a conversion's size: the variance over the mean of what IPW adds, or its mean."""
    with np.errstate(all="ignore"):
        return np.where(
            (t.missing > 0) & (t.variance > 0), t.variance / t.missing, np.abs(t.ipw) / t.nonzero
        )


def typical_sizes(t: Totals, name: Array, names: int) -> Array:
    own = _own_size(t)
    shows = (t.nonzero >= ENOUGH_CONVERSIONS) & (t.signed == 0) & (t.missing >= 0) & (own > 0)
    return group_median(name[shows], own[shows], names)


def conversion_size(t: Totals, typical: Array) -> Array:
    """Raise the size that few conversions understate, and draw it towards a larger baseline."""
    own, k = _own_size(t), t.nonzero
    with np.errstate(all="ignore"):
        raised = own * np.fmax(1 + 4 / k, (typical / own) ** (20 / (k + 20)))
    return np.where((k > 0) & (own > 0), raised, np.fmax(typical, t.count_size))
