"""Files that could be misread with no word, or refused though they are ordinary."""

import pandas as pd
import pytest
from pytest import approx

import bsa_spark
from bsa_spark import InputError
from cases import case
from support import bsa, generate, write_project

DAY, ZONE = "2026-03-02", "America/Los_Angeles"


def test_instants_are_cut_into_the_days_of_their_zone(tmp_path, checked, spark):
    config = case("timestamps-shift-day", tmp_path)
    rows = pd.read_parquet(file := config.parent / "observations.parquet")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        in_utc, in_zone = checked(config), checked(config, f"time_zone={ZONE}", periods=DAY)
        frame = spark.read.parquet(str(file))
        in_session = bsa_spark.ipw_estimates(frame, time_zone=ZONE).toPandas()
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    expected = rows.groupby(rows.period.dt.strftime("%Y-%m-%d")).size().to_dict()
    assert in_utc.estimates.groupby("period").units.sum().to_dict() == expected
    assert "midnight UTC" in in_utc.notes
    rows.assign(period=rows.period.dt.strftime("%Y-%m-%dT%H:%M:%SZ")).to_parquet(file)
    as_text = checked(config, f"inputs.observations.time_zone={ZONE}", periods=DAY)
    for found in (in_zone.estimates, in_session, as_text.estimates):
        assert found.groupby("period").units.sum().to_dict() == {DAY: len(rows)}


def test_nanoseconds_from_pandas(tmp_path, checked, spark):
    config = case("pandas-nanosecond-parquet", tmp_path)
    rows = pd.read_parquet(file := config.parent / "observations.parquet")
    assert checked(config).summary["periods"] == [DAY]
    late = pd.Timestamp("2026-03-03 07:59:59.999999999", tz="UTC")
    rows.assign(period=late, loaded=rows.period).to_parquet(file)
    remote = f"inputs.observations.path=file://{file}"
    assert checked(config, remote, f"time_zone={ZONE}").summary["periods"] == [DAY]
    assert spark.conf.get("spark.sql.legacy.parquet.nanosAsLong") == "false"


def test_a_column_that_only_some_files_have(tmp_path, only_read):
    config = case("parquet-folder-loses-column", tmp_path)
    (orc := config.parent / "orc").mkdir()
    parts = sorted((config.parent / "benchmarks").iterdir())
    for at, part in enumerate(parts):
        pd.read_parquet(part).assign(source="orc").to_orc(orc / f"{at}.orc")
    remote = f"{{path: 'file://{parts[0].parent}', source: remote, columns: {{source: null}}}}"
    found = only_read(config, f"inputs.benchmarks=[{{path: benchmarks}}, {{path: orc}}, {remote}]")
    assert list(found.rows[found.rows.event == "View Content"].noise_sd) == approx([200] * 3)

    pd.read_parquet(parts[1]).assign(segment="ios").to_parquet(parts[1])
    with pytest.raises(InputError, match=r"part-0.parquet\) has no column for segment"):
        only_read(config)


def test_a_point_that_groups_thousands(tmp_path, checked, only_read):
    config = case("text-numbers-thousands-point", tmp_path)
    with pytest.raises(InputError, match=r'(?s)far below what was observed.*`decimal: ","`'):
        checked(config)
    totals = only_read(config, "inputs.benchmarks.decimal=,").sums("event")
    assert totals == {"Purchase": 1203, "View Content": 2621}


def test_a_mistyped_source(tmp_path):
    said = bsa("check", case("source-typo", tmp_path)).out
    assert "Benchmark rows by source: aem 2, aem. 1." in said
    assert "'aem.' (1 row) is nearly the name of 'aem' (2 rows)" in said


def test_columns_that_are_not_used_are_named(tmp_path, checked):
    rows, benchmarks = generate()
    rows = rows.assign(age=rows.unit % 5, plan="free", year=2026, blank=None)
    config = write_project(tmp_path, rows, benchmarks.assign(modelled=benchmarks.total))
    model = "{numeric: [age, year, blank], categorical: [plan]}"
    notes = checked(
        config,
        f"inputs.observations.propensity_model={model}",
        "inputs.benchmarks.columns.total=modelled",
    ).notes
    for column in ("propensity", "total"):
        assert f"the column '{column}' is not used" in notes
    for name in ("year", "blank", "plan"):
        assert f"the covariate '{name}'" in notes
    assert "'age'" not in notes


def test_two_headings_or_keys_that_are_one_name(tmp_path):
    rows, benchmarks = generate()
    config = write_project(tmp_path, rows, benchmarks.assign(Total=1))
    assert "'total', 'Total'" in bsa("check", config, expect=2).err
    (tmp_path / "b.json").write_text('{"advertiser": "a", "event": "b", "total": 1, "total": 2}')
    said = bsa("check", config, "--set", "inputs.benchmarks.path=b.json", expect=2).err
    assert "gives 'total' two values" in said


def test_deep_json_in_a_folder_is_refused(tmp_path):
    (tmp_path / "pages").mkdir()
    (tmp_path / "pages" / "1.json").write_text("[" * 20_000 + "]" * 20_000)
    config = write_project(tmp_path, *generate())
    said = bsa("check", config, "--set", "inputs.benchmarks.path=pages", expect=2).err
    assert "1.json nests more than 64 levels deep" in said
