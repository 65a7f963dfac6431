"""The tails of an uncertain total, plus a benchmark's noise.

All are logarithms, since a hidden value divides one far tail by another. Arguments are flat arrays
of one length, and each function returns (log P(X < x), log P(X ≥ x)).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy

from bsa_core._arrays import Array

Tails: TypeAlias = tuple[Array, Array]

_HALF = np.log(0.5)
# Beyond this many deviations from a gamma's mean, a continued fraction of this depth has 7 digits.
_FAR, _DEPTH = 5, 8
_NEGLIGIBLE_NOISE = 1e-9  # as a share of the gamma's scale
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _by_case(
    arguments: tuple[Array, ...], *cases: tuple[Array | bool, Callable[..., Tails]]
) -> Tails:
    """Give each element to the first function whose condition it meets."""
    below, above = np.full((2, len(arguments[0])), np.nan)
    left = np.ones(len(below), bool)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        for condition, function in cases:
            if (at := left & condition).all():
                return function(*arguments)
            if at.any():
                below[at], above[at] = function(*(value[at] for value in arguments))
                left &= ~at
    return below, above


def _log_complement(log_p: Array) -> Array:
    return np.log1p(-np.exp(np.minimum(log_p, 0)))


def _from_smaller(log_p: Array, is_below: Array) -> Tails:
    """Give both tails from the smaller one, `log_p`, which is the lower tail where `is_below`."""
    rest = _log_complement(log_p)
    return np.where(is_below, log_p, rest), np.where(is_below, rest, log_p)


def _standard_normal(z: Array) -> Tails:
    return _from_smaller(scipy.special.log_ndtr(-np.abs(z)), z < 0)


def _log_prefactor(a: Array, x: Array) -> Array:
    """Compute log(xᵃe⁻ˣ / Γ(a)), which both of a gamma's tails have as a factor."""
    return a * np.log(x) - x - scipy.special.gammaln(a)


def _lower_fraction(a: Array, z: Array) -> Array:
    """Compute γ(a, z) / (zᵃe⁻ᶻ), for z far below a. It holds for a negative z too."""
    rest = np.zeros(len(a))
    for n in range(_DEPTH, 0, -1):
        rest = n * z / (a - z + n + rest)
    return 1 / (a - z + rest)


def _upper_fraction(a: Array, z: Array) -> Array:
    """Compute Γ(a, z) / (zᵃe⁻ᶻ), for z far above a."""
    rest = np.zeros(len(a))
    for n in range(_DEPTH, 0, -1):
        rest = n * (a - n) / (z - a + 2 * n + 1 + rest)
    return 1 / (z - a + 1 + rest)


def _log_tilted(a: Array, x: Array, tilt: Array, prefactor: Array, upper: bool) -> Array:
    """Compute log E[exp(−tilt·|G − x|)] over G ≥ x if `upper`, and otherwise over G < x.

    G is a standard gamma of shape a, and `prefactor` is `_log_prefactor(a, x)`.
    """
    shift = tilt if upper else -tilt
    z = x * (1 + shift)
    result = np.empty(len(a))
    far = (z - a if upper else a - z) > _FAR * np.sqrt(a) + (4 if upper else 30 * (a < 30))
    fraction = _upper_fraction if upper else _lower_fraction
    result[far] = prefactor[far] + np.log(fraction(a[far], z[far]))
    at = ~far & ((z > 1e-3) | upper)
    regular = scipy.special.gammaincc if upper else scipy.special.gammainc
    result[at] = np.log(regular(a[at], z[at])) - a[at] * np.log1p(shift[at]) + x[at] * shift[at]
    at = ~far & ~at
    result[at] = prefactor[at] + np.log(scipy.special.hyp1f1(1, a[at] + 1, z[at]) / a[at])
    return result


def _smaller_gamma_tail(a: Array, x: Array, prefactor: Array) -> Tails:
    is_below, log_p, flat = x < a, np.empty(len(a)), np.zeros(len(a))
    for at, upper in ((is_below, False), (~is_below, True)):
        log_p[at] = _log_tilted(a[at], x[at], flat[at], prefactor[at], upper)
    return _from_smaller(log_p, is_below)


def _with_laplace(below: Array, above: Array, near_below: Array, near_above: Array) -> Tails:
    """Add Laplace noise to a variable X. `near_…` is log E[exp(−|X − x| / scale)] on each side.

    Half of that crosses x in each direction. What leaves a tail is at most half of it, so nothing
    cancels.
    """

    def moved(tail: Array, leaving: Array, arriving: Array) -> Array:
        share = np.where(np.isinf(tail), 0, np.exp(np.minimum(leaving - tail, 0)))
        return np.logaddexp(tail + np.log1p(-share / 2), arriving + _HALF)

    return moved(below, near_below, near_above), moved(above, near_above, near_below)


