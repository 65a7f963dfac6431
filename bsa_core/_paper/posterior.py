"""The location-scale form that every method gives δ."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, require_level


def t_cdf(z: Array, df: ArrayLike) -> Array:
    """Evaluate Student's distribution function, which is the normal's where `df` is infinite."""
    normal = np.isinf(df)
    if normal.all():
        return scipy.special.ndtr(z)
    return np.where(normal, scipy.special.ndtr(z), scipy.special.stdtr(np.where(normal, 1, df), z))


def t_pdf(z: Array, df: ArrayLike) -> Array:
    # SciPy loads `stats` here, on first use. It is slow to import, and only plots need densities.
    return scipy.stats.t.pdf(z, df)


def t_draws(rng: np.random.Generator, df: ArrayLike, size: int | tuple[int, ...]) -> Array:
    if np.isinf(df).all():
        return rng.standard_normal(size)
    # Past 1e12 degrees of freedom no sample tells Student's t from the normal.
    return rng.standard_t(np.fmin(df, 1e12), size)


@dataclass(frozen=True)
class Posterior:
    """Student's t with a `location`, a `scale` and `df`, or a normal where `df` is infinite.

    Example:
        >>> lower, upper = core.Posterior(location=0, scale=1, df=np.inf).interval(0.95)
        >>> print(f"{lower:.2f} {upper:.2f}")
        -1.96 1.96
    """

    location: Array
    scale: Array
    df: Array

    def pdf(self, x: ArrayLike) -> Array:
        """Give the density at `x`."""
        return t_pdf((np.asarray(x) - self.location) / self.scale, self.df) / self.scale

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Give the lower and upper limits that hold the share `level`, with equal tails."""
        require_level(level)
        # The quantile is slow, and few distinct degrees of freedom occur.
        distinct, index = np.unique(self.df, return_inverse=True)
        tail = (1 - level) / 2
        quantile = np.where(
            np.isinf(distinct), scipy.special.ndtri(tail), scipy.special.stdtrit(distinct, tail)
        )
        half = -quantile[index].reshape(np.shape(self.df)) * self.scale
        return self.location - half, self.location + half


def normal(location: Array, scale: Array) -> Posterior:
    return Posterior(location, scale, np.full(np.shape(location), np.inf))


def prob_outside(posterior: Posterior, bound: ArrayLike) -> Array:
    """Compute P(|X| > bound) from both tails. A scale of zero is a point mass."""
    location, scale, df = posterior.location, posterior.scale, posterior.df
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        tails = t_cdf((location - bound) / scale, df) + t_cdf((-location - bound) / scale, df)
    return np.where(scale == 0, np.abs(location) > bound, np.minimum(tails, 1))
