"""The distribution of the E-value V: the paper's three theorems, and the exact one.

V is an increasing function of L = |log RR|, so each class only has to choose log RR's distribution.
In the code a value of L is a `size`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, floats, require, require_positive
from bsa_core._paper.evalue import LOG_RR_PER_SD, evalue_at, log_rr_at
from bsa_core._paper.posterior import Posterior, normal, prob_outside, t_cdf, t_draws, t_pdf
from bsa_core._paper.theorems import (
    SignedGamma,
    with_known_rate,
    with_uncertain_rate,
    with_uncertain_sd,
)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class _Student:
    """A log RR that is Student's t or normal, with the methods of `SignedGamma`."""

    log_rr: Posterior

    def abs_pdf(self, size: Array) -> Array:
        return self.log_rr.pdf(size) + self.log_rr.pdf(-size)

    def prob_outside(self, size: Array) -> Array:
        return prob_outside(self.log_rr, size)

    def prob_inside(self, size: Array) -> Array:
        location, scale = self.log_rr.location, self.log_rr.scale
        centre, half, df = floats(-np.abs(location) / scale, size / scale, self.log_rr.df)
        # Over a narrow range the difference of two probabilities cancels, so integrate instead.
        narrow = half * (1 - centre) < 0.25
        width = np.where(narrow, half, 0)
        density = t_pdf(centre[..., None] + width[..., None] * _NODES, df[..., None])
        difference = t_cdf(centre + half, df) - t_cdf(centre - half, df)
        return np.where(narrow, width * (density @ _WEIGHTS), difference)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.log_rr.location + self.log_rr.scale * t_draws(rng, self.log_rr.df, shape)


class _EValueDistribution:
    """A distribution of the E-value. Arguments broadcast, as in `scipy.stats`."""

    def __init__(self, log_rr: _Student | SignedGamma, shape: tuple[int, ...]) -> None:
        self._log_rr, self._shape = log_rr, shape

    def pdf(self, v: ArrayLike) -> Array:
        """Give the density at the E-value `v`."""
        v = np.asarray(v, dtype=float)
        outside = (v <= 1) | np.isinf(v)
        v = np.where(outside, 2, v)
        with np.errstate(over="ignore"):
            density = self._log_rr.abs_pdf(log_rr_at(v)) * ((v - 1) / v) / (v - 0.5)
        return np.where(outside, 0, density)[()]

    def cdf(self, v: ArrayLike) -> Array:
        """Give the chance that the E-value is at most `v`."""
        return self._log_rr.prob_inside(log_rr_at(np.maximum(v, 1)))[()]

    def sf(self, v: ArrayLike) -> Array:
        """Give the chance that the E-value is above `v`."""
        return self._log_rr.prob_outside(log_rr_at(np.maximum(v, 1)))[()]

    def ppf(self, p: ArrayLike) -> Array:
        """Find the E-value that has the chance `p` below it."""
        p = np.asarray(p, dtype=float)
        return self._quantile(p, 1 - p)

    def isf(self, p: ArrayLike) -> Array:
        """Find the E-value that has the chance `p` above it."""
        p = np.asarray(p, dtype=float)
        return self._quantile(1 - p, p)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | None = None,
    ) -> Array:
        """Draw E-values of the shape `size`, from the seed or generator `random_state`."""
        shape = self._shape if size is None else np.broadcast_shapes(size)
        if np.broadcast_shapes(shape, self._shape) != shape:
            raise ValueError(f"size {shape} does not hold the parameters' shape {self._shape}")
        return evalue_at(self._log_rr.draw(np.random.default_rng(random_state), shape))[()]

    def _quantile(self, below: Array, above: Array) -> Array:
        """Bisect log L on the smaller tail, between where V rounds to 1 and where it overflows."""
        shape = np.broadcast_shapes(below.shape, self._shape)
        low, high = np.full(shape, -80.0), np.full(shape, 7.0)
        for _ in range(60):
            middle = (low + high) / 2
            size = np.exp(middle)
            inside, outside = self._log_rr.prob_inside(size), self._log_rr.prob_outside(size)
            short = np.where(below < above, inside < below, outside > above)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        cases = [~((below >= 0) & (above >= 0)), below == 0, above == 0]
        return np.select(cases, [np.nan, 1, np.inf], evalue_at(np.exp(high)))[()]


