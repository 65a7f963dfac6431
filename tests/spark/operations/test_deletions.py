"""What a user deletes stays deleted, and what a killed run wrote does not stay."""

import json
import os
import re
import shutil
import time

import pandas as pd
import pytest

import bsa_spark
from bsa_spark._config.file import load
from bsa_spark._config.periods import Periods
from bsa_spark._runtime.conf import restored
from bsa_spark._store import LocalStore, RunRecord, Snapshot, Store, repair
from bsa_udfs import tables
from support import ROOT, TABLES, assert_same, bsa, generate_periods, stored, unpack, write_project

DAYS = [f"2026-01-{day:02}" for day in range(1, 11)]
LAST = DAYS[6]
LISTING_TASKS = "spark.sql.sources.parallelPartitionDiscovery.parallelism"  # 10,000 in a VACUUM
OF_ADVERTISERS = [name for name in TABLES if name not in ("fleet", "runs")]
ROWS, BENCHMARKS = generate_periods(DAYS)
ROWS.loc[(ROWS.advertiser == "acme") & (ROWS.event == "Search"), "conversions"] *= 0
SETTINGS = {
    "analysis": {"methods": ["direct", "objective"]},
    "on_bad_rows": "quarantine",
    "verdicts": {"tolerance": 0.5},  # so that the low Purchase of zenith is no incident
}
# Only the night that `nights` stores has fitted scores, so every later run warns of it.
OTHER_MODEL = (
    f"'{LAST}' had another `min_propensity` or `propensity_model`, so windows and incidents leave "
    f"them out. Run them again: --period {LAST}"
)


def project(folder, days, advertisers=("acme", "zenith"), bad=None, **settings):
    """Write these days' inputs. The advertiser `bad` has a bad row on each."""
    chosen = "period in @days and advertiser in @advertisers"
    rows = ROWS.query(chosen)
    is_bad = (rows.advertiser == bad) & (rows.event == "Lead") & (rows.unit == 0)
    rows = rows.assign(observed=rows.observed | is_bad, conversions=rows.conversions.mask(is_bad))
    return write_project(folder, rows, BENCHMARKS.query(chosen), **SETTINGS | settings)


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """The six days of format 5, and a night on which only acme has an incident or a bad row.

    `runs` has that name in the archive's news, the night's settings and fit, and a failure's error.
    """
    folder = tmp_path_factory.mktemp("nights")
    out = unpack("format-5", folder)
    fitted = {"path": "unscored.parquet", "propensity_model": {"categorical": ["advertiser"]}}
    settings = {
        "inputs": {"observations": fitted, "benchmarks": {"path": "benchmarks.csv"}},
        "acknowledged": [{"advertiser": "acme", "until": DAYS[0]}],
        "as_of": "2026-02-01",
    }
    config = project(folder, [LAST], bad="acme", **settings)
    rows = pd.read_parquet(folder / "observations.parquet")
    rows.drop(columns="propensity").to_parquet(folder / "unscored.parquet")
    bsa("run", config)
    bsa("run", config, "--set", "inputs.benchmarks.path=acme.csv", expect=2)
    for name in ("incidents", "rejected_rows"):
        assert list(stored(out, name).query("period == @LAST").advertiser) == ["acme"]
    runs = stored(out, "runs")
    for column in ("news", "settings", "error", "propensity_fit"):
        assert runs[column].str.contains("acme").any(), column
    return out


@pytest.fixture
def out(nights, tmp_path):
    return shutil.copytree(nights, tmp_path / "out")


def execute(spark, out, script):
    with restored(spark, LISTING_TASKS):
        spark.conf.set(LISTING_TASKS, "1")
        for statement in filter(str.strip, script.split(";")):
            spark.sql(re.sub(r"\bads\.(\w+)", rf"delta.`{out}/\1`", statement)).collect()


def documented(title):
    page = (ROOT / "docs" / "operations.md").read_text(encoding="utf-8")
    [script] = re.findall(rf'^```sql title="{title}"\n(.*?)^```', page, re.M | re.S)
    return script


