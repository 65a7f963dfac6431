"""spark-submit in cluster mode, on Hadoop's mini-cluster. Maven's `mvn` must be on PATH."""

import os
import subprocess
from pathlib import Path

import pytest

from bsa_spark._runtime.session import QUICK_JAVA
from servers import background, wait_for
from support import ROOT, generate, stored, write_project

VENV = ROOT / ".venvs" / "3.5"
ONCE = "--conf=spark.yarn.maxAppAttempts=1"
ARTIFACTS = [
    "org.apache.hadoop:hadoop-client-minicluster:3.3.4",
    "junit:junit:4.13.2",
    "org.bouncycastle:bcprov-jdk15on:1.70",
    "org.bouncycastle:bcpkix-jdk15on:1.70",
    "org.bouncycastle:bcutil-jdk15on:1.70",
]


@pytest.fixture
def yarn(tmp_path, monkeypatch):
    (folder := tmp_path / "yarn").mkdir()
    (conf := folder / "conf").mkdir()
    for artifact in ARTIFACTS:
        fetch = [
            "mvn",
            "-q",
            "dependency:copy",
            f"-Dartifact={artifact}",
            f"-DoutputDirectory={folder}",
        ]
        subprocess.run(fetch, cwd=folder, check=True)
    # The mini-cluster listens wherever this machine's name leads, so that must be the loopback.
    (hosts := folder / "hosts").write_text(f"127.0.0.1 localhost {os.uname().nodename}\n")
    [jars] = VENV.glob("lib/*/site-packages/pyspark/jars")
    command = [
        *("java", *QUICK_JAVA.split(), f"-Djdk.net.hosts.file={hosts}"),
        *("--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", f"{folder}/*:{jars}/*"),
        *(Path(__file__).with_name("MiniYarn.java"), conf / "yarn-site.xml"),
    ]
    monkeypatch.setenv("HADOOP_CONF_DIR", str(conf))
    with background(command, log := folder / "yarn.log", os.environ) as process:
        wait_for(lambda: "is ready" in log.read_text() or process.poll() is not None, "YARN")
        assert process.poll() is None, log.read_text()[-3000:]
        yield folder, jars


@pytest.fixture
def submit(call, yarn):
    """Submit `bsa run`, which is to fail, and return all that the containers have logged."""
    folder, jars = yarn
    settings = {
        "pyspark.python": VENV / "bin" / "python",
        "yarn.jars": f"local:{jars}/*",
        "yarn.stagingDir": folder / "staging",
        "executor.instances": 1,
        "ui.enabled": "false",
        "sql.shuffle.partitions": 2,
        "databricks.delta.snapshotPartitions": 1,
    }
    for role, prefix in (("driver", "yarn.appMasterEnv"), ("executor", "executorEnv")):
        settings[f"{role}.extraJavaOptions"] = f"{QUICK_JAVA} -Djdk.net.hosts.file={folder}/hosts"
        settings[f"{prefix}.SPARK_LOCAL_IP"] = "127.0.0.1"
    cluster = ["--master", "yarn", "--deploy-mode", "cluster"]
    cluster += [f"--conf=spark.{key}={value}" for key, value in settings.items()]

    def submit(config, *options):
        script = ROOT / "jobs" / "submit.py"
        call("3.5", "spark-submit", *cluster, *options, script, "run", config, expect=1)
        return "".join(file.read_text() for file in folder.rglob("std*") if file.is_file())

    return submit


@pytest.fixture
def delta(call):
    return "--jars=" + call("3.5", "bsa", "jars").stdout.strip()


def test_a_tripped_gate_runs_twice_only_after_a_warning(submit, delta, tmp_path):
    config = write_project(tmp_path / "project", *generate(), gate={"verdicts": True})

    def run(*options):
        warnings = submit(config, delta, *options).count("Warning: YARN takes a tripped gate")
        return list(stored(config.parent / "out", "runs").status), warnings

    assert run(ONCE) == (["succeeded"], 0)
    assert run() == (["succeeded"] * 3, 2)


def test_what_a_container_cannot_do_is_refused_with_the_fix(submit, delta, tmp_path):
    config = write_project(tmp_path / "project", *generate())
    assert "--packages io.delta:delta-spark_2.12:3.3.2" in submit(config, ONCE)
    files = ",".join(map(str, config.parent.iterdir()))
    assert "which YARN deletes" in submit(config.name, ONCE, delta, f"--files={files}")
