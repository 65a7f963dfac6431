"""Windows of several days, through Spark and Delta."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xxhash
from pytest import approx

import bsa_spark
import bsa_spark._run.write
import passes
from bsa_spark._store.spark import Store
from bsa_udfs import SKETCH_SLOTS
from fleets import BENCHMARKS, CORRECTED, DAYS, ROWS, verdict_of
from support import (
    RESULTS,
    TABLES,
    assert_same,
    bsa,
    events_of_report,
    generate,
    generate_periods,
    stored,
    write_project,
)

LAST = DAYS[-1]
SETTINGS = {"verdicts": {"windows": [1, 3]}, "analysis": {"methods": ["direct"]}}


def run_day(folder, day, rows=ROWS, **settings):
    """The input has that day's unit rows and no others."""
    config = write_project(folder, rows[rows.period == day], BENCHMARKS, **SETTINGS | settings)
    return bsa_spark.run(config, day)


@pytest.fixture(scope="module")
def nightly(spark, tmp_path_factory):
    """A folder where three days have been backfilled, and the last run after them. Read only."""
    folder = tmp_path_factory.mktemp("nightly")
    bsa_spark.run(write_project(folder, ROWS, BENCHMARKS, **SETTINGS), DAYS[:3])
    run_day(folder, LAST)
    return folder


@pytest.fixture
def copy(nightly, tmp_path):
    shutil.copytree(nightly, tmp_path, dirs_exist_ok=True)
    return tmp_path


def plain_sketch(rows):
    """By the xxHash library, not by Spark."""
    sketch = np.zeros(32)
    for row in rows[rows.conversions > 0].itertuples():
        digest, w = xxhash.xxh64_intdigest(str(row.unit).encode(), 42), 1 / row.propensity
        sketch[digest % 32] += (-1 if digest >> 63 else 1) * np.sqrt(w * w - w) * row.conversions
    return sketch


def with_sketches(rows):
    sketches = [plain_sketch(own) for _, own in rows.groupby(["period", "advertiser", "event"])]
    return passes.scanned(rows).assign(
        **dict(zip(SKETCH_SLOTS, np.transpose(sketches), strict=True))
    )


def test_the_hash_is_fixed_and_the_same_for_text_and_numbers(spark):
    def slots(kind, ids, **settings):
        values = [("a", str(at), unit, 0.5, 1.0) for at, unit in enumerate(ids)]
        schema = (
            f"advertiser string, event string, unit {kind}, propensity double, conversions double"
        )
        rows = spark.createDataFrame(values, schema)
        found = bsa_spark.ipw_estimates(rows, windows=[7], **settings).orderBy("event").collect()
        return [(int(np.argmax(np.abs(r.sketch))), round(sum(r.sketch) / 2**0.5)) for r in found]

    expected = [(1, -1), (0, -1), (4, -1), (6, 1)]  # slots and signs, by the xxHash library
    assert slots("bigint", [7, 2019, 9007199254740993]) == expected[:3]
    assert slots("string", ["7", " 2019.0", "9007199254740993", "ü-1"]) == expected
    assert slots("string", ["7", " 2019.0"], check_duplicates=False) == expected[:2]
    assert slots("double", [7.0, 2019.0], check_duplicates=False) == expected[:2]


def test_observations_and_a_log_give_the_sketch_of_plain_code(frame):
    rows = ROWS[ROWS.period == DAYS[1]]
    units = rows[rows.event == "Lead"].drop(columns=["event", "conversions"])
    log = rows[rows.conversions > 0].drop(columns=["observed", "propensity"])
    # Each conversion has a row of its own, and the ids are text.
    log = log.loc[log.index.repeat(log.conversions)].assign(conversions=1).astype({"unit": str})
    for found in (
        bsa_spark.ipw_estimates(frame(rows), windows=[1, 3]),
        bsa_spark.ipw_estimates(frame(units), conversions=frame(log), windows=[1, 3]),
    ):
        assert found.count() >= 2
        for row in found.collect():
            assert row.sketch == approx(plain_sketch(rows[rows.event == row.event]))
    for without in (
        bsa_spark.ipw_estimates(frame(rows), pooling=False),
        bsa_spark.ipw_estimates(frame(rows.drop(columns="unit")), windows=3),
    ):
        assert [row.sketch for row in without.collect()] == [None] * 3


