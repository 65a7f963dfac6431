"""The four functions for PySpark sessions."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from pytest import approx

import bsa_core
import bsa_spark as bsa
from support import assert_same, generate, in_numpy, ordered, stored

pytestmark = pytest.mark.usefixtures("generated_code")
NAN = np.nan


def one_event(event, y, score=0.5, advertiser="acme"):
    return pd.DataFrame(
        {"advertiser": advertiser, "event": event, "conversions": y, "propensity": score}
    )


@pytest.fixture(scope="module")
def stages(frame):
    rows, benchmarks = generate()
    estimates = bsa.ipw_estimates(frame(rows))
    return estimates, bsa.delta_pairs(estimates, frame(benchmarks))


def test_worked_values(frame):
    rows = one_event("e", [2, 0, 1, 5, 0, NAN, NAN, NAN], [0.5, 0.8, 0.25, 0.4, 0.9, NAN, 0, 7])
    [e] = bsa.ipw_estimates(frame(rows)).collect()
    assert (e.period, e.segment, e.units, e.observed, e.flags) == (
        "all",
        "all",
        8,
        5,
        ["few_conversions"],
    )
    assert (e.mean, e.se, e.hajek_se, e.outcome_sd) == approx(
        (2.5625, 1.333170563, 0.938757985, 1.815709082)
    )
    flipped = frame(rows.assign(propensity=1 - rows.propensity))
    [e] = bsa.ipw_estimates(flipped, propensity_of="missing", estimator="hajek").collect()
    assert (e.mean, e.se) == approx((1.887468031, 0.633617869))
    weighted = frame(rows.assign(w=1 / rows.pop("propensity")))
    [e] = bsa.ipw_estimates(weighted, columns={"weight": "w"}, min_propensity=0.4).collect()
    assert (e.mean, e.max_weight, e.flags[-1]) == (approx((4 + 2.5 + 12.5) / 8), 2.5, "clipped")


def test_the_stages_equal_the_job_and_numpy(stages, finished):
    results = ordered(bsa.evalues(*stages).toPandas())
    assert_same(results, stored(finished[0] / "out", "evalues").assign(period="all"))
    for method, expected in in_numpy(*generate(), "zenith").items():
        rows = results[(results.advertiser == "zenith") & (results.method == method)]
        assert rows.rr_lower.to_numpy() == approx(expected.rr_lower)
        assert rows.prob_above.to_numpy() == approx(expected.prob_above)


def test_every_degenerate_event_gets_its_status(frame):
    rows = pd.concat(
        [
            one_event("unseen", [NAN, NAN]),
            one_event("one", [1, NAN]),
            one_event("complete", [1, 2]),
            one_event("zeros", [0, 0, NAN]),
            one_event("twos", [2, 2, NAN]),
            one_event("unmatched", [0, 2, NAN]),
            one_event("suppressed", [0, 2, NAN]),
            one_event("fine", [0, -2, NAN]),
        ]
    )
    totals = {"one": 1, "suppressed": NAN, "fine": -3, "extra": 4, "extra suppressed": NAN}
    benchmarks = pd.DataFrame(
        {"advertiser": "acme", "event": list(totals), "total": list(totals.values())}
    )
    results = bsa.analyze(frame(rows), frame(benchmarks), source="s").toPandas()
    statuses = results.pivot(index="event", columns="method", values="status")
    assert statuses.direct.to_dict() == {
        "unseen": "too_few_observed",
        "one": "too_few_observed",
        "complete": "nothing_missing",
        "zeros": "constant_outcome",
        "twos": "constant_outcome",
        "unmatched": "no_benchmark",
        "suppressed": "no_benchmark",
        "fine": "ok",
        "extra": "no_units",
        "extra suppressed": "no_units",
    }
    assert statuses.objective["fine"] == "too_few_events"
    assert results.query("event == 'fine' and method == 'direct'").gap.item() == approx(-4 / 3 + 1)


def test_simulation_ignores_partitioning_and_order(stages, monkeypatch):
    settings = {
        "inference": "simulation",
        "draws": 500,
        "seed": 7,
        "methods": ["objective", "taylor"],
    }
    first = ordered(bsa.evalues(*stages, **settings).toPandas())
    monkeypatch.setattr("bsa_spark._chain.spark.SIMULATION_COST", 15_000)
    shuffled = [side.orderBy(side.event.desc()).repartition(3) for side in stages]
    pd.testing.assert_frame_equal(
        first, ordered(bsa.evalues(*shuffled, **settings).toPandas()), check_exact=True
    )
    assert first.groupby("method").inference.first().to_dict() == {
        "objective": "simulation",
        "taylor": "exact",
    }


@pytest.mark.slow
def test_a_stored_prior_serves_other_data(spark, frame, finished):
    out, (rows, benchmarks) = finished[0] / "out", generate(seed=1)
    [old] = (
        stored(out, "posteriors")
        .query("advertiser == 'zenith' and method == 'subjective'")
        .itertuples()
    )
    posteriors = spark.read.format("delta").load(str(out / "posteriors"))
    prior = posteriors.where("advertiser = 'zenith'")
    found = bsa.analyze(frame(rows), frame(benchmarks), methods=["subjective"], prior=prior)
    found = ordered(found.toPandas()).set_index("advertiser")
    prior = bsa_core.Prior(old.prior_location, np.stack(old.prior_psi), old.prior_nu)
    expected = in_numpy(rows, benchmarks, "zenith", prior=prior)["subjective"]
    assert found.rr_upper["zenith"].to_numpy() == approx(expected.rr_upper)
    assert all("prior_refitted" in flags for flags in found["flags"]["acme"])


def test_nan_stands_for_null_in_tables_that_went_through_pandas(stages):
    def with_empty(value):
        estimates = stages[0].withColumn("nonzero", F.lit(value).cast("double"))
        pairs = stages[1].withColumn("gaussian_noise", F.lit(value).cast("double"))
        return bsa.verdicts(estimates, pairs).toPandas()

    assert_same(with_empty(NAN), with_empty(None))


def test_estimates_made_elsewhere_serve_every_method(stages, frame):
    theirs = stages[0].select(
        "advertiser", "event", "units", "missing_rate", "mean", "se", "outcome_sd"
    )
    pairs = bsa.delta_pairs(theirs, frame(generate()[1]))
    results, full = (ordered(bsa.evalues(e, pairs).toPandas()) for e in (theirs, stages[0]))
    assert results[results.method == "taylor"].rr_lower.to_numpy() == approx(
        full[full.method == "poisson"].rr_lower.to_numpy()
    )
    assert results[results.method != "taylor"].rr_lower.to_numpy() == approx(
        full[full.method != "taylor"].rr_lower.to_numpy()
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"levle": 0.9}, "Did you mean 'level'"),
        ({"level": 90}, "level must be between 0 and 1"),
        (
            {"prior": {"location": 0, "nu": 5, "psi": [[1]]}},
            "psi is 1 by 1, and the benchmarks have the sources 'a', 'b'",
        ),
        ({"prior": {"nu": 0.5}}, "nu must be above 1"),
    ],
)
def test_bad_settings(stages, settings, message):
    with pytest.raises(bsa.InputError, match=message):
        bsa.evalues(*stages, **settings)


def test_doubled_pairs_and_other_frames_are_refused(stages):
    with pytest.raises(bsa.InputError, match="pairs has several rows"):
        bsa.evalues(stages[0], stages[1].union(stages[1]))
    with pytest.raises(bsa.InputError, match="must be a Spark DataFrame"):
        bsa.ipw_estimates(generate()[0])


def test_nothing_is_cached_and_no_setting_changes(spark, frame):
    def state():
        settings = spark._jsparkSession.sessionState().conf().getAllConfs().mkString("\n")
        return set(settings.splitlines()), set(spark.sparkContext._jsc.getPersistentRDDs())

    settings, cached = state()
    results = bsa.analyze(*map(frame, generate()))
    assert results.count() == 60
    assert state()[0] == settings
    assert state()[1] <= cached
    assert spark._jsparkSession.sharedState().cacheManager().isEmpty()
