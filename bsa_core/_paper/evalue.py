"""From a risk ratio or a standardized difference to the E-value (VanderWeele and Ding, 2017)."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, floats, require, require_level, require_positive

LOG_RR_PER_SD = 0.91
# The published 95% limits are 0.91·d ± 1.78·s, and 1.78 is 0.91·1.96 rounded.
ASYMPTOTIC_SCALE = 1.78 / (LOG_RR_PER_SD * NormalDist().inv_cdf(0.975))


@dataclass(frozen=True)
class EValue:
    """A risk ratio and its E-value, each with limits. Limits that were not given are NaN.

    Attributes:
        rr, rr_lower, rr_upper: The risk ratio and its limits.
        evalue, evalue_lower, evalue_upper: The E-value and its limits.
        excludes_one: Whether `evalue_lower` is above 1.
    """

    rr: Array
    rr_lower: Array
    rr_upper: Array
    evalue: Array
    evalue_lower: Array
    evalue_upper: Array

    @property
    def excludes_one(self) -> Array:
        return self.evalue_lower > 1


def evalue_at(log_rr: Array) -> Array:
    """Compute R + √(R(R−1)) with R = exp|log RR|, so that it is exact near 1 and overflows last."""
    size = np.abs(log_rr)
    with np.errstate(over="ignore", invalid="ignore"):  # NumPy 1.23 warns of a NaN in expm1
        return np.exp(size) * (1 + np.sqrt(-np.expm1(-size)))


def log_rr_at(evalue: ArrayLike) -> Array:
    """Find the |log RR| whose E-value this is: log(E² / (2E − 1))."""
    excess = np.asarray(evalue, dtype=float) - 1
    with np.errstate(divide="ignore", over="ignore"):
        return np.log1p(excess / (2 + 1 / excess))


def evalue_interval(log_rr: Array, lower: Array, upper: Array) -> EValue:
    """Map an interval for log RR to E-values. Quantiles of E itself could never hold 1."""
    at_lower, at_upper = evalue_at(lower), evalue_at(upper)
    nearer = np.where((lower <= 0) & (upper >= 0), 1.0, np.minimum(at_lower, at_upper))
    with np.errstate(over="ignore"):
        ratios = np.exp(log_rr), np.exp(lower), np.exp(upper)
    return EValue(*ratios, evalue_at(log_rr), nearer[()], np.maximum(at_lower, at_upper))


def evalue_of_risk_ratio(
    rr: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> EValue:
    """Compute the E-value of a risk ratio, and of its interval where both limits are given.

    Args:
        rr: The risk ratio, above 0.
        lower: The lower limit of its interval.
        upper: The upper limit of its interval.

    Returns:
        An `EValue`. Its lower limit is 1 where the interval holds 1.

    Example:
        >>> found = core.evalue_of_risk_ratio(3.9, 1.8, 8.7)
        >>> print(f"{found.evalue:.2f} {found.evalue_lower:.2f}")
        7.26 3.00
    """
    if lower is None and upper is None:
        rr, lower, upper = floats(rr, np.nan, np.nan)
        require_positive(rr=rr)
    elif lower is None or upper is None:
        raise ValueError("give both lower and upper, or neither")
    else:
        rr, lower, upper = floats(rr, lower, upper)
        require_positive(rr=rr, lower=lower, upper=upper)
        require("rr", rr, (lower <= rr) & (rr <= upper), "between lower and upper")
    return evalue_interval(np.log(rr), np.log(lower), np.log(upper))


def evalue_of_difference(d: ArrayLike, se: ArrayLike | None = None, level: float = 0.95) -> EValue:
    """Compute the E-value of a standardized difference d, taking its risk ratio as exp(0.91·d).

    Args:
        d: The difference between two means, in standard deviations of the outcome.
        se: Its standard error. Without it the limits are NaN.
        level: The level of the interval.

    Returns:
        An `EValue`.

    Example:
        >>> print(f"{core.evalue_of_difference(0.5, se=0.25).evalue:.2f}")
        2.53
    """
    require_level(level)
    d, error = floats(d, np.nan if se is None else se)
    require("d", d, np.isfinite(d), "finite")
    if se is not None:
        require("se", error, np.isfinite(error) & (error >= 0), "finite and at least 0")
    half = scipy.special.ndtri((1 + level) / 2) * ASYMPTOTIC_SCALE * error
    return evalue_interval(*(LOG_RR_PER_SD * x for x in (d, d - half, d + half)))
