"""The stored facts, and that the results are a function of them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import passes
from bsa_udfs import KEYS, OF_OUTCOMES
from support import assert_same, generate, generate_periods

DAYS = [f"2026-11-{day:02}" for day in range(1, 13)]
ROWS, TOTALS = generate_periods(DAYS[:4], units=60)
SUMS = passes.scanned(ROWS)
RESULTS = ("estimates", "delta_pairs", "evalues", "verdicts", "fleet")


def night(sums, export, earlier, today, **more):
    late = {"benchmarks": {"settles_after": 2}, "as_of": today}
    return passes.Run(sums, export, earlier, windows=(1, 3), methods=["direct"], **late | more)


def of_day(rows, day):
    return rows[rows.period == day]


def test_the_sums_are_those_of_the_unit_rows():
    rows, totals = generate()
    found = passes.run(rows, totals).unit_sums.set_index(["advertiser", "event"])
    seen = rows[rows.observed].assign(w=1 / rows.propensity)
    seen = seen.assign(wy=seen.w * seen.conversions, wwyy=(seen.w * seen.conversions) ** 2)
    for name, expected in seen.groupby(["advertiser", "event"])[["w", "wy", "wwyy"]].sum().items():
        assert found[name].to_numpy() == approx(expected.to_numpy())
    assert set(found.units) == {120}


def test_each_export_of_a_day_is_kept_and_the_latest_stands():
    """The first day's figures grow for two nights. The last night is run twice."""
    run, first = None, of_day(TOTALS, DAYS[0])
    for at, share in ((0, 0.5), (1, 0.8), (2, 0.9), (2, 1)):
        export = pd.concat(
            [first.assign(total=share * first.total), TOTALS[TOTALS.period > DAYS[0]]]
        )
        run = night(
            of_day(SUMS, DAYS[at]), export, run, DAYS[at + 1], benchmarks={"settles_after": 3}
        )
    figures = of_day(run.benchmark_figures, DAYS[0])
    by_export = figures.groupby(["exported_on", "superseded"]).value.sum() / first.total.sum()
    assert by_export.to_dict() == approx(
        {(DAYS[1], True): 0.5, (DAYS[2], True): 0.8, (DAYS[3], False): 1}
    )
    assert {*figures.first_day, *figures.last_day} == {DAYS[0]}
    assert 60 * of_day(run.delta_pairs, DAYS[0]).benchmark.sum() == approx(first.total.sum())


def test_a_source_that_an_export_lacks_keeps_its_figures_and_their_age():
    run = night(of_day(SUMS, DAYS[0]), TOTALS, None, DAYS[1])
    run = night(of_day(SUMS, DAYS[3]), TOTALS[TOTALS.source == "a"], run, DAYS[4])
    pairs = of_day(run.delta_pairs, DAYS[0])
    assert pairs.groupby(["source", "provisional"]).size().to_dict() == {
        ("a", False): 10,
        ("b", True): 10,
    }


def test_a_rerun_supersedes_a_source_that_is_gone():
    run = night(of_day(SUMS, DAYS[0]), TOTALS, None, DAYS[5])
    run = night(of_day(SUMS, DAYS[0]), TOTALS[TOTALS.source == "a"], run, DAYS[6])
    assert set(run.delta_pairs.source) == {"a"}
    assert set(run.benchmark_figures.query("source == 'b'").superseded) == {True}


@pytest.fixture(scope="module")
def log():
    """The sums of a log in which zenith has units and no conversion, and acme has no Search."""
    units = SUMS[SUMS.event == "Lead"].assign(event=None, **dict.fromkeys(OF_OUTCOMES, np.nan))
    events = SUMS[(SUMS.advertiser == "acme") & (SUMS.event != "Search")]
    return pd.concat([units.assign(is_logged=False), events.assign(is_logged=True)])


def test_a_late_benchmark_finds_the_units_of_an_event_that_the_log_lacks(log):
    run = night(of_day(log, DAYS[0]), TOTALS[:0], None, DAYS[1])
    assert set(run.estimates.advertiser) == {"acme"}
    estimates = of_day(night(of_day(log, DAYS[1]), TOTALS, run, DAYS[2]).estimates, DAYS[0])
    absent = estimates[(estimates.advertiser == "zenith") | (estimates.event == "Search")]
    assert list(zip(absent.units, absent["mean"], strict=True)) == [(60, 0)] * 6


def test_an_event_that_only_a_superseded_export_named_is_gone(log):
    slip = TOTALS.replace({"Lead": "Leeds"})
    run = night(of_day(log, DAYS[0]), slip, None, DAYS[1])
    assert "Leeds" in set(run.verdicts.event)
    assert "Leeds" not in set(night(of_day(log, DAYS[1]), TOTALS, run, DAYS[2]).verdicts.event)


def test_a_refreshed_day_takes_the_runs_estimator():
    run = night(of_day(SUMS, DAYS[0]), TOTALS, None, DAYS[1])
    run = night(of_day(SUMS, DAYS[1]), TOTALS, run, DAYS[2], analysis={"estimator": "hajek"})
    assert list(run.estimates["mean"]) == list(run.estimates.hajek_mean)


@settings(max_examples=6)
@given(
    steps=st.lists(
        st.tuples(st.sampled_from(DAYS[:4]), st.integers(0, 99)), min_size=2, max_size=5
    ),
    is_log=st.booleans(),
)
def test_any_nights_corrections_and_restatements_end_as_one_backfill(log, steps, is_log):
    """Each run scans some day, beside an export that has other rows and other figures."""
    sums, run = log if is_log else SUMS, None
    for at, (day, seed) in enumerate(steps):
        rng = np.random.default_rng(seed)
        export = TOTALS.assign(total=TOTALS.total * rng.uniform(0.5, 1.5, len(TOTALS)))
        export = export[rng.random(len(export)) < 0.8]
        run = night(
            of_day(sums, day), export, run, DAYS[4 + at], buckets=2, benchmarks={"settles_after": 9}
        )
    days, final = {day for day, _ in steps}, {"as_of": "2026-12-01"}
    run = night(of_day(sums, steps[0][0]), TOTALS, run, None, **final)
    backfill = night(sums[sums.period.isin(days)], TOTALS, None, None, **final)
    for name in RESULTS:
        assert_same(getattr(run, name), getattr(backfill, name))
    assert run.incidents == backfill.incidents
    assert not run.benchmark_figures.duplicated([*KEYS, "source", "exported_on"]).any()