def test_a_window_is_tested_as_one_day_with_the_sketchs_variance(nightly, frame):
    rows = ROWS[ROWS.period.isin(DAYS[:3]) & (ROWS.event == "Purchase") & ROWS.observed]
    w, y = 1 / rows.propensity, rows.conversions
    sketches = np.array([plain_sketch(day) for _, day in rows.groupby("period")])
    alone = ((w * w - w) * y * y).sum()
    variance = alone + (sketches.sum(0) ** 2).sum() - (sketches**2).sum()
    exact = ((np.sqrt(w * w - w) * y).groupby(rows.unit).sum() ** 2).sum()
    assert alone < variance == approx(exact, rel=0.4)

    found = verdict_of(stored(nightly / "out", "verdicts"), DAYS[2], "Purchase", 3)
    benchmark = BENCHMARKS.query("period < @LAST and event == 'Purchase'").total.sum()
    assert (found.days, list(found.flags)) == (3, [])
    assert (found.ipw_total, found.benchmark_total) == approx(((w * y).sum(), benchmark))
    assert found.noise_sd == approx(3 * np.sqrt(3))
    # With this many conversions the interval is nearly the normal one.
    width = 2 * 1.96 * np.sqrt(variance + 27) / benchmark
    assert found.bias_upper - found.bias_lower == approx(width, rel=0.07)


def test_spark_and_the_chain_without_it_leave_the_same_results(nightly):
    """They share every pass, so what differs here is the scan, the runner and the store."""
    run = passes.Run(with_sketches(ROWS), BENCHMARKS, windows=(1, 3), methods=["direct"], buckets=2)
    for name in set(RESULTS) - {"rejected_rows"}:
        expected = pd.DataFrame(run.table(passes.TABLES[name]).to_pylist())
        found = stored(nightly / "out", name)
        assert len(found) == len(expected)
        if len(found):
            assert_same(found[list(expected)], expected)


def test_a_session_and_a_correction_agree_with_single_runs(copy, frame):
    out = copy / "out"
    before, evalues = stored(out, "verdicts"), stored(out, "evalues")
    estimates = bsa_spark.ipw_estimates(frame(ROWS), windows=[1, 3])
    pairs = bsa_spark.delta_pairs(estimates, frame(BENCHMARKS))
    assert_same(bsa_spark.verdicts(estimates, pairs, windows=[1, 3]).toPandas(), before)

    summary = run_day(copy, DAYS[1], CORRECTED).summary
    after = stored(out, "verdicts")
    assert verdict_of(before, DAYS[2], "Search", 3).verdict == "too_low"
    backfill = passes.Run(with_sketches(CORRECTED), BENCHMARKS, windows=(1, 3), methods=["direct"])
    assert_same(after[list(backfill.verdicts)], backfill.verdicts)
    assert summary["revised_periods"] == DAYS[2:]
    assert set(after[after.period == DAYS[0]].run_id) == set(
        before[before.period == DAYS[0]].run_id
    )
    others = evalues[evalues.period != DAYS[1]]
    assert set(stored(out, "evalues").run_id) == {*others.run_id, summary["run_id"]}
    assert_same(bsa_spark.read(copy / "config.yaml", DAYS)["verdicts"].toPandas(), after)


def test_a_rerun_that_changes_nothing_leaves_the_later_days_alone(copy, monkeypatch):
    monkeypatch.setattr("bsa_spark._chain.spark.ROWS_PER_BUCKET", 20)
    summary = run_day(copy, DAYS[1]).summary
    assert summary["revised_periods"] == []
    record = stored(copy / "out", "runs").set_index("run_id").loc[summary["run_id"]]
    assert list(json.loads(record.learned)) == [DAYS[1]]
    for table in ("verdicts", "fleet", "incidents"):
        rows = stored(copy / "out", table)
        assert list(rows.run_id == summary["run_id"]) == list(rows.period == DAYS[1])
        assert dict(record.row_counts)[table] == sum(rows.period == DAYS[1])


@pytest.mark.drill
def test_a_rerun_rewrites_the_later_days_whose_rows_are_lost(nightly, copy):
    shutil.rmtree(copy / "out" / "fleet")
    assert run_day(copy, DAYS[0]).summary["revised_periods"] == DAYS[1:]
    found = bsa_spark.read(copy / "config.yaml", DAYS)["fleet"].toPandas()
    assert_same(found, stored(nightly / "out", "fleet"))


@pytest.mark.slow
def test_a_revised_day_keeps_its_own_settings(copy):
    summary = run_day(copy, DAYS[0], verdicts={"tolerance": 0.1, "pooling": False}).summary
    rows = stored(copy / "out", "verdicts")
    assert set(DAYS[1:3]) <= set(summary["revised_periods"])
    assert set(zip(rows.period == DAYS[0], rows.window, rows.tolerance, strict=True)) == {
        (True, 1, 0.1),
        (False, 1, 0.05),
        (False, 3, 0.05),
    }
    assert verdict_of(rows, DAYS[2], "Lead", 3).flags == ["overlap_unknown"]


