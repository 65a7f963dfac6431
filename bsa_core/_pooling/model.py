"""θ = m + u + v: what the fleet shares, what an advertiser's events share, and the event's own.

The priors of u and v are mixtures of fixed shapes, whose weights EM fits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from bsa_core._arrays import Array, group_sum
from bsa_core._pooling import grid
from bsa_core._pooling.evidence import Evidence, can_teach
from bsa_core._verdicts.baselines import Baselines
from bsa_core._verdicts.sizes import ENOUGH_CONVERSIONS
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import unseen_chances

LEAST_POOLED = 100  # advertisers with an event that is large enough to speak for them
_MOST_TEACHING = 12_000  # events
_STEPS, _PSEUDO_COUNT = 40, 0.1


def _weights(*centred: float) -> tuple[float, ...]:
    return (*centred, *[0.0] * (len(grid.MEANS) - len(centred)))


class FleetPrior(NamedTuple):
    """The weights of the shapes. By default it is a fixed, wide prior that shares nothing."""

    advertisers: int = 0  # that could teach it
    is_fitted: bool = False
    shift: float = 0.0  # m, for a name that has none of its own
    of_advertiser: tuple[float, ...] = _weights(1)
    of_event: tuple[float, ...] = _weights(0.3, 0, 0.15, 0.15, 0.17, 0.13, 0.06, 0.02, 0.01, 0.01)

    def matrices(self) -> tuple[Array, Array]:
        """Give the prior of u, and that of θ for each u."""
        shapes = grid.shapes()
        return np.array(self.of_advertiser) @ shapes[:, grid.ZERO], np.tensordot(
            self.of_event, shapes, 1
        )

    def shifts(self, baselines: Baselines) -> Array:
        own = np.where(np.isnan(baselines.shift), self.shift, baselines.shift)
        return own * self.is_fitted


def with_tempering(t: Totals, pool: Array, sketch: Array) -> Totals:
    """Find each pool's τ: the variance of its events' weighted sum if independent, over the true.

    An advertiser's events have the same users, so their errors go together. Where a sketch is NaN,
    they are taken to go together wholly.
    """
    at, pools = can_teach(t) & (t.nonzero >= ENOUGH_CONVERSIONS), pool.max(initial=-1) + 1
    own, variance = pool[at], t.variance[at] + t.noise_sd[at] ** 2 + (0.01 * t.ipw[at]) ** 2
    weight = t.ipw[at] / variance
    alone, deviation = group_sum(own, weight**2 * variance, pools), weight * np.sqrt(t.variance[at])
    most = group_sum(own, deviation, pools) ** 2 - group_sum(own, deviation**2, pools)
    terms = weight[:, None] * sketch[at]
    shared = (_adder(own, pools) @ terms) ** 2
    shared = shared.sum(1) - group_sum(own, np.einsum("ij,ij->i", terms, terms), pools)
    shared = np.where(np.isnan(shared), most, np.clip(shared, 0, np.maximum(most, 0)))
    return replace(
        t, tempering=np.where(alone > 0, alone / np.maximum(alone + shared, 1e-300), 1)[pool]
    )


def _adder(pool: Array, pools: int, weight: Array | None = None) -> "scipy.sparse.csr_matrix":
    weight = np.ones(len(pool)) if weight is None else weight
    return scipy.sparse.csr_matrix((weight, (pool, np.arange(len(pool)))), (pools, len(pool)))


def normalised(rows: Array) -> Array:
    return rows / rows.sum(1, keepdims=True)


def condition(
    likelihood: Array, e: Evidence, pool: Array, of_u: Array, given_u: Array
) -> tuple[Array, Array]:
    """Find each pool's posterior of u, and each event's weights on u with its own data taken out.

    Those weights are scaled so that, with `given_u` and its likelihood, they add up to 1.
    """
    marginal, speaks = likelihood @ given_u.T, e.speaks
    add = _adder(pool[speaks], pool.max() + 1, e.totals.tempering[speaks])
    log = add @ np.log(marginal[speaks]) + np.log(of_u + 1e-300)
    posterior = normalised(np.exp(np.maximum(log - log.max(1, keepdims=True), -300)))
    others = posterior[pool]
    others[speaks] /= marginal[speaks]
    return posterior, others / np.einsum("ij,ij->i", others, marginal)[:, None]


def fit_prior(
    t: Totals, baselines: Baselines, name: Array, pool: Array, advertiser: Array
) -> FleetPrior:
    """Fit the priors, unless the fleet is too small or has no typical ratio."""
    known = baselines.shift[~np.isnan(baselines.shift)]
    prior = FleetPrior(0, True, float(np.median(known)) if len(known) else 0)
    at = np.flatnonzero(can_teach(t))
    if not len(at):
        return FleetPrior()
    unseen = unseen_chances(t[at], baselines.reaches, name := name[at])
    e = Evidence.of(t[at], baselines.typical[name], prior.shifts(baselines)[name], unseen)
    count = len(np.unique(advertiser[at[e.speaks]]))
    if count < LEAST_POOLED or not len(known):
        return FleetPrior(count)
    pool = np.unique(pool[at[e.teaches]], return_inverse=True)[1]
    share = min(_MOST_TEACHING / len(pool), 1)
    taken = np.floor((pool + 1) * share) > np.floor(pool * share)
    e, pool = e[e.teaches][taken], np.unique(pool[taken], return_inverse=True)[1]
    likelihood, shapes = e.of_theta(), grid.shapes()
    teaches = group_sum(pool, e.speaks, pool.max() + 1) > 0
    of_u = of_v = np.r_[0.5, np.full(len(shapes) - 1, 0.5 / (len(shapes) - 1))]
    for _ in range(_STEPS):
        at_u, given_u = prior._replace(of_advertiser=of_u, of_event=of_v).matrices()
        posterior, others = condition(likelihood, e, pool, at_u, given_u)
        of_u = of_u * (shapes[:, grid.ZERO] @ (posterior[teaches].sum(0) / at_u)) + _PSEUDO_COUNT
        of_v = of_v * np.tensordot(shapes, others.T @ likelihood, 2) + _PSEUDO_COUNT
        of_u, of_v = of_u / of_u.sum(), of_v / of_v.sum()
    if not np.isfinite(of_u + of_v).all():
        return FleetPrior(count)
    return prior._replace(
        advertisers=count, of_advertiser=tuple(of_u.tolist()), of_event=tuple(of_v.tolist())
    )
