"""The paper's two asymptotic intervals. Both ignore the benchmarks' noise."""

import numpy as np

from bsa_core._arrays import Array
from bsa_core._batch import Batch, MethodFit
from bsa_core._paper.evalue import ASYMPTOTIC_SCALE
from bsa_core._paper.posterior import normal


def _fit(batch: Batch, mean: Array, se: Array) -> MethodFit:
    # Estimates made elsewhere have one mean and one error, which then serve both methods.
    absent = np.isnan(mean) | np.isnan(se)
    mean, se = np.where(absent, batch.events.mean, mean), np.where(absent, batch.events.se, se)
    c, _ = batch.factors
    return MethodFit(
        normal((mean - batch.average_benchmark) / c, ASYMPTOTIC_SCALE * se / np.abs(c)), mean
    )


def taylor(batch: Batch) -> MethodFit:
    return _fit(batch, batch.events.hajek_mean, batch.events.hajek_se)


def poisson(batch: Batch) -> MethodFit:
    return _fit(batch, batch.events.ht_mean, batch.events.ht_se)