def files_naming(out, name, pattern):
    """Search files, whether or not a table lists them. Parquet is searched in its values too."""

    def text(file):
        values = pd.read_parquet(file).to_json() if file.suffix == ".parquet" else ""
        return file.read_bytes() + values.encode()

    files = [file for file in out.glob(pattern) if file.is_file()]
    assert files
    return [file for file in files if name.encode() in text(file)]


def data_naming(out, name):
    return [f for f in files_naming(out, name, "*/**/*") if "_delta_log" not in f.parts]


def printed(config, *more):
    """All that the commands which read say of the last night, and of the days up to it."""
    page = config.with_name("report.html")
    bsa("report", config, "--out", page, *more)
    commands = ("show",), ("totals", "--period", f"{DAYS[0]}..{LAST}", "--format", "csv")
    said = [bsa(name, config, *options, *more) for name, *options in commands]
    return "".join(each.out + each.err for each in said) + page.read_text(encoding="utf-8")


def read_both_ways(spark, config, table, period):
    """Read a period by the snapshot rule, with Spark and without Java."""
    output = load(config).output
    stores = Store(spark, output), LocalStore(output.path)
    return [Snapshot(store).query(table, [period]).rows() for store in stores]


def forget(spark, runs, outcome):
    """Leave what a driver leaves that is killed before its last write: no row in `runs`."""
    spark.sql(f"DELETE FROM {runs} WHERE run_id = '{outcome.summary['run_id']}'")


def test_the_documented_erasure_leaves_no_trace_and_the_nights_go_on(spark, out):
    config = project(out.parent, [DAYS[7]], ["zenith"])
    before = {name: stored(out, name).query("advertiser != 'acme'") for name in OF_ADVERTISERS}
    deletes, setting, vacuums = documented("erase.sql").partition("SET spark.")
    successes = Snapshot(LocalStore(str(out))).successes
    execute(spark, out, deletes)
    assert Snapshot(LocalStore(str(out))).successes == successes  # all that is read of `settings`
    assert read_both_ways(spark, config, tables.INCIDENTS, LAST) == [[], []]
    assert read_both_ways(spark, config, tables.REJECTED_ROWS, LAST) == [[], []]
    assert data_naming(out, "acme")

    execute(spark, out, setting + vacuums)
    assert data_naming(out, "acme") == []
    said = printed(config)
    assert ("zenith" in said, "acme" in said, "Using version" in said) == (True, False, False)
    snapshot = bsa_spark.read(config, DAYS[:7])
    for name in ("verdicts", "incidents", "rejected_rows"):
        assert snapshot[name].count() == len(before[name])

    assert "acme" not in json.dumps(bsa_spark.run(config).summary)
    assert data_naming(out, "acme") == []
    assert_same(stored(out, "estimates").query("period <= @LAST"), before["estimates"])


def test_a_period_with_no_advertiser_left_is_passed_over(spark, out):
    config, emptied = write_project(out.parent), f"period IN ('{DAYS[2]}', '{LAST}')"
    for name in OF_ADVERTISERS:
        execute(spark, out, f"DELETE FROM ads.{name} WHERE {emptied}")
    assert "Using version" not in printed(config)
    shown = json.loads(bsa("show", config, "--format", "json").out)
    assert {row["period"] for row in shown} == {DAYS[5]}
    assert "has been deleted" in bsa("totals", config, "--period", LAST, expect=2).err
    assert bsa_spark.read(config)["evalues"].isEmpty()


@pytest.mark.drill
def test_the_logs_lose_an_erased_name_after_30_days(spark, out):
    config = project(out.parent, [DAYS[7]], ["zenith"])
    execute(spark, out, documented("erase.sql"))
    assert files_naming(out, "acme", "*/_delta_log/*")
    for file in out.glob("*/_delta_log/*"):
        os.utime(file, (time.time() - 32 * 86400,) * 2)
    for name in TABLES:
        execute(spark, out, documented("expire.sql").replace("rejected_rows", name))
    assert files_naming(out, "acme", "**/*") == []
    for place in ("", "file://"):
        said = printed(config, "--set", f"output.path={place}{out}")
        assert ("zenith" in said, "acme" in said) == (True, False)
    assert bsa_spark.run(config).summary["warnings"] == [OTHER_MODEL]