def _check(eta: Array, q: Array, **positive: Array) -> None:
    require("δ's location", eta, np.isfinite(eta), "finite")
    require("the missing rate", q, (q > 0) & (q <= 1), "in (0, 1]")
    require_positive(**positive)


class StudentEValue(_EValueDistribution):
    """The exact distribution of the E-value, where the gap δ is Student's t.

    Args:
        location: The location of δ.
        scale: Its scale.
        df: Its degrees of freedom.
        q: The share of the units that are missing.
        sigma: The standard deviation of the outcome.

    Example:
        >>> print(f"{core.StudentEValue(0.2, 0.01, df=10, q=0.4, sigma=0.5).ppf(0.5):.2f}")
        1.58
    """

    def __init__(
        self, location: ArrayLike, scale: ArrayLike, df: ArrayLike, q: ArrayLike, sigma: ArrayLike
    ) -> None:
        location, scale, df, q, sigma = floats(location, scale, df, q, sigma)
        _check(location, q, scale=scale, sigma=sigma)
        require("df", df, df > 0, "above 0")
        log_rr = with_known_rate(Posterior(location, scale, df), LOG_RR_PER_SD * q / sigma)
        super().__init__(_Student(log_rr), location.shape)


class Theorem1(StudentEValue):
    """The E-value's distribution by the paper's Theorem 1, where the gap δ is normal.

    Args:
        eta: The mean of the gap δ.
        tau: Its standard deviation.
        q: The share of the units that are missing.
        sigma: The standard deviation of the outcome.

    Example:
        >>> print(f"{core.Theorem1(0.2, 0.01, q=0.4, sigma=0.5).ppf(0.5):.2f}")
        1.58
    """

    def __init__(self, eta: ArrayLike, tau: ArrayLike, q: ArrayLike, sigma: ArrayLike) -> None:
        require_positive(tau=np.asarray(tau))
        super().__init__(eta, tau, np.inf, q, sigma)


class Theorem2(_EValueDistribution):
    """The E-value's distribution by Theorem 2, where the missing rate is normal as well.

    It holds where `q_sd`/`q` or `tau`/`eta` is small.

    Args:
        eta: The mean of the gap δ.
        tau: Its standard deviation.
        q: The mean of the missing rate.
        q_sd: Its standard deviation.
        sigma: The standard deviation of the outcome.

    Example:
        >>> print(f"{core.Theorem2(0.2, 0.01, q=0.4, q_sd=0.01, sigma=0.5).ppf(0.5):.2f}")
        1.58
    """

    def __init__(
        self, eta: ArrayLike, tau: ArrayLike, q: ArrayLike, q_sd: ArrayLike, sigma: ArrayLike
    ) -> None:
        eta, tau, q, q_sd, sigma = floats(eta, tau, q, q_sd, sigma)
        _check(eta, q, tau=tau, sigma=sigma)
        require("q_sd", q_sd, np.isfinite(q_sd) & (q_sd >= 0), "finite and at least 0")
        log_rr = with_uncertain_rate(normal(eta, tau), LOG_RR_PER_SD * q / sigma, q_sd / q)
        super().__init__(_Student(log_rr), eta.shape)


class Theorem3(_EValueDistribution):
    """The E-value's distribution by Theorem 3, where the outcome's deviation σ is inverse gamma.

    It holds where the spread of σ outweighs that of q·δ.

    Args:
        eta: The mean of the gap δ.
        q: The share of the units that are missing.
        alpha: The shape of σ's distribution.
        beta: Its scale.

    Example:
        >>> print(f"{core.Theorem3(0.2, q=0.4, alpha=1000, beta=500).ppf(0.5):.2f}")
        1.58
    """

    def __init__(self, eta: ArrayLike, q: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> None:
        eta, q, alpha, beta = floats(eta, q, alpha, beta)
        _check(eta, q, alpha=alpha, beta=beta)
        require("eta", eta, eta != 0, "other than 0")
        super().__init__(with_uncertain_sd(eta, LOG_RR_PER_SD * q, alpha, beta), eta.shape)
