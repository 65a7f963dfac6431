"""Tables that have a log. Each is read at one version, and its files are never read alone."""

import re
from collections.abc import Sequence
from contextlib import suppress

from py4j.protocol import Py4JError
from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession

from bsa_spark._errors import InputError
from bsa_spark._runtime import sql, storage
from bsa_spark._runtime.storage import File
from bsa_spark._runtime.versions import error_class
from bsa_spark._text.paths import is_uri

_LOG_FILES = {
    "Delta": storage.DELTA_LOG,
    "Iceberg": "/metadata/*.metadata.json",
    "Hudi": "/.hoodie/hoodie.properties",
}
_MOST_REMOTE_FOLDERS = 10


def _pinned(spark: SparkSession, table: str) -> DataFrameReader:
    """Make a reader of a Delta table's present version. Each query would take the latest."""
    [latest] = spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").collect()
    return spark.read.format("delta").option("versionAsOf", latest.version)


def read_delta(spark: SparkSession, path: str) -> DataFrame:
    location = storage.location(path)
    return _pinned(spark, f"delta.{sql.identifier(location)}").load(location)


def read_catalog(spark: SparkSession, name: str, table: str) -> DataFrame:
    """Read a table by its name, at its present version if it is a Delta table."""
    try:
        frame = spark.table(table)
        frame.schema  # noqa: B018 (Spark Connect looks the table up only now)
    except (AnalysisException, ParseException) as error:
        raise InputError(
            f"{name}: cannot read the table {table!r} ({error_class(error)}). Check its name, "
            "and that this session uses the catalog that holds it."
        ) from None
    with suppress(PySparkException, Py4JError, InputError):  # it is a view, or is not Delta's
        pinned = _pinned(spark, sql.dotted(table)).table(table)
        return pinned if pinned.schema == frame.schema else frame
    return frame


def _folders_above(files: Sequence[File]) -> list[str]:
    """List the folders that may hold a table's log. At a URI, only the two nearest are tried."""
    folders = sorted({re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", file.path) for file in files})
    if is_uri(files[0].path):
        near = [each for folder in folders for each in (folder, folder.rpartition("/")[0])]
        return [x for x in dict.fromkeys(near) if re.search(r":/+[^/]", x)][:_MOST_REMOTE_FOLDERS]
    paths = {file.path.rpartition("/")[0] + "/" for file in files}
    return sorted({path[: at.start()] for path in paths for at in re.finditer("(?<=.)/", path)})


def refuse_files_of_table(spark: SparkSession, files: Sequence[File]) -> None:
    """Refuse files that belong to a Delta, Iceberg or Hudi table."""
    for folder in _folders_above(files):
        for kind, log_file in _LOG_FILES.items():
            is_there = False
            with suppress(PySparkException, Py4JError):  # a folder above may be closed to us
                is_there = storage.has_match(spark, folder, log_file)
            if is_there:
                how = f"`path: {folder}` with no `format`" if kind == "Delta" else "its `table`"
                raise InputError(
                    f"{files[0].path} is part of the {kind} table {folder}, whose files hold "
                    f"deleted and replaced rows too. Give {how}, and choose days with --period."
                )
