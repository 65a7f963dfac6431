"""Error rates of all the methods, end to end from units to intervals."""

import zlib
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bsa_core._analysis import analyze
from bsa_core._arrays import Array, joined
from bsa_core._ipw.estimates import ipw_estimates
from bsa_core._labels import Flag, Status
from bsa_core._paper.inference import Result
from bsa_core._studies.scenarios import Sample, Scenario
from bsa_core._studies.trials import Mean, Progress, batches, mean_over_trials


@dataclass(frozen=True)
class Row:
    """One line of the study's table. Shares are of the events that got a result, or NaN."""

    scenario: str
    method: str
    false_alarms: Mean  # unbiased events whose interval excludes 1
    power: Mean  # biased events whose interval excludes 1
    coverage: Mean  # intervals for δ that hold the event's true bias
    width: Mean  # of the E-value's interval
    warned: Mean  # events flagged few_conversions
    unwarned_false_alarms: Mean  # unbiased events whose interval excludes 1, with no such flag


def _true_bias(sample: Sample, scenario: Scenario) -> Array:
    """Measure each event's mean error of IPW over the batch, or give 0 where it has no bias."""
    error = (sample.y * (sample.observed / sample.score - 1)).mean((0, 2))
    return np.where(scenario.biased, error, 0)


def run(scenario: Scenario, trials: int, seed: int, progress: Progress) -> list[Row]:
    rng = np.random.default_rng([seed, zlib.crc32(scenario.name.encode())])
    by_method: dict[str, list[Result]] = defaultdict(list)
    bias = np.zeros(len(scenario.biased))
    for size in batches(trials, scenario.units * len(bias), progress):
        sample = scenario.draw(rng, size)
        bias += _true_bias(sample, scenario) * size / trials
        noise = rng.laplace(0, scenario.noise / np.sqrt(2), (size, len(bias), len(scenario.noise)))
        benchmarks = (sample.y.sum(-1)[..., None] + noise) / scenario.units
        estimates = ipw_estimates(sample.y, sample.score, sample.observed)
        results = analyze(estimates, benchmarks, scenario.noise / scenario.units)
        for method, result in results.items():
            by_method[method].append(result)
    return [_row(scenario, method, joined(parts), bias) for method, parts in by_method.items()]


def _row(scenario: Scenario, method: str, result: Result, bias: Array) -> Row:
    ok, alarm = result.status == Status.ok, result.excludes_one
    warned = (result.flags & int(Flag.few_conversions)) != 0
    unbiased = ok & ~scenario.biased
    return Row(
        scenario.name,
        method,
        false_alarms=mean_over_trials(alarm, unbiased),
        power=mean_over_trials(alarm, ok & scenario.biased),
        coverage=mean_over_trials((result.delta_lower <= bias) & (bias <= result.delta_upper), ok),
        width=mean_over_trials(result.evalue_upper - result.evalue_lower, ok),
        warned=mean_over_trials(warned, ok),
        unwarned_false_alarms=mean_over_trials(alarm & ~warned, unbiased),
    )