def test_a_killed_correction_leaves_every_day_as_it_was(nightly, copy, monkeypatch):
    config, save = copy / "config.yaml", Store.save
    before = stored(copy / "out", "verdicts")
    shown = bsa("show", config, "--period", DAYS[2]).out

    def die_before_recording(store, table, *more, **named):
        if table.name == "runs":
            raise KeyboardInterrupt
        save(store, table, *more, **named)

    monkeypatch.setattr(Store, "save", die_before_recording)
    with pytest.raises(KeyboardInterrupt):
        run_day(copy, DAYS[1], CORRECTED)
    monkeypatch.undo()
    assert verdict_of(stored(copy / "out", "verdicts"), DAYS[2], "Search", 3).verdict != "too_low"
    assert_same(bsa_spark.read(config, DAYS)["verdicts"].toPandas(), before)
    assert bsa("show", config, "--period", DAYS[2]).out == shown

    # The next night puts back all that the killed run touched, for plain SQL too.
    [warning] = run_day(copy, LAST).summary["warnings"]
    assert warning.endswith(f"have been put back. Run it again: --period {DAYS[1]}")
    for table in TABLES[:-1]:
        assert_same(stored(copy / "out", table), stored(nightly / "out", table))
    assert bsa("show", config, "--period", DAYS[2]).out == shown
    assert "Using version" not in bsa("show", config, "--period", DAYS[1]).err


@pytest.mark.drill
@pytest.mark.parametrize("windows", [[1], [1, 3]], ids=["one day", "three"])
def test_a_correction_does_not_write_back_a_day_that_another_run_has_replaced(
    tmp_path, monkeypatch, windows
):
    """Search is dead on the second day, until its rerun. Mending Lead moves that day's `since`."""
    settings = {"verdicts": {"windows": windows}, "output": {"path": str(tmp_path / "out")}}
    both = ROWS[ROWS.period.isin(DAYS[:2])]
    bsa_spark.run(write_project(tmp_path, both, BENCHMARKS, **SETTINGS | settings))
    write, revised = bsa_spark._run.write.write_run, []

    def after_the_other(store, pending, results, record, *more):
        monkeypatch.undo()
        revised.extend(record.revised_periods)
        run_day(tmp_path / "other", DAYS[1], CORRECTED, **settings)
        return write(store, pending, results, record, *more)

    monkeypatch.setattr(bsa_spark._run.write, "write_run", after_the_other)
    mended = ROWS.assign(conversions=ROWS.conversions * np.where(ROWS.event == "Lead", 9, 1))
    run_day(tmp_path, DAYS[0], mended, **settings)
    assert revised == [DAYS[1]]
    rows = stored(tmp_path / "out", "verdicts")
    assert verdict_of(rows, DAYS[1], "Search", 1).ipw_total > 0
    assert verdict_of(rows, DAYS[1], "Lead", 1).since == DAYS[1]


def test_a_failure_after_the_write_keeps_the_gates_outcome(copy, monkeypatch):
    def fail(*arguments):
        raise OSError("the store is away")

    monkeypatch.setattr("bsa_spark._job.revise_after_concurrent_runs", fail)
    said = bsa("run", copy / "config.yaml", "--gate-verdicts", expect=3).out
    assert said.startswith("Warning: The results are written, but looking for concurrent runs")


def _cut(log, how):
    last = max(log.glob("*.json"))
    for hidden in log.glob("*.crc"):
        hidden.unlink()
    if how == "middle":
        (log / f"{1:020}.json").unlink()
    elif how == "end":
        last.unlink()
    else:
        last.write_bytes(last.read_bytes()[:-40])


@pytest.mark.parametrize(
    ("table", "how", "cause"),
    [
        ("runs", "table", "is missing, though estimates holds results"),
        ("estimates", "table", f"is missing.*--period .*{DAYS[2]}"),
        pytest.param("estimates", "end", f"ends before.*--period {LAST}", marks=pytest.mark.slow),
        pytest.param("estimates", "middle", "is damaged", marks=pytest.mark.slow),
        ("estimates", "line", "is damaged"),
        pytest.param("runs", "line", "is damaged", marks=pytest.mark.slow),
        pytest.param("estimates", "rows", "is damaged", marks=pytest.mark.slow),
    ],
)
def test_a_damaged_store_names_its_table_and_the_remedy(copy, table, how, cause):
    folder, config = copy / "out" / table, copy / "config.yaml"
    if how == "table":
        shutil.rmtree(folder)
    elif how == "rows":
        for file in folder.glob("*/*.parquet"):
            file.unlink()
    else:
        _cut(folder / "_delta_log", how)
    run = (
        ("run", config)
        if how != "end"
        else ("show", config, "--set", f"output.path=file:{copy}/out")
    )
    for command in (run, ("show", config, "--period", f"{DAYS[2]}..{LAST}")):
        said = bsa(*command, expect=1).err
        assert re.search(f"{re.escape(str(folder))} .*{cause}", said), said
        assert "Restore it from a backup" in said
    assert folder.exists() == (how != "table")


