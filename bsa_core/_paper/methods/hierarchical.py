"""A pool's events borrow strength from each other."""

import numpy as np

from bsa_core._arrays import equal_sized
from bsa_core._batch import Batch, MethodFit
from bsa_core._noise import merge_benchmarks
from bsa_core._paper.hierarchical import hierarchical_posterior
from bsa_core._paper.posterior import normal


def fit(batch: Batch) -> MethodFit:
    events, benchmark, sd, (c, _) = batch.events, merge_benchmarks(batch), batch.sd, batch.factors
    x, se, noise = (events.mean - benchmark.mean) / sd, events.se / sd, benchmark.sd / sd
    tested = np.flatnonzero(batch.source_count > 0)
    bias, bias_sd, correction, correction_sd = np.full((4, batch.size), np.nan)
    for positions in equal_sized(events.pool[tested]):
        at = tested[positions]
        fitted = hierarchical_posterior(x[at], se[at], noise[at])
        bias[at], bias_sd[at] = fitted.bias.location, fitted.bias.scale
        correction[at], correction_sd[at] = fitted.correction.location, fitted.correction.scale
    return MethodFit(
        normal(bias * sd / c, bias_sd * sd / np.abs(c)),
        events.mean,
        benchmark.flags,
        adjusted_mean=normal(benchmark.mean + sd * correction, sd * correction_sd),
    )
