"""`bsa_spark.run`, `check` and `read`."""

import copy
import json
import logging
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bsa_core
import bsa_spark
from cases import case
from support import (
    TABLES,
    assert_same,
    bsa,
    files_of,
    generate,
    generate_periods,
    outside_environment,
    rounded,
    stored,
    write_project,
)

DAY = "2026-01-31"


def test_a_dict_runs_in_silence_and_gives_what_the_command_prints(tmp_path, monkeypatch, capfd):
    write_project(tmp_path, *generate())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("bsa"), "handlers", [])
    config = {
        "inputs": {
            "observations": {"path": tmp_path / "observations.parquet", "check_duplicates": False},
            "benchmarks": {"path": "benchmarks.csv"},
        },
        "output": {"path": "out"},
        "analysis": {"methods": ("direct", "taylor"), "level": 0.9},
        "gate": {"evalue_lower": 1.1},
    }
    untouched = copy.deepcopy(config)
    with ThreadPoolExecutor(1) as thread:  # which has no active session of its own
        outcome = thread.submit(bsa_spark.run, config, date(2026, 1, 31)).result()
    assert tuple(capfd.readouterr()) == ("", "")
    assert config == untouched
    assert outcome.tripped
    assert list(outcome.tables) == TABLES
    first = stored(tmp_path / "out", "evalues")

    options = "--set", "analysis={methods: [direct, taylor], level: 0.9}", "--gate", 1.1, "--json"
    printed = json.loads(bsa("run", "config.yaml", "--period", DAY, *options, expect=3).out)
    assert printed["run_id"] != outcome.summary["run_id"]
    assert rounded(printed) == rounded(outcome.summary | {"run_id": printed["run_id"]})
    # The frames are still the first run's, though it has been replaced.
    pd.testing.assert_series_equal(outcome.tables["evalues"].toPandas().run_id, first.run_id)
    assert_same(outcome.tables["evalues"].toPandas().dropna(axis=1), first.dropna(axis=1))
    assert outcome.tables["runs"].first().run_id == outcome.summary["run_id"]


def test_check_gives_the_tables_and_writes_nothing(tmp_path, finished, spark):
    outcome = bsa_spark.check(write_project(tmp_path, *generate()), DAY, spark)
    assert (outcome.summary["events"], outcome.summary["run_id"], outcome.tripped) == (
        10,
        None,
        False,
    )
    assert_same(outcome.tables["evalues"].toPandas(), stored(finished[0] / "out", "evalues"))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("function", [bsa_spark.run, bsa_spark.check, bsa_spark.read])
@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"inptus": {}}, "Did you mean 'inputs'"),
        ("absent.yaml", "Cannot read the configuration"),
        ("nowhere://host/c.yaml?sig=opensesame", r"Cannot read the configuration [^ ]*\?\*\*\*"),
        (7, "a path, a URI or a dict"),
    ],
)
def test_a_bad_configuration_raises(function, config, message):
    with pytest.raises(bsa_spark.InputError, match=message):
        function(config)


def test_a_configuration_at_a_uri(tmp_path, spark):
    write_project(tmp_path / "a b", *generate())
    assert "10 events" in bsa("check", (tmp_path / "a b" / "config.yaml").as_uri()).out
    # viewfs is one of Hadoop's own file systems, and here it stands for a folder.
    hadoop = spark.sparkContext._jsc.hadoopConfiguration()
    hadoop.set("fs.viewfs.mounttable.lake.link./project", f"file://{tmp_path}")
    write_project(tmp_path, *generate())
    summary = bsa_spark.check("viewfs://lake/project/config.yaml").summary
    assert (summary["events"], summary["output"]) == (10, "viewfs://lake/project/out")
    assert "no such file" in bsa("check", "viewfs://lake/project/absent.yaml", expect=2).err


