"""What the model says of each event: its chances of being off, and its best total."""

from dataclasses import dataclass, fields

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
_WINDOW_SHARE = 0.97  # the share of a day's prior that is the posterior of the window before it
_WIDE_SHARE = 0.1  # the share of a best total's prior that is wide, for events unlike the rest
_SHARED_ERROR = 1.5  # inflates the error of a name's m, since it makes many verdicts wrong at once
_BLUR_STEP = 0.005  # that error is rounded to this, so that few distinct matrices are needed
_SIGNED_SPREAD = 0.3  # the prior deviation of the bias, for an outcome that can be negative
_TOO_LOW, _TOO_HIGH, _BEST_TOTAL, _ADVERTISER_BIAS = 0, 1, slice(2, 5), slice(5, 8)  # in `Pooled`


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

    def with_best_totals(self, at: Array, other: "Pooled") -> "Pooled":
        """Make a copy in which the events `at` have the best totals of `other`."""
        columns = {name: values.copy() for name, values in vars(self).items()}
        for name in (name for name in columns if name.startswith("best")):
            columns[name][at] = getattr(other, name)
        return Pooled(**columns)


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
    def _quantiles(self) -> Array:
        return np.array([0.5, (1 - self.level) / 2, (1 + self.level) / 2])

    def _evidence(self, totals: Totals, name: Array, shift: Array) -> Evidence:
        unseen = unseen_chances(totals, self.baselines.reaches, name)
        return Evidence.of(totals, self.baselines.typical[name], shift, unseen)

    def _start(self, totals: Totals) -> tuple[Array, Array]:
        """Start a table of `Pooled`'s columns, with the events that the model does not cover.

        Returns it, and the positions of the events that are left to the model.
        """
        covered = is_modelled(totals)
        table = np.full((len(covered), len(fields(Pooled))), np.nan)
        table[~covered, _BEST_TOTAL] = _blend(totals[~covered], self._quantiles)
        return table, np.flatnonzero(covered)

    def _blurred(self, prior: Array, name: Array) -> Array:
        """Widen priors of θ by the error of their names' m, which all of a name's events share."""
        steps = np.rint(np.nan_to_num(self.baselines.shift_se) * _SHARED_ERROR / _BLUR_STEP)[name]
        for at in members(steps) if self.prior.is_fitted else ():
            if steps[at[0]]:
                prior[at] = prior[at] @ grid.blur(_BLUR_STEP * steps[at[0]])
        return prior

    def apply(
        self, totals: Totals, name: Array, pool: Array, keep: Array | None = None
    ) -> tuple[Pooled, Array]:
        """Judge the events, and also give the posteriors of θ for the positions in `keep`."""
        keep = np.zeros(0, int) if keep is None else keep
        (table, rows), (u_prior, given_u) = self._start(totals), self.prior.matrices()
        place, kept = np.full(len(name), -1), np.tile(u_prior @ given_u, (len(keep), 1))
        place[keep] = np.arange(len(keep))
        shift, wide = self.prior.shifts(self.baselines)[name], np.matmul(*FleetPrior().matrices())
        chunk_of_pool = np.cumsum(np.bincount(pool[rows])) // _AT_ONCE
        for at in (rows[chunk] for chunk in members(chunk_of_pool[pool[rows]])):
            pools = np.unique(pool[at], return_inverse=True)[1]
            evidence = self._evidence(totals[at], name[at], shift[at])
            likelihood = evidence.theta_likelihood()
            u_posterior, leave_one_out = condition(likelihood, evidence, pools, u_prior, given_u)
            prior = self._blurred(leave_one_out @ given_u, name[at])
            posterior = normalised(prior * likelihood)
            robust_prior = (1 - _WIDE_SHARE) * normalised(prior) + _WIDE_SHARE * wide
            table[at, _BEST_TOTAL] = evidence.true_totals(robust_prior, self._quantiles)
            kept[place[at][place[at] >= 0]] = posterior[place[at] >= 0]
            if self.prior.is_fitted:
                upper, lower = (-np.log1p(x) - shift[at] for x in (-self.tolerance, self.tolerance))
                table[at, _TOO_LOW] = np.clip(1 - _prob_below(posterior, upper), 0, 1).round(10)
                table[at, _TOO_HIGH] = np.clip(_prob_below(posterior, lower), 0, 1).round(10)
                cell, fraction = grid.quantiles(u_posterior, 1 - self._quantiles)
                u = grid.EDGES[cell] + fraction * np.diff(grid.EDGES)[cell]
                table[at, _ADVERTISER_BIAS] = np.expm1(-u - self.prior.shift)[pools]
        return Pooled(*table.T), kept

    def forecast(
        self, totals: Totals, name: Array, earlier: Array, onto: "Model | None" = None
    ) -> Pooled:
        """Find best totals for a day with no settled benchmark, from `earlier` posteriors of θ.

        The sizes of conversions and of unseen units are those of the model `onto`, if given.
        """
        (table, rows), fleet_prior = self._start(totals), np.matmul(*self.prior.matrices())
        shift = self.prior.shifts(self.baselines)[name]
        for at in (rows[chunk] for chunk in chunks(len(rows), 1, _AT_ONCE)):
            prior = _WINDOW_SHARE * earlier[at] + (1 - _WINDOW_SHARE) * fleet_prior
            evidence = (onto or self)._evidence(totals[at], name[at], shift[at])
            table[at, _BEST_TOTAL] = evidence.true_totals(prior, self._quantiles)
        return Pooled(*table.T)
