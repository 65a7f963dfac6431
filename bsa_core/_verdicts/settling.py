"""About how much more data would settle an undecided event.

Both answers are multiples of the data that the event has. They take an error to shrink with the
root of that multiple, which is hopeful where the same units come back every day.
"""

import numpy as np
import scipy

from bsa_core._arrays import Array
from bsa_core._verdicts.judge import SOUND_AT, Criteria

_POWER = 0.8  # the chance of the verdict, once that much data is in


def needed_to_flag(p_value: Array, flagged_share: float, criteria: Criteria) -> Array:
    """Estimate the multiple of the data that would flag this gap. NaN within the tolerance.

    `flagged_share` is the share of the tested events that are flagged, with this one among them.
    It gives the p-value that Benjamini and Hochberg's rule would ask for.
    """
    z_now = -scipy.special.ndtri(np.where(p_value < 1, p_value, np.nan) / 2)
    z_needed = -scipy.special.ndtri(criteria.false_discovery_rate * flagged_share / 2)
    return ((z_needed + scipy.special.ndtri(_POWER)) / z_now) ** 2


def needed_to_clear(bias_lower: Array, bias_upper: Array, criteria: Criteria) -> Array:
    """Estimate the multiple of the data that would show IPW sound. NaN where no error shows."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # The truth over IPW's total has a nearly even interval, unless it is cut off at 0.
        least, most = 1 / (1 + bias_upper), 1 / (1 + bias_lower)
        half = np.where(least > 0, (most - least) / 2, np.maximum(most / 2, most - 1))
        error = half / scipy.special.ndtri((1 + criteria.level) / 2)
        margin = criteria.tolerance / (1 + criteria.tolerance)
        z_needed = -scipy.special.ndtri(SOUND_AT) + scipy.special.ndtri((1 + _POWER) / 2)
        needed = (z_needed * error / margin) ** 2
    return np.where((bias_lower > -1) & np.isfinite(needed), needed, np.nan)
