"""The paper's simulation study, on generated units since its own are private.

A unit has X ~ N(0, 1) and is observed with probability expit(0.1 + 0.6X). It converts with
probability 0.04·expit(X), which is 2% overall, and then ⌈L⌉ times with log L ~ N(0, 1). X drives
both, so units are missing at random and the true δ is 0.
"""

from dataclasses import dataclass

import numpy as np

from bsa_core._analysis import evalue_of_posterior
from bsa_core._arrays import Array, joined
from bsa_core._ipw.estimates import Estimates, estimates_from_sums
from bsa_core._ipw.sums import Sums, sums_of
from bsa_core._paper.evalue import EValue, evalue_of_difference
from bsa_core._paper.pooled import objective_posterior, subjective_posterior
from bsa_core._studies.trials import Mean, Progress, batches, mean_over_trials

UNITS = 2_500
MULTIPLES = (1, 3, 6, 9, 12, 15, 18)  # the sample sizes, in multiples of `UNITS`
METHODS = ("taylor", "poisson", "subjective", "objective")
PAIRS = 15  # the pairs of δ in a trial, which have the covariance `SIGMA`
SIGMA = ((0.0025, 0.0004), (0.0004, 0.0025))

# The paper's Tables 1 and 2, by method and multiple. They are shown, and never computed with.
PRINTED_COVERAGE = {
    "taylor": (1.0, 1.0, 0.9996, 0.9973, 0.9910, 0.9811, 0.9656),
    "poisson": (1.0, 1.0, 0.9999, 0.9988, 0.9943, 0.9865, 0.9742),
    "subjective": (0.9448,) * 7,
    "objective": (0.9810,) * 7,
}
PRINTED_WIDTH = {
    "taylor": (7.8255e5, 88.4024, 2.0216, 1.0315, 0.7996, 0.6824, 0.6078),
    "poisson": (2.1685e9, 1.3056e3, 3.8857, 1.2356, 0.8909, 0.7407, 0.6506),
    "subjective": (0.1380, 0.1469, 0.1513, 0.1531, 0.1542, 0.1548, 0.1553),
    "objective": (0.1504, 0.1601, 0.1649, 0.1670, 0.1682, 0.1689, 0.1694),
}


@dataclass(frozen=True)
class Row:
    multiple: int
    method: str
    coverage: Mean
    width: Mean
    printed_coverage: float
    printed_width: float


def _draw_sums(rng: np.random.Generator, trials: int) -> Sums:
    shape = (trials, 1, UNITS)
    x = rng.standard_normal(shape)
    score = 1 / (1 + np.exp(-0.1 - 0.6 * x))
    observed = rng.random(shape) < score
    converts = rng.random(shape) * (1 + np.exp(-x)) < 0.04
    y = np.zeros(shape)
    y[converts] = np.ceil(rng.lognormal(size=converts.sum()))
    return sums_of(y, score, observed)


def _intervals(estimates: Estimates, deltas: Array) -> dict[str, EValue]:
    """Compute all four methods' intervals from the δ pairs. The units give q, σ and the errors."""
    q, sd = estimates.missing_rate, estimates.outcome_sd
    d = q / sd * deltas.mean((-2, -1))
    return {
        "taylor": evalue_of_difference(d, q / sd * estimates.hajek_se),
        "poisson": evalue_of_difference(d, q / sd * estimates.ht_se),
        "subjective": evalue_of_posterior(subjective_posterior(deltas), q, sd),
        "objective": evalue_of_posterior(objective_posterior(deltas), q, sd),
    }


def run(trials: int, seed: int, progress: Progress) -> list[Row]:
    """Run the trials. Each keeps its δ pairs and grows one sample, as the paper's tables imply."""
    rng = np.random.default_rng(seed)
    intervals: dict[tuple[int, str], list[EValue]] = {}
    for size in batches(trials, 4 * UNITS, progress):
        deltas = rng.multivariate_normal((0, 0), SIGMA, (size, 1, PAIRS))
        sums = None
        for multiple in range(1, MULTIPLES[-1] + 1):
            sums = _draw_sums(rng, size) if sums is None else sums + _draw_sums(rng, size)
            if multiple in MULTIPLES:
                for method, interval in _intervals(estimates_from_sums(sums), deltas).items():
                    intervals.setdefault((multiple, method), []).append(interval)
    rows = []
    for (multiple, method), parts in intervals.items():
        evalues: EValue = joined(parts)
        lower, upper = evalues.evalue_lower, evalues.evalue_upper
        given, at = ~np.isnan(lower), MULTIPLES.index(multiple)
        coverage, width = (mean_over_trials(x, given) for x in (lower == 1, upper - lower))
        printed = PRINTED_COVERAGE[method][at], PRINTED_WIDTH[method][at]
        rows.append(Row(multiple, method, coverage, width, *printed))
    return rows
