"""Windows, stretches and changes over several nights, and the summaries that SQL also gives."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import passes
from bsa_core._kernels import Options
from bsa_spark._config.settings import Gate
from bsa_spark._reporting import gate, stored
from bsa_spark._reporting.findings import findings, incident_groups
from bsa_spark._runtime.queries import Query
from bsa_spark._store.duck import DuckEngine, parquet
from bsa_udfs import InferencePlan, arrow_type, tables, to_arrow
from fleets import BENCHMARKS, CORRECTED, DAYS, ROWS, verdict_of
from support import assert_same, generate_periods, rounded

DIRECT = InferencePlan(Options(("direct",)))


def run_days(days, earlier=None, rows=ROWS, benchmarks=BENCHMARKS, **settings):
    sides = (side[side.period.isin(days)] for side in (rows, benchmarks))
    return passes.run(*sides, earlier=earlier, **{"windows": (1, 3), "plan": DIRECT} | settings)


@pytest.fixture(scope="module")
def nights():
    runs = [None]
    for day in DAYS:
        runs.append(run_days([day], runs[-1]))
    return runs[1:]


def trips(run, verdicts="new"):
    return gate.apply(Gate(verdicts=verdicts), run.findings, run.summaries, True)["reasons"]


def test_a_retry_trips_the_gate_again_and_a_known_fault_does_not(nights):
    assert [bool(trips(run)) for run in nights] == [True, True, False, False]
    assert trips(run_days(DAYS[1:2], nights[1])) == ["1 event newly too low or too high."]
    assert trips(run_days(DAYS)) == ["2 events newly too low or too high."]
    assert trips(run_days(DAYS, nights[-1])) == []


@settings(max_examples=6)
@given(st.permutations(DAYS))
def test_days_in_any_order_give_what_a_backfill_gives(nights, order):
    run = None
    for day in order:
        run = run_days([day], run)
    assert_same(run.verdicts, nights[-1].verdicts)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), buckets=st.integers(2, 7))
def test_buckets_change_nothing_where_advertisers_come_and_go(seed, buckets):
    rng, keys = np.random.default_rng(seed), ["period", "advertiser"]
    sides = generate_periods(DAYS, advertisers=list("abcde"), units=40)
    rows, totals = (
        side[(rng.random(len(DAYS) * 5) < 0.6)[side.groupby(keys).ngroup()]] for side in sides
    )
    one = run_days(DAYS, rows=rows, benchmarks=totals, plan=InferencePlan())
    many = None
    for days in (DAYS[2:], DAYS[:2]):
        many = run_days(days, many, rows, totals, buckets=buckets, plan=InferencePlan())
    assert_same(many.verdicts, one.verdicts)
    assert_same(many.evalues, one.evalues[one.evalues.period.isin(DAYS[:2])])


def test_a_correction_revises_the_days_that_rest_on_it(nights):
    run = run_days(DAYS[1:2], nights[-1], CORRECTED)
    assert_same(run.verdicts, run_days(DAYS, rows=CORRECTED).verdicts)
    assert run.revised == DAYS[2:]


def test_a_revised_day_keeps_its_own_settings(nights):
    run = run_days(DAYS[:1], nights[-1], windows=(1,), tolerance=0.1)
    rows = run.verdicts
    assert set(DAYS[1:3]) <= set(run.revised)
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
    assert trips(before)
    assert "earlier days alone" in trips(run)[0]
    found = verdict_of(run.verdicts, DAYS[3], "Purchase", 5)
    published = BENCHMARKS[~is_hidden].query("event == 'Purchase'").total.sum()
    assert (found.days, found.benchmark_total) == (4, approx(published + 700 - 3 / np.sqrt(2)))


@pytest.mark.parametrize("methods", [Options.methods, ("objective", "hierarchical")])
def test_the_passes_and_sql_summarise_alike(tmp_path, methods):
    """Each day another 20 of 40 advertisers have a fault, and the source b counts in cents."""
    rows, totals = generate_periods(DAYS[:2], advertisers=[f"a{at}" for at in range(40)])
    is_faulty = totals.advertiser.str[1:].astype(int) % 2 == (totals.period == DAYS[0])
    totals["total"] *= np.where(is_faulty & (totals.event == "Search"), 2, 1)
    totals = pd.concat(
        [
            totals,
            totals[totals.source == "a"].assign(source="c", total=totals.total * 100, noise_sd=1e6),
        ]
    )
    paired = passes.pair(passes.scanned(rows), passes.aligned(totals), buckets=3)
    run = passes.judge(paired, windows=(1, 2), plan=InferencePlan(Options(methods)))

    frames = {t.name: passes.table(paired, t.name) for t in tables.PAIRED}
    frames |= {"verdicts": run.verdicts, "evalues": run.evalues}
    engine, queries = DuckEngine(), {}
    for table in (table for table in tables.RESULTS if table.name in frames):
        schema = pa.schema({column.name: arrow_type(column.type) for column in table.columns})
        pq.write_table(
            pa.Table.from_pandas(frames[table.name], schema), file := tmp_path / table.name
        )
        queries[table.name] = Query(engine, f"SELECT * FROM {parquet([str(file)])}")
    days = [queries["verdicts"].where(f"period = '{day}'") for day in DAYS[1::-1]]
    in_sql = findings(
        stored.summarise(queries, days, 15),
        DAYS[1::-1],
        run.findings["sources"],
        run.findings["fleet"],
    )
    rows = engine.query([to_arrow(run.incidents)])
    in_sql["incidents"] = incident_groups(stored.incidents(rows, DAYS[1], 15))
    assert in_sql["incidents"]["open"]["count"]
    in_sql["incidents"]["news"] = run.findings["incidents"]["news"]  # which the run itself stores
    assert rounded(run.findings) == rounded(in_sql)
    assert min(in_sql["changes"][kind]["count"] for kind in ("new", "cleared")) > 0
    assert in_sql["changes"]["new"]["count"] > len(in_sql["changes"]["new"]["events"]) == 15
    assert [factor["source"] for factor in in_sql["common_factors"]] == ["c"]
    assert in_sql["flagged"]