@pytest.mark.drill
def test_the_next_night_clears_a_killed_run_in_a_catalog_and_keeps_the_edits(spark, out):
    """The killed run has the last night, without its bad row, and one that no run finishes."""
    spark.sql("CREATE SCHEMA killed")
    for name in TABLES:
        spark.sql(f"CREATE TABLE killed.{name} USING delta LOCATION '{out / name}'")
    catalog = {"output": {"schema": "killed"}}
    spark.sql("UPDATE killed.delta_pairs SET advertiser_name = 'Z' WHERE advertiser = 'zenith'")
    before = {name: stored(out, name).query("advertiser != 'acme'") for name in OF_ADVERTISERS}
    config = project(out.parent, DAYS[6:8], bad="zenith", **catalog)
    forget(spark, "killed.runs", bsa_spark.run(config))
    assert set(stored(out, "rejected_rows").advertiser) == {"zenith"}  # so a DELETE finds nothing
    for name in OF_ADVERTISERS:
        spark.sql(f"DELETE FROM killed.{name} WHERE advertiser = 'acme'")

    config = write_project(out.parent)
    for table in (tables.REJECTED_ROWS, tables.INCIDENTS):
        assert read_both_ways(spark, config, table, LAST) == [[], []]
    pairs = Snapshot(LocalStore(str(out))).query(tables.DELTA_PAIRS, [LAST]).rows()
    assert_same(pd.DataFrame(pairs), before["delta_pairs"].query("period == @LAST"))

    summary = bsa_spark.run(project(out.parent, [DAYS[8]], ["zenith"], **catalog)).summary
    repaired, left_out = summary["warnings"]
    assert repaired == (
        f"An earlier run did not finish. The last good rows of '{LAST}' have been put back. No run "
        f"has finished '{DAYS[7]}', so those rows have been removed. Run it again: --period "
        f"{LAST}..{DAYS[7]}"
    )
    assert left_out.startswith(f"'{LAST}' had another")  # since its scores were fitted
    for name, rows in before.items():
        assert_same(stored(out, name).query("period != @DAYS[8]"), rows)
    assert set(stored(out, "fleet").run_id) <= set(stored(out, "runs").run_id)


@pytest.mark.drill
def test_removing_a_killed_runs_rows_by_hand_erases_no_advertiser(spark, out):
    before, config = stored(out, "estimates"), project(out.parent, [LAST])
    forget(spark, f"delta.`{out}/runs`", killed := bsa_spark.run(config))
    execute(spark, out, f"DELETE FROM ads.estimates WHERE run_id = '{killed.summary['run_id']}'")
    for rows in read_both_ways(spark, config, tables.ESTIMATES, LAST):
        assert_same(pd.DataFrame(rows), before.query("period == @LAST"))
    bsa_spark.run(project(out.parent, [DAYS[7]]))
    assert_same(stored(out, "estimates").query("period <= @LAST"), before)
    assert bsa_spark.run(project(out.parent, [DAYS[8]])).summary["warnings"] == [OTHER_MODEL]


@pytest.mark.drill
def test_a_live_run_is_spared_and_one_taken_for_dead_loses_nothing(spark, out):
    """The slow run's row of `runs` is held back, while two other runs look for unfinished ones."""
    settings = load(project(out.parent, DAYS[6:8]))
    store, runs = Store(spark, settings.output), f"delta.`{out}/runs`"

    def repair_as(record):
        logs = {table: store.history(table) for table in tables.BY_PERIOD}
        return repair(Snapshot(store), record, logs)

    early = RunRecord.begin(spark, settings, Periods())
    slow = bsa_spark.run(settings)
    written = {name: stored(out, name) for name in TABLES[:-1]}
    recorded = store.history(tables.RUNS, 1)[0].version
    forget(spark, runs, slow)
    assert repair_as(early) == []
    assert repair_as(RunRecord.begin(spark, settings, Periods()))
    assert DAYS[7] not in set(stored(out, "verdicts").period)

    spark.sql(f"RESTORE TABLE {runs} TO VERSION AS OF {recorded}")
    assert_same(bsa_spark.read(settings, DAYS[:8])["verdicts"].toPandas(), written["verdicts"])
    assert bsa_spark.run(project(out.parent, [DAYS[8]])).summary["warnings"] == []
    for name, rows in written.items():
        assert_same(stored(out, name).query("period != @DAYS[8]"), rows)
