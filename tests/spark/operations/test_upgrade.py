"""Tables that a release stored. An archive is never regenerated: a new format adds its own."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from deltalake import DeltaTable
from pytest import approx

import bsa_spark
from bsa_spark._chain.history import History
from bsa_spark._chain.pair import pair
from bsa_spark._config.settings import Output
from bsa_spark._store import DeltaArchive, Store, outdated, upgrade
from bsa_udfs import ExportPlan, PairPlan, Timeline, tables
from fleets import EVENT
from logs import DAYS, write_log, write_totals
from support import (
    FACTS,
    RESULTS,
    TABLES,
    assert_same,
    bsa,
    files_of,
    generate,
    generate_periods,
    stored,
    unpack,
    write_project,
)

FORMAT_3 = [name for name in TABLES if name not in FACTS]
FORMAT_2 = [name for name in FORMAT_3 if name not in ("fleet", "incidents")]
FORMAT_1 = [name for name in FORMAT_2 if name != "verdicts"]


def assert_kept(before, out):
    for name, rows in before.items():
        after = stored(out, name)
        kept = after[after.run_id.isin(rows.run_id)][rows.columns]
        assert sorted(map(str, kept.to_numpy().tolist())) == sorted(
            map(str, rows.to_numpy().tolist())
        )


def assert_current(out, fresh):
    for name in TABLES:
        ours, new = DeltaTable(str(out / name)), DeltaTable(str(fresh / name))
        assert ours.schema() == new.schema()
        assert ours.protocol().min_reader_version == 1
        for key in ("bsa.formatVersion", "delta.deletedFileRetentionDuration"):
            assert ours.metadata().configuration[key] == new.metadata().configuration[key]


def test_tables_of_format_one_open_and_take_more(tmp_path, finished):
    out, config = unpack("format-1", tmp_path), write_project(tmp_path, *generate())
    before, files = {name: stored(out, name) for name in FORMAT_1}, files_of(out)
    assert all(len(rows) for rows in before.values())

    snapshot = bsa_spark.read(config)
    assert snapshot["verdicts"].isEmpty()
    assert snapshot["estimates"].first().nonzero is None
    shown = bsa("show", config).out
    assert "was stored without verdicts" in shown
    assert "1 too low" in shown
    bsa("report", config, "--out", tmp_path / "report.html")
    bsa("check", config)
    assert files_of(out) == files

    bsa("run", config, "--period", "2026-01-03", "--set", "verdicts.windows=1,2")
    # The old day counts in the window, under the bound for want of a sketch.
    rows = stored(out, "verdicts").set_index(EVENT).sort_index()
    day, window = rows[rows.window == 1], rows[rows.window == 2]
    assert set(window.days) == {2}
    assert all("overlap_unknown" in flags for flags in window["flags"])
    first = before["estimates"].query("period == '2026-01-02'").set_index(EVENT).sort_index()
    assert list(window.ipw_total - day.ipw_total) == approx(list(first["mean"] * first.units))
    old = json.loads(bsa("show", config, "--period", "2026-01-01", "--format", "json").out)
    assert len(old) == 60
    assert_kept(before, out)
    assert_current(out, finished[0] / "out")
    assert files.items() <= files_of(out).items()


def test_an_upgrade_survives_a_death_at_any_step_and_a_rival(
    tmp_path, spark, finished, monkeypatch
):
    out, config = unpack("format-1", tmp_path), write_project(tmp_path)
    before = {name: stored(out, name) for name in FORMAT_1}
    store, sql, allowed = Store(spark, Output(path=f"file://{out}")), spark.sql, threading.local()

    def dying(query):
        if query.startswith(("ALTER", "CREATE")):
            if getattr(allowed, "left", 1) == 0:
                raise KeyboardInterrupt
            allowed.left = 0
        return sql(query)

    # Each table gets one step alone. Those that need two are left half way.
    monkeypatch.setattr(spark, "sql", dying)
    for table in outdated(store):
        if table.name in ("estimates", "delta_pairs"):
            with pytest.raises(KeyboardInterrupt):
                upgrade.upgrade(store, [table])
        elif table.name != "runs":
            upgrade.upgrade(store, [table])
    monkeypatch.undo()
    assert [table.name for table in outdated(store)] == ["estimates", "delta_pairs", "runs"]
    assert {name: frame.count() for name, frame in bsa_spark.read(config).items()}[
        "estimates"
    ] == 10

    for folder in (out, unpack("format-1", tmp_path / "whole")):
        store = Store(spark, Output(path=f"file://{folder}"))
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(upgrade.upgrade, [store] * 2, [list(outdated(store))] * 2))
        assert not outdated(store)
        assert_kept(before, folder)
        assert_current(folder, finished[0] / "out")


def test_tables_of_format_two_open_and_take_more(tmp_path):
    """The archive has two days with a window of 7. A rerun of the first has revised the second."""
    out = unpack("format-2", tmp_path)
    config = write_project(tmp_path, *generate(), verdicts={"windows": [1, 7]})
    before = {name: stored(out, name) for name in FORMAT_2}
    assert all(len(rows) for rows in before.values())
    snapshot = bsa_spark.read(config, "2026-01-01..2026-01-02")
    assert {name: frame.count() for name, frame in snapshot.items()} == {
        name: len(rows) for name, rows in before.items()
    } | dict.fromkeys([*FACTS, "fleet", "incidents"], 0)

    added = bsa_spark.run(config, "2026-01-03").tables["verdicts"].where("window = 7").toPandas()
    assert set(added.days) == {3}
    assert not any("overlap_unknown" in flags for flags in added["flags"])
    assert all("largest_unknown" in flags for flags in added["flags"])
    assert list(added[added.verdict == "too_low"].since) == ["2026-01-01"]
    assert_kept(before, out)


def test_tables_of_format_three_open_and_take_more(tmp_path):
    """The archive has four days with a window of 7. The last is provisional. A bias is open."""
    out, days = unpack("format-3", tmp_path), [f"2026-01-0{day}" for day in range(1, 6)]
    config = write_project(tmp_path, *generate_periods(days), verdicts={"windows": [1, 7]})
    before = {name: stored(out, name) for name in FORMAT_3}
    assert all(len(rows) for rows in before.values())
    snapshot = bsa_spark.read(config, days[:4])
    assert {name: frame.count() for name, frame in snapshot.items()} == {
        name: len(rows) for name, rows in before.items()
    } | dict.fromkeys(FACTS, 0)

    late = "--set", "inputs.benchmarks.settles_after=1", "--set", "as_of=2026-01-06"
    summary = json.loads(bsa("run", config, "--period", days[4], *late, "--json").out)
    assert (summary["refreshed_periods"], summary["provisional_periods"]) == (days[3:4], days[4:])
    [incident] = summary["verdicts"]["incidents"]["open"]["incidents"]
    assert (incident["began"], incident["state"]) == (days[0], "ongoing")
    assert {incident["incident_id"]} == set(before["incidents"].incident_id)
    assert_kept({n: before[n][before[n].period < days[3]] for n in RESULTS}, out)
    estimates = (
        each[each.period == days[3]] for each in (stored(out, "estimates"), before["estimates"])
    )
    assert_same(*estimates)


def test_a_provisional_day_of_a_log_in_format_three_is_migrated_to_facts(tmp_path):
    """The archive has one day of `write_log`, on which `c` has no conversion and no benchmark.

    The source `meta` has given 600 for `a` and `b` so far, and `shop` its final 1,000 for `a`.
    """
    out = unpack("format-3-log", tmp_path)
    before = stored(out, "delta_pairs").query("source == 'shop'")

    def night(at, as_of, share, advertisers):
        config = write_log(tmp_path, [DAYS[at]], benchmarks={"settles_after": 2}, as_of=as_of)
        totals = dict.fromkeys(DAYS[:3], share)
        write_totals(tmp_path / "bench.csv", totals, dict.fromkeys(advertisers, "meta"))
        assert DAYS[0] in bsa_spark.run(config).summary["refreshed_periods"]
        assert_same(stored(out, "delta_pairs").query("source == 'shop'")[before.columns], before)

    night(1, DAYS[2], 0.8, "ab")
    night(2, DAYS[8], 1, "abc")
    first = (
        stored(out, "verdicts").query("period == @DAYS[0] and window == 1").set_index("advertiser")
    )
    assert first.ipw_total.to_dict() == {"a": 1000, "b": 1000, "c": 0}
    assert list(first.benchmark_total) == [1000] * 3
    assert first.likely_cause["c"] == "nothing_seen"
    assert not any("provisional" in flags for flags in first["flags"])


@pytest.mark.parametrize("fixture", [f"format-{number}" for number in range(1, 8)])
def test_the_facts_of_any_format_give_back_its_estimates_and_pairs(tmp_path, spark, fixture):
    archive = DeltaArchive(Store(spark, Output(path=str(unpack(fixture, tmp_path)))))
    days, runner = archive.periods, archive.store.runner
    history = History(
        Timeline(refreshed=days),
        facts=[(table, rows) for table, rows in archive.facts(days) if rows],
    )
    plan = PairPlan("ht", "^total$", ExportPlan("2027-01-01", ()), refreshed=days)
    rejected = {"stored_rejected_rows": archive.frame(tables.REJECTED_ROWS, days)}
    made = pair(runner, rejected, 0, plan, history).tables
    for name in ("estimates", "delta_pairs"):
        before = stored(tmp_path / "out", name)
        found = made[name].frame.toPandas()[before.columns.drop("run_id")]
        assert_same(found, before)
