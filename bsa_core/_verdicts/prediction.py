"""Where the benchmark should lie if IPW's total were ρ times the truth.

Only the missing units' total is in doubt. It is a gamma whose scale is the size of a conversion, or
a normal where outcomes can be negative.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bsa_core._arrays import Array
from bsa_core._verdicts.sizes import conversion_size
from bsa_core._verdicts.tails import gamma_tails, normal_tails
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import REACHES


@dataclass(frozen=True)
class Prediction:
    seen: Array
    missing: Array
    variance: Array
    size: Array
    is_normal: Array
    unit: Array  # for a normal, the total of which the bias is a share
    benchmark: Array
    noise_sd: Array
    floor: Array
    gaussian: Array
    unseen: Array  # the chance of a large unit among the missing, with a column for each reach

    @classmethod
    def of(cls, t: Totals, typical: Array, unseen: Array | None = None) -> "Prediction":
        size, is_normal = conversion_size(t, typical), (t.signed > 0) | (t.missing < 0)
        theirs = t.benchmark, t.noise_sd, t.floor, t.gaussian > 0
        unseen = np.zeros((len(size), 0)) if unseen is None else unseen
        return cls(t.seen, t.missing, t.variance, size, is_normal, np.abs(t.ipw), *theirs, unseen)

    def __getitem__(self, kept: Array) -> "Prediction":
        return Prediction(*(value[kept] for value in vars(self).values()))

    def excess(self, rho: Array | float, value: Array | None = None) -> Array:
        """Measure how far a benchmark lies above the total that is expected at this ρ."""
        value, ipw = self.benchmark if value is None else value, self.seen + self.missing
        return np.where(self.is_normal, value - ipw + (rho - 1) * self.unit, rho * value - ipw)

    def _tails(self, rho: Array, value: Array, more: float, slack: float) -> Array:
        found = np.empty((2, len(rho)))
        if (at := self.is_normal).any():
            excess, spread = self.excess(rho, value)[at], np.sqrt(self.variance[at])
            found[:, at] = normal_tails(excess, spread, self.noise_sd[at], self.gaussian[at])
        at = ~at
        rho, size = rho[at], self.size[at]
        x, shape = rho * value[at] - self.seen[at] + slack * size, self.missing[at] / size + more
        found[:, at] = gamma_tails(x, shape, size, rho * self.noise_sd[at], self.gaussian[at])
        return found

    def tails(self, rho: Array | float, more: float = 0, slack: float = 0) -> Array:
        """Compute the chances of a smaller benchmark and of one as large, given its publication.

        The missing units get `more` conversions, and the benchmark gets `slack` conversions.
        """
        rho = np.broadcast_to(rho, self.seen.shape)
        below, above = self._tails(rho, self.benchmark, more, slack)
        found = np.exp([below, above])
        if (at := ~np.isnan(self.floor)).any():
            hidden, shown = self[at]._tails(rho[at], self.floor[at], more, 0)
            with np.errstate(invalid="ignore", over="ignore"):
                larger = np.nan_to_num(np.exp(np.minimum(above[at] - shown, 0)))
                between = (found[0, at] - np.exp(hidden)) / np.exp(shown)
            # Subtract within whichever tail is the small one.
            found[:, at] = np.where(hidden < shown, np.maximum(between, 0), 1 - larger), larger
        return found

    def p_too_low(self, rho: Array | float) -> Array:
        """Test whether IPW's total is under ρ times the truth, allowing one more conversion.

        An unseen large unit shifts the total. A normal serves for that, since what matters is
        whether the unit is large enough, and not the far tail beyond it.
        """
        chance = self.tails(rho, more=1)[1]
        if (at := self.unseen.sum(1) > 0).any():
            rho, p = np.broadcast_to(rho, at.shape)[at], self[at]
            sd = np.sqrt(np.where(p.is_normal, p.variance, p.missing * p.size))
            sd = np.where(p.seen == 0, p.size, sd)
            spread = np.hypot(sd, np.where(p.is_normal, 1, rho) * p.noise_sd)
            z = (REACHES * sd[:, None] - p.excess(rho)[:, None]) / spread[:, None]
            more = np.fmax(scipy.special.ndtr(z) - chance[at, None], 0)
            chance[at] += np.einsum("ij,ij->i", p.unseen, more)
        return chance

    def p_too_high(self, rho: Array | float) -> Array:
        return self.tails(rho, slack=1)[0]
