import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bsa_core import objective_posterior, subjective_posterior
from bsa_core._studies import paper, scenarios, stress


def quiet(trials):
    pass


@pytest.mark.parametrize(
    ("posterior", "coverage"), [(objective_posterior, 0.941), (subjective_posterior, 0.906)]
)
def test_coverage_in_the_papers_design(posterior, coverage):
    deltas = np.random.default_rng(0).multivariate_normal((0, 0), paper.SIGMA, (200_000, 15))
    lower, upper = posterior(deltas).interval()
    # The reference is from 40,000 trials, so its own error is 0.0015.
    assert np.mean((lower <= 0) & (upper >= 0)) == approx(coverage, abs=0.005)


def test_the_paper_study_counts_its_trials_and_narrows_with_units():
    done = []
    rows = {(row.method, row.multiple): row for row in paper.run(300, 0, done.append)}
    assert sum(done) == 300
    assert len(rows) == 28
    assert rows["objective", 1].coverage == rows["objective", 18].coverage
    assert rows["objective", 1].coverage.value == approx(0.941, abs=0.045)
    assert rows["taylor", 18].width.value < rows["taylor", 1].width.value
    assert rows["taylor", 18].coverage.value < rows["taylor", 1].coverage.value


# False alarms in percent, from an independent plain NumPy implementation with 1,000 trials.
METHODS = ("subjective", "objective", "taylor", "poisson", "direct", "hierarchical")
REFERENCE = [
    (9, 4, 2, 8, 5, 0.2),
    (47, 36, 2, 9, 5, 0.5),
    (67, 57, 1, 8, 5, 2),
    (18, 13, 55, 62, 6, 1),
]


@pytest.mark.parametrize(
    ("scenario", "reference"), list(zip(scenarios.GENERATED, REFERENCE, strict=False))
)
def test_direct_and_hierarchical_hold_their_false_alarms(scenario, reference):
    rows = {row.method: row for row in stress.run(scenario, 1000, 0, quiet)}
    assert rows["direct"].false_alarms.value <= 0.065
    assert rows["hierarchical"].false_alarms.value <= 0.065
    assert rows["direct"].coverage.value == approx(1 - rows["direct"].false_alarms.value)
    # Intervals that are too wide would pass those bounds, so each rate is held from both sides.
    for method, percent in zip(METHODS, reference, strict=True):
        found = rows[method].false_alarms
        # The reference is rounded, and has as large an error of its own.
        assert found.value == approx(percent / 100, abs=0.005 + 4 * found.error), method


def test_a_lone_bias_is_found_and_covered():
    rows = {row.method: row for row in stress.run(scenarios.GENERATED[4], 150, 0, quiet)}
    assert rows["direct"].power.value > 0.98
    assert rows["objective"].power.value < 0.4
    assert rows["direct"].coverage.value == approx(0.95, abs=0.025)


@pytest.mark.parametrize("units", [1000, 4000, 8000])
def test_few_conversions_warns_where_real_spend_is_not_yet_normal(real_data, units):
    people = pd.read_csv(real_data / "hillstrom" / "customers.csv.gz")
    scenario = scenarios.resampled(
        "spend", people.spend.to_numpy(), people.history.to_numpy(), units
    )
    [direct] = [row for row in stress.run(scenario, 2000, 0, quiet) if row.method == "direct"]
    assert direct.false_alarms.value > 0.065
    assert direct.warned.value > 0.97
