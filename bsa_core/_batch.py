"""The input and output of a method: the events of many pools, as flat arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bsa_core._arrays import Array, Columns, group_sum
from bsa_core._ipw.estimates import event_status
from bsa_core._labels import Status
from bsa_core._paper.pooled import Prior, marginal_prior
from bsa_core._paper.posterior import Posterior
from bsa_core._paper.scales import scale_factors


@dataclass(frozen=True)
class BatchEvents:
    """A batch's estimates, with one element for each event, sorted by pool. Unknowns are NaN."""

    pool: Array  # 0, 1, …
    name: Array  # 0, 1, …, alike for the events of one name in all pools
    keys: Array  # whole numbers that identify the events, for seeding
    flags: Array
    units: Array
    observed: Array
    missing_rate: Array
    mean: Array
    se: Array
    outcome_sd: Array
    ht_mean: Array
    ht_se: Array
    hajek_mean: Array
    hajek_se: Array
    effective_units: Array
    complete_case_mean: Array
    weight_ratio: Array
    nonzero: Array
    min_outcome: Array
    max_outcome: Array
    max_share: Array


@dataclass(frozen=True)
class BatchBenchmarks(Columns):
    """A batch's benchmarks as means, one for each event and source, and sorted by those."""

    event: Array  # position in `BatchEvents`
    source: Array  # 0, 1, …
    mean: Array  # NaN where suppressed
    se: Array  # NaN where not known
    floor: Array  # the total under which the source hides a value; NaN if unknown, −∞ if none
    gaussian: Array  # whether the noise is Gaussian, and not Laplace
    learned: Array  # whether `se` was learned from the run
    provisional: Array  # whether the source may still revise it
    may_fall: Array  # this and the next are how far it may yet move, and 0 once it has settled
    may_rise: Array

    def published(self, events: Array) -> "BatchBenchmarks":
        """Keep the benchmarks that are not suppressed, of the events where this mask is true."""
        return self[~np.isnan(self.mean) & events[self.event]]

    def divided_by(self, scale: Array) -> "BatchBenchmarks":
        amounts = "mean", "se", "floor", "may_fall", "may_rise"
        return replace(self, **{name: getattr(self, name) / scale for name in amounts})


# Priors that replace the empirical one. The function takes pools that all have the same sources,
# and those sources' numbers. It returns a mask of the pools that it knows, and their prior.
GivenPriors: TypeAlias = Callable[[Array, Array], tuple[Array, Prior | None]]


def shared_prior(prior: Prior, rows: Array) -> GivenPriors:
    """Give all pools one prior. Source number i has row `rows[i]` of its Ψ."""
    return lambda pools, sources: (np.ones(len(pools), bool), marginal_prior(prior, rows[sources]))


@dataclass(frozen=True)
class Batch:
    events: BatchEvents
    benchmarks: BatchBenchmarks
    delta_scale: str = "raw"
    nu: float | None = None
    priors: GivenPriors | None = None
    scatter_sd: Array | float = np.nan  # of each event's benchmark, as a mean; NaN if not known
    is_amount: Array | bool = False  # whether each event is one, and not a count

    @property
    def size(self) -> int:
        return len(self.events.pool)

    @property
    def pools(self) -> int:
        return int(self.events.pool[-1]) + 1 if self.size else 0

    def settled(self) -> "Batch":
        """Leave out the provisional benchmarks."""
        return replace(self, benchmarks=self.benchmarks[~self.benchmarks.provisional])

    @cached_property
    def status(self) -> Array:
        events = self.events
        return event_status(events.units, events.observed, events.missing_rate, events.outcome_sd)

    @cached_property
    def sd(self) -> Array:
        """The outcome's standard deviation σ, or NaN for an event that is not usable."""
        return np.where(self.status == Status.ok, self.events.outcome_sd, np.nan)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The factors (c, k) of δ's scale: δ = gap / c, and the standardized effect is k·δ."""
        return scale_factors(self.delta_scale, self.events.missing_rate, self.sd)

    @cached_property
    def usable_benchmarks(self) -> BatchBenchmarks:
        return self.benchmarks.published(self.status == Status.ok)

    @cached_property
    def source_count(self) -> Array:
        """How many benchmarks each event has, or 0 if the event is not usable."""
        return np.bincount(self.usable_benchmarks.event, minlength=self.size)

    @cached_property
    def average_benchmark(self) -> Array:
        usable, count = self.usable_benchmarks, self.source_count
        return group_sum(usable.event, usable.mean, self.size) / np.where(count > 0, count, np.nan)


@dataclass(frozen=True)
class PoolFits:
    """Each pool's posterior. `prior_psi` and `source_numbers` hold an array or None each."""

    status: Array
    events: Array
    sources: Array
    source_numbers: Array
    location: Array
    scale: Array
    df: Array
    prior_location: Array
    prior_nu: Array
    prior_psi: Array
    log_marginal_likelihood: Array
    prior_convex: Array  # 1, 0 or NaN


@dataclass(frozen=True)
class MethodFit:
    """A method's δ for each event. It is NaN where there is none, and `failure` then says why."""

    delta: Posterior
    estimate: Array
    flags: Array | int = 0
    failure: Array | Status = Status.no_benchmark
    adjusted_mean: Posterior | None = None
    pools: PoolFits | None = None
