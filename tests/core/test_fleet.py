"""The verdicts' error rates on the generated fleet."""

import dataclasses

import numpy as np
import pytest
from pytest import approx

from bsa_core._ipw.estimates import estimates_from_sums
from bsa_core._studies import fleet, population

# The percentages of shared, lone and dead faults that an independent implementation finds.
REFERENCE = [(23, 37, 48), (20, 33, 43), (23, 35, 48), (34, 54, 73), (29, 45, 64)]


def counts_of(values):
    """Without the last event, which is revenue."""
    if not dataclasses.is_dataclass(values):
        if values.ndim == 3:
            return values[:, :14]
        return values[..., :14] if values.shape[-1] == 15 else values
    return type(values)(*map(counts_of, vars(values).values()))


@pytest.fixture(scope="module")
def fleets():
    """Five fleets with a revenue event last. Every variant takes its events from these."""
    return [fleet.draw_fleet(np.random.default_rng(seed), 2000, "revenue") for seed in range(5)]


def test_the_fleet_is_as_described(fleets):
    advertisers, day = fleets[0]
    assert np.median(advertisers.units) == approx(4000, rel=0.1)
    assert np.median(day.truth[:, :14]) == approx(175, rel=0.1)
    shares = np.bincount(advertisers.fault.ravel()) / advertisers.fault.size
    assert shares[1:] == approx([0.08, 0.03 * 0.92, 0.005], rel=0.2)
    estimates, large = estimates_from_sums(day.sums), day.truth > 5000
    large[:, 14] = False
    ipw, error = (estimates.mean * estimates.units)[large], (estimates.se * estimates.units)[large]
    truth, bias = day.truth[large], day.bias[large]
    assert ((ipw - truth)[bias == 0] / error[bias == 0]).std() == approx(1, abs=0.06)
    assert ipw / truth - 1 == approx(bias, abs=0.12)


# Counts and revenue are each tried in one setting, and the slow tests try all other combinations.
COMBINATIONS = [
    pytest.param(
        variant,
        setting,
        finds,
        marks=[pytest.mark.slow] * (not at == number < 2),
        id=f"{at}-{variant}",
    )
    for at, (setting, finds) in enumerate(zip(fleet.SETTINGS, REFERENCE, strict=True))
    for number, variant in enumerate(["counts", "revenue", "gaussian", "two-sources"])
]


@pytest.mark.parametrize(("variant", "setting", "finds"), COMBINATIONS)
def test_few_alarms_are_false_and_faults_are_found(fleets, variant, setting, finds):
    rng, trials = np.random.default_rng(0), []
    for advertisers, day in fleets:
        if variant != "revenue":
            advertisers, day = counts_of(advertisers), counts_of(day)
        found = fleet.judged(fleet.benchmarked(rng, advertisers, day, setting, variant), day)
        trials.append(fleet.scores(found, advertisers.fault, day.bias))
    mean = {name: np.mean([trial[name] for trial in trials]) for name in trials[0]}
    assert mean["false"] <= 0.05
    assert (
        100 * np.array([mean["shared"], mean["lone"], mean["dead"]]) >= 0.9 * np.array(finds)
    ).all()
    assert mean["coverage"] >= 0.93
    assert mean["sound"] > 0.05
    assert mean["wrongly_sound"] <= 0.05


@pytest.mark.slow
def test_a_fleet_without_faults_seldom_raises_an_alarm():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(10):
        advertisers, day = fleet.draw_fleet(rng, 500, "revenue", faults=False)
        batches = (fleet.benchmarked(rng, advertisers, day, s, "revenue") for s in fleet.SETTINGS)
        alarms.append([fleet.is_off(fleet.judged(batch, day)).any() for batch in batches])
    assert (np.mean(alarms, axis=0) <= 0.1).all()


def test_sound_is_seldom_said_just_outside_the_tolerance():
    """The fleet's own faults are far outside it, so here every event is 5.5% too low."""
    rng = np.random.default_rng(0)
    advertisers = population.draw_advertisers(rng, 150, sizes=(20_000, 20_000, 20_000))
    advertisers.fault[:], advertisers.lift[:] = population.Fault.shared, 1.139
    units = population.draw_units(rng, np.repeat(np.arange(150), advertisers.units))
    day = population.draw_day(rng, advertisers, units)
    assert -0.06 < day.bias.min() < day.bias.max() < -0.05
    found = fleet.judged(fleet.benchmarked(rng, advertisers, day, fleet.SETTINGS[0], "counts"), day)
    assert fleet.scores(found, advertisers.fault, day.bias)["sound"] < 0.05
