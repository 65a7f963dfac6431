"""What the model says of each event: its chances of being off, and its best total."""

from dataclasses import dataclass, fields, replace

import numpy as np
import scipy

from bsa_core._arrays import Array, Columns, chunks, members
from bsa_core._pooling import grid
from bsa_core._pooling.evidence import Evidence, is_modelled
from bsa_core._pooling.model import FleetPrior, condition, normalised
from bsa_core._verdicts.baselines import Baselines
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import unseen_chances

_AT_ONCE = 4_000  # the events in one step, which bounds the memory
_WIDE_SHARE = 0.1  # the share of a best total's prior that is wide, for events unlike the rest
_SHARED_ERROR = 1.5  # inflates the error of a name's m, since it makes many verdicts wrong at once
_BLUR_STEP = 0.005  # that error is rounded to this, so that few distinct matrices are needed
_SIGNED_SPREAD = 0.3  # the prior deviation of the bias, for an outcome that can be negative
_TOO_LOW, _TOO_HIGH, _ADVERTISER_BIAS = 0, 1, slice(5, 8)  # their places in `Pooled`


@dataclass(frozen=True)
class Pooled(Columns):
    """One element for each event, named as in the table `verdicts`."""

    prob_too_low: Array
    prob_too_high: Array
    best_total: Array
    best_total_lower: Array
    best_total_upper: Array
    advertiser_bias: Array
    advertiser_bias_lower: Array
    advertiser_bias_upper: Array

    def with_best_totals(self, best: Array) -> "Pooled":
        """Fill in the best totals, from columns for the median and its limits."""
        median, lower, upper = best.T
        return replace(self, best_total=median, best_total_lower=lower, best_total_upper=upper)


def _blend(totals: Totals, chances: Array) -> Array:
    """Weigh IPW and a settled benchmark by precision, for the events that the model cannot take."""
    ipw, benchmark = totals.ipw, np.where(totals.provisional, np.nan, totals.benchmark)
    ipw_variance, noise_variance = totals.variance + (_SIGNED_SPREAD * ipw) ** 2, totals.noise_sd**2
    with np.errstate(all="ignore"):
        weight = np.where(noise_variance == 0, 1, ipw_variance / (ipw_variance + noise_variance))
        cases = [np.isnan(benchmark), ~np.isfinite(ipw_variance)]
        mean = np.select(cases, [ipw, benchmark], ipw + weight * (benchmark - ipw))
        sd = np.sqrt(np.select(cases, [ipw_variance, noise_variance], weight * noise_variance))
        quantiles = mean[:, None] + sd[:, None] * scipy.special.ndtri(chances)
    quantiles = np.where(totals.is_non_negative[:, None], np.maximum(quantiles, 0), quantiles)
    return np.where(np.isfinite(quantiles), quantiles, np.nan)


def _prob_below(posterior: Array, theta: Array) -> Array:
    share_below = np.clip((theta[:, None] - grid.EDGES[:-1]) / np.diff(grid.EDGES), 0, 1)
    return np.einsum("ij,ij->i", posterior, share_below)


@dataclass(frozen=True)
class Model:
    """A fitted model of the fleet. In its methods, `name` indexes the arrays of `baselines`."""

    baselines: Baselines
    prior: FleetPrior
    tolerance: float
    level: float

    @property
    def quantiles(self) -> Array:
        """The chances of the median and of the interval's limits."""
        return np.array([0.5, (1 - self.level) / 2, (1 + self.level) / 2])

    @property
    def shifts(self) -> Array:
        """Each event name's m."""
        return self.prior.shifts(self.baselines)

    def _evidence(self, totals: Totals, name: Array, shift: Array) -> Evidence:
        unseen = unseen_chances(totals, self.baselines.reaches, name)
        return Evidence.of(totals, self.baselines.typical[name], shift, unseen)

    def _blurred(self, prior: Array, name: Array) -> Array:
        """Widen priors of θ by the error of their names' m, which all of a name's events share."""
        steps = np.rint(np.nan_to_num(self.baselines.shift_se) * _SHARED_ERROR / _BLUR_STEP)[name]
        for at in members(steps) if self.prior.is_fitted else ():
            if steps[at[0]]:
                prior[at] = prior[at] @ grid.blur(_BLUR_STEP * steps[at[0]])
        return prior

    def apply(self, totals: Totals, name: Array, pool: Array) -> tuple[Pooled, Array]:
        """Judge the events, but for their best totals.

        It also returns each one's prior of θ, given the fleet and its advertiser's other events.
        """
        table = np.full((len(name), len(fields(Pooled))), np.nan)
        rows = np.flatnonzero(is_modelled(totals))
        (u_prior, given_u), wide = self.prior.matrices(), np.matmul(*FleetPrior().matrices())
        priors, shift = np.tile(u_prior @ given_u, (len(name), 1)), self.shifts[name]
        chunk_of_pool = np.cumsum(np.bincount(pool[rows])) // _AT_ONCE
        for at in (rows[chunk] for chunk in members(chunk_of_pool[pool[rows]])):
            pools = np.unique(pool[at], return_inverse=True)[1]
            evidence = self._evidence(totals[at], name[at], shift[at])
            likelihood = evidence.theta_likelihood()
            u_posterior, leave_one_out = condition(likelihood, evidence, pools, u_prior, given_u)
            priors[at] = normalised(self._blurred(leave_one_out @ given_u, name[at]))
            if self.prior.is_fitted:
                posterior = normalised(priors[at] * likelihood)
                upper, lower = (-np.log1p(x) - shift[at] for x in (-self.tolerance, self.tolerance))
                table[at, _TOO_LOW] = np.clip(1 - _prob_below(posterior, upper), 0, 1).round(10)
                table[at, _TOO_HIGH] = np.clip(_prob_below(posterior, lower), 0, 1).round(10)
                cell, fraction = grid.quantiles(u_posterior, 1 - self.quantiles)
                u = grid.EDGES[cell] + fraction * np.diff(grid.EDGES)[cell]
                table[at, _ADVERTISER_BIAS] = np.expm1(-u - self.prior.shift)[pools]
        return Pooled(*table.T), (1 - _WIDE_SHARE) * priors + _WIDE_SHARE * wide

    def likelihood(self, totals: Totals, name: Array, shift: Array) -> Array:
        """Compute the likelihood of each θ, which is flat unless both sides have a total."""
        found = np.ones((len(name), len(grid.THETA)))
        rows = np.flatnonzero(is_modelled(totals) & totals.is_settled & (totals.ipw > 0))
        for at in (rows[chunk] for chunk in chunks(len(rows), 1, _AT_ONCE)):
            found[at] = self._evidence(totals[at], name[at], shift[at]).theta_likelihood()
        return found

    def true_totals(self, totals: Totals, name: Array, shift: Array, prior: Array) -> Array:
        """Find each true total's median and limits, from a prior of θ without its own data."""
        found, rows = _blend(totals, self.quantiles), np.flatnonzero(is_modelled(totals))
        for at in (rows[chunk] for chunk in chunks(len(rows), 1, _AT_ONCE)):
            evidence = self._evidence(totals[at], name[at], shift[at])
            found[at] = evidence.true_totals(prior[at], self.quantiles)
        return found
