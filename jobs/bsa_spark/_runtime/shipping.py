"""Getting the UDFs' code to executors that do not have it installed."""

import atexit
import shutil
import tempfile
import zipfile
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any
from weakref import WeakSet

from pyspark.sql import SparkSession

from bsa_spark._runtime.progress import is_connect

_served: WeakSet[Any] = WeakSet()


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


def ship_code(spark: SparkSession) -> None:
    if spark in _served:
        return
    if is_connect(spark):
        spark.addArtifacts(_archive(), pyfile=True)
    else:
        spark.sparkContext.addPyFile(_archive())
    _served.add(spark)
