"""The interval of the bias: the values of ρ − 1 that neither one-sided test rejects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from bsa_core._arrays import Array
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.tails import gamma_tails

_CLOSE = 0.01  # in normal deviations. One more step is taken from there
_MOST_STEPS = 60
_LEAST = 1e-9
_FAR = 100  # deviations


def _solve(miss: Callable[[Array, Array], Array], v: Array, slope: Array, low: Array) -> Array:
    """Find the root above `low` of a rising function, by secants from `v` inside a bracket."""
    at: Array = np.arange(len(v))
    high: Array = np.full(len(v), np.inf)
    root, first_step, last = np.full(len(v), np.nan), 1 / slope, None
    for step in range(_MOST_STEPS):
        f = miss(at, v)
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
        done |= high - low < _LEAST * np.maximum(np.abs(v), _LEAST)
        root[at] = np.where(straight, guess, v)
        # Every third step of a slow search halves its bracket.
        last, v = (v, f), np.where(inside & (step < 6 or step % 3 > 0), guess, fallback)
        if done.all():
            break
        at, v, low, high, first_step = (x[~done] for x in (at, v, low, high, first_step))
        last = last[0][~done], last[1][~done]
    return root


def _limit(p: Prediction, tail: float, upper: bool) -> Array:
    """Find one limit of ρ. The search is in v, the benchmark that is expected over IPW's total.

    In v a tail's normal score is nearly a line. For a normal prediction v is 2 − ρ.
    """
    sign, ipw = (1 if upper else -1), p.seen + p.missing

    def rho_at(v: Array, is_normal: Array) -> Array:
        return np.where(is_normal, 2 - v, 1 / np.maximum(v, _LEAST**2))

    def miss(at: Array, v: Array) -> Array:
        some = p[at] if len(at) < len(ipw) else p
        chance = (some.p_too_low if upper else some.p_too_high)(rho_at(v, some.is_normal))
        return sign * (
            scipy.special.ndtri(np.clip(chance, 1e-300, 1 - 1e-16)) - scipy.special.ndtri(tail)
        )

    # Start from Cornish and Fisher's approximation, refined a few times.
    z, centre = -scipy.special.ndtri(tail), np.maximum(ipw + sign * p.size, p.size / 2)
    variance = np.where(p.is_normal, p.variance, (p.missing + upper * p.size) * p.size)
    heavier = np.where(p.gaussian, 0, -np.log(2 * tail) / np.sqrt(2) - z)
    v = np.where(p.is_normal, 1, np.maximum(p.benchmark, p.size) / centre)
    for _ in range(4):
        ours = np.where(p.is_normal, 1, v) ** 2 * variance
        spread = np.sqrt(np.maximum(ours + p.noise_sd**2, _LEAST**2))
        skew = np.where(p.is_normal, 0, v * p.size * ours / spread**2 * (z * z - 1) / 3)
        reach = sign * (z + heavier * (p.noise_sd / spread) ** 4) * spread + skew
        slope = np.where(
            p.is_normal,
            p.unit,
            np.maximum(centre + (sign * z * ours / spread + skew) / v, centre / 4),
        )
        expected = np.where(p.is_normal, ipw + (v - 1) * p.unit, v * centre)
        following = v + (p.benchmark - reach - expected) / slope
        v = np.where(p.is_normal, following, np.clip(following, v / 4, v * 4))
    low = np.where(p.is_normal, -np.inf, 0)
    return rho_at(_solve(miss, v, slope / spread, low), p.is_normal)


def bias_limits(p: Prediction, level: float) -> tuple[Array, Array]:
    """Find the bias's limits: the upper infinite if the truth may be 0, both NaN if none fits."""
    tail, count = (1 - level) / 2, len(p.seen)
    p = replace(p, unit=np.abs(p.benchmark))
    nothing, zeros = np.zeros(count, bool), np.zeros(count)
    noise_alone = replace(p, seen=zeros, missing=zeros, variance=zeros, is_normal=~nothing)
    too_small, as_large = noise_alone.tails(1)
    # Less than one conversion's worth may not be shown to be too high at any ρ.
    may_be_none, few = nothing.copy(), ~p.is_normal & (p.seen < p.size)
    shape = p.missing[few] / p.size[few]
    chance = gamma_tails((p.size - p.seen)[few], shape, p.size[few], zeros[few], nothing[few])[0]
    may_be_none[few] = chance >= np.log(tail)
    is_impossible = (too_small < tail) & ((p.benchmark < 0) | (p.benchmark == 0) & ~may_be_none)
    unfit = np.where(p.is_normal, p.benchmark == 0, is_impossible)
    lower, upper = np.where(unfit, np.nan, 0), np.where(unfit, np.nan, np.inf)
    at = ~unfit & ~may_be_none
    lower[at] = _limit(p[at], tail, upper=False)
    # Behind a floor, a total that can be negative may lie any distance below it.
    far = ~unfit & p.is_normal & ~np.isnan(p.floor)
    depth = np.abs(p.excess(1, p.floor)) + _FAR * np.sqrt(p.variance + p.noise_sd**2)
    as_large[p.is_normal] = 0
    as_large[far] = p[far].p_too_low(1 + depth[far] / p.unit[far])
    at = ~unfit & (as_large < tail)
    upper[at] = _limit(p[at], tail, upper=True)
    unfit |= lower > 1 / _LEAST
    return np.where(unfit, np.nan, lower - 1), np.where(unfit, np.nan, upper - 1)