def test_read_is_one_snapshot_whatever_runs_later(tmp_path, finished):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    config, before = tmp_path / "config.yaml", files_of(tmp_path)
    snapshot = bsa_spark.read(config)
    evalues = snapshot["evalues"]
    assert files_of(tmp_path) == before
    write_project(tmp_path, *generate(advertisers=["acme"], seed=5))
    bsa_spark.run(config, DAY, allow_fewer=DAY)
    assert_same(evalues.toPandas(), stored(finished[0] / "out", "evalues"))
    assert_same(snapshot["estimates"].toPandas(), stored(finished[0] / "out", "estimates"))
    assert snapshot["rejected_rows"].columns == list(stored(tmp_path / "out", "rejected_rows"))
    assert bsa_spark.read(config, DAY)["estimates"].count() == 5
    with pytest.raises(bsa_spark.InputError, match="no results for the period 'May'"):
        bsa_spark.read(config, "May")


@pytest.mark.slow
def test_a_backfill_may_leave_a_period_with_no_rejected_rows(tmp_path):
    rows, benchmarks = generate_periods(["2026-01-01", "2026-01-02", "2026-01-03"])
    rows.loc[rows.index[rows.observed][0], "propensity"] = 7
    config = write_project(tmp_path, rows, benchmarks, on_bad_rows="quarantine")
    bsa_spark.run(config, "2026-01-01..2026-01-02")
    rows.loc[rows.index[rows.observed][-1], "propensity"] = 7
    bsa_spark.run(write_project(tmp_path, rows, on_bad_rows="quarantine"), "2026-01-03")
    rejected = bsa_spark.read(config, ["2026-01-01", "2026-01-02"])["rejected_rows"]
    assert [row.period for row in rejected.collect()] == ["2026-01-01"]


@pytest.mark.slow
def test_a_dated_period_is_later_than_a_trial_run(tmp_path):
    config = case("stale-period-all", tmp_path)
    bsa("run", config)
    bsa("run", config, "--period", "2026-03-02")
    shown = json.loads(bsa("show", config, "--format", "json").out)
    assert {row["period"] for row in shown} == {"2026-03-02"}


@pytest.mark.slow
def test_the_previous_prior_is_fitted_to_the_day_before(tmp_path):
    config, days = (
        case("prior-previous-never-learns", tmp_path),
        ["2026-03-02", "2026-03-03", "2026-03-04"],
    )
    for day in days:
        bsa_spark.run(config, day)
    out = config.parent / "out"
    results = stored(out, "evalues").query("method == 'subjective'")
    refitted = results["flags"].map(lambda flags: "prior_refitted" in flags)
    assert list(refitted) == list(results.period == days[0])
    deltas = (
        stored(out, "delta_pairs")
        .pivot(index="event", columns=["period", "source"], values="delta")
        .sort_index(axis=1)
    )
    fits = stored(out, "posteriors").query("method == 'subjective'").set_index("period")
    for day, fitted_to in zip(days, [days[0], *days], strict=False):
        prior = bsa_core.empirical_prior(deltas[fitted_to])
        assert fits.prior_location[day] == approx(prior.location)
        assert np.stack(fits.prior_psi[day]) == approx(prior.psi)
        assert fits.location[day] == approx(
            bsa_core.subjective_posterior(deltas[day], prior).location
        )
    backfill = bsa_spark.check(config, f"{days[1]}..{days[2]}").tables["evalues"].toPandas()
    assert_same(backfill, stored(out, "evalues").query("period > @days[0]"))


@pytest.mark.slow
def test_a_uri_is_read_before_there_is_a_session(tmp_path):
    (tmp_path / "core-site.xml").write_text(
        "<configuration><property><name>fs.viewfs.mounttable.lake.link./project</name>"
        f"<value>file://{tmp_path}</value></property></configuration>"
    )
    write_project(tmp_path, spark={"spark.driver.memory": "1g"})
    done = subprocess.run(
        [sys.executable, "-m", "bsa_spark", "check", "viewfs://lake/project/config.yaml"],
        env=outside_environment(HADOOP_CONF_DIR=str(tmp_path)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "spark.driver.memory can have no effect there" in done.stderr
