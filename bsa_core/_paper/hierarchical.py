"""The hierarchical model of events' biases, at O(m) for each quadrature node.

x = b + √v·f + η, where f ~ N(0, ρ) is the sampling error that events share, η is independent with
variance d = (1−ρ)v + e, and b ~ N(θ, τ²). Given ρ and τ this is a weighted regression of x on 1
and √v, so no m × m matrix is formed, and each variance is a sum of positive terms.

τ is integrated in t = log(1 + τ²/d₀), with d₀ the smallest d. There τ = 0 is an end of the range
and not an endless tail, and no peak is much narrower than √(2/m).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, Columns, chunks, floats, require
from bsa_core._paper.posterior import Posterior, normal

_RHO_GRID = np.array([0.0, 0.3, 0.6, 0.9])  # the values of ρ, which are equally likely a priori
_NEGLIGIBLE = 16.0  # log density below the peak, past which the integral is cut off
_NODES_PER_WIDTH = 1.6  # quadrature nodes for each √(2/m) of the range of t
_MAX_ZOOMS = 12
_BATCH = 100_000  # numbers in a working array: small enough to stay in the processor's cache


@dataclass(frozen=True)
class HierarchicalPosterior:
    """Two normal posteriors, each with the mean and variance of the model's own.

    Attributes:
        bias: The event's bias, in standard deviations σ of the outcome.
        correction: The true mean is the benchmark plus σ times this.
    """

    bias: Posterior
    correction: Posterior


@dataclass(frozen=True)
class _Cases(Columns):
    """One row for each pool and ρ. Arrays are (rows, 1, events) or (rows, 1, 1)."""

    x: Array  # the gap, less its pool's median
    s: Array  # √v, the sampling error
    e: Array  # the variance of the benchmark's noise
    d: Array
    rho: Array
    s0: Array  # the harmonic mean of v + e, which is the scale of τ²'s prior
    d0: Array


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)[..., None]


class _Regression:
    """The model at nodes `t` of shape (rows, nodes)."""

    def __init__(self, cases: _Cases, t: Array) -> None:
        self.cases = c = cases
        self.tau2 = c.d0 * np.expm1(t[..., None])
        self.a = a = 1 / (c.d + self.tau2)
        self.total = _dot(a, np.ones(a.shape[-1]))
        self.x = c.x - _dot(a, c.x) / self.total
        self.s = c.s - _dot(a, c.s) / self.total
        weighted_s = a * self.s
        inflation = 1 + c.rho * _dot(weighted_s, self.s)
        cross = _dot(weighted_s, self.x)
        self.f_variance = c.rho / inflation
        self.f_mean = self.f_variance * cross
        misfit = _dot(a * self.x, self.x) - self.f_mean * cross
        log_det = np.log(self.total * inflation) - _dot(np.log(a), np.ones(a.shape[-1]))
        log_prior = np.log(c.d0) + t[..., None] - 2 * np.log(c.s0 + self.tau2)
        self.log_density = (log_prior - (log_det + misfit) / 2)[..., 0]

    def moments(self) -> list[tuple[Array, Array]]:
        """Compute the mean and variance of b − x, and then those of the benchmark's noise."""
        c = self.cases
        px = self.a * (self.x - self.f_mean * self.s)
        shrink, noise_share = c.d * self.a, c.e * self.a
        bias_variance = (
            shrink * (self.tau2 + shrink / self.total)
            + self.f_variance * (c.s - shrink * self.s) ** 2
        )
        noise_variance = noise_share * (
            (c.d - c.e + self.tau2) + noise_share * (1 / self.total + self.f_variance * self.s**2)
        )
        return [(-c.d * px - c.s * self.f_mean, bias_variance), (c.e * px, noise_variance)]


