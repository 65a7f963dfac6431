"""What would have to be true of the missing units for an E-value to arise."""

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, floats, require, require_positive
from bsa_core._paper.evalue import LOG_RR_PER_SD, log_rr_at
from bsa_core._paper.scales import scale_factors


def confounder_curve(rr: ArrayLike, missingness_rr: ArrayLike) -> Array:
    """Find the risk ratio with the outcome that a hidden trait needs in order to explain `rr`.

    Args:
        rr: A real ratio of means, such as a verdict's `missing_ratio`. The `rr` of the paper's
            methods is a converted standardized difference, and would understate the need.
        missingness_rr: The trait's risk ratio with being missing, at least 1.

    Returns:
        The risk ratio, which equals `missingness_rr` at the E-value of `rr`. It is infinite where
        no tie to the outcome is strong enough.

    Example:
        >>> print(core.confounder_curve(2, [2, 3, 5]).round(2).tolist())
        [inf, 4.0, 2.67]
    """
    rr, other = floats(rr, missingness_rr)
    require_positive(rr=rr)
    require("missingness_rr", other, np.isfinite(other) & (other >= 1), "finite and at least 1")
    bias = np.maximum(rr, 1 / rr)
    needed = np.divide(
        bias * (other - 1), other - bias, out=np.full(bias.shape, np.inf), where=other > bias
    )
    return np.where(bias == 1, 1.0, needed)[()]


def tipping_point(
    missing_rate: ArrayLike,
    outcome_sd: ArrayLike,
    threshold: ArrayLike = 1.25,
    delta_scale: str = "raw",
) -> Array:
    """Find how far the missing units' mean must be from IPW's for E to reach `threshold`.

    Args:
        missing_rate: The share of the units that are missing.
        outcome_sd: The standard deviation of the outcome.
        threshold: The E-value to be reached.
        delta_scale: The scale on which a gap becomes an E-value, as for `analyze`.

    Returns:
        The distance in the outcome's own units, which holds in either direction.

    Example:
        >>> print(f"{core.tipping_point(missing_rate=0.5, outcome_sd=1):.3f}")
        0.179
    """
    q, sd, threshold = floats(missing_rate, outcome_sd, threshold)
    require("missing_rate", q, (q > 0) & (q < 1), "between 0 and 1")
    require_positive(outcome_sd=sd)
    require("threshold", threshold, threshold >= 1, "at least 1")
    c, k = scale_factors(delta_scale, q, sd)
    return log_rr_at(threshold) / (LOG_RR_PER_SD * k) * np.abs(c) / q
