"""The tables' protocol and retention, and reading them long after a run has died."""

import json
import os
import shutil
import time
from dataclasses import replace

import pytest
from deltalake import DeltaTable

import bsa_spark
from bsa_spark._config.file import load
from bsa_spark._config.periods import Periods
from bsa_spark._runtime.frames import TableRows
from bsa_spark._store import RunRecord, Snapshot, Store, write_run
from bsa_spark._store.writer import replace_periods
from bsa_udfs import tables
from support import TABLES, as_on_a_cluster, bsa, generate, generate_periods, stored, write_project

DAYS = ["2026-01-01", "2026-01-02"]
DEFAULTS = {
    "enableDeletionVectors": "true",
    "enableRowTracking": "true",
    "enableChangeDataFeed": "true",
    "enableTypeWidening": "true",
    "enableInCommitTimestamps": "true",
    "columnMapping.mode": "name",
    "checkpointPolicy": "v2",
    "appendOnly": "true",
    "feature.timestampNtz": "supported",
    "minReaderVersion": "3",
    "minWriterVersion": "7",
    "logRetentionDuration": "interval 8 days",
}


@pytest.fixture
def eager_session(spark):
    keys = {f"spark.databricks.delta.properties.defaults.{k}": v for k, v in DEFAULTS.items()}
    for key, value in keys.items():
        spark.conf.set(key, value)
    yield spark
    for key in keys:
        spark.conf.unset(key)


@as_on_a_cluster()
def test_a_sessions_defaults_do_not_raise_the_protocol(eager_session, tmp_path):
    eager_session.sql(f"CREATE SCHEMA eager LOCATION '{tmp_path}/tables'")
    config = write_project(tmp_path, *generate(), output={"schema": "eager"})
    for _ in range(2):
        bsa_spark.run(config)
    for name in TABLES:
        table = DeltaTable(str(tmp_path / "tables" / name))
        assert (table.protocol().min_reader_version, table.protocol().min_writer_version) == (1, 2)
        properties = table.metadata().configuration
        assert properties["delta.deletedFileRetentionDuration"] == "interval 30 days"
        assert properties["delta.logRetentionDuration"] == "interval 30 days"


@pytest.fixture(scope="module")
def half_written(tmp_path_factory):
    """Two days, each from a run of its own. Then a rerun of the first ends before its record."""
    folder = tmp_path_factory.mktemp("half")
    config = write_project(folder, *generate_periods(DAYS), analysis={"methods": ["direct"]})
    ids = [bsa_spark.run(config, day).summary["run_id"] for day in DAYS]
    save = Store.save

    def die(store, table, *more, **named):
        if table.name == "runs":
            raise KeyboardInterrupt
        save(store, table, *more, **named)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "save", die)
        with pytest.raises(KeyboardInterrupt):
            bsa_spark.run(config, DAYS[0])
    assert len(stored(folder / "out", "runs")) == 2
    return folder, ids


def aged(half_written, folder, *days_old):
    """A copy whose versions 0, 1, … were committed so many days ago. Delta goes by files' times."""
    shutil.copytree(half_written[0], folder, dirs_exist_ok=True)
    for commit in folder.glob("out/*/_delta_log/*.json"):
        when = time.time() - days_old[int(commit.stem)] * 86400
        os.utime(commit, (when, when))
    return folder / "config.yaml"


@pytest.fixture(params=["", "file://"], ids=["without Java", "with Spark"])
def reading(request, tmp_path):
    return "--set", f"output.path={request.param}{tmp_path}/out"


def shown_run(config, day, reading):
    rows = json.loads(bsa("show", config, *reading, "--period", day, "--format", "json").out)
    assert len(rows) == 10
    [run_id] = {row["run_id"] for row in rows}
    return run_id


@pytest.mark.drill
def test_a_snapshot_lasts_30_days_from_the_last_version_that_held_it(
    half_written, tmp_path, reading
):
    config = aged(half_written, tmp_path, 90, 89, 20, 19)
    assert [shown_run(config, day, reading) for day in DAYS] == half_written[1]


@pytest.mark.drill
@pytest.mark.parametrize("how", ["retention", "vacuum"])
def test_a_lost_snapshot_names_its_period_and_spares_the_others(
    half_written, tmp_path, reading, how
):
    config = aged(
        half_written, tmp_path, *([90, 89, 88, 87] if how == "retention" else [4, 3, 2, 1])
    )
    table = DeltaTable(str(tmp_path / "out" / "evalues"))
    if how == "vacuum":
        table.vacuum(0, False, False)
    else:  # as Delta does by itself at its next checkpoint
        table.create_checkpoint()
        table.cleanup_metadata()
    said = bsa("show", config, *reading, "--period", DAYS[0], expect=1).err
    assert f"run that period again: --period {DAYS[0]}" in said
    assert shown_run(config, DAYS[1], reading) == half_written[1][1]
    bsa("report", config, *reading, "--out", tmp_path / "report.html")
    assert f"leave out {DAYS[0]}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_any_table_that_is_declared_so_is_revised(finished, tmp_path, spark, monkeypatch):
    """A run with no periods of its own rewrites a stored day's posteriors, then empties them."""
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    settings = load(tmp_path / "config.yaml")
    store, table = Store(spark, settings.output), replace(tables.POSTERIORS, revisable=True)
    monkeypatch.setattr(tables, "BY_PERIOD", (tables.ESTIMATES, table))
    rows = store.read(table, 1).where("advertiser = 'acme'")
    for revision in (TableRows(rows, 2), TableRows(rows.where("false"), 0)):
        record = RunRecord.begin(spark, settings, Periods())
        record.revised_periods = ["2026-01-31"]
        write_run(store, [], {table.name: revision}, record)
        assert record.row_counts == {"posteriors": revision.count}
        # A later write that is never recorded must not show.
        replace_periods(store, table, store.read(table, 1), replace(record, run_id="killed"))
        found = store.read_parts(table, Snapshot(store).locate(table, ["2026-01-31"])).collect()
        assert [row.run_id for row in found] == [record.run_id] * revision.count
