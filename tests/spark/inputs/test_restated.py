"""Exports that overlap, omit their zeros, or book on another day. All are generated."""

import pandas as pd
import pytest

from bsa_spark import InputError
from cases import observations
from support import bsa, write_project

DAYS = ["2026-03-02", "2026-03-03"]


def project(folder, sources, totals=None):
    """A configuration for two days of advertiser 1001. Each source has files and settings."""
    rows = pd.concat(observations(totals or {"Purchase": 200}, period=day) for day in DAYS)
    entries = []
    for source, (files, settings) in sources.items():
        (folder / source).mkdir()
        for name, content in files.items():
            file = folder / source / name
            if isinstance(content, str):
                file.write_text(content)
            else:
                (content.to_csv if name.endswith("csv") else content.to_parquet)(file, index=False)
        entries.append({"path": source, "source": source} | settings)
    inputs = {"observations": {"path": "observations.parquet"}, "benchmarks": entries}
    return write_project(folder, rows, inputs=inputs)


def export(totals, **more):
    keys = {"advertiser": "1001", "event": "Purchase"}
    return pd.DataFrame({"period": DAYS[: len(totals)], **keys, "total": totals, **more})


RENAMED = export([120], campaign="Old name"), export([199, 150], campaign="New name")
COPIES = pd.concat(
    [
        export([60], campaign_id=1, campaign_name="Old", at="2026-03-03 09:00:00.000 UTC"),
        export([99, 50], campaign_id=1, campaign_name="New", at="2026-03-04T06:00:00.001Z"),
        export([100, 100], campaign_id=2, campaign_name="Other", at="2026-03-04T06:00:00.002Z"),
    ]
)
MEANS = export([0.6, 0.5]).rename(columns={"total": "mean"})
NAMES = {
    "numbered": ("export (9).parquet", "export (10).parquet"),
    "dated": ("a+b 100% Dec-31-2025.csv", "a+b 100% Apr-1-2026.csv"),
}


@pytest.fixture(scope="module")
def together(tmp_path_factory, checked):
    """One check of the sources that several tests look at."""
    blank = (
        "Day,Campaign name,Amount spent (EUR),Impressions,Purchases\n"
        "2026-03-02,Sales,80.2,9100,199\n2026-03-03,Sales,77.9,8800,\n"
    )
    sources = {
        "blank": ({"a.csv": blank}, {}),
        "largest": ({"a.csv": COPIES}, {"copies": {"largest": "at"}}),
        "floor of totals": ({"a.csv": MEANS}, {"suppressed_below": 50}),
        "floor of means": ({"a.csv": MEANS}, {"suppressed_below": 0.1}),
    }
    for source, names in NAMES.items():
        sources[source] = dict(zip(names, RENAMED, strict=True)), {"copies": "latest_file"}
    return checked(project(tmp_path_factory.mktemp("together"), sources))


def test_ads_manager_leaves_a_day_with_none_blank(together):
    assert together.totals("period", source="blank") == {DAYS[0]: 199, DAYS[1]: 0}


def test_google_ads_omits_zeros_and_is_read_by_conversion_time(tmp_path, checked):
    files = {
        "a.csv": "Day,Customer ID,Conversion action,Conversions,Conversions (by conv. time)\n"
        "2026-03-02,1001,Purchase,150,199\n2026-03-02,1001,Lead,7,5\n2026-03-03,1001,Lead,2,4\n"
    }
    by_click = {"columns": {"total": "Conversions"}, "omits_zeros": False}
    sources = {"default": (files, {}), "by click": (files, by_click)}
    config = project(tmp_path, sources, {"Purchase": 200, "Lead": 5, "Search": 90})
    found = checked(config, periods=DAYS[1])
    # The export knows Purchase from another day, and says nothing of Search.
    assert found.totals(source="default") == {"Purchase": 0, "Lead": 4}
    assert "total 'Conversions (by conv. time)'" in found.notes
    assert found.totals(source="by click") == {"Lead": 2}
    assert "benchmarks.1: 'Conversions' books a conversion on the day of its click" in found.notes


