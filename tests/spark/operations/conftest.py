"""Servers and drivers in processes of their own, all on 127.0.0.1."""

import contextlib
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pyspark
import pytest

from bsa_spark._runtime import jars
from bsa_spark._runtime.session import QUICK_JAVA
from servers import background, is_listening, wait_for
from support import ROOT, free_port, outside_environment


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """A Python with the dependencies but not this project, as executors have it."""
    folder = tmp_path_factory.mktemp("bare")
    (packages := folder / "packages").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "bsa" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    script = folder / "python"
    script.write_text(
        f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{packages}" exec "{sys.executable}" -S "$@"\n'
    )
    script.chmod(0o755)
    probe = subprocess.run(
        [script, "-c", "import scipy, bsa_core"], cwd=folder, capture_output=True, text=True
    )
    assert "No module named 'bsa_core'" in probe.stderr
    return script


@pytest.fixture(scope="module")
def connect(spark):
    """The environment of a client of a Spark Connect server, which runs in the shared Java."""
    if not any(Path(pyspark.__file__).parent.glob("jars/spark-connect_*")):
        pytest.skip("PySpark 3.5 comes without the Connect server")
    service = spark._jvm.org.apache.spark.sql.connect.service.SparkConnectService
    service.start(spark.sparkContext._jsc.sc())
    port = spark.conf.get("spark.connect.grpc.binding.port")
    return outside_environment(SPARK_REMOTE=f"sc://127.0.0.1:{port}")


@pytest.fixture
def cluster(tmp_path, bare_python):
    """A standalone master with two workers, started as the Docker image starts them.

    It yields a way to submit to it, and one to list its executors' process ids.
    """
    port = free_port()
    (conf := tmp_path / "conf").mkdir()
    shutil.copy(ROOT / "conf" / "log4j2.properties", conf)
    environment = outside_environment(
        BSA_MASTER_PORT=str(port),
        SPARK_HOME=str(Path(pyspark.__file__).parent),
        SPARK_CONF_DIR=str(conf),
        SPARK_SCALA_VERSION=jars.local_build().scala,
        JAVA_TOOL_OPTIONS=f"{QUICK_JAVA} -XX:+UseSerialGC",
        PYSPARK_PYTHON=str(bare_python),
    )
    with contextlib.ExitStack() as stack:

        def start(name, *arguments, **more):
            command = [ROOT / "docker" / "start.sh", *arguments]
            return stack.enter_context(
                background(command, tmp_path / f"{name}.log", environment | more)
            )

        start("master", "master", "--webui-port", free_port())
        wait_for(lambda: is_listening(port), "the master")
        workers = [
            start(
                name,
                "worker",
                "-c",
                1,
                "-m",
                "1g",
                "-d",
                tmp_path / name,
                "--webui-port",
                free_port(),
            )
            for name in ("one", "two")
        ]

        def submit(options, *arguments):
            return start("driver", "submit", *arguments, BSA_SUBMIT_OPTIONS=" ".join(options))

        def executors():
            listing = subprocess.check_output(["ps", "-Aww", "-o", "pid=,ppid=,args="], text=True)
            # A worker's children also include its launcher's shell, which may not be reaped yet.
            rows = (line.split() for line in listing.splitlines() if "ExecutorBackend" in line)
            parents = {worker.pid for worker in workers}
            return [int(row[0]) for row in rows if int(row[1]) in parents]

        yield submit, executors


@pytest.fixture
def wait():
    return wait_for