def _gamma(x: Array, a: Array, sd: Array) -> Tails:
    x = np.maximum(x, 0)
    return _smaller_gamma_tail(a, x, _log_prefactor(a, x))


def _gamma_and_laplace(x: Array, a: Array, sd: Array) -> Tails:
    tilt, prefactor = np.sqrt(2) / sd, _log_prefactor(a, x)
    near = (_log_tilted(a, x, tilt, prefactor, upper) for upper in (False, True))
    return _with_laplace(*_smaller_gamma_tail(a, x, prefactor), *near)


def _laplace_alone(x: Array, a: Array, sd: Array) -> Tails:
    """Compute the tails where only the noise can cross x: the gamma is 0, or x is not above 0."""
    tilt = np.sqrt(2) / sd
    return _from_smaller(_HALF - np.abs(x) * tilt - a * np.log1p(tilt), x <= 0)


def _saddlepoint(x: Array, a: Array, sd: Array) -> Tails:
    """Approximate a gamma plus a normal by Barndorff-Nielsen's r*: within 2% from a shape of 2."""
    v = sd * sd
    root = np.sqrt((x - v) ** 2 + 4 * a * v)
    y = np.where(x > v, 2 * a / (x - v + root), (root - x + v) / (2 * v))
    t = 1 - y
    w = np.sign(t) * np.sqrt(np.maximum(2 * a * (t / y + np.log(y)) + v * t * t, 0))
    correction = np.log(t * np.sqrt(a / y**2 + v) / w) / w
    return _standard_normal(w + np.where(np.abs(w) < 0.01, a / 3 / (a + v) ** 1.5, correction))


def _quadrature(x: Array, a: Array, sd: Array) -> Tails:
    """Integrate the tail of a gamma of small shape over normal noise."""
    is_below = x < scipy.special.gammaincinv(a, 0.5)
    peak = np.where(is_below, x, x - sd * sd)
    start = np.maximum(peak - 7 * sd, 0)
    width = peak + np.hypot(np.minimum(peak, 0), 7 * sd) - start
    # Cubing crowds the nodes at the start, where the gamma's tail is steep.
    along = (_NODES + 1) / 2
    power = np.where(start > 0, 1, 3)[:, None]
    g = start[:, None] + width[:, None] * along**power
    step = width[:, None] * power * along ** (power - 1) * _WEIGHTS / 2
    tails = _gamma(g.ravel(), np.repeat(a, len(along)), sd)
    tail = np.where(is_below[:, None], *(side.reshape(g.shape) for side in tails))
    z = (x[:, None] - g) / sd[:, None]
    density = -(z**2) / 2 - np.log(sd[:, None] * np.sqrt(2 * np.pi))
    log_p = scipy.special.logsumexp(tail + density + np.log(step), axis=1)
    log_p = np.where(is_below, log_p, np.logaddexp(log_p, scipy.special.log_ndtr(-x / sd)))
    return _from_smaller(log_p, is_below)


def _point_mass(x: Array, *_: Array) -> Tails:
    return np.log(x > 0), np.log(x <= 0)


def gamma_tails(x: Array, shape: Array, scale: Array, sd: Array, gaussian: Array) -> Tails:
    """Compute both tails of a gamma plus noise of deviation `sd`, Laplace unless `gaussian`."""
    x, sd = x / scale, sd / scale
    noiseless, empty = sd < _NEGLIGIBLE_NOISE, shape == 0
    return _by_case(
        (x, shape, sd),
        (noiseless & (empty | (x <= 0)), _point_mass),
        (noiseless, _gamma),
        (~gaussian & (empty | (x <= 0)), _laplace_alone),
        (~gaussian, _gamma_and_laplace),
        (empty, lambda x, a, sd: _standard_normal(x / sd)),
        (shape < 2, _quadrature),
        (True, _saddlepoint),
    )


def _normal_and_laplace(x: Array, spread: Array, sd: Array) -> Tails:
    z, tilt = x / spread, np.sqrt(2) * spread / sd

    def near(z: Array) -> Array:
        # exp(tilt²/2 − tilt·z)·Φ(z − tilt), in a form that neither overflows nor cancels.
        scaled = np.log(scipy.special.erfcx((tilt - z) / np.sqrt(2)) / 2) - z * z / 2
        return np.where(z < tilt, scaled, tilt * (tilt / 2 - z) + scipy.special.log_ndtr(z - tilt))

    return _with_laplace(*_standard_normal(z), near(z), near(-z))


def normal_tails(x: Array, spread: Array, sd: Array, gaussian: Array) -> Tails:
    """Compute both tails of a centred normal of deviation `spread`, plus such noise."""
    return _by_case(
        (x, spread, sd),
        ((spread == 0) & (sd == 0), _point_mass),
        (gaussian | (sd == 0), lambda x, spread, sd: _standard_normal(x / np.hypot(spread, sd))),
        (spread == 0, _laplace_alone),
        (True, _normal_and_laplace),
    )
