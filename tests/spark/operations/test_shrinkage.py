"""A run must not replace a stored period with a small part of it."""

import shutil

import pandas as pd
import pytest

import bsa_spark
from bsa_spark import InputError
from bsa_spark._run.shrinkage import allowed_periods
from logs import DAYS as LOG_DAYS
from logs import write_log, write_totals
from support import TABLES, bsa, files_of, generate, generate_periods, stored, unpack, write_project

# Every archive has 2 advertisers on its first day, each with 120 units and 5 events.
DAY, TONIGHT = "2026-01-01", "2026-01-07"
ROWS, BENCHMARKS = generate_periods([DAY, TONIGHT])
FAST = {"analysis": {"methods": ["direct"]}}


def refusal(config, *more):
    return " ".join(bsa("check", config, *more, expect=2).err.split())


def test_a_stray_row_is_refused_even_if_another_day_may_shrink(tmp_path):
    out = unpack("format-5", tmp_path)
    rows = pd.concat([ROWS.head(1), ROWS[ROWS.period == TONIGHT]])
    config = write_project(tmp_path, rows, BENCHMARKS, **FAST)
    before = {name: files_of(out / name) for name in TABLES[:-1]}
    said = " ".join(bsa("run", config, "--allow-fewer", "2026-01-02", expect=2).err.split())
    counts = "from 2 advertisers to 1 and from 240 units to 1 and from 10 events to 1"
    assert f"'{DAY}' would go {counts}." in said
    assert f"add --allow-fewer {DAY} " in said
    assert {name: files_of(out / name) for name in before} == before


@pytest.mark.parametrize(
    ("fixture", "kept", "counts"),
    [
        ("format-1", "unit < 60", "from 240 units to 120"),
        pytest.param(
            "format-2", "advertiser == 'acme'", "from 2 advertisers to 1", marks=pytest.mark.slow
        ),
        pytest.param("format-3", "unit < 79", "from 240 units to 158", marks=pytest.mark.slow),
        ("format-4", "event in ['Lead', 'Search']", "from 10 events to 4"),
    ],
)
def test_half_loaded_observations_are_refused(tmp_path, fixture, kept, counts):
    unpack(fixture, tmp_path)
    config = write_project(tmp_path, ROWS.query(kept), BENCHMARKS, **FAST)
    assert f"'{DAY}' would go {counts}" in refusal(config, "--period", DAY)


def test_a_log_may_lose_one_advertiser_of_three_but_not_half_its_conversions(tmp_path):
    """Of the archive's 3 advertisers, 2 have 500 converting units each."""
    unpack("format-3-log", tmp_path)
    day = LOG_DAYS[0]
    write_totals(tmp_path / "bench.csv", {day: 1})
    assert bsa_spark.check(write_log(tmp_path, [day], "ab")).summary["periods"] == [day]
    config = write_log(tmp_path, [day], dead=[f"b{day}", f"c{day}"])
    assert f"'{day}' would go from 1,000 converting units to 500." in refusal(config)
    bsa("check", config, "--allow-fewer", day)


def test_estimates_are_compared_with_the_sums_where_their_table_is_lost(tmp_path):
    out = unpack("format-5", tmp_path)
    given = stored(out, "estimates").query("advertiser == 'acme'")
    given.to_csv(tmp_path / "given.csv", index=False)
    inputs = {"estimates": {"path": "given.csv"}, "benchmarks": {"path": "benchmarks.csv"}}
    config = write_project(
        tmp_path, None, generate_periods(sorted({*given.period}))[1], inputs=inputs, **FAST
    )
    shutil.rmtree(out / "estimates")
    said = refusal(config)
    assert f"'{DAY}' would go from 2 advertisers to 1" in said
    assert "2 more periods would shrink too" in said
    assert f"add --allow-fewer {DAY}..2026-01-06 " in said


@pytest.mark.slow
def test_a_rerun_mends_a_label_whose_files_are_lost(tmp_path):
    config, out = write_project(tmp_path, *generate(), **FAST), tmp_path / "out"
    bsa("run", config, "--period", "week 1")
    write_project(tmp_path, *generate(units=60), **FAST)
    assert "add --allow-fewer 'week 1' " in refusal(config, "--period", "week 1")
    shutil.rmtree(out / "unit_sums")
    for file in out.glob("estimates/*/*.parquet"):
        file.unlink()
    bsa("run", config, "--period", "week 1")
    assert list(stored(out, "estimates").units) == [60] * 10


@pytest.mark.parametrize("day", ["yesterday", "3 days ago..today", "2026-01-01..today"])
def test_the_permission_cannot_follow_the_calendar(day):
    with pytest.raises(InputError, match="--allow-fewer takes no day that counts from today"):
        allowed_periods(["2026-01-01", day])
