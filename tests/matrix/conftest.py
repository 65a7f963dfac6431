"""Tests in which each run is a process of its own. pytest finds them only when they are named."""

from pathlib import Path

import pytest

from bsa_spark._runtime.session import QUICK_JAVA
from support import ROOT, outside_environment, run_to_end


@pytest.fixture(scope="session")
def call(tmp_path_factory):
    """Run a program of the environment that holds one version of Spark."""
    folder = tmp_path_factory.mktemp("work")

    def call(version, program, *arguments, expect=0):
        programs = Path(ROOT, ".venv" if version == "4.2" else f".venvs/{version}", "bin")
        environment = outside_environment(
            PYSPARK_PYTHON=str(programs / "python"), JAVA_TOOL_OPTIONS=QUICK_JAVA
        )
        return run_to_end([programs / program, *arguments], environment, folder, expect)

    return call
