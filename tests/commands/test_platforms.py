"""What is chosen from the platform, without starting Spark."""

import re
import runpy
import sys
from importlib import metadata

import pytest

from bsa_spark._config.file import load
from bsa_spark._errors import BsaError
from bsa_spark._runtime.session import INTERPRETER, QUICK_JAVA, settings_for_size
from bsa_spark._runtime.versions import Build
from support import ROOT


@pytest.mark.parametrize(
    ("spark", "scala", "installed", "artifact"),
    [
        ("3.5.0", "2.12", None, "delta-spark_2.12:3.2.0"),
        ("3.5.2", "2.13", "3.3.2", "delta-spark_2.13:3.2.0"),
        ("3.5.6-amzn-1", "2.12", "4.4.1", "delta-spark_2.12:3.3.2"),
        ("3.5.5.5.4.20251103", "2.12", "3.2.1", "delta-spark_2.12:3.2.1"),
        ("4.0.1", "2.13", "4.0.0", "delta-spark_2.13:4.0.0"),
        ("4.0.0", "2.13", "4.4.1", "delta-spark_2.13:4.0.1"),
        ("4.0.2", "2.13", "4.4.1", "delta-spark_4.0_2.13:4.4.1"),
        ("4.1.1", "2.13", "4.0.0", "delta-spark_4.1_2.13:4.2.0"),
        ("4.2.0", "2.13", "4.2.0", "delta-spark_4.2_2.13:4.4.1"),
    ],
)
def test_deltas_jars_fit_the_running_spark(spark, scala, installed, artifact):
    assert Build(spark, scala).delta_coordinate(installed) == f"io.delta:{artifact}"


@pytest.mark.parametrize(("spark", "message"), [("3.4.4", "3.5 or later"), ("4.3.0", "--packages")])
def test_a_spark_outside_the_range_is_named(spark, message):
    with pytest.raises(BsaError, match=f"Spark {spark}.*{message}"):
        Build(spark, "2.13").delta_coordinate("4.4.1")


@pytest.mark.parametrize(
    ("path", "on_databricks"),
    [
        ("/Volumes/main/ads/files/out", "dbfs:/Volumes/main/ads/files/out"),
        ("/dbfs/ads/out", "dbfs:/ads/out"),
        ("/mnt/ads/out", "dbfs:/mnt/ads/out"),
        ("/dbfs2/out", "/dbfs2/out"),
        ("/Workspace/ads/out", "/Workspace/ads/out"),
        ("file:/Volumes/out", "file:/Volumes/out"),
    ],
)
def test_a_path_means_what_it_means_on_the_platform(monkeypatch, path, on_databricks):
    inputs = {"observations": {"path": path}, "benchmarks": [{"path": path}]}

    def paths():
        settings = load({"inputs": inputs, "output": {"path": path}})
        return {settings.output.path, *(spec.path for spec in settings.inputs.named().values())}

    monkeypatch.delenv("DATABRICKS_RUNTIME_VERSION", raising=False)
    assert paths() == {path}  # /Volumes is where macOS mounts its disks
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    assert paths() == {on_databricks}


@pytest.mark.parametrize(
    "enter",
    [
        lambda: metadata.distribution("bsa-evalue").entry_points["bsa"].load()(),
        lambda: runpy.run_module("bsa_spark", run_name="__main__"),
        lambda: exec((ROOT / "jobs" / "submit.py").read_text(), {"__name__": "__main__"}),
    ],
    ids=["entry point", "module", "script without __file__"],
)
def test_only_a_failure_raises_system_exit(enter, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "argv", ["bsa", "--help"])
    enter()
    assert "Usage: bsa" in capsys.readouterr().out
    monkeypatch.setattr(sys, "argv", ["bsa", "run", "absent.yaml"])
    with pytest.raises(SystemExit, match="2"):
        enter()


def test_the_manual_lists_every_dependency_but_spark_and_delta():
    listed = re.search(r"dependencies = \[(.*?)\n]", (ROOT / "pyproject.toml").read_text(), re.S)
    needed = {each for each in re.findall(r'"(.+)"', listed[1]) if "spark" not in each}
    manual = (ROOT / "docs" / "operations.md").read_text(encoding="utf-8")
    assert set(re.findall(r"'([\w-]+>=[^']+)'", manual)) == needed


def test_the_matrix_runs_the_oldest_libraries_that_are_allowed():
    floors = dict(re.findall(r'"([\w-]+)>=([\d.]+)', (ROOT / "pyproject.toml").read_text()))
    pins = dict(re.findall(r"(\S+)==(\S+)", (ROOT / "tests/matrix/spark-3.5.txt").read_text()))
    for name in ("deltalake", "duckdb", "matplotlib", "numpy", "pandas", "pyarrow", "scipy"):
        assert pins[name] == floors[name]


@pytest.mark.parametrize(
    ("name", "megabytes", "is_quick", "is_interpreted"),
    [
        ("a.csv", 2, True, True),
        ("a.csv", 4, True, False),
        ("a.csv", 60, False, False),
        ("a.parquet", 2, True, False),
        ("a.csv.gz", 3, False, False),
    ],
)
def test_a_session_compiles_less_for_smaller_inputs(
    tmp_path, name, megabytes, is_quick, is_interpreted
):
    with open(tmp_path / name, "wb") as file:
        file.truncate(megabytes * 10**6)
    for path in (tmp_path, tmp_path / "a.*"):
        found = settings_for_size([str(path)])
        assert (QUICK_JAVA in str(found), INTERPRETER.items() <= found.items()) == (
            is_quick,
            is_interpreted,
        )
    for unknown in (None, "s3a://bucket/a.csv"):
        assert settings_for_size([str(tmp_path), unknown]) == {}
