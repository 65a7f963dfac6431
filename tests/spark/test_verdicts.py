"""The table `verdicts`, its gate, and what is printed of it."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bsa_spark
from bsa_core._kernels import flag_names
from cases import case
from fleets import assert_as_in_numpy, draw_fleet
from support import assert_same, bsa, events_of_report, generate, ordered, stored


@pytest.fixture(scope="module")
def book(frame):
    """A fleet's estimates, in NumPy and in Spark, and one source that hides totals under 50."""
    _, totals, rows, expected = draw_fleet()
    theirs = frame(rows.assign(status="ok", flags=rows["flags"].map(flag_names)))
    cells = totals.assign(total=np.where(totals.total < 50, "<50", totals.total.astype(str)))
    return theirs, bsa_spark.delta_pairs(theirs, frame(cells), source="aem"), expected


def test_spark_gives_what_numpy_gives_whatever_the_buckets(book, monkeypatch):
    estimates, pairs, expected = book
    monkeypatch.setattr("bsa_spark._chain.spark.ROWS_PER_BUCKET", 1000)
    found = ordered(bsa_spark.verdicts(estimates, pairs, tolerance=0.03).toPandas())
    assert_as_in_numpy(found, expected)
    tested = found.dropna(subset="p_value")
    assert tested.q_value.to_numpy() == approx(stats.false_discovery_control(tested.p_value))


def test_the_session_function_equals_the_job(finished, frame):
    rows, benchmarks = map(frame, generate())
    estimates = bsa_spark.ipw_estimates(rows)
    found = bsa_spark.verdicts(estimates, bsa_spark.delta_pairs(estimates, benchmarks)).toPandas()
    assert_same(found, stored(finished[0] / "out", "verdicts").assign(period="all", since="all"))
    with pytest.raises(bsa_spark.InputError, match="tolerance must be"):
        bsa_spark.verdicts(estimates, estimates, tolerance=5)


@pytest.fixture(scope="module")
def two_events(frame):
    y = np.r_[[1] * 20, [0] * 480, [np.nan] * 500]
    keys = pd.DataFrame({"advertiser": ["a", "b"], "event": "e"})
    rows = keys.merge(pd.DataFrame({"conversions": y, "propensity": 0.5}), how="cross")
    return keys, bsa_spark.ipw_estimates(frame(rows))


@pytest.mark.parametrize(
    ("cells", "settings", "floor", "gaussian"),
    [
        ({"total": ["95", "<50"]}, {"noise": {"sd": 20}}, 50, False),
        (
            {"total": ["95", "≤ 1,000"]},
            {"noise": {"sd": 20, "distribution": "Gaussian"}},
            1000,
            True,
        ),
        (
            {"mean": ["0.095", ""], "noise_sd": 0.02},
            {"suppressed_below": 0.05, "noise": {"distribution": "gaussian"}},
            50,
            True,
        ),
        (
            {"total": ["95", "-"]},
            {"noise": {"sources": {"S": {"sd": 20, "distribution": "gaussian"}}}},
            np.nan,
            True,
        ),
    ],
)
def test_floors_and_gaussian_noise_reach_the_pairs(
    frame, two_events, cells, settings, floor, gaussian
):
    keys, estimates = two_events
    pairs = bsa_spark.delta_pairs(estimates, frame(keys.assign(**cells)), source="s", **settings)
    given, hidden = ordered(pairs.toPandas()).itertuples()
    assert (given.benchmark, given.benchmark_se) == approx((0.095, 0.02))
    assert (np.isnan(hidden.benchmark), given.gaussian_noise) == (True, gaussian)
    assert hidden.suppressed_below == approx(floor, nan_ok=True)


def test_dead_tracking_trips_both_gates(tmp_path):
    config, gates = case("all-zero-event-passes-gate", tmp_path), ("--gate", 1.1, "--gate-verdicts")
    outcome = bsa("run", config, *gates, "--set", "analysis.methods=direct", "--verbose", expect=3)
    assert "Gate: 1 total too low or too high.\n" in outcome.err
    assert "no observed outcome varies" in outcome.err
    assert re.search(r"Add To Cart +too low +0 +248 +248 +-100% .* nothing_seen", outcome.out)


def test_the_report_shows_the_sources_own_benchmark(finished, tmp_path):
    bsa("report", finished[0] / "config.yaml", "--out", tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    shown = events_of_report(html).query("event == 'Purchase'").benchmark_total
    totals = generate()[1].query("event == 'Purchase'").groupby("advertiser").total.mean()
    assert sorted(shown) == approx(sorted(totals), abs=0.5)
    assert "their verdicts assume none" not in html


def test_show_gives_each_row_its_verdict(finished):
    config, out = finished[0] / "config.yaml", finished[0] / "out"
    rows = list(csv.DictReader(io.StringIO(bsa("show", config, "--format", "csv").out)))
    evalues, verdicts = (
        stored(out, "evalues"),
        stored(out, "verdicts").set_index(["advertiser", "event"]),
    )
    assert list(rows[0])[: evalues.shape[1]] == list(evalues)
    assert len(rows) == 60
    for row in rows:
        own = verdicts.loc[row["advertiser"], row["event"]]
        assert (row["verdict"], row["verdict_status"], float(row["bias"])) == (
            own.verdict,
            "ok",
            approx(own.bias),
        )