def _range_of_t(cases: _Cases) -> tuple[Array, Array]:
    """Find the range of t that holds the posterior, by grids that zoom until it fills half."""
    rows, _, m = cases.x.shape
    widest = np.ptp(cases.x, axis=-1) ** 2 + (cases.s**2 + cases.e).max(-1)
    upper = np.log1p(widest / cases.d0[..., 0])[:, 0] + 2 + 2 * _NEGLIGIBLE / (m + 1)
    lower = np.zeros(rows)
    points = max(12, int(3 * np.sqrt(m)))
    active = np.arange(rows)
    for _ in range(_MAX_ZOOMS):
        grid = np.linspace(lower[active], upper[active], points, axis=-1)
        density = np.empty(grid.shape)
        for part in chunks(len(active), points * m, _BATCH):
            density[part] = _Regression(cases[active[part]], grid[part]).log_density
        kept = density >= density.max(-1, keepdims=True) - _NEGLIGIBLE
        first = np.maximum(kept.argmax(-1) - 1, 0)
        last = np.minimum(points - kept[:, ::-1].argmax(-1), points - 1)
        at = np.arange(len(active))
        lower[active], upper[active] = grid[at, first], grid[at, last]
        active = active[last - first < points // 3]
        if not len(active):
            break
    return lower, upper


def _mix(log_mass: Array, moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Mix along axis 1, and return the log total and the stacked (mean, variance) pairs."""
    peak = log_mass.max(1, keepdims=True)
    weight = np.exp(log_mass - peak)
    total = weight.sum(1, keepdims=True)
    weight = (weight / total)[:, None, :]
    mixed = []
    for mean, variance in moments:
        centre = weight @ mean
        mixed.append([centre[:, 0], (weight @ (variance + (mean - centre) ** 2))[:, 0]])
    return (peak + np.log(total))[:, 0], np.array(mixed)


def _integrate(cases: _Cases) -> tuple[Array, Array]:
    """Integrate by Gauss-Legendre over each row's own range of t."""
    rows, _, m = cases.x.shape
    lower, upper = _range_of_t(cases)
    half = (upper - lower)[:, None] / 2
    wanted = 2 * half[:, 0] * np.sqrt((m + 1) / 2) * _NODES_PER_WIDTH
    counts = 8 * np.ceil(np.maximum(wanted, 24) / 8).astype(int)
    log_mass, moments = np.empty(rows), np.empty((2, 2, rows, m))
    for count in np.unique(counts):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        chosen = np.flatnonzero(counts == count)
        for part in chunks(len(chosen), count * m, _BATCH):
            at = chosen[part]
            fit = _Regression(cases[at], lower[at, None] + half[at] * (nodes + 1))
            log_weight = fit.log_density + np.log(half[at] * weights)
            log_mass[at], moments[:, :, at] = _mix(log_weight, fit.moments())
    return log_mass, moments


def _fit(x: Array, s: Array, e: Array) -> Array:
    """Fit the model, and return moments of shape (2, 2, pools, m)."""
    pools, m = x.shape
    x, s, e = (np.repeat(value, len(_RHO_GRID), axis=0)[:, None, :] for value in (x, s, e))
    rho = np.tile(_RHO_GRID, pools)[:, None, None]
    # An event known without error would make the harmonic mean 0, and force τ to 0 with it.
    variance = s * s + e
    uncertain = variance > 0
    precision = np.divide(1, variance, out=np.zeros(x.shape), where=uncertain).sum(
        -1, keepdims=True
    )
    count = uncertain.sum(-1, keepdims=True)
    s0 = np.divide(count, precision, out=np.ones(rho.shape), where=count > 0)
    d = np.where(uncertain, (1 - rho) * s * s + e, 1e-6 * s0)
    centred = x - np.median(x, axis=-1, keepdims=True)
    log_mass, moments = _integrate(_Cases(centred, s, e, d, rho, s0, d.min(-1, keepdims=True)))
    by_pool = (moments * uncertain[:, 0]).reshape(2, 2, pools, len(_RHO_GRID), m)
    return _mix(log_mass.reshape(pools, -1), [(pair[0], pair[1]) for pair in by_pool])[1]


def hierarchical_posterior(
    gap: ArrayLike, se: ArrayLike, noise_sd: ArrayLike
) -> HierarchicalPosterior:
    """Infer each event's own bias, drawn toward the bias that its pool's events share.

    Events lie along the last axis, and pools before it. Every argument is in standard deviations
    of the outcome.

    Args:
        gap: The IPW mean less the benchmark's.
        se: The sampling error of the IPW mean.
        noise_sd: The deviation of the benchmark's noise.

    Returns:
        A `HierarchicalPosterior`.

    Example:
        >>> found = core.hierarchical_posterior([0.1, 0.2, 0.3], se=0.05, noise_sd=0.1)
        >>> print(f"{found.bias.location[1]:.2f} {0.1 < found.bias.location[0] < 0.2}")
        0.20 True
    """
    gap, se, noise_sd = floats(gap, se, noise_sd)
    if not gap.ndim or not gap.size:
        raise ValueError(f"gap must have shape (..., events), not {gap.shape}")
    require("gap", gap, np.isfinite(gap), "finite")
    for name, value in (("se", se), ("noise_sd", noise_sd)):
        require(name, value, np.isfinite(value) & (value >= 0), "finite and at least 0")
    x, s, e = (value.reshape(-1, gap.shape[-1]) for value in (gap, se, noise_sd**2))
    parts = [_fit(x[at], s[at], e[at]) for at in chunks(*x.shape, _BATCH)]
    bias, correction = np.concatenate(parts, axis=2).reshape(2, 2, *gap.shape)
    return HierarchicalPosterior(
        normal(gap + bias[0], np.sqrt(bias[1])), normal(correction[0], np.sqrt(correction[1]))
    )
