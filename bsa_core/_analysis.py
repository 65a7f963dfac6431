"""The whole analysis on dense arrays, for use without Spark."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, floats, require
from bsa_core._batch import Batch, BatchBenchmarks, BatchEvents, shared_prior
from bsa_core._ipw.estimates import Estimates
from bsa_core._ipw.sketch import stacked
from bsa_core._paper.evalue import LOG_RR_PER_SD, EValue, evalue_interval
from bsa_core._paper.inference import Result, infer
from bsa_core._paper.options import Options
from bsa_core._paper.pooled import Prior
from bsa_core._paper.posterior import Posterior
from bsa_core._paper.scales import scale_factors
from bsa_core._pooling.model import FleetPrior, fit_prior, with_tempering
from bsa_core._pooling.posterior import Model
from bsa_core._verdicts.baselines import fit_baselines
from bsa_core._verdicts.judge import Criteria, Verdicts, decide, judge, local_fdr_bound, q_values_of
from bsa_core._verdicts.sources import fit_sources
from bsa_core._verdicts.totals import Totals, totals_of


def evalue_of_posterior(
    posterior: Posterior,
    missing_rate: ArrayLike,
    outcome_sd: ArrayLike,
    level: float = 0.95,
    delta_scale: str = "raw",
) -> EValue:
    """Compute the E-value and its exact interval from the posterior of the gap δ.

    Args:
        posterior: The posterior of δ, such as `objective_posterior` gives.
        missing_rate: The share of the units that are missing.
        outcome_sd: The standard deviation of the outcome.
        level: The level of the interval.
        delta_scale: The scale that δ is on, as for `analyze`.

    Returns:
        An `EValue`.

    Example:
        >>> posterior = core.objective_posterior([[0.1], [0.2], [0.3]])
        >>> found = core.evalue_of_posterior(posterior, missing_rate=0.4, outcome_sd=0.5)
        >>> print(f"{found.evalue:.2f} {found.evalue_lower:.2f}")
        1.58 1.00
    """
    q, sd = floats(missing_rate, outcome_sd)
    require("missing_rate", q, (q >= 0) & (q <= 1), "between 0 and 1")
    require("outcome_sd", sd, sd > 0, "above 0")
    factor = LOG_RR_PER_SD * scale_factors(delta_scale, q, sd)[1]
    return evalue_interval(*(factor * x for x in (posterior.location, *posterior.interval(level))))


def dense_batch(
    estimates: Estimates,
    benchmarks: ArrayLike,
    noise_sd: ArrayLike,
    suppressed_below: ArrayLike = np.nan,
    gaussian: ArrayLike = False,
) -> tuple[Batch, tuple[int, ...], int]:
    """Check dense arrays, and return their batch, its events' shape and the number of sources."""
    means, noise, floor, is_gaussian = floats(benchmarks, noise_sd, suppressed_below, gaussian)
    shape = np.shape(estimates.mean)
    if not shape or means.shape[:-1] != shape:
        raise ValueError(
            f"benchmarks must have shape (..., events, sources) for estimates of shape "
            f"(..., events), not {means.shape} for {shape}"
        )
    require("benchmarks", means, ~np.isinf(means), "finite or NaN")
    require("noise_sd", noise, ~((noise < 0) | np.isinf(noise)), "finite and at least 0, or NaN")
    require("suppressed_below", floor, ~np.isinf(floor), "finite or NaN")
    position = np.arange(np.prod(shape, dtype=int))
    event_fields = {f.name for f in fields(BatchEvents)}
    columns = {
        k: np.broadcast_to(v, shape).ravel()
        for k, v in vars(estimates).items()
        if k in event_fields
    }
    event, source = np.divmod(np.arange(means.size), means.shape[-1])
    learned = provisional = np.zeros(means.size, bool)
    values = (x.ravel() for x in (means, noise, floor, is_gaussian > 0, learned, provisional))
    pool, name = np.divmod(position, shape[-1])
    events = BatchEvents(pool=pool, name=name, keys=position, **columns)
    listed = BatchBenchmarks(event, source, *values, *np.zeros((2, means.size)))
    return Batch(events, listed), shape, means.shape[-1]


