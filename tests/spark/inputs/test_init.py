"""From a newcomer's files to a configuration that passes the check."""

import pandas as pd
import pytest
import yaml

from bsa_spark._config.file import load
from cases import benchmarks, case, observations
from support import bsa, generate


def test_two_exports(tmp_path, checked, monkeypatch):
    monkeypatch.chdir(case("ads-manager-export", tmp_path).parent)
    theirs = {"advertiser": "Account ID", "observed": "opted_in", "propensity": "p: #1 ${x}"}
    rows = pd.read_csv("observations.csv").rename(columns=theirs | {"period": "Date"})
    rows.to_csv("observations.csv", index=False, sep=";")
    said = bsa("init", "benchmarks.csv", "observations.csv").out
    assert "is benchmarks: an Ads Manager export" in said
    assert "is taken for propensity only because it lies in 0 to 1" in said
    assert checked("config.yaml").totals("event", period="2026-03-02")["Purchase"] == 110
    assert "never overwrites" in bsa("init", "benchmarks.csv", expect=2).err


def test_units_a_log_and_a_wide_sheet(tmp_path, checked):
    rows, benchmarks = generate(["acme"])
    rows = rows.rename(columns={"unit": "user_id", "observed": "allowed", "event": "event_name"})
    users = rows[["user_id", "allowed"]].drop_duplicates()
    users.assign(age=20 + users.user_id % 7).to_parquet(tmp_path / "users.parquet")
    log = rows.loc[rows.index.repeat(rows.conversions.fillna(0)), ["user_id", "event_name"]]
    log.assign(order_id=range(len(log)), amount=9.5).to_csv(tmp_path / "log.csv", index=False)
    totals = benchmarks[benchmarks.source == "a"]
    totals.pivot(index="advertiser", columns="event", values="total").to_excel(
        tmp_path / "aem.xlsx"
    )
    config = tmp_path / "conf" / "nightly.yaml"
    bsa("init", *tmp_path.iterdir(), "--out", config)
    found = checked(config)
    assert found.totals(source="aem") == dict(zip(totals.event, totals.total, strict=True))
    seen = found.estimates.complete_case_mean * found.estimates.observed
    is_value = found.estimates.event.str.endswith(" value")
    assert list(seen.groupby(is_value).sum()) == pytest.approx([len(log), 9.5 * len(log)])


def test_dates_a_week_apart_are_taken_for_weeks(tmp_path):
    days = pd.date_range("2026-03-02", periods=15).astype(str)
    pd.concat(observations(period=day) for day in days).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "b.csv").write_text("date,orders\n2026-03-02,770\n2026-03-09,790\n")
    said = bsa("init", *sorted(tmp_path.iterdir()), "--out", config := tmp_path / "c.yaml").out
    [entry] = load(config).inputs.benchmarks
    assert (entry.covers, entry.wide.columns) == ("week", ("orders",))
    assert "'orders' is taken for the event 'Purchase'" in said


@pytest.mark.parametrize(
    ("periods", "windows"),
    [({"date": "03/02/2026"}, (1, 28)), ({"wave": "spring"}, (1,)), ({}, (1,))],
    ids=["dates", "labels", "none"],
)
def test_the_job_has_the_gate_and_where_periods_are_dates_the_windows(tmp_path, periods, windows):
    files = tmp_path / "observations.csv", tmp_path / "benchmarks.csv"
    for file, rows in zip(files, (observations(), benchmarks()), strict=True):
        rows.assign(**periods).to_csv(file, index=False)
    bsa("init", *files, "--out", config := tmp_path / "config.yaml")
    settings = load(config)
    assert (settings.gate.incidents, settings.rules.windows) == (True, windows)


def test_what_cannot_be_told_is_said(tmp_path):
    (tmp_path / "a.csv").write_text("shop,kind,observed,weight,x,z\n1,a,yes,2,3,4\n2,b,no,3,5,6\n")
    said = bsa("init", tmp_path / "a.csv", "--out", tmp_path / "c.yaml").out
    text = (tmp_path / "c.yaml").read_text()
    assert yaml.safe_load(text)["inputs"]["observations"]["path"] == "a.csv"
    assert "# event: YOUR_COLUMN" in text
    for words in ("Could not tell event or conversions", "No file looks like benchmarks"):
        assert words in said
        assert words in text
