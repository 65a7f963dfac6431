"""The paper's two asymptotic intervals. Both ignore the benchmarks' noise."""

import numpy as np

from bsa_core._arrays import Array
from bsa_core._batch import Batch, Fit
from bsa_core._evalue import ASYMPTOTIC_SCALE
from bsa_core._posterior import normal


def _fit(batch: Batch, mean: Array, se: Array) -> Fit:
    # Estimates made elsewhere have one mean and one error, which then serve both methods.
    absent = np.isnan(mean) | np.isnan(se)
    mean, se = np.where(absent, batch.events.mean, mean), np.where(absent, batch.events.se, se)
    c, _ = batch.factors
    return Fit(
        normal((mean - batch.average_benchmark) / c, ASYMPTOTIC_SCALE * se / np.abs(c)), mean
    )


def taylor(batch: Batch) -> Fit:
    return _fit(batch, batch.events.hajek_mean, batch.events.hajek_se)


def poisson(batch: Batch) -> Fit:
    return _fit(batch, batch.events.ht_mean, batch.events.ht_se)
