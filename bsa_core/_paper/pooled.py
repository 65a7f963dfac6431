"""The paper's priors and posteriors for one δ shared by m events and K sources.

`deltas` has shape (..., m, K). Leading axes are pools, and every result has their shape.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, require
from bsa_core._paper.posterior import Posterior

# Below this eigenvalue of the sources' correlation matrix, S⁻¹ keeps fewer than four digits.
_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True, init=False)
class Prior:
    """The normal-inverse-Wishart prior of the method `subjective`. Leading axes are pools.

    Args:
        location: δ₀, the centre of the prior for the gap δ.
        psi: Ψ, a positive definite matrix with a row for each source.
        nu: ν, the degrees of freedom, which must exceed the number of sources less one.

    Example:
        >>> print(core.Prior(0, [[0.02, 0], [0, 0.02]], nu=5).nu)
        5.0
    """

    location: Array
    psi: Array
    nu: Array

    def __init__(self, location: ArrayLike, psi: ArrayLike, nu: ArrayLike) -> None:
        try:
            psi = np.asarray(psi, dtype=float)
        except ValueError:
            raise ValueError("psi must be a square matrix of numbers") from None
        if psi.ndim < 2 or psi.shape[-1] != psi.shape[-2] or not psi.shape[-1]:
            raise ValueError(f"psi must be a square matrix, not of shape {psi.shape}")
        require("psi", psi, np.isfinite(psi), "finite")
        if not np.allclose(psi, psi.swapaxes(-1, -2), rtol=1e-9, atol=0):
            raise ValueError("psi must be symmetric")
        if not _is_definite(psi, 0).all():
            least = np.linalg.eigvalsh(psi).min()
            raise ValueError(f"psi must be positive definite, but has the eigenvalue {least:.3g}")
        require("the prior's location", location, np.isfinite(location), "finite")
        require_nu(nu, psi.shape[-1])
        object.__setattr__(self, "location", np.asarray(location, dtype=float)[()])
        object.__setattr__(self, "psi", psi)
        object.__setattr__(self, "nu", np.asarray(nu, dtype=float)[()])


def marginal_prior(prior: Prior, sources: Array) -> Prior:
    """Restrict a prior to some of the sources: ν falls by one for each that is dropped."""
    dropped = prior.psi.shape[-1] - len(sources)
    return Prior(prior.location, prior.psi[..., sources[:, None], sources], prior.nu - dropped)


def prior_of_delta(prior: Prior) -> Posterior:
    """Integrate Σ out of the prior, which leaves that of δ."""
    z = _solve(prior.psi, np.ones(prior.psi.shape[:-1])).sum(-1)
    return Posterior(prior.location, 1 / np.sqrt(prior.nu * z), prior.nu)


def require_nu(nu: ArrayLike, sources: int) -> None:
    holds = np.isfinite(nu) & (np.asarray(nu) > sources - 1)
    require("nu", nu, holds, f"above {sources - 1} with {sources} source(s)")


def _is_definite(matrix: Array, least: float) -> Array:
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    sd = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return np.linalg.eigvalsh(matrix / _outer(sd))[..., 0] > least


def _outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def _solve(matrix: Array, vector: Array) -> Array:
    return np.linalg.solve(matrix, vector[..., None])[..., 0]


@dataclass(frozen=True)
class _Summary:
    m: int
    sources: int
    mean: Array
    scatter: Array

    def offset(self, location: Array) -> Array:
        return self.mean - np.asarray(location)[..., None]

    def scatter_about(self, location: Array) -> Array:
        """Compute S₀, the scatter matrix about the prior's location."""
        return self.scatter + self.m / (self.m + 1) * _outer(self.offset(location))

    def is_singular(self) -> Array:
        variance = np.diagonal(self.scatter, axis1=-2, axis2=-1) / self.m
        constant = (variance <= (1e-12 * self.mean) ** 2).any(-1)
        return constant | ~_is_definite(self.scatter, _LEAST_EIGENVALUE)


def _summarize(deltas: ArrayLike, prior: Prior | None = None) -> _Summary:
    deltas = np.asarray(deltas, dtype=float)
    if deltas.ndim < 2 or 0 in deltas.shape[-2:]:
        raise ValueError(f"deltas must have shape (..., events, sources), not {deltas.shape}")
    require("deltas", deltas, np.isfinite(deltas), "finite")
    m, sources = deltas.shape[-2:]
    if prior is not None and (size := prior.psi.shape[-1]) != sources:
        raise ValueError(f"psi is {size} by {size}, but there are {sources} source(s)")
    mean = deltas.mean(-2)
    centred = deltas - mean[..., None, :]
    return _Summary(m, sources, mean, centred.swapaxes(-1, -2) @ centred)


def _summarize_invertible(deltas: ArrayLike) -> _Summary:
    summary = _summarize(deltas)
    m, sources = summary.m, summary.sources
    require("the number of events", m, m > sources, f"above that of sources, {sources}")
    if summary.is_singular().any():
        raise ValueError("the scatter matrix is singular: a source is constant or repeats others")
    return summary


def is_singular(deltas: Array) -> Array:
    return _summarize(deltas).is_singular()


def _student(y: Array, matrix: Array, count: int, df: ArrayLike) -> Posterior:
    """Give δ's Student t posterior, from the sources' means `y` and their scatter `matrix`."""
    weights = _solve(matrix, np.ones_like(y))
    z = weights.sum(-1)
    location = (weights * y).sum(-1) / z
    # v − u²/z, as the quadratic form of the residual: the difference itself would cancel.
    residual = y - location[..., None]
    misfit = (residual * _solve(matrix, residual)).sum(-1)
    df = np.broadcast_to(df, z.shape).astype(float)[()]
    return Posterior(location, np.sqrt((1 + count * misfit) / (count * z * df)), df)


