"""Where the benchmark should lie if IPW's total were ρ times the truth.

Only the missing units' total is unknown. It is a gamma whose scale is the size of a conversion, or
a normal where outcomes can be negative.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bsa_core._arrays import Array, Columns
from bsa_core._verdicts.sizes import conversion_size
from bsa_core._verdicts.tails import gamma_tails, normal_tails
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import REACHES


@dataclass(frozen=True)
class Prediction(Columns):
    """The distribution of each event's benchmark. Most fields are as in `Totals`."""

    seen: Array
    missing: Array
    variance: Array
    size: Array  # of a conversion
    is_normal: Array  # whether the missing total is normal, and not gamma
    unit: Array  # for a normal, the total of which the bias is a share
    benchmark: Array
    noise_sd: Array
    floor: Array
    gaussian: Array
    unseen: Array  # the chance of a large unit among the missing, with a column for each reach

    @classmethod
    def of(cls, totals: Totals, typical: Array, unseen: Array | None = None) -> "Prediction":
        size = conversion_size(totals, typical)
        is_normal = (totals.signed > 0) | (totals.missing < 0)
        ipw = totals.seen, totals.missing, totals.variance, size, is_normal, np.abs(totals.ipw)
        benchmark = totals.benchmark, totals.noise_sd, totals.floor, totals.gaussian > 0
        return cls(*ipw, *benchmark, np.zeros((len(size), 0)) if unseen is None else unseen)

    def excess(self, rho: Array | float, value: Array | None = None) -> Array:
        """Measure how far a benchmark lies above the total that is expected at this ρ."""
        value, ipw = self.benchmark if value is None else value, self.seen + self.missing
        return np.where(self.is_normal, value - ipw + (rho - 1) * self.unit, rho * value - ipw)

    def _log_tails(self, rho: Array, value: Array, more: float, slack: float) -> Array:
        log_tails = np.empty((2, len(rho)))
        if (at := self.is_normal).any():
            excess, spread = self.excess(rho, value)[at], np.sqrt(self.variance[at])
            log_tails[:, at] = normal_tails(excess, spread, self.noise_sd[at], self.gaussian[at])
        at = ~at
        rho, size = rho[at], self.size[at]
        x, shape = rho * value[at] - self.seen[at] + slack * size, self.missing[at] / size + more
        log_tails[:, at] = gamma_tails(x, shape, size, rho * self.noise_sd[at], self.gaussian[at])
        return log_tails

    def tails(self, rho: Array | float, more: float = 0, slack: float = 0) -> Array:
        """Compute the chances of a smaller benchmark and of one as large, given it was published.

        To make a test conservative, `more` adds conversions to the missing units, and `slack` to
        the benchmark.
        """
        rho = np.broadcast_to(rho, self.seen.shape)
        below, above = self._log_tails(rho, self.benchmark, more, slack)
        chances = np.exp([below, above])
        if (at := ~np.isnan(self.floor)).any():
            log_hidden, log_published = self[at]._log_tails(rho[at], self.floor[at], more, 0)
            with np.errstate(invalid="ignore", over="ignore"):
                larger = np.nan_to_num(np.exp(np.minimum(above[at] - log_published, 0)))
                between = (chances[0, at] - np.exp(log_hidden)) / np.exp(log_published)
            # Subtract within whichever tail is the small one.
            smaller = np.where(log_hidden < log_published, np.maximum(between, 0), 1 - larger)
            chances[:, at] = smaller, larger
        return chances

    def p_too_low(self, rho: Array | float) -> Array:
        """Test whether IPW's total is under ρ times the truth, allowing one more conversion.

        An unseen large unit shifts the total. A normal serves for that, since what matters is
        whether the unit is large enough, and not the far tail beyond it.
        """
        chance = self.tails(rho, more=1)[1]
        if (at := self.unseen.sum(1) > 0).any():
            rho, some = np.broadcast_to(rho, at.shape)[at], self[at]
            sd = np.sqrt(np.where(some.is_normal, some.variance, some.missing * some.size))
            sd = np.where(some.seen == 0, some.size, sd)
            spread = np.hypot(sd, np.where(some.is_normal, 1, rho) * some.noise_sd)
            z = (REACHES * sd[:, None] - some.excess(rho)[:, None]) / spread[:, None]
            added = np.fmax(scipy.special.ndtr(z) - chance[at, None], 0)
            chance[at] += np.einsum("ij,ij->i", some.unseen, added)
        return chance

    def p_too_high(self, rho: Array | float) -> Array:
        return self.tails(rho, slack=1)[0]
