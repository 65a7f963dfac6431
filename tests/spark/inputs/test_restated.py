"""Exports that overlap, omit their zeros, or book on another day. All are generated."""

import pandas as pd
import pytest

from bsa_spark import InputError
from cases import observations
from support import bsa, write_project

DAYS = ["2026-03-02", "2026-03-03"]


@pytest.fixture
def beside(tmp_path):
    """A configuration for two days of advertiser 1001, beside a folder of these files."""

    def beside(files, totals=None, days=DAYS, **settings):
        rows = pd.concat(observations(totals or {"Purchase": 200}, period=day) for day in days)
        (tmp_path / "exports").mkdir()
        for name, content in files.items():
            file = tmp_path / "exports" / name
            file.write_text(content) if isinstance(content, str) else content.to_parquet(file)
        entry = {"path": "exports"} | settings
        inputs = {"observations": {"path": "observations.parquet"}, "benchmarks": entry}
        return write_project(tmp_path, rows, inputs=inputs)

    return beside


def test_ads_manager_leaves_a_day_with_none_blank(beside, checked):
    text = (
        "Day,Campaign name,Amount spent (EUR),Impressions,Purchases\n"
        "2026-03-02,Sales,80.2,9100,199\n2026-03-03,Sales,77.9,8800,\n"
    )
    assert checked(beside({"a.csv": text})).totals("period") == {DAYS[0]: 199, DAYS[1]: 0}


def test_google_ads_omits_zeros_and_is_read_by_conversion_time(beside, checked):
    text = (
        "Day,Customer ID,Conversion action,Conversions,Conversions (by conv. time)\n"
        "2026-03-02,1001,Purchase,150,199\n2026-03-02,1001,Lead,7,5\n2026-03-03,1001,Lead,2,4\n"
    )
    config = beside({"a.csv": text}, {"Purchase": 200, "Lead": 5, "Search": 90})
    found = checked(config, periods=DAYS[1])
    # The export knows Purchase from another day, and says nothing of Search.
    assert found.totals() == {"Purchase": 0, "Lead": 4}
    assert "total 'Conversions (by conv. time)'" in found.notes
    others = "inputs.benchmarks.columns.total=Conversions", "inputs.benchmarks.omits_zeros=false"
    found = checked(config, *others, periods=DAYS[1])
    assert found.totals() == {"Lead": 2}
    assert "on the day of its click" in found.notes


def export(totals, **more):
    keys = {"advertiser": "1001", "event": "Purchase", "source": "a"}
    return pd.DataFrame({"period": DAYS[: len(totals)], **keys, "total": totals, **more})


@pytest.mark.parametrize(
    "names",
    [
        ("export (9).parquet", "export (10).parquet"),
        ("a+b 100% Dec-31-2025.csv", "a+b 100% Apr-1-2026.csv"),
    ],
)
def test_the_latest_file_wins(beside, checked, names):
    frames = export([120], campaign="Old name"), export([199, 150], campaign="New name")
    files = {
        name: rows.to_csv(index=False) if name.endswith("csv") else rows
        for name, rows in zip(names, frames, strict=True)
    }
    found = checked(beside(files, copies="latest_file"))
    assert found.totals("period") == {DAYS[0]: 199, DAYS[1]: 150}
    assert f"the latest is {names[1]}" in found.notes


def test_the_largest_value_of_a_column_wins_for_each_campaign(beside, checked):
    copies = [
        export([60], campaign_id=1, campaign_name="Old", at="2026-03-03 09:00:00.000 UTC"),
        export([99, 50], campaign_id=1, campaign_name="New", at="2026-03-04T06:00:00.001Z"),
        export([100, 100], campaign_id=2, campaign_name="Other", at="2026-03-04T06:00:00.002Z"),
    ]
    config = beside({"a.csv": pd.concat(copies).to_csv(index=False)})
    with pytest.raises(InputError, match="copies: latest_file"):
        checked(config)
    found = checked(config, "inputs.benchmarks.copies.largest=at")
    assert found.totals("period") == {DAYS[0]: 199, DAYS[1]: 150}
    with pytest.raises(InputError, match="neither a number nor a time"):
        checked(config, "inputs.benchmarks.copies.largest=campaign_name")


def test_init_lets_a_platform_settle(beside, tmp_path):
    beside({"a.csv": "Day,Amount spent (EUR),Purchases\n2026-03-02,80.2,199\n"})
    files = tmp_path / "observations.parquet", tmp_path / "exports" / "a.csv"
    bsa("init", *files, "--out", out := tmp_path / "new.yaml")
    assert "\n      settles_after: 3 #" in out.read_text()
    assert "\n      # scale: learn #" in out.read_text()


def test_a_floor_is_a_total_also_where_the_benchmarks_are_means(beside, checked):
    means = export([0.6, 0.5]).rename(columns={"total": "mean"})
    config = beside({"a.csv": means.to_csv(index=False)}, suppressed_below=50)
    assert set(checked(config).pairs.suppressed_below) == {50}
    as_mean = checked(config, "inputs.benchmarks.suppressed_below=0.1")
    assert set(as_mean.pairs.suppressed_below) == {0.1 * 300}
