"""What the model says of each event: its chances of being off, and its best total."""

from dataclasses import dataclass, fields

import numpy as np
import scipy

from bsa_core._arrays import Array, members
from bsa_core._pooling import grid
from bsa_core._pooling.evidence import Evidence, is_modelled
from bsa_core._pooling.model import FleetPrior, condition, normalised
from bsa_core._verdicts.baselines import Baselines
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import unseen_chances

_AT_ONCE = 4_000  # events, which bounds the memory
_CARRIED = 0.97  # of a day's prior, that comes from the window before it
_HEDGE = (
    0.1  # of a best total's prior that is the wide one, for the events that are unlike the rest
)
_SHARED_ERROR = 1.5  # times its deviation, since it makes many verdicts wrong at once
_SIGNED_SPREAD = 0.3  # the prior deviation of the bias, for an outcome that can be negative


@dataclass(frozen=True)
class Pooled:
    """One element for each event, named as in the table `verdicts`."""

    prob_too_low: Array
    prob_too_high: Array
    best_total: Array
    best_total_lower: Array
    best_total_upper: Array
    advertiser_bias: Array
    advertiser_bias_lower: Array
    advertiser_bias_upper: Array

    def filled(self, at: Array, other: "Pooled") -> "Pooled":
        """Take the best totals of the events `at` from another."""
        found = {name: values.copy() for name, values in vars(self).items()}
        for name in (name for name in found if name.startswith("best")):
            found[name][at] = getattr(other, name)
        return Pooled(**found)


def _blend(t: Totals, chances: Array) -> Array:
    """Weigh IPW and a settled benchmark by precision, for the events that the model cannot take."""
    value = np.where(t.provisional, np.nan, t.benchmark)
    ours, theirs = t.variance + (_SIGNED_SPREAD * t.ipw) ** 2, t.noise_sd**2
    with np.errstate(all="ignore"):
        weight = np.where(theirs == 0, 1, ours / (ours + theirs))
        cases = [np.isnan(value), ~np.isfinite(ours)]
        mean = np.select(cases, [t.ipw, value], t.ipw + weight * (value - t.ipw))
        sd = np.sqrt(np.select(cases, [ours, theirs], weight * theirs))
        found = mean[:, None] + sd[:, None] * scipy.special.ndtri(chances)
    return np.where(np.isfinite(found), found, np.nan)


def _below(posterior: Array, theta: Array) -> Array:
    return np.einsum(
        "ij,ij->i",
        posterior,
        np.clip((theta[:, None] - grid.EDGES[:-1]) / np.diff(grid.EDGES), 0, 1),
    )


@dataclass(frozen=True)
class Model:
    """A fitted fleet, ready to apply. Events are given with their names' places in `baselines`."""

    baselines: Baselines
    prior: FleetPrior
    tolerance: float
    level: float

    @property
    def _chances(self) -> Array:
        return np.array([0.5, (1 - self.level) / 2, (1 + self.level) / 2])

    def _evidence(self, t: Totals, name: Array, shift: Array) -> Evidence:
        unseen = unseen_chances(t, self.baselines.reaches, name)
        return Evidence.of(t, self.baselines.typical[name], shift, unseen)

    def _blurred(self, prior: Array, name: Array) -> Array:
        """Widen priors of θ by the error of their names' m, which all of a name's events share."""
        steps = np.rint(np.nan_to_num(self.baselines.shift_se) * _SHARED_ERROR / 0.005)[name]
        for at in members(steps) if self.prior.is_fitted else ():
            if steps[at[0]]:
                prior[at] = prior[at] @ grid.blur(0.005 * steps[at[0]])
        return prior

    def apply(
        self, t: Totals, name: Array, pool: Array, keep: Array | None = None
    ) -> tuple[Pooled, Array]:
        """Judge the events, and also give the posteriors of θ for the positions in `keep`."""
        keep = np.zeros(0, int) if keep is None else keep
        found, place = np.full((len(name), len(fields(Pooled))), np.nan), np.full(len(name), -1)
        of_u, given_u = self.prior.matrices()
        place[keep], kept = np.arange(len(keep)), np.tile(of_u @ given_u, (len(keep), 1))
        shift, modelled = self.prior.shifts(self.baselines)[name], is_modelled(t)
        found[~modelled, 2:5] = _blend(t[~modelled], self._chances)
        wide = np.matmul(*FleetPrior().matrices())
        part = np.cumsum(np.bincount(pool[modelled])) // _AT_ONCE
        for at in (np.flatnonzero(modelled)[at] for at in members(part[pool[modelled]])):
            own = np.unique(pool[at], return_inverse=True)[1]
            evidence = self._evidence(t[at], name[at], shift[at])
            likelihood = evidence.of_theta()
            at_u, others = condition(likelihood, evidence, own, of_u, given_u)
            prior = self._blurred(others @ given_u, name[at])
            posterior = normalised(prior * likelihood)
            hedged = (1 - _HEDGE) * normalised(prior) + _HEDGE * wide
            found[at, 2:5] = evidence.true_totals(hedged, self._chances)
            kept[place[at][place[at] >= 0]] = posterior[place[at] >= 0]
            if self.prior.is_fitted:
                found[at, 0] = 1 - _below(posterior, -np.log1p(-self.tolerance) - shift[at])
                found[at, 1] = _below(posterior, -np.log1p(self.tolerance) - shift[at])
                cell, into = grid.quantiles(at_u, 1 - self._chances)
                u = grid.EDGES[cell] + into * np.diff(grid.EDGES)[cell]
                found[at, 5:] = np.expm1(-u - self.prior.shift)[own]
        found[:, :2] = np.clip(found[:, :2], 0, 1).round(10)
        return Pooled(*found.T), kept

    def carry(self, t: Totals, name: Array, earlier: Array, onto: "Model | None" = None) -> Pooled:
        """Find best totals from this model's posteriors of θ on `earlier` days, a row for each.

        The sizes of conversions and of unseen units are those of the model `onto`, if given.
        """
        of_u, given_u = self.prior.matrices()
        found, modelled = np.full((len(name), len(fields(Pooled))), np.nan), is_modelled(t)
        found[~modelled, 2:5] = _blend(t[~modelled], self._chances)
        shift, rows = self.prior.shifts(self.baselines)[name], np.flatnonzero(modelled)
        for at in (rows[start : start + _AT_ONCE] for start in range(0, len(rows), _AT_ONCE)):
            prior = _CARRIED * earlier[at] + (1 - _CARRIED) * (of_u @ given_u)
            evidence = (onto or self)._evidence(t[at], name[at], shift[at])
            found[at, 2:5] = evidence.true_totals(prior, self._chances)
        return Pooled(*found.T)