def objective_posterior(deltas: ArrayLike) -> Posterior:
    """Infer a gap δ that all events share, under the independence Jeffreys prior.

    Args:
        deltas: The gaps between IPW and the benchmarks, of shape (..., events, sources).

    Returns:
        A `Posterior` for each pool.

    Example:
        >>> posterior = core.objective_posterior([[0.1], [0.2], [0.3]])
        >>> print(f"{posterior.location:.3f} {posterior.scale:.3f} {posterior.df}")
        0.200 0.058 2.0
    """
    summary = _summarize_invertible(deltas)
    return _student(summary.mean, summary.scatter, summary.m, summary.m - 1)


def subjective_posterior(deltas: ArrayLike, prior: Prior | None = None) -> Posterior:
    """Infer a gap δ that all events share, under a normal-inverse-Wishart prior.

    Args:
        deltas: The gaps between IPW and the benchmarks, of shape (..., events, sources).
        prior: The `Prior`. By default it is `empirical_prior(deltas)`.

    Returns:
        A `Posterior` for each pool.

    Example:
        >>> prior = core.Prior(0, [[0.02]], nu=5)
        >>> print(f"{core.subjective_posterior([[0.1], [0.2], [0.3]], prior).location:.2f}")
        0.15
    """
    prior = prior or empirical_prior(deltas)
    summary = _summarize(deltas, prior)
    centre = summary.mean - summary.offset(prior.location) / (summary.m + 1)
    matrix = prior.psi + summary.scatter_about(prior.location)
    return _student(centre, matrix, summary.m + 1, summary.m + prior.nu - 1)


def empirical_prior(deltas: ArrayLike, nu: float | None = None) -> Prior:
    """Fit the prior whose δ₀ and Ψ maximise the marginal likelihood.

    Args:
        deltas: The gaps between IPW and the benchmarks, of shape (..., events, sources).
        nu: The prior's ν. By default it is where a larger one stops raising the likelihood much.

    Returns:
        A `Prior` for each pool.

    Example:
        >>> prior = core.empirical_prior([[0.1], [0.2], [0.3]], nu=3)
        >>> print(f"{prior.location:.2f} {prior.psi[0, 0]:.2f}")
        0.20 0.02
    """
    summary = _summarize_invertible(deltas)
    nu = knee(summary.m, summary.sources) if nu is None else nu
    require_nu(nu, summary.sources)
    location = _student(summary.mean, summary.scatter, summary.m, summary.m - 1).location
    psi = nu / summary.m * summary.scatter_about(location)
    return Prior(location, psi, np.full(location.shape, nu))


def _log_gamma_ratio(nu: Array, m: int, sources: int) -> Array:
    log_gamma = scipy.special.multigammaln
    return log_gamma((m + nu) / 2, sources) - log_gamma(nu / 2, sources)


@cache
def knee(m: int, sources: int) -> int:
    """Choose ν in [K, 10m]: the knee, where the profiled loss is farthest below its chord."""
    nu = np.arange(sources, 10 * m + 1)
    loss = sources / 2 * (nu * np.log1p(m / nu) + m * np.log1p(nu / m))
    loss -= _log_gamma_ratio(nu, m, sources)
    return int(nu[np.argmax(np.linspace(loss[0], loss[-1], len(nu)) - loss)])


def log_marginal_likelihood(deltas: ArrayLike, prior: Prior) -> Array:
    """Compute the log of the paper's marginal likelihood, its equation 2, for any sources.

    Args:
        deltas: The gaps between IPW and the benchmarks, of shape (..., events, sources).
        prior: The `Prior` whose likelihood is wanted.

    Returns:
        A number for each pool.

    Example:
        >>> near, far = (core.Prior(centre, [[0.02]], nu=3) for centre in (0.2, 1))
        >>> deltas = [[0.1], [0.2], [0.3]]
        >>> likelihood = core.log_marginal_likelihood
        >>> print(likelihood(deltas, near) > likelihood(deltas, far))
        True
    """
    summary = _summarize(deltas, prior)
    updated = prior.psi + summary.scatter_about(prior.location)
    return (
        prior.nu / 2 * np.linalg.slogdet(prior.psi)[1]
        - (prior.nu + summary.m) / 2 * np.linalg.slogdet(updated)[1]
        + _log_gamma_ratio(prior.nu, summary.m, summary.sources)
        - summary.m * summary.sources / 2 * np.log(np.pi)
    )


def is_convex_at(deltas: ArrayLike, location: ArrayLike) -> Array:
    """Tell whether the condition of the paper's Proposition 1 holds at a prior's centre.

    The condition is (δ̄ − δ₀1)′S⁻¹(δ̄ − δ₀1) ≤ (m + 1)/m, for m events with the scatter matrix S.

    Args:
        deltas: The gaps between IPW and the benchmarks, of shape (..., events, sources).
        location: δ₀, the centre of the prior.

    Returns:
        True or false for each pool.

    Example:
        >>> print(core.is_convex_at([[0.1], [0.2], [0.3]], location=0.2))
        True
    """
    summary = _summarize_invertible(deltas)
    offset = summary.offset(np.asarray(location, dtype=float))
    return (offset * _solve(summary.scatter, offset)).sum(-1) <= (summary.m + 1) / summary.m
