"""The interval of the bias: the values of ρ − 1 that neither one-sided test rejects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from bsa_core._arrays import Array
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.tails import gamma_tails

_CLOSE = 0.01  # the search takes its last step once the z-score is this near its target
_MOST_STEPS = 60
_TINY = 1e-9  # the relative precision of a limit, and a guard against dividing by 0
_FAR = 100  # a total this many standard deviations under its floor stands for any lower one


def _solve(residual: Callable[[Array, Array], Array], v: Array, slope: Array, low: Array) -> Array:
    """Find each element's root above `low`, by the secant method from `v`, guarded by bisection.

    `residual` rises with v, and takes the positions that are still unsolved and their v.
    """
    at: Array = np.arange(len(v))
    high: Array = np.full(len(v), np.inf)
    root, first_step, last = np.full(len(v), np.nan), 1 / slope, None
    for step in range(_MOST_STEPS):
        f = residual(at, v)
        low, high = np.where(f < 0, v, low), np.where(f < 0, high, v)
        with np.errstate(all="ignore"):
            if last is not None:
                slope = (f - last[1]) / (v - last[0])
            guess = v - f / slope
            outward = v - np.sign(f) * np.maximum(first_step * 2.0**step, np.abs(v) * (step > 3))
            fallback = np.where(np.isfinite(high - low), (low + high) / 2, outward)
        inside = (low < guess) & (guess < high) & (slope > 0)
        # The last step is not checked, so it is taken only where the slope is as foreseen.
        straight = inside & (np.abs(slope * first_step - 1) < 0.5) & (step > 0)
        done = np.abs(f) < np.where(straight, _CLOSE, _CLOSE / 50)
        done |= high - low < _TINY * np.maximum(np.abs(v), _TINY)
        root[at] = np.where(straight, guess, v)
        # Every third step of a slow search halves its bracket.
        last, v = (v, f), np.where(inside & (step < 6 or step % 3 > 0), guess, fallback)
        if done.all():
            break
        at, v, low, high, first_step = (x[~done] for x in (at, v, low, high, first_step))
        last = last[0][~done], last[1][~done]
    return root


def _limit(prediction: Prediction, tail: float, upper: bool) -> Array:
    """Find one limit of ρ, which is IPW's total over the truth.

    The search is in v, the expected benchmark over IPW's total, in which a tail's z-score is
    nearly linear. For a normal prediction v is 2 − ρ.
    """
    sign, ipw = (1 if upper else -1), prediction.seen + prediction.missing
    is_normal, size, unit = prediction.is_normal, prediction.size, prediction.unit
    benchmark, noise_sd, z = prediction.benchmark, prediction.noise_sd, -scipy.special.ndtri(tail)

    def rho_at(v: Array, is_normal: Array) -> Array:
        return np.where(is_normal, 2 - v, 1 / np.maximum(v, _TINY**2))

    def residual(at: Array, v: Array) -> Array:
        some = prediction[at] if len(at) < len(ipw) else prediction
        chance = (some.p_too_low if upper else some.p_too_high)(rho_at(v, some.is_normal))
        return sign * (scipy.special.ndtri(np.clip(chance, 1e-300, 1 - 1e-16)) + z)

    # Start from Cornish and Fisher's approximation, refined a few times.
    centre = np.maximum(ipw + sign * size, size / 2)
    variance = np.where(is_normal, prediction.variance, (prediction.missing + upper * size) * size)
    laplace_excess = np.where(prediction.gaussian, 0, -np.log(2 * tail) / np.sqrt(2) - z)
    v = np.where(is_normal, 1, np.maximum(benchmark, size) / centre)
    for _ in range(4):
        ipw_variance = np.where(is_normal, 1, v) ** 2 * variance
        sd = np.sqrt(np.maximum(ipw_variance + noise_sd**2, _TINY**2))
        skew = np.where(is_normal, 0, v * size * ipw_variance / sd**2 * (z * z - 1) / 3)
        margin = sign * (z + laplace_excess * (noise_sd / sd) ** 4) * sd + skew
        gamma_slope = np.maximum(centre + (sign * z * ipw_variance / sd + skew) / v, centre / 4)
        slope = np.where(is_normal, unit, gamma_slope)
        expected = np.where(is_normal, ipw + (v - 1) * unit, v * centre)
        following = v + (benchmark - margin - expected) / slope
        v = np.where(is_normal, following, np.clip(following, v / 4, v * 4))
    return rho_at(_solve(residual, v, slope / sd, np.where(is_normal, -np.inf, 0)), is_normal)


def bias_limits(prediction: Prediction, level: float) -> tuple[Array, Array]:
    """Find the lower and upper limits of the bias.

    The upper one is infinite if the truth may be 0. Both are NaN if no bias fits the benchmark.
    """
    prediction = replace(prediction, unit=np.abs(prediction.benchmark))
    seen, size, benchmark = prediction.seen, prediction.size, prediction.benchmark
    tail, is_normal = (1 - level) / 2, prediction.is_normal
    false, zeros = np.zeros(len(seen), bool), np.zeros(len(seen))
    noise_alone = replace(prediction, seen=zeros, missing=zeros, variance=zeros, is_normal=~false)
    p_smaller, p_as_large = noise_alone.tails(1)
    # Less than one conversion's worth may not be shown to be too high at any ρ.
    may_be_none, few = false.copy(), ~is_normal & (seen < size)
    shape = prediction.missing[few] / size[few]
    log_p = gamma_tails((size - seen)[few], shape, size[few], zeros[few], false[few])[0]
    may_be_none[few] = log_p >= np.log(tail)
    is_impossible = (p_smaller < tail) & ((benchmark < 0) | (benchmark == 0) & ~may_be_none)
    unfit = np.where(is_normal, benchmark == 0, is_impossible)
    lower, upper = np.where(unfit, np.nan, 0), np.where(unfit, np.nan, np.inf)
    at = ~unfit & ~may_be_none
    lower[at] = _limit(prediction[at], tail, upper=False)
    # Behind a floor, a total that can be negative may lie any distance below it.
    far = ~unfit & is_normal & ~np.isnan(prediction.floor)
    sd = np.sqrt(prediction.variance + prediction.noise_sd**2)
    depth = np.abs(prediction.excess(1, prediction.floor)) + _FAR * sd
    p_as_large[is_normal] = 0
    p_as_large[far] = prediction[far].p_too_low(1 + depth[far] / prediction.unit[far])
    at = ~unfit & (p_as_large < tail)
    upper[at] = _limit(prediction[at], tail, upper=True)
    unfit |= lower > 1 / _TINY
    return np.where(unfit, np.nan, lower - 1), np.where(unfit, np.nan, upper - 1)
