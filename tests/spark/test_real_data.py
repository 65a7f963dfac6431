import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bsa_spark
from support import stored

# CI runs these on the oldest Spark.
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("generated_code")]


@pytest.fixture(scope="module")
def survey(real_data):
    return real_data / "cces2016"


@pytest.fixture(scope="module")
def out(survey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    inputs = {
        "observations": {"path": str(survey / "observations.parquet")},
        "benchmarks": {"path": str(survey / "benchmarks.csv")},
    }
    summary = bsa_spark.run({"inputs": inputs, "output": {"path": folder / "out"}}).summary
    assert summary["input_rows"]["observations"] == 515_152
    return folder / "out"


def beside(ours, expected_file, keys):
    expected = pd.read_csv(expected_file).set_index(keys)
    return ours.set_index(keys).loc[expected.index], expected


def test_estimates_agree(survey, out):
    ours, expected = beside(
        stored(out, "estimates"), survey / "expected_estimates.csv", ["advertiser", "event"]
    )
    assert len(ours) == 408
    for column in expected.columns.drop("true_mean"):
        assert ours[column].to_numpy() == approx(
            expected[column].to_numpy(), rel=1e-9, abs=1e-10
        ), column


def test_all_six_methods_agree(survey, out):
    ours, expected = beside(
        stored(out, "evalues"), survey / "expected_evalues.csv", ["advertiser", "event", "method"]
    )
    assert len(expected) == 404 * 6
    mixed = expected.index.get_level_values("method") == "hierarchical"
    width = np.log(expected.rr_upper / expected.rr_lower)
    for column in ("rr", "rr_lower", "rr_upper"):
        got, want = np.log(ours[column]), np.log(expected[column])
        assert got[~mixed].to_numpy() == approx(want[~mixed].to_numpy(), rel=1e-6, abs=1e-10)
        assert (abs(got - want)[mixed] <= 0.001 * width[mixed]).all()
    for column in ("evalue", "evalue_lower", "evalue_upper"):
        assert ours[column][~mixed].to_numpy() == approx(
            expected[column][~mixed].to_numpy(), rel=1e-6
        )
    width = expected.adjusted_mean_upper - expected.adjusted_mean_lower
    for column in ("adjusted_mean", "adjusted_mean_lower", "adjusted_mean_upper"):
        assert (abs(ours[column] - expected[column])[mixed] <= 0.001 * width[mixed]).all()
        assert ours[column][~mixed].isna().all()


def test_the_four_constant_events_have_their_rows(out):
    evalues = stored(out, "evalues")
    assert evalues.status.value_counts().to_dict() == {"ok": 404 * 6, "constant_outcome": 4 * 6}
    assert evalues[evalues.status != "ok"][["evalue", "excludes_one"]].isna().all(axis=None)


def test_fitted_scores_are_the_surveys(survey, frame, spark):
    people = pd.read_csv(survey / "respondents.csv.gz")
    scores = pd.read_parquet(survey / "observations.parquet").groupby("unit").propensity.first()
    # With one advertiser for each kind of person, its largest weight is that kind's weight.
    people = people.assign(
        kind=people.pid3.astype(str) + "/" + people.race.astype(str), event="e", conversions=1.0
    )
    estimates = (
        bsa_spark.ipw_estimates(
            frame(people),
            columns={"advertiser": "kind", "observed": "tookpost"},
            propensity_model={"categorical": ["pid3", "race"]},
        )
        .toPandas()
        .dropna(subset="max_weight")
        .set_index("advertiser")
    )
    expected = scores[people.caseID].groupby(people.kind.to_numpy()).first()
    assert len(estimates) > 30
    assert (1 / estimates.max_weight).to_numpy() == approx(
        expected[estimates.index].to_numpy(), abs=6e-7
    )


@pytest.mark.parametrize(("tolerance", "states"), [(0, 32), (0.01, 28), (0.05, 0)])
def test_overstated_turnout_is_found_in_so_many_states(survey, out, spark, tolerance, states):
    estimates, pairs = (
        spark.read.format("delta").load(str(out / name)) for name in ("estimates", "delta_pairs")
    )
    found = bsa_spark.verdicts(
        estimates, pairs.where("source = 'a'"), tolerance=tolerance
    ).toPandas()
    turnout = found[found.event == "validated_vote"]
    assert abs((turnout.verdict == "too_high").sum() - states) <= 2
    assert "too_low" not in set(turnout.verdict)
