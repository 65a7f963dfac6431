"""The manual's script for telling people, and the gate as the stored tables show it."""

import json
import os
import re
import subprocess

import pandas as pd
import pytest

import bsa_spark
from logs import DAYS, write_log, write_totals
from support import ROOT, bsa, stored

PAGE = (ROOT / "docs" / "incidents.md").read_text(encoding="utf-8")
[SCRIPT], [QUERY] = (re.findall(rf"^```{x}\n(.*?)^```", PAGE, re.M | re.S) for x in ("sh", "sql"))
STAND_INS = {
    "bsa": 'cat "$1.out"; cat "$1.err" >&2; exit "$(cat "$1.status")"',
    "curl": "cat > posted",
    "mail": "cat > mailed",
}


def sent(folder, **outcomes):
    """Run the script, with a `bsa` whose commands end as given. Return what it sends, if any."""
    (folder := folder / "script").mkdir()
    for name, body in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    for command, outcome in outcomes.items():
        for ending, value in zip(("status", "out", "err"), outcome, strict=True):
            (folder / f"{command}.{ending}").write_text(str(value), encoding="utf-8")
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "WEBHOOK_URL": "", "RECIPIENT": ""}
    ended = subprocess.run(["sh", "-c", SCRIPT], cwd=folder, env=environment, check=False)
    assert ended.returncode == outcomes["run"][0]
    if not (folder / "mailed").exists():
        assert not (folder / "posted").exists()
        return None
    mailed = (folder / "mailed").read_text(encoding="utf-8")
    assert json.loads((folder / "posted").read_bytes()) == {"text": mailed}
    return mailed


def test_a_good_run_sends_nothing(tmp_path):
    assert sent(tmp_path, run=(0, "All is well.", "")) is None


@pytest.mark.parametrize("status", [1, 2, 137])
def test_a_failed_run_sends_its_error_and_mentions_nobody(tmp_path, status):
    said = sent(tmp_path, run=(status, "", "Error: no advertiser '<!here> @all ```'\n"))
    assert said.startswith(f"*bsa-evalue ended with status {status}*\n\n```\nError: no advertiser")
    assert (said.count("`"), set(said) & set("@<>")) == (6, set())


def test_a_tripped_gate_is_sent_though_the_message_cannot_be_made(tmp_path):
    said = sent(tmp_path, run=(3, "", "Gate: 1 incident\n"), show=(1, "", "Error: no disk\n"))
    assert "Gate: 1 incident\nError: no disk\n" in said


def test_an_advertiser_that_vanishes_is_told_again_on_a_retry_and_shows_in_sql(tmp_path, spark):
    """The outage opens once a day's benchmark has come, which is a night late."""
    late = {"gate": {"incidents": True}, "benchmarks": {"settles_after": 2}}
    config = write_log(tmp_path, DAYS[:5], ["acme", "zenith"], **late)
    for file in (tmp_path / "users.parquet", tmp_path / "log.parquet"):
        rows = pd.read_parquet(file)
        rows[(rows.advertiser != "zenith") | (rows.period < DAYS[3])].to_parquet(file)

    def night(periods, day, expect):
        sources = dict.fromkeys(["acme", "zenith"], "meta")
        write_totals(tmp_path / "bench.csv", dict.fromkeys(DAYS[:day], 0.9), sources)
        as_of = f"as_of={DAYS[day + 1]}"
        ran = bsa("run", config, "--period", periods, "--set", as_of, expect=expect)
        [row] = spark.sql(QUERY.replace("ads.runs", f"delta.`{tmp_path}/out/runs`")).collect()
        assert (row.status, row.tripped) == ("succeeded", bool(expect))
        return ran

    night(f"{DAYS[0]}..{DAYS[3]}", 3, expect=0)
    for _ in range(2):
        ran = night(DAYS[4], 4, expect=3)
        assert "In this run 1 opened." in ran.out
    shown = bsa("show", config, "--format", "markdown")
    said = sent(tmp_path, run=(3, ran.out, ran.err), show=(0, shown.out, shown.err))
    assert "The gate has tripped." in said
    assert f"*Opened*\n\n- `zenith`: outage in `Purchase` since {DAYS[3]}." in said
    assert not re.search(r"\*\*|^#|\]\(", said, re.M)  # which Slack would show as they are
    assert not any("zenith" in news for news in stored(tmp_path / "out", "runs").news)

    [total] = bsa_spark.totals(config, DAYS[3], advertisers="zenith").collect()
    assert (total.ipw_total, total.best_total) == (0, pytest.approx(900, rel=0.3))
    bsa("report", config, "--period", f"{DAYS[0]}..{DAYS[4]}", "--out", tmp_path / "report.html")
    assert "zenith</bdi></a></b>: <bdi>outage" in (tmp_path / "report.html").read_text("utf-8")


def test_a_run_that_tests_nothing_has_status_3_with_no_gate(tmp_path):
    config = write_log(tmp_path, DAYS[:1], "a")
    write_totals(tmp_path / "bench.csv", {DAYS[0]: float("nan")}, {"a": "meta"})
    assert "Gate: No event could be tested." in bsa("run", config, expect=3).err
    assert "*No event could be tested.*" in bsa("show", config, "--format", "markdown").out