@pytest.mark.slow
def test_a_table_that_was_made_anew_does_not_pass_for_the_old_one(copy):
    shutil.rmtree(copy / "out" / "evalues")
    [warning] = run_day(copy, LAST).summary["warnings"]
    assert f"--period {DAYS[0]}..{DAYS[2]}" in warning
    said = bsa("show", copy / "config.yaml", "--period", DAYS[0], expect=1).err
    assert f"run that period again: --period {DAYS[0]}" in said


def test_two_runs_on_neighbouring_days_lose_nothing(nightly, tmp_path, monkeypatch):
    """The first day is run whole while the second is between computing and writing."""
    write = bsa_spark._run.write.write_run

    def after_the_other(*arguments):
        monkeypatch.undo()
        run_day(tmp_path / "other", DAYS[0], output={"path": str(tmp_path / "out")})
        return write(*arguments)

    monkeypatch.setattr(bsa_spark._run.write, "write_run", after_the_other)
    outcome = run_day(tmp_path, DAYS[1])
    expected = stored(nightly / "out", "verdicts").query("period <= '2026-03-02'")
    assert_same(stored(tmp_path / "out", "verdicts"), expected)
    assert_same(outcome.tables["verdicts"].toPandas(), expected[expected.period == DAYS[1]])
    assert outcome.summary["verdicts"]["changes"]["new"]["count"] == 1
    assert [*stored(tmp_path / "out", "runs").revised_periods.sum()] == [DAYS[1]]


def test_show_and_the_report(nightly, tmp_path):
    config = nightly / "config.yaml"
    everything = bsa("show", config).out
    assert "in one day" in everything
    assert "over 3 days" in everything
    assert "was too low, now" in everything
    assert "in one day" not in bsa("show", config, "--window", 3).out.split("\n")[0]
    for window, more in ((1, ()), (3, ("--window", 3))):
        rows = json.loads(bsa("show", config, "--format", "json", *more).out)
        assert [row["window"] for row in rows] == [window] * 3
    assert "Its windows are 1, 3" in bsa("show", config, "--window", 7, expect=2).err
    bsa("report", config, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "1 no longer flagged" in page
    assert all(events_of_report(page).points)


@pytest.mark.parametrize("setting", ["verdicts.windows=1,28", "gate.verdicts=new"])
def test_periods_must_be_dates(tmp_path, setting):
    config = write_project(tmp_path, *generate())
    said = bsa("run", config, "--set", setting, "--period", "wave 2", expect=2).err
    assert setting.split("=")[0] in said
    assert "needs periods that are dates, and this run has 'wave 2'" in said
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_sample_and_finer_buckets_change_nothing_between_spark_and_the_chain(
    tmp_path, monkeypatch
):
    for name, value in {
        "MOST_POOLS": 20,
        "_learn.MOST_POOLS": 20,
        "_learn._LEAST_POOLS": 10,
    }.items():
        monkeypatch.setattr(f"bsa_udfs.{name}", value)
    monkeypatch.setattr("bsa_spark._chain.spark.ROWS_PER_BUCKET", 1000)
    rows, totals = generate_periods(DAYS[:3], advertisers=[f"a{at}" for at in range(40)], units=60)
    config = write_project(tmp_path, rows, totals, **SETTINGS)
    for days in (DAYS[:2], DAYS[2]):
        bsa_spark.run(config, days)
    expected = passes.Run(with_sketches(rows), totals, windows=(1, 3), methods=["direct"]).verdicts
    assert_same(stored(tmp_path / "out", "verdicts")[list(expected)], expected)


def test_totals_are_the_same_with_spark_and_without(nightly):
    config, days = nightly / "config.yaml", f"{DAYS[0]}..{LAST}"
    for by in ("advertiser", "event"):
        said = bsa("totals", config, "--period", days, "--by", by, "--format", "json")
        rows = pd.DataFrame(json.loads(said.out))
        assert_same(bsa_spark.totals(config, days, by=by).toPandas(), rows)
        true = BENCHMARKS.groupby("event").total.sum().to_numpy()
        assert ((rows.best_total_lower <= true) & (true <= rows.best_total_upper)).all()
        assert (rows.best_total_upper - rows.best_total_lower < 30).all()
    assert "leave out '2026-03-04'" in said.err
    assert "best total" in bsa("totals", config, "--advertiser", "acme").out
    assert "nearest names" in bsa("totals", config, "--advertiser", "acne", expect=2).err
