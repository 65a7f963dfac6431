"""Spark Connect. Its clients start quickly, so they also play the drivers that get killed."""

import json
import shutil
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest

from support import (
    assert_same,
    bsa,
    generate,
    outside_environment,
    run_to_end,
    stored,
    write_project,
)

DAY = "2026-01-31"
KILLED = Path(__file__).with_name("killed_driver.py")

SESSION = """
import os, pandas, bsa_spark as bsa
from pyspark.sql import SparkSession
from pyspark.sql.functions import udf
spark = SparkSession.builder.getOrCreate()
assert "connect" in type(spark).__module__
rows = spark.read.parquet(os.path.abspath("observations.parquet"))
benchmarks = spark.createDataFrame(pandas.read_csv("benchmarks.csv"))
estimates = bsa.ipw_estimates(rows)
bsa.evalues(estimates, bsa.delta_pairs(estimates, benchmarks)).toPandas().to_pickle("results.pkl")
origin = udf(lambda: __import__("bsa_udfs").__file__)
assert ".zip" in spark.range(1).select(origin()).first()[0], "the code was not shipped"
"""


def python(*arguments, environment, cwd=None, expect=0):
    return run_to_end([sys.executable, *arguments], environment, cwd, expect, timeout=300)


def test_the_session_functions(connect, tmp_path, finished):
    write_project(tmp_path, *generate())
    python("-c", SESSION, environment=connect, cwd=tmp_path)
    assert_same(
        pd.read_pickle(tmp_path / "results.pkl").assign(period=DAY),
        stored(finished[0] / "out", "evalues"),
    )


@pytest.mark.drill
def test_a_driver_killed_at_any_write_loses_nothing_and_a_rerun_mends_all(
    connect, tmp_path, finished
):
    out = shutil.copytree(finished[0] / "out", tmp_path / "out")
    [good] = stored(out, "runs").itertuples()
    earlier = {
        name: stored(out, name) for name in ("estimates", "delta_pairs", "verdicts", "evalues")
    }
    config = write_project(tmp_path, *generate(advertisers=["acme"], seed=5))
    run = "run", config, "--period", DAY, "--allow-fewer", DAY
    # A table that has never had a row is left alone. The last write is that of `runs`.
    writes = sum(version > 0 for version in dict(good.table_versions).values()) + 1
    for written in range(writes):
        python(KILLED, written, *run, environment=connect, expect=-signal.SIGKILL)
        assert list(stored(out, "runs").run_id) == [good.run_id]
        assert (set(stored(out, "evalues").run_id) == {good.run_id}) == (written < writes - 1)
        assert (set(stored(out, "estimates").run_id) == {good.run_id}) == (written < 1)
        for name, rows in earlier.items():
            assert_same(stored(out, name, dict(good.table_versions)[name]), rows)

    shown = bsa("show", config, "--format", "json")
    assert {row["run_id"] for row in json.loads(shown.out)} == {good.run_id}
    assert "has changed since its last successful run" in shown.err

    write_project(tmp_path, *generate())
    summary = json.loads(python("-m", "bsa_spark", *run, "--json", environment=connect).stdout)
    for name, rows in earlier.items():
        assert_same(mended := stored(out, name), rows)
        assert set(mended.run_id) == {summary["run_id"]}


@pytest.mark.drill
def test_a_first_run_killed_with_its_java_is_mended_by_a_rerun(tmp_path, finished):
    config = write_project(tmp_path, *generate())
    python(
        KILLED,
        2,
        "run",
        config,
        "--period",
        DAY,
        environment=outside_environment(),
        expect=-signal.SIGKILL,
    )
    assert stored(tmp_path / "out", "runs").empty
    bsa("run", config, "--period", DAY)
    assert_same(stored(tmp_path / "out", "evalues"), stored(finished[0] / "out", "evalues"))
