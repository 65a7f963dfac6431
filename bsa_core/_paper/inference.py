"""From a batch of pools to every method's E-values."""

import zlib
from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, scattered
from bsa_core._batch import Batch, PoolFits
from bsa_core._labels import Status, first_status
from bsa_core._paper.evalue import LOG_RR_PER_SD, EValue, evalue_interval, log_rr_at
from bsa_core._paper.methods import METHODS
from bsa_core._paper.options import Options
from bsa_core._paper.posterior import Posterior
from bsa_core._paper.routes import ROUTES, Effect


@dataclass(frozen=True)
class Result(EValue):
    """One method's result for each event, named as in the table `evalues`.

    Its numbers are NaN unless `status` is `Status.ok`, and `flags` holds the bits of `Flag`.
    """

    status: Array
    flags: Array
    estimate: Array
    gap: Array
    delta: Array
    delta_lower: Array
    delta_upper: Array
    adjusted_mean: Array
    adjusted_mean_lower: Array
    adjusted_mean_upper: Array
    prob_above: Array


def route_of(method: str, options: Options) -> str:
    return options.inference if METHODS[method].bayesian else "exact"


def infer(batch: Batch, method: str, options: Options) -> tuple[Result, PoolFits | None]:
    """Compute one method's E-values. A pooled method also gives each pool's posterior."""
    fit, events, (c, k) = METHODS[method].fit(batch), batch.events, batch.factors
    status = first_status(
        (batch.status != Status.ok, batch.status), (np.isnan(fit.delta.location), fit.failure)
    )
    at = np.flatnonzero(status == Status.ok)
    effect = Effect(
        delta=Posterior(fit.delta.location[at], fit.delta.scale[at], fit.delta.df[at]),
        factor=LOG_RR_PER_SD * k[at],
        units=events.units[at],
        missing_rate=events.missing_rate[at],
        effective_units=np.fmin(events.effective_units, events.observed)[at],
        keys=events.keys[at],
        seed=(options.seed, zlib.crc32(method.encode())),
        draws=options.draws,
        level=options.level,
        bound=float(log_rr_at(options.threshold)),
    )
    limits = ROUTES[route_of(method, options)](effect)
    status[at[~limits.holds]] = Status.assumption_not_met
    ok = status == Status.ok

    def by_event(values: Array) -> Array:
        return scattered(values[limits.holds], ok)

    delta = by_event(effect.delta.location)
    adjusted: list[Array] = [np.full(batch.size, np.nan)] * 3
    if (mean := fit.adjusted_mean) is not None:
        adjusted = [np.where(ok, x, np.nan) for x in (mean.location, *mean.interval(options.level))]
    result = Result(
        **vars(evalue_interval(LOG_RR_PER_SD * k * delta, *map(by_event, limits.log_rr))),
        status=status,
        flags=events.flags | fit.flags,
        estimate=np.where(ok, fit.estimate, np.nan),
        gap=c * delta,
        delta=delta,
        delta_lower=by_event(limits.delta[0]),
        delta_upper=by_event(limits.delta[1]),
        adjusted_mean=adjusted[0],
        adjusted_mean_lower=adjusted[1],
        adjusted_mean_upper=adjusted[2],
        prob_above=by_event(limits.prob_above),
    )
    return result, fit.pools
