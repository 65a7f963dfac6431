"""Tables over many runs: nothing lost, nothing doubled."""

import json
import os
import shutil

import pandas as pd
import pytest

from bsa_spark._store.spark import Store
from support import (
    as_on_a_cluster,
    assert_same,
    bsa,
    generate,
    generate_periods,
    stored,
    write_project,
)

DAY = "2026-01-31"


@pytest.fixture
def config(tmp_path, finished):
    """A copy of the finished project."""
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    return tmp_path / "config.yaml"


def rows_by_period(out, table):
    return stored(out, table).groupby("period").size().to_dict()


@as_on_a_cluster()
def test_a_backfill_and_a_correction_touch_only_their_periods(config):
    out = config.parent / "out"
    newest = stored(out, "evalues")
    days = ["2026-01-01", "2026-01-08", "2026-01-15"]
    rows, benchmarks = generate_periods([*days, DAY])
    benchmarks = benchmarks[benchmarks.period != DAY]  # other figures would restate the stored day
    write_project(
        config.parent, rows.assign(period=pd.to_datetime(rows.period).dt.date), benchmarks
    )
    bsa("run", config, "--period", "2026-01-01..2026-01-10", "--period", days[2])
    assert rows_by_period(out, "evalues") == dict.fromkeys([*days, DAY], 60)

    # The benchmarks still have the other periods, and only the unit data says which are replaced.
    corrected = rows[(rows.period == days[1]) & (rows.advertiser == "acme")]
    write_project(config.parent, corrected, benchmarks[benchmarks.advertiser == "acme"])
    said = bsa("run", config, "--set", "analysis.methods=direct", "--allow-fewer", days[1]).out
    assert "It judged" not in said  # the other stored days' figures have not moved
    assert rows_by_period(out, "evalues") == {days[0]: 60, days[1]: 5, days[2]: 60, DAY: 60}
    assert rows_by_period(out, "estimates")[days[1]] == 5
    assert rows_by_period(out, "posteriors") == {days[0]: 4, days[2]: 4, DAY: 4}
    assert_same(stored(out, "evalues").query("period == @DAY"), newest)


def test_failures_are_recorded_without_secrets(config, monkeypatch):
    monkeypatch.setenv("STORE_TOKEN", "hunter2hunter2")
    secret = "--set", "spark.hadoop.fs.s3a.secret.key=${STORE_TOKEN}"
    uri = f"inputs.benchmarks.path=file://{config.parent}/absent.csv?sig=opensesame"
    first = bsa("run", config, *secret, "--set", uri, "--json", expect=2)
    assert json.loads(first.out)["status"] == "failed"

    save = Store.save

    def full_disk(store, table, *more, **named):
        if table.name == "evalues":
            raise OSError("no space left, with the key hunter2hunter2")
        save(store, table, *more, **named)

    monkeypatch.setattr(Store, "save", full_disk)
    second = bsa("run", config, *secret, "--period", DAY, expect=1)
    runs = stored(config.parent / "out", "runs").sort_values("started_at")
    assert list(runs.status) == ["succeeded", "failed", "failed"]
    assert "there is no file" in runs.error.iloc[1]
    assert runs.error.iloc[2] == "OSError: no space left, with the key ***"
    everything = runs.to_csv() + first.out + first.err + second.out + second.err
    assert "hunter2" not in everything
    assert "opensesame" not in everything


def test_a_full_disk_gets_a_plain_sentence(config, spark, monkeypatch):
    """Linux's /dev/full gives Java the very error of a full disk."""
    if not os.path.exists("/dev/full"):
        pytest.skip("there is no /dev/full")
    full = spark._jvm.java.io.FileOutputStream("/dev/full")
    monkeypatch.setattr(Store, "save", lambda *more, **named: full.write(0))
    said = bsa("run", config, "--period", DAY, expect=1).err
    assert said.splitlines()[-1].startswith("Error: A disk is full")


def test_an_output_that_holds_something_else_is_refused(tmp_path, spark):
    config = write_project(tmp_path, *generate())
    (tmp_path / "files" / "evalues").mkdir(parents=True)
    (tmp_path / "files" / "evalues" / "mine.txt").write_text("mine")
    spark.range(1).write.format("delta").save(str(tmp_path / "delta" / "runs"))
    before = sorted(tmp_path.rglob("*"))
    for output, cause in {
        "files": "not a Delta table",
        f"file://{tmp_path}/files": "not a Delta table",
        "delta": "a table that bsa did not write",
        "delta/runs": "holds a dataset of its own",
        "benchmarks.csv": "is not a folder",
    }.items():
        assert cause in bsa("run", config, "--set", f"output.path={output}", expect=2).err
    assert "no schema" in bsa("run", config, "--set", "output={schema: absent}", expect=2).err
    assert sorted(tmp_path.rglob("*")) == before


def test_a_newer_format_is_refused(config, spark):
    spark.sql(
        f"ALTER TABLE delta.`{config.parent}/out/evalues` SET TBLPROPERTIES ('bsa.formatVersion' "
        "= '8')"
    )
    assert "format version 8" in bsa("run", config, expect=2).err
    assert len(stored(config.parent / "out", "runs")) == 1


def test_catalog_tables_and_uris(tmp_path, spark, frame, finished):
    odd = "it's \\ ${env:HOME}"
    rows, benchmarks = generate_periods([DAY, odd])
    spark.sql("CREATE SCHEMA ads")
    frame(benchmarks).write.saveAsTable("ads.totals")
    frame(rows).write.format("delta").partitionBy("period").save(str(tmp_path / "rows"))
    inputs = {
        "observations": {"path": f"file://{tmp_path}/rows"},
        "benchmarks": {"table": "spark_catalog.ads.totals"},
    }
    config = write_project(tmp_path, inputs=inputs, output={"schema": "spark_catalog.ads"})
    bsa("run", config)
    bsa("run", config, "--period", odd, "--set", "analysis.methods=direct")
    evalues = spark.table("ads.evalues").toPandas()
    assert_same(evalues.query("period == @DAY"), stored(finished[0] / "out", "evalues"))
    assert len(evalues) == 70
    assert all(field.metadata["comment"] for field in spark.table("ads.evalues").schema)
    assert "of 10 events" in bsa("show", config).out
    assert (
        "cannot read the table"
        in bsa("check", config, "--set", "inputs.benchmarks.table=ads.none", expect=2).err
    )
