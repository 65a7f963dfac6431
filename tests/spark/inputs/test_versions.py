"""Inputs that have several versions, or get another while a run reads them."""

import re

import pyarrow as pa
import pytest
from deltalake import write_deltalake

import bsa_spark
from bsa_spark import InputError
from bsa_spark._config.inputs import Observations
from bsa_spark._config.periods import Periods
from bsa_spark._inputs import Context, Input, Listings
from bsa_spark._runtime.storage import list_files
from support import bsa, generate, write_project

ROWS, BENCHMARKS = generate(period="2026-03-02")
ARROW = pa.Table.from_pandas(ROWS, preserve_index=False)  # deltalake cannot take an old pandas


@pytest.fixture
def once_opened(monkeypatch):
    """Have something happen between the opening of the observations and their scan."""

    def once_opened(change):
        def open_then_change(spark, name, *more):
            opened = open_input(spark, name, *more)
            if name == "observations":
                change()
            return opened

        open_input = Input.open
        monkeypatch.setattr(Input, "open", open_then_change)

    return once_opened


def project(folder, **observations):
    inputs = {"observations": observations, "benchmarks": {"path": "benchmarks.csv"}}
    return write_project(folder, None, BENCHMARKS, inputs=inputs)


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_a_file_that_is_replaced_is_refused(tmp_path, once_opened, name):
    def save(rows):
        (rows.to_csv if name.endswith("csv") else rows.to_parquet)(tmp_path / name, index=False)

    save(ROWS)
    once_opened(lambda: save(ROWS.assign(propensity=ROWS.propensity + 1e-9)))
    said = bsa("run", project(tmp_path, path=name), expect=2).err
    assert f"{name} changed while the run was reading it" in said
    assert not (tmp_path / "out").exists()


def test_another_days_folder_may_change(tmp_path, spark):
    for day in ("2026-03-02", "2026-03-03"):
        (folder := tmp_path / "rows" / f"period={day}").mkdir(parents=True)
        ROWS.drop(columns="period").to_parquet(folder / "0.parquet")
    context = Context(periods=Periods.parse("2026-03-02"))
    Input.open(spark, "observations", Observations(path=str(folder.parent)), context)
    (folder / "0.parquet").write_text("still being written")
    assert context.listings.require_unchanged() == []
    (folder.with_name("period=2026-03-02") / "0.parquet").write_text("replaced")
    with pytest.raises(InputError, match="changed while the run was reading it"):
        context.listings.require_unchanged()


def test_a_file_that_comes_late_is_named(spark, tmp_path):
    (tmp_path / "part-0.csv").write_text("a")
    (listings := Listings()).add(spark, "units", str(tmp_path), list_files(spark, str(tmp_path)))
    assert listings.require_unchanged() == []
    (tmp_path / "part-1.csv").write_text("b")
    [warning] = listings.require_unchanged()
    assert "part-1.csv' came after the run had begun" in warning


@pytest.mark.parametrize("by", ["path", "table"])
def test_a_delta_table_is_read_at_the_version_that_was_opened(tmp_path, spark, by):
    write_deltalake(folder := str(tmp_path / "rows"), ARROW)
    if by == "table":
        spark.sql(f"CREATE TABLE growing USING delta LOCATION '{folder}'")
    spec = Observations(**{by: {"path": folder, "table": "growing"}[by]})
    opened = Input.open(spark, "observations", spec, Context())
    write_deltalake(folder, ARROW, mode="append")
    assert opened.rows(lambda _, rows: rows).count() == len(ROWS)


def test_the_files_of_a_delta_table_are_refused(tmp_path):
    table = tmp_path / "lake" / "rows"
    for _ in range(2):
        write_deltalake(str(table), ARROW, mode="overwrite", partition_by="period")
    part = "lake/rows/period=2026-03-02"
    for path in (part, f"file://{tmp_path}/{part}", "lake/rows/*/*.parquet", "lake"):
        with pytest.raises(InputError, match=f"part of the Delta table .*{re.escape(str(table))},"):
            bsa_spark.check(project(tmp_path, path=path))
