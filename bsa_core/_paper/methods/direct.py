"""Each event alone, with its sampling error and its benchmark's noise."""

import numpy as np

from bsa_core._batch import Batch, MethodFit
from bsa_core._noise import merge_benchmarks
from bsa_core._paper.posterior import normal


def fit(batch: Batch) -> MethodFit:
    events, benchmark, (c, _) = batch.events, merge_benchmarks(batch), batch.factors
    delta = normal(
        (events.mean - benchmark.mean) / c, np.hypot(events.se, benchmark.sd) / np.abs(c)
    )
    return MethodFit(delta, events.mean, benchmark.flags)
