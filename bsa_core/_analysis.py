"""The whole analysis on dense arrays, for use without Spark."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import floats, require
from bsa_core._batch import Batch, Benchmarks, Events, shared_prior
from bsa_core._evalue import LOG_RR_PER_SD, EValue, evalue_interval
from bsa_core._inference import Result, infer
from bsa_core._ipw import Estimates
from bsa_core._options import Options
from bsa_core._pooled import Prior
from bsa_core._posterior import Posterior
from bsa_core._scales import scale_factors


def evalue_of_posterior(
    posterior: Posterior,
    missing_rate: ArrayLike,
    outcome_sd: ArrayLike,
    level: float = 0.95,
    delta_scale: str = "raw",
) -> EValue:
    """The E-value and its exact interval, from δ's posterior on `delta_scale`."""
    q, sd = floats(missing_rate, outcome_sd)
    require("missing_rate", q, (q >= 0) & (q <= 1), "between 0 and 1")
    require("outcome_sd", sd, sd > 0, "above 0")
    factor = LOG_RR_PER_SD * scale_factors(delta_scale, q, sd)[1]
    return evalue_interval(*(factor * x for x in (posterior.location, *posterior.interval(level))))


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
    """Each method's result, in the shape (..., events) of `estimates`. Leading axes are pools.

    `benchmarks` and `noise_sd` are means, of shape (..., events, sources). NaN marks a benchmark
    that is suppressed, or noise that is not declared. `nu` or `prior` serves all pools.
    """
    options = Options(tuple(methods), level, threshold, delta_scale, inference, draws, seed)
    means, noise = floats(benchmarks, noise_sd)
    shape = np.shape(estimates.mean)
    if not shape or means.shape[:-1] != shape:
        raise ValueError(
            f"benchmarks must have shape (..., events, sources) for estimates of shape "
            f"(..., events), not {means.shape} for {shape}"
        )
    require("benchmarks", means, ~np.isinf(means), "finite or NaN")
    require("noise_sd", noise, ~((noise < 0) | np.isinf(noise)), "finite and at least 0, or NaN")
    width = means.shape[-1]
    if prior is not None:
        if nu is not None:
            raise ValueError("give nu or prior, not both: a prior has its own nu")
        if prior.psi.shape != (width, width):
            raise ValueError(f"psi has shape {prior.psi.shape}, but there are {width} source(s)")
    number = np.arange(np.prod(shape, dtype=int))
    known = {f.name for f in fields(Events)}
    columns = {name: np.ravel(value) for name, value in vars(estimates).items() if name in known}
    event, source = np.divmod(np.arange(means.size), width)
    batch = Batch(
        Events(pool=number // shape[-1], keys=number, **columns),
        Benchmarks(event, source, means.ravel(), noise.ravel()),
        delta_scale,
        nu,
        None if prior is None else shared_prior(prior, np.arange(width)),
    )
    flat = {method: vars(infer(batch, method, options)[0]) for method in options.methods}
    return {
        method: Result(**{name: value.reshape(shape) for name, value in result.items()})
        for method, result in flat.items()
    }
