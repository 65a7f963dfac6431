"""The paper's Theorems 1 to 3: the distribution of log RR = 0.91·q·δ/σ.

Each takes the `factor` that turns δ into log RR where q and σ are at their estimates. The routes to
the intervals and the E-value's distributions are both built on these.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bsa_core._arrays import Array
from bsa_core._paper.posterior import Posterior, normal


@dataclass(frozen=True)
class SignedGamma:
    """A gamma variable of this shape, times a `unit` of either sign."""

    shape: Array
    unit: Array

    def interval(self, level: float) -> tuple[Array, Array]:
        tail = (1 - level) / 2
        ends = [
            self.unit * f(self.shape, tail)
            for f in (scipy.special.gammaincinv, scipy.special.gammainccinv)
        ]
        return np.minimum(*ends), np.maximum(*ends)

    def abs_pdf(self, size: Array) -> Array:
        """Evaluate the density of the absolute value."""
        return scipy.stats.gamma.pdf(size, self.shape, scale=np.abs(self.unit))

    def prob_inside(self, bound: ArrayLike) -> Array:
        return scipy.special.gammainc(self.shape, bound / np.abs(self.unit))

    def prob_outside(self, bound: ArrayLike) -> Array:
        return scipy.special.gammaincc(self.shape, bound / np.abs(self.unit))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.unit * rng.standard_gamma(self.shape, shape)


def with_known_rate(delta: Posterior, factor: Array) -> Posterior:
    """Give log RR's distribution for a known q and σ. For a normal δ this is Theorem 1."""
    return Posterior(factor * delta.location, factor * delta.scale, delta.df)


def with_uncertain_rate(delta: Posterior, factor: Array | float, rho: Array) -> Posterior:
    """Apply Theorem 2: δ is normal, and so is q, with a deviation of `rho` times its mean."""
    eta, tau = delta.location, delta.scale
    return normal(factor * eta, factor * np.sqrt(tau**2 + (eta * rho) ** 2 + (rho * tau) ** 2))


def with_uncertain_sd(eta: Array, factor: Array, alpha: Array, beta: Array) -> SignedGamma:
    """Apply Theorem 3: δ is `eta`, and σ over its value in `factor` is InverseGamma(α, β)."""
    return SignedGamma(alpha, factor * eta / beta)