def analyze(
    estimates: Estimates,
    benchmarks: ArrayLike,
    noise_sd: ArrayLike = np.nan,
    *,
    methods: Sequence[str] = Options.methods,
    level: float = Options.level,
    threshold: float = Options.threshold,
    delta_scale: str = Options.delta_scale,
    inference: str = Options.inference,
    draws: int = Options.draws,
    seed: int = Options.seed,
    nu: float | None = None,
    prior: Prior | None = None,
) -> dict[str, Result]:
    """Compute each event's E-value by each method. Unlike a run, it learns no undeclared noise.

    Args:
        estimates: Of shape (..., events). Leading axes are pools, which are analysed apart.
        benchmarks: Means, of shape (..., events, sources). NaN marks one that is suppressed.
        noise_sd: The deviation of their noise, also as means. NaN leaves it undeclared.
        methods: The methods to use, by default all six.
        level: The level of the intervals.
        threshold: The E-value whose chance of being exceeded is given as `prob_above`.
        delta_scale: The scale of the gap: "raw", "standardized" or "pattern_mixture".
        inference: The route to the interval: "exact", "simulation", or "theorem1" to "theorem3".
        draws: The number of draws for "simulation".
        seed: The seed for "simulation".
        nu: Fixes the ν of the subjective prior, whose other parts are then fitted.
        prior: A whole subjective `Prior`, which serves all pools.

    Returns:
        A `Result` for each method, by name, in the shape of `estimates`.

    Example:
        >>> estimates = core.ipw_estimates([[0, 2] * 500], 0.5, np.arange(1000) < 500)
        >>> direct = core.analyze(estimates, [[1.5]], noise_sd=0.02)["direct"]
        >>> print(f"{direct.evalue[0]:.2f} {direct.excludes_one[0]}")
        1.82 True
    """
    options = Options(tuple(methods), level, threshold, delta_scale, inference, draws, seed)
    batch, shape, sources = dense_batch(estimates, benchmarks, noise_sd)
    if prior is not None:
        if nu is not None:
            raise ValueError("give nu or prior, not both: a prior has its own nu")
        if prior.psi.shape != (sources, sources):
            raise ValueError(f"psi has shape {prior.psi.shape}, but there are {sources} source(s)")
    priors = None if prior is None else shared_prior(prior, np.arange(sources))
    batch = replace(batch, delta_scale=delta_scale, nu=nu, priors=priors)
    flat = {method: vars(infer(batch, method, options)[0]) for method in options.methods}
    return {
        method: Result(**{name: value.reshape(shape) for name, value in result.items()})
        for method, result in flat.items()
    }


def fit_model(
    totals: Totals, name: Array, pool: Array, advertiser: Array, criteria: Criteria
) -> Model:
    """Fit the event names' baselines and the fleet's prior to one period and window."""
    baselines = fit_baselines(totals, name, advertiser, name.max(initial=-1) + 1)
    prior = (
        fit_prior(totals, baselines, name, pool, advertiser) if criteria.pooling else FleetPrior()
    )
    return Model(baselines, prior, criteria.tolerance, criteria.level)


def verdicts_of(
    totals: Totals, shape: tuple[int, ...], criteria: Criteria, sketch: Array | None = None
) -> Verdicts:
    """Give the verdicts of one period and window, for events of shape (advertisers, names)."""
    pool, name = np.divmod(np.arange(len(totals.seen)), shape[-1])
    totals = with_tempering(
        totals, pool, np.full((len(pool), 1), np.nan) if sketch is None else sketch
    )
    model, rate = fit_model(totals, name, pool, pool, criteria), criteria.false_discovery_rate
    pooled, prior = model.apply(totals, name, pool)
    best = model.true_totals(totals, name, model.shifts[name], prior)
    tests = judge(totals, model, name, pooled.with_best_totals(best), criteria)
    local_fdr, counts = np.unique(tests.local_fdr[~np.isnan(tests.local_fdr)], return_counts=True)
    flat = decide(
        tests, q_values_of(tests.before_fdr.p_value), rate, local_fdr_bound(local_fdr, counts, rate)
    )
    return Verdicts(**{column: value.reshape(shape) for column, value in vars(flat).items()})


def verdicts(
    estimates: Estimates,
    benchmarks: ArrayLike,
    noise_sd: ArrayLike = np.nan,
    *,
    tolerance: float = Criteria.tolerance,
    false_discovery_rate: float = Criteria.false_discovery_rate,
    level: float = Criteria.level,
    suppressed_below: ArrayLike = np.nan,
    gaussian: ArrayLike = False,
    pooling: bool = Criteria.pooling,
) -> Verdicts:
    """Say which of one period's IPW totals are too low, too high, sound, undecided or untested.

    Args:
        estimates: Of shape (..., events). Leading axes are advertisers, who all have the same
            events.
        benchmarks: Means, of shape (..., events, sources). NaN marks one that is suppressed.
        noise_sd: Their noise, also as means. Where it is NaN, a large run learns it.
        tolerance: The bias that is too small to matter, as a share of the true total.
        false_discovery_rate: The share of the `too_low` and `too_high` verdicts that may be false.
        level: The level of the intervals.
        suppressed_below: The total under which a source hides its values, as one number or one for
            each source.
        gaussian: Whether a source's noise is Gaussian. Otherwise it is taken as Laplace.
        pooling: Whether a large fleet's model may settle what an event's own test leaves undecided.

    Returns:
        The verdicts, in the shape of `estimates`.

    Example:
        >>> estimates = core.ipw_estimates(np.ones((1, 1000)), 0.5, np.arange(1000) < 500)
        >>> core.Verdict(core.verdicts(estimates, [[1.5]], noise_sd=0.02).verdict[0]).name
        'too_low'
    """
    criteria = Criteria(tolerance, false_discovery_rate, level, pooling)
    batch, shape, sources = dense_batch(estimates, benchmarks, noise_sd, suppressed_below, gaussian)
    totals = totals_of(fit_sources(batch, sources, shape[-1]).apply(batch))
    return verdicts_of(totals, shape, criteria, stacked(estimates.sketch, shape))