@pytest.mark.parametrize("source", NAMES)
def test_the_latest_file_wins(together, source):
    assert together.totals("period", source=source) == {DAYS[0]: 199, DAYS[1]: 150}
    assert f"the latest is {NAMES[source][1]}" in together.notes


def test_the_largest_value_of_a_column_wins_for_each_campaign(together, tmp_path, checked):
    assert together.totals("period", source="largest") == {DAYS[0]: 199, DAYS[1]: 150}
    config = project(tmp_path, {"a": ({"a.csv": COPIES}, {})})
    with pytest.raises(InputError, match="copies: latest_file"):
        checked(config)
    with pytest.raises(InputError, match="neither a number nor a time"):
        checked(config, "inputs.benchmarks.copies.largest=campaign_name")


def test_a_platforms_newest_days_are_provisional_with_nothing_declared(tmp_path, checked):
    text = "Day,Customer ID,Conversion action,Conversions,Conversions (by conv. time)\n" + "".join(
        f"{day},1001,Purchase,150,199\n" for day in DAYS
    )
    by_click = {"columns": {"total": "Conversions"}}
    sources = {"by time": ({"a.csv": text}, {}), "by click": ({"a.csv": text}, by_click)}
    sources["plain"] = {"a.csv": export([199, 199])}, {}
    pairs = checked(project(tmp_path, sources), "as_of=2026-03-06").pairs.query("provisional")
    assert pairs.groupby("source").period.agg(sorted).to_dict() == {
        "by time": DAYS[1:],
        "by click": DAYS,
    }


def test_copies_name_the_day_of_their_export(tmp_path, checked):
    """All three stalled on 4 March. The newer Google report has retracted the first day's Lead."""
    header, late = "Day,Customer ID,Conversion action,Conversions\n", {"settles_after": 1}
    reports = {
        "2026-03-03.csv": f"{header}{DAYS[0]},1001,Purchase,150\n{DAYS[0]},1001,Lead,5\n",
        "2026-03-04.csv": f"{header}{DAYS[0]},1001,Purchase,199\n{DAYS[1]},1001,Purchase,90\n",
    }
    stamped = COPIES.assign(at=pd.to_datetime(COPIES["at"].str[:10], utc=True).dt.date)
    sources = {
        "files": (reports, {"copies": "latest_file", **late}),
        "text": ({"a.csv": COPIES}, {"copies": {"largest": "at"}, **late}),
        "typed": ({"a.parquet": stamped}, {"copies": {"largest": "at"}, **late}),
    }
    found = checked(project(tmp_path, sources, {"Purchase": 200, "Lead": 5}), "as_of=2026-04-01")
    assert found.pairs.groupby("period").provisional.agg(set).to_dict() == {
        DAYS[0]: {False},
        DAYS[1]: {True},
    }
    assert found.totals(source="files", period=DAYS[0]) == {"Purchase": 199, "Lead": 0}
    assert found.totals("source", period=DAYS[0], event="Purchase") == dict.fromkeys(sources, 199)


def test_one_source_cannot_change_its_scale_with_the_day(tmp_path, checked):
    rows, same = export([199, 240]), {"source": "a", "optional": True}
    sources = {
        "old": ({"a.csv": rows[:1]}, same),
        "new": ({"a.csv": rows[1:]}, same | {"scale": 1.2}),
    }
    with pytest.raises(InputError, match="a `source` of its own"):
        checked(project(tmp_path, sources))


def test_init_lets_a_platform_settle(tmp_path):
    text = "Day,Amount spent (EUR),Purchases\n2026-03-02,80.2,199\n"
    project(tmp_path, {"exports": ({"a.csv": text}, {})})
    files = tmp_path / "observations.parquet", tmp_path / "exports" / "a.csv"
    bsa("init", *files, "--out", out := tmp_path / "new.yaml")
    assert "\n      settles_after: 3 #" in out.read_text()
    assert "\n      # scale: learn #" in out.read_text()


def test_a_floor_is_a_total_also_where_the_benchmarks_are_means(together):
    floors = together.pairs.groupby("source").suppressed_below.agg(set)
    assert (floors["floor of totals"], floors["floor of means"]) == ({50}, {0.1 * 300})
