"""Getting the UDFs' code to executors that do not have it, and checking that they can run it."""

import atexit
import re
import shutil
import sys
import tempfile
import zipfile
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any
from weakref import WeakSet

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bsa_spark._errors import BsaError
from bsa_spark._runtime.progress import is_connect
from bsa_spark._runtime.versions import require_supported

_NEEDED = ("numpy", "scipy", "pandas", "pyarrow")
_CANNOT_START = re.compile(
    r"Python in worker has different version.{0,60}?driver:? \d+\.\d+|Cannot run program [^\n]+"
)
_shipped_to: WeakSet[Any] = WeakSet()


def _add(archive: zipfile.ZipFile, folder: Any, name: str) -> None:
    for item in folder.iterdir():
        if item.is_dir():
            _add(archive, item, f"{name}/{item.name}")
        elif item.name.endswith(".py"):
            archive.writestr(f"{name}/{item.name}", item.read_bytes())


@cache
def _archive() -> str:
    folder = Path(tempfile.mkdtemp(prefix="bsa_code_"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = folder / f"{folder.name}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for package in ("bsa_core", "bsa_udfs"):
            _add(archive, resources.files(package), package)
    return str(path)


def _workers_are_this_python(spark: SparkSession) -> bool:
    if is_connect(spark):
        return False
    context = spark.sparkContext
    return str(context.master).startswith("local") and context.pythonExec == sys.executable


def _require_packages(spark: SparkSession) -> None:
    def probe(needed: list[str]) -> list[str]:  # nested, so that it is sent whole
        import importlib.util
        import sys

        return [sys.executable, *(name for name in needed if not importlib.util.find_spec(name))]

    fix = (
        "set PYSPARK_PYTHON, before the session starts, to a Python that has them and is on every "
        f"node. This driver runs {sys.executable}."
    )
    probed = F.udf(probe, "array<string>", useArrow=False)(F.array(*map(F.lit, _NEEDED)))
    try:
        [[(python, *lacking)]] = spark.range(0, 1, 1, 1).select(probed).collect()
    except Exception as error:
        if not (cause := _CANNOT_START.search(str(error))):
            raise
        raise BsaError(
            f"Spark's workers cannot run this driver's code: {cause[0]}. They need the driver's "
            f"version of Python, with {', '.join(_NEEDED)}. So {fix}"
        ) from None
    if lacking:
        raise BsaError(
            f"Spark's workers run {python}, which lacks {', '.join(lacking)}. On each node run "
            f"`{python} -m pip install {' '.join(lacking)}`, or {fix}"
        )


def ship_code(spark: SparkSession) -> None:
    if spark in _shipped_to:
        return
    require_supported(spark.version)
    if not _workers_are_this_python(spark):
        _require_packages(spark)
    if is_connect(spark):
        spark.addArtifacts(_archive(), pyfile=True)
    else:
        spark.sparkContext.addPyFile(_archive())
    _shipped_to.add(spark)
