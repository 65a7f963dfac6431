"""Windows, stretches and changes over several nights, and their summaries."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import passes
from bsa_core._kernels import Options
from bsa_spark._reporting.findings import findings
from bsa_spark._reporting.stored import summarise
from bsa_spark._store import LocalStore
from bsa_udfs import SUMMARISED, NewsScope, reported_in
from fleets import BENCHMARKS, CORRECTED, DAYS, ROWS, verdict_of
from support import assert_same, generate_periods, rounded

SETTINGS = {"windows": (1, 3), "methods": ["direct"], "gate": {"verdicts": "new"}}


def run_days(days, earlier=None, rows=ROWS, benchmarks=BENCHMARKS, **settings):
    return passes.run(rows[rows.period.isin(days)], benchmarks, earlier, **SETTINGS | settings)


@pytest.fixture(scope="module")
def nights():
    runs = [None]
    for day in DAYS:
        runs.append(run_days([day], runs[-1]))
    return runs[1:]


def test_stretches_and_changes(nights):
    rows = nights[-1].verdicts
    assert [verdict_of(rows, day, "Lead", 3).days for day in DAYS] == [1, 2, 3, 2]
    lead = rows[rows.event == "Lead"]
    assert set(zip(lead.verdict, lead.since, strict=True)) == {("too_low", DAYS[0])}
    search = [verdict_of(rows, day, "Search", 1) for day in DAYS]
    assert [row.since for row in search] == [*DAYS[:3], DAYS[2]]
    assert (search[1].verdict, search[1].likely_cause) == ("too_low", "nothing_seen")

    def changed(run):
        changes = run.findings["changes"]
        return changes and [[e["event"] for e in changes[k]["events"]] for k in ("new", "cleared")]

    # The dead day stays in the window of the third.
    assert list(map(changed, nights)) == [None, [["Search"], []], [[], []], [[], ["Search"]]]


def test_a_retry_trips_the_gate_again_and_a_known_fault_does_not(nights):
    assert [bool(run.reasons) for run in nights] == [True, True, False, False]
    assert run_days(DAYS[1:2], nights[1]).reasons == ["1 event newly too low or too high."]
    assert run_days(DAYS).reasons == ["2 events newly too low or too high."]
    assert run_days(DAYS, nights[-1]).reasons == []


@settings(max_examples=6)
@given(st.permutations(DAYS))
def test_days_in_any_order_give_what_a_backfill_gives(nights, order):
    run = None
    for day in order:
        run = run_days([day], run)
    for name in ("unit_sums", "estimates", "delta_pairs", "evalues", "verdicts", "fleet"):
        assert_same(getattr(run, name), getattr(nights[-1], name))
    assert run.incidents == nights[-1].incidents


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), buckets=st.integers(2, 7))
def test_buckets_change_nothing_where_advertisers_come_and_go(seed, buckets):
    rng, keys = np.random.default_rng(seed), ["period", "advertiser"]
    sides = generate_periods(DAYS, advertisers=list("abcde"), units=40)
    rows, totals = (
        side[(rng.random(len(DAYS) * 5) < 0.6)[side.groupby(keys).ngroup()]] for side in sides
    )
    one = run_days(DAYS, rows=rows, benchmarks=totals, methods=Options.methods)
    many = None
    for days in (DAYS[2:], DAYS[:2]):
        many = run_days(days, many, rows, totals, buckets=buckets, methods=Options.methods)
    assert_same(many.verdicts, one.verdicts)
    assert_same(many.evalues, one.evalues)


@pytest.mark.parametrize("windows", [(1,), (1, 3)])
def test_a_correction_revises_the_later_days(windows):
    run = run_days(DAYS[1:2], run_days(DAYS, windows=windows), CORRECTED, windows=windows)
    assert_same(run.verdicts, run_days(DAYS, rows=CORRECTED, windows=windows).verdicts)
    assert run.timeline.revised == DAYS[2:]


def test_a_revised_day_keeps_its_own_settings(nights):
    run = run_days(DAYS[:1], nights[-1], windows=(1,), verdicts={"tolerance": 0.1})
    rows = run.verdicts
    assert set(DAYS[1:3]) <= set(run.timeline.revised)
    assert set(zip(rows.period == DAYS[0], rows.window, rows.tolerance, strict=True)) == {
        (True, 1, 0.1),
        (False, 1, 0.05),
        (False, 3, 0.05),
    }
    assert list(verdict_of(rows, DAYS[2], "Lead", 3).flags) == ["overlap_unknown"]


def test_hidden_days_and_a_day_with_nothing_to_test():
    is_hidden = BENCHMARKS.period == DAYS[3]
    totals = BENCHMARKS.assign(
        total=BENCHMARKS.total.mask(is_hidden), suppressed_below=np.where(is_hidden, 700, np.nan)
    )
    before = run_days(DAYS[:3], windows=(5,))
    run = run_days(DAYS[3:], before, benchmarks=totals, windows=(5,))
    assert before.reasons
    assert "earlier days alone" in run.reasons[0]
    found = verdict_of(run.verdicts, DAYS[3], "Purchase", 5)
    published = BENCHMARKS[~is_hidden].query("event == 'Purchase'").total.sum()
    assert (found.days, found.benchmark_total) == (4, approx(published + 700 - 3 / np.sqrt(2)))


@pytest.mark.parametrize("methods", [Options.methods, ("objective", "hierarchical")])
def test_a_run_and_its_stored_tables_are_summarised_alike(tmp_path, methods):
    """Each day another 20 of 40 advertisers have a fault, and the source b counts in cents."""
    rows, totals = generate_periods(DAYS[:2], advertisers=[f"a{at}" for at in range(40)])
    rows.loc[(rows.advertiser == "a0") & (rows.event == "Lead"), "conversions"] *= 0  # an outage
    is_faulty = totals.advertiser.str[1:].astype(int) % 2 == (totals.period == DAYS[0])
    totals["total"] *= np.where(is_faulty & (totals.event == "Search"), 2, 1)
    totals = pd.concat(
        [
            totals,
            totals[totals.source == "a"].assign(source="c", total=totals.total * 100, noise_sd=1e6),
        ]
    )
    run = passes.run(rows, totals, buckets=2, windows=(1, 2), methods=methods)

    store = LocalStore(str(tmp_path))
    stored = {name: store.engine.query(run.table(passes.TABLES[name])) for name in SUMMARISED}
    scope = NewsScope(DAYS[1], DAYS[0], reported_in(run.archive.news(DAYS[1])))
    summaries = summarise(store, stored, DAYS[:2], DAYS[0], None, 15, 3, scope)
    summaries["fleet"] = run.table(passes.TABLES["fleet"]).to_pylist()
    found = findings(summaries, run.fits, DAYS[1], run.settings.rules, DAYS[1::-1])
    assert found["incidents"]["open"]["count"]
    assert rounded(found) == rounded(run.findings)

    off = run.verdicts[run.verdicts.verdict.isin(["too_low", "too_high"])]
    before, today = (
        set(zip(each.advertiser, each.event, strict=True)) for _, each in off.groupby("period")
    )
    assert found["changes"]["cleared"]["count"] == len(before - today) > 0
    assert found["changes"]["new"]["count"] >= len(today - before) > 15
    assert len(found["changes"]["new"]["events"]) == 15
    assert [factor["source"] for factor in found["common_factors"]] == ["c"]
    assert found["flagged"]
