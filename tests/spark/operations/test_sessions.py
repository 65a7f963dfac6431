"""Sessions that others have set up: locked down, without Delta, or with another Python."""

import subprocess
import sys

import pandas as pd
import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F
from pyspark.sql import types as T

import bsa_spark
from bsa_spark._errors import BsaError
from bsa_spark._inputs import times, values
from bsa_spark._runtime import materialization as materialization
from bsa_spark._runtime import session
from bsa_spark._runtime.frames import small_frame
from support import assert_same, generate, stored, write_project


def forbid(monkeypatch, *ways):
    """As a platform does, which lets a session make only some calls."""

    def refused(frame):
        raise PermissionError("not on the allowed list")

    monkeypatch.setattr(
        materialization,
        "_STRATEGIES",
        [refused if w in ways else w for w in materialization._STRATEGIES],
    )
    monkeypatch.setattr(materialization, "_chosen", {})


@pytest.mark.parametrize("forbidden", [0, 1, 2])
def test_a_pinned_frame_outlives_its_input_and_never_serves_a_later_one(
    spark, tmp_path, monkeypatch, forbidden
):
    forbid(monkeypatch, *materialization._STRATEGIES[:forbidden])
    file, pinned = tmp_path / "rows.csv", []
    for period in "ab":
        file.write_text(period)
        pinned.append(
            materialization.materialize_by_period(spark.read.csv(str(file), "period string"))
        )
    file.unlink()
    assert [frame.collect() for frame in pinned] == [[("a",)], [("b",)]]
    spark.catalog.clearCache()


def test_a_session_that_forbids_every_way_is_told_so(spark, monkeypatch):
    forbid(monkeypatch, *materialization._STRATEGIES)
    with pytest.raises(BsaError, match=r"neither a local checkpoint nor a cache.*allowed list"):
        materialization.materialize(spark.range(1))


@pytest.mark.parametrize("forbidden", [1, pytest.param(2, marks=pytest.mark.drill)])
def test_results_are_the_same_with_public_calls_and_the_other_ansi_mode(
    spark, tmp_path, finished, monkeypatch, forbidden
):
    forbid(monkeypatch, *materialization._STRATEGIES[:forbidden])
    ansi = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", str(ansi == "false").lower())
    try:
        tables = bsa_spark.check(write_project(tmp_path, *generate()), "2026-01-31").tables
        for name in ("verdicts", "evalues"):
            assert_same(tables[name].toPandas(), stored(finished[0] / "out", name))
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)
        spark.catalog.clearCache()


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_what_cannot_be_cast_is_null_in_either_ansi_mode(spark, ansi):
    (other := spark.newSession()).conf.set("spark.sql.ansi.enabled", ansi)
    cells = ["12", "12\u2028", "1e", "2026-02-30", "2026-13-01 10:00Z", "31 Feb 2026"]
    text = F.col("text")
    rows = small_frame(other, [[cell] for cell in cells], {"text": "string"}).select(
        values.number(text, ".", ""),
        values.plain_number(text),
        values.period(text, T.StringType(), None),
        times.as_days(
            text, T.StringType(), times.instant(text, T.StringType(), True, "UTC"), "UTC"
        ),
        values.key(F.length(text) * 1e30, T.DoubleType()).contains("E3"),
    )
    assert list(zip(*rows.collect(), strict=True)) == [
        (12, None, None, None, None, None),
        (12, None, None, None, None, None),
        ("12", "12\u2028", "1e", None, None, None),
        tuple(cells),
        (True,) * 6,
    ]


def test_delta_is_found_by_trying_it(spark):
    unnamed, broken = spark.newSession(), spark.newSession()
    unnamed._jsparkSession.sessionState().conf().unsetConf("spark.sql.extensions")
    session.require_delta(unnamed)
    broken.conf.unset("spark.sql.catalog.spark_catalog")
    with pytest.raises(BsaError, match="lacks Delta"):
        session.require_delta(broken)


def test_workers_with_another_python_are_named_with_the_fix(spark, tmp_path, monkeypatch):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    python = tmp_path / "bare" / "bin" / "python"
    for workers, message in [
        (python, f"run {python}, which lacks numpy, scipy, pandas, pyarrow.*pip install"),
        (tmp_path / "absent", "Cannot run program.*absent.*PYSPARK_PYTHON"),
    ]:
        monkeypatch.setattr(spark.sparkContext, "pythonExec", str(workers))
        rows = spark.newSession().sql(
            "SELECT 'a' AS advertiser, 'e' AS event, 1 AS conversions, 0.5 AS propensity"
        )
        with pytest.raises(BsaError, match=message):
            bsa_spark.ipw_estimates(rows)


def test_nanoseconds_are_not_taken_for_numbers_where_their_setting_is_hidden(
    spark, tmp_path, monkeypatch
):
    rows, totals = generate(period=pd.Timestamp("2026-01-31"))
    config = write_project(tmp_path, rows.astype({"period": "datetime64[ns]"}), totals)
    config.write_text(
        config.read_text().replace("observations.p", f"file://{tmp_path}/observations.p")
    )
    (locked := spark.newSession()).conf.set(key := "spark.sql.legacy.parquet.nanosAsLong", "true")

    def hiding(call):
        def checked(conf, name, *more):
            if name == key:
                raise AnalysisException("[CONFIG_NOT_AVAILABLE]")
            return call(conf, name, *more)

        return checked

    for name in ("get", "set"):
        monkeypatch.setattr(type(locked.conf), name, hiding(getattr(type(locked.conf), name)))
    with pytest.raises(BsaError, match=r"times in nanoseconds.*microseconds"):
        bsa_spark.check(config, spark=locked)
