"""IPW estimates from sums that add up across partitions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, floats, require
from bsa_core._ipw.sketch import sketch_of
from bsa_core._ipw.sums import Sums, sums_of
from bsa_core._labels import Flag, Status, first_status, flag_where

ESTIMATORS = ("ht", "hajek")
# An event gets the flag few_conversions under this many, or this many effective ones if uneven.
FEW_CONVERSIONS, _FEW_UNEVEN_CONVERSIONS = 10, 50
_WEIGHTS_OFF_ERRORS = 4  # the standard errors by which Σw must miss the units, for weights_off
# A variance under this share of the mean square keeps under four digits in a difference of sums.
_LEAST_VARIANCE = 1e-11


@dataclass(frozen=True)
class Estimates:
    """One element for each event, named as in the table `estimates`.

    A value that is undefined is NaN. `status` holds the `Status` code that says why, and `flags`
    holds the bits of `Flag`.
    """

    status: Array
    flags: Array
    units: Array
    observed: Array
    missing_rate: Array
    mean: Array
    se: Array
    ht_mean: Array
    ht_se: Array
    hajek_mean: Array
    hajek_se: Array
    hajek_design_se: Array
    outcome_sd: Array
    effective_units: Array
    complete_case_mean: Array
    weight_ratio: Array
    max_weight: Array
    nonzero: ArrayLike = np.nan
    min_outcome: ArrayLike = np.nan
    max_outcome: ArrayLike = np.nan
    max_share: ArrayLike = np.nan
    sketch: ArrayLike = np.nan


def event_status(units: Array, observed: Array, missing_rate: Array, outcome_sd: Array) -> Array:
    return first_status(
        (~(units > 0), Status.no_units),
        (~(observed >= 2), Status.too_few_observed),
        (missing_rate == 0, Status.nothing_missing),
        (outcome_sd == 0, Status.constant_outcome),
        (~np.isfinite(outcome_sd), Status.assumption_not_met),
    )


def estimates_from_sums(sums: Sums, estimator: str = "ht") -> Estimates:
    if estimator not in ESTIMATORS:
        raise ValueError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {estimator!r}")
    # Events with no observed unit divide by zero here. `status` accounts for each such NaN.
    with np.errstate(all="ignore"):
        n, r = sums.units, sums.observed
        w = np.where(r > 0, sums.w, np.nan)
        hajek = sums.wy / w
        squares = sums.wyy - hajek * sums.wy
        squares_ww = sums.wwyy - 2 * hajek * sums.wwy + hajek * hajek * sums.ww
        precise = (squares > _LEAST_VARIANCE * sums.wyy) & np.isfinite(squares_ww)

        least, greatest = sums.outcome_range

        def root(sum_of_squares: Array) -> Array:
            kept = np.where(precise, np.maximum(sum_of_squares, 0), np.nan)
            return np.sqrt(np.where(least == greatest, 0, kept))

        ht_mean = np.where(r > 0, sums.wy / n, np.nan)
        ht_se = np.where(r > 0, np.sqrt(np.maximum(sums.wwyy - sums.wyy, 0)) / n, np.nan)
        design_se = root(squares_ww - squares) / w
        outcome_sd = root(squares) / np.sqrt(w)
        missing_rate = 1 - r / n
        effective_units = w * w / sums.ww
        max_share = np.fmin(np.fmax(sums.max_uyy / (sums.wwyy - sums.wyy), 0), 1)
        return Estimates(
            status=event_status(n, r, missing_rate, outcome_sd),
            flags=_flags(sums, effective_units),
            units=n,
            observed=r,
            missing_rate=missing_rate,
            mean=ht_mean if estimator == "ht" else hajek,
            se=ht_se if estimator == "ht" else design_se,
            ht_mean=ht_mean,
            ht_se=ht_se,
            hajek_mean=hajek,
            hajek_se=np.where(r > 1, np.sqrt(r / (r - 1)) * root(squares_ww) / w, np.nan),
            hajek_design_se=design_se,
            outcome_sd=outcome_sd,
            effective_units=effective_units,
            complete_case_mean=sums.y / r,
            weight_ratio=w / n,
            max_weight=np.where(r > 0, sums.max_w, np.nan),
            nonzero=sums.nonzero,
            min_outcome=np.where(r > 0, least, np.nan),
            max_outcome=np.where(r > 0, greatest, np.nan),
            max_share=np.where(r > 0, max_share, np.nan),
        )


def _has_few_conversions(sums: Sums) -> Array:
    """Tell which events have too few conversions for their mean to be near normal.

    Uneven conversions, such as spend, need far more, and go by Kish's effective count. That count
    means nothing for outcomes of both signs.
    """
    one_sign = ~((sums.min_y < 0) & (sums.max_y > 0))
    uneven = np.abs(sums.wyy / sums.wy) > 1.2 * np.abs(sums.y / sums.nonzero)
    few_effective = sums.wy**2 / sums.wwyy < _FEW_UNEVEN_CONVERSIONS
    return (sums.nonzero < FEW_CONVERSIONS) | (one_sign & uneven & few_effective)


def _flags(sums: Sums, effective_units: Array) -> Array:
    one_dominates = (sums.max_w > 0.05 * sums.w) & (sums.max_w > 10 * sums.w / sums.observed)
    extreme = (effective_units < sums.observed / 3) | one_dominates
    error = np.sqrt(np.maximum(sums.ww - sums.w, 0))
    off = (sums.observed > 0) & (np.abs(sums.w - sums.units) > _WEIGHTS_OFF_ERRORS * error)
    return (
        flag_where(_has_few_conversions(sums), Flag.few_conversions)
        | flag_where(extreme, Flag.extreme_weights)
        | flag_where(off, Flag.weights_off)
    )


def ipw_estimates(
    conversions: ArrayLike,
    propensity: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    estimator: str = "ht",
) -> Estimates:
    """Estimate each event's mean by inverse probability weighting (IPW).

    Args:
        conversions: Each unit's outcome, with units along the last axis and events before it.
        propensity: Each unit's probability of being observed.
        observed: Whether each unit was observed. By default it was, unless its outcome is NaN.
        estimator: "ht" (Horvitz–Thompson) divides the weighted sum by the number of units, and
            "hajek" by the sum of the weights.

    Returns:
        The `Estimates`, with one element for each event.

    Example:
        >>> print(core.ipw_estimates([2, 1, np.nan, np.nan], propensity=0.5).mean)
        1.5
    """
    y, score = floats(conversions, propensity)
    if observed is None:
        seen = ~np.isnan(y)
    else:
        require("observed", observed, np.isin(observed, (0, 1)), "true or false")
        y, score, seen = np.broadcast_arrays(y, score, np.asarray(observed, dtype=bool))
    require("an observed unit's conversions", y, np.isfinite(y) | ~seen, "finite")
    require(
        "an observed unit's propensity", score, ((score > 0) & (score <= 1)) | ~seen, "in (0, 1]"
    )
    estimates = estimates_from_sums(sums_of(y, score, seen), estimator)
    return replace(estimates, sketch=sketch_of(y, score, seen))
