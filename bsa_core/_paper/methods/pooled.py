"""The paper's Bayesian methods, which give all of a pool's events one δ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, Columns, equal_sized, group_sum
from bsa_core._batch import Batch, MethodFit, PoolFits
from bsa_core._labels import Flag, Status, first_status, flag_where
from bsa_core._paper import pooled as model
from bsa_core._paper.posterior import Posterior

_MIXED_SCALES = 10  # the ratio of a pool's largest σ to its smallest, above which it is warned of


@dataclass(frozen=True)
class _Group(Columns):
    """Pools with the same numbers of events and sources."""

    pools: Array
    deltas: Array  # (pools, events, sources)
    sources: Array  # (pools, sources)
    invertible: Array  # whether the scatter matrix S is


def _as_objects(rows: Array) -> Array:
    """Turn the first axis into objects, so that pools of different sizes can share an array."""
    return np.fromiter(rows, dtype=object, count=len(rows))


class _Pools:
    """Lays a batch out as dense groups, and gathers the groups' results."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        benchmarks, pool, count = batch.usable_benchmarks, batch.events.pool, batch.pools
        # A raw δ has its events' unit, so amounts stay out of the fit of a pool that has counts.
        is_count = (batch.source_count > 0) & ~np.asarray(batch.is_amount)
        has_counts = (group_sum(pool, is_count, count) > 0)[pool]
        self.is_apart = has_counts & batch.is_amount & (batch.delta_scale == "raw")
        benchmarks = benchmarks[~self.is_apart[benchmarks.event]]
        width = int(benchmarks.source.max(initial=0)) + 1
        pairs = np.unique(pool[benchmarks.event] * width + benchmarks.source)
        pool_of_pair, source_of_pair = np.divmod(pairs, width)
        sources = np.bincount(pool_of_pair, minlength=count)
        self.in_fit = (batch.source_count == sources[pool]) & (batch.source_count > 0)
        self.in_fit &= ~self.is_apart
        self.refitted = np.zeros(count, bool)
        published = batch.benchmarks.event[~np.isnan(batch.benchmarks.mean)]
        status = first_status(
            (group_sum(pool, batch.status != Status.no_units, count) == 0, Status.no_units),
            (np.bincount(pool[published], minlength=count) == 0, Status.no_benchmark),
            (np.ones(count, bool), Status.too_few_events),
        )
        undefined = ("location", "scale", "df", "prior_location", "prior_nu", "prior_convex")
        self.fits = PoolFits(
            status=status,
            events=np.bincount(pool[self.in_fit], minlength=count),
            sources=sources,
            source_numbers=np.full(count, None),
            prior_psi=np.full(count, None),
            log_marginal_likelihood=np.full(count, np.nan),
            **{name: np.full(count, np.nan) for name in undefined},
        )
        for at in equal_sized(pool_of_pair):
            self.fits.source_numbers[pool_of_pair[at[:, 0]]] = _as_objects(source_of_pair[at])

    def groups(self) -> Iterator[_Group]:
        batch, benchmarks = self.batch, self.batch.usable_benchmarks
        event, (c, _) = benchmarks.event, batch.factors
        delta = (batch.events.mean[event] - benchmarks.mean) / c[event]
        pool = batch.events.pool[event]
        for k in np.unique(self.fits.sources[self.fits.events > 0]):
            rows = np.flatnonzero(self.in_fit[event] & (self.fits.sources[pool] == k))
            for positions in equal_sized(pool[rows]):
                at = rows[positions].reshape(len(positions), -1, k)
                pools, deltas = pool[at[:, 0, 0]], delta[at]
                invertible: Array = np.zeros(len(at), bool)
                if at.shape[1] > k:
                    invertible = ~model.is_singular(deltas)
                    self.fits.status[pools[~invertible]] = Status.singular_sources
                yield _Group(pools, deltas, benchmarks.source[at[:, 0]], invertible)

    def record(self, group: _Group, posterior: Posterior) -> None:
        self.fits.status[group.pools] = Status.ok
        for name, value in vars(posterior).items():
            getattr(self.fits, name)[group.pools] = value

    def record_prior(self, group: _Group, prior: model.Prior) -> None:
        self.record(group, model.subjective_posterior(group.deltas, prior))
        fits, pools, k = self.fits, group.pools, group.sources.shape[1]
        fits.prior_location[pools], fits.prior_nu[pools] = prior.location, prior.nu
        fits.prior_psi[pools] = _as_objects(np.broadcast_to(prior.psi, (len(pools), k, k)))
        fits.log_marginal_likelihood[pools] = model.log_marginal_likelihood(group.deltas, prior)
        if len((ok := group[group.invertible]).pools):
            location = fits.prior_location[ok.pools]
            fits.prior_convex[ok.pools] = model.is_convex_at(ok.deltas, location)

    def to_fit(self) -> MethodFit:
        batch, fits, pool = self.batch, self.fits, self.batch.events.pool
        least, most = np.full(batch.pools, np.inf), np.zeros(batch.pools)
        np.minimum.at(least, pool[self.in_fit], batch.sd[self.in_fit])
        np.maximum.at(most, pool[self.in_fit], batch.sd[self.in_fit])
        mixed = (most > _MIXED_SCALES * least) & (batch.delta_scale == "raw")
        fitted = (fits.status[pool] == Status.ok) & (batch.status == Status.ok) & ~self.is_apart
        flags = (
            flag_where(~self.in_fit, Flag.not_in_fit)
            | flag_where(mixed[pool], Flag.mixed_scales)
            | flag_where(self.refitted[pool], Flag.prior_refitted)
        )
        failure = np.where(self.is_apart, Status.assumption_not_met, fits.status[pool])
        return MethodFit(
            Posterior(
                np.where(self.is_apart, np.nan, fits.location[pool]),
                fits.scale[pool],
                fits.df[pool],
            ),
            batch.events.mean,
            flags * fitted,
            failure=np.where(batch.source_count > 0, failure, Status.no_benchmark),
            pools=fits,
        )


def _fit_subjective(pools: _Pools, group: _Group) -> None:
    """Fit a group's pools under their given priors, or else under the empirical one."""
    empirical = group.invertible.copy()
    if given := pools.batch.priors:
        # A given Ψ stands in for S, so these pools need neither m > K nor an invertible S.
        for sources in np.unique(group.sources, axis=0):
            same_sources = np.flatnonzero((group.sources == sources).all(1))
            has_prior, prior = given(group.pools[same_sources], sources)
            if prior is not None:
                pools.record_prior(group[same_sources[has_prior]], prior)
                empirical[same_sources[has_prior]] = False
        pools.refitted[group.pools[empirical]] = True
    if len((group := group[empirical]).pools):
        pools.record_prior(group, model.empirical_prior(group.deltas, pools.batch.nu))


def objective(batch: Batch) -> MethodFit:
    pools = _Pools(batch)
    for group in pools.groups():
        if len((group := group[group.invertible]).pools):
            pools.record(group, model.objective_posterior(group.deltas))
    return pools.to_fit()


def subjective(batch: Batch) -> MethodFit:
    pools = _Pools(batch)
    for group in pools.groups():
        _fit_subjective(pools, group)
    return pools.to_fit()
