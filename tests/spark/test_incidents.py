"""Incidents through Spark and Delta."""

import json

import pandas as pd
import pytest

import bsa_spark
from logs import DAYS, write_log, write_totals
from support import assert_same, bsa, rounded, stored


def project(folder, dead, **settings):
    """Both advertisers are a fifth too low throughout."""
    config = write_log(folder, DAYS[:8], "ab", dead, gate={"incidents": True}, **settings)
    write_totals(
        file := folder / "bench.csv", dict.fromkeys(DAYS[:8], 1.25), dict.fromkeys("ab", "meta")
    )
    rows = pd.read_csv(file)
    rows.assign(account_name=rows.advertiser.map({"a": "@Acme", "b": ""})).to_csv(file, index=False)
    return config


def test_the_gate_trips_once_for_an_outage_of_an_event_that_was_flagged(tmp_path):
    known = [{"advertiser": name, "until": "2026-12-15"} for name in "abc"]
    config = project(tmp_path, [f"a{DAYS[7]}"], acknowledged=known, as_of=DAYS[8])
    first = bsa("run", config, "--period", f"{DAYS[0]}..{DAYS[6]}").out
    assert first.startswith("2 incidents are open.")
    assert "The acknowledgement of advertiser 'c' matches no open incident" in first

    summary = json.loads(bsa("run", config, "--period", DAYS[7], "--json", expect=3).out)
    assert summary["gate"]["reasons"] == ["1 incident opened or worsened, and not acknowledged."]
    [new] = summary["verdicts"]["incidents"]["news"]["opened"]["incidents"]
    assert (new["advertiser"], new["kind"], new["began"], new["at_stake"]) == (
        "a",
        "outage",
        DAYS[7],
        1250,
    )
    rows = stored(tmp_path / "out", "incidents").query("period == @DAYS[7]")
    assert rounded(rows[rows.kind == "outage"].iloc[0].dropna().drop("run_id").to_dict()) == {
        key: value for key, value in rounded(new).items() if value is not None
    }
    assert sorted(rows.state) == ["ongoing", "ongoing", "opened"]

    assert "- @Acme (a): outage in Purchase since 2026-11-08." in bsa("show", config).out
    said = bsa("show", config, "--format", "markdown").out
    assert said.startswith(
        f"*bsa-evalue: 3 open incidents* on `{DAYS[7]}`\n\nThe gate has tripped."
    )
    assert "*Opened*\n\n- `＠Acme (a)`: outage in `Purchase`" in said
    bsa("report", config, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "@Acme (a)</bdi></a></b>: <bdi>outage" in page


@pytest.mark.slow
def test_a_retry_trips_again_and_a_correction_leaves_what_a_backfill_does(tmp_path):
    config = project(tmp_path / "nightly", [f"a{DAYS[3]}", f"b{DAYS[5]}"])
    bsa_spark.run(config, f"{DAYS[0]}..{DAYS[4]}")
    assert [bsa_spark.run(config, DAYS[at]).tripped for at in (5, 5)] == [True, True]
    bsa_spark.run(config, DAYS[6:8])
    bsa_spark.run(project(tmp_path / "nightly", [f"b{DAYS[5]}"]), DAYS[3])
    bsa_spark.run(project(tmp_path / "backfill", [f"b{DAYS[5]}"]))
    for name in ("incidents", "verdicts", "fleet"):
        assert_same(*(stored(tmp_path / each / "out", name) for each in ("nightly", "backfill")))
