"""Parquet and ORC. Left to itself, Spark takes one file's columns for those of all."""

import os
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyarrow import parquet
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._errors import InputError
from bsa_spark._inputs.formats import folders
from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime import storage
from bsa_spark._runtime.conf import restored, setting
from bsa_spark._runtime.storage import File
from bsa_spark._text.paths import is_uri

MOST_LAYOUTS = 100
_MOST_REMOTE_FOOTERS = 1_000
_NANOSECONDS_AS_LONG = "spark.sql.legacy.parquet.nanosAsLong"


def _unreadable(path: str, kind: str) -> InputError:
    return InputError(f"{path} is not readable as {kind}. Check `format`, and that it is whole.")


def _footer(spark: SparkSession, kind: str, file: File) -> tuple[pa.Schema, int]:
    """Read a file's columns and its number of rows from its footer."""
    try:
        if kind == "orc":
            from pyarrow import orc

            opened = orc.ORCFile(file.path)
            return opened.schema, opened.nrows
        remote = is_uri(file.path)
        found = parquet.read_metadata(
            pa.BufferReader(storage.read_tail(spark, file)) if remote else file.path
        )
    except PermissionError:
        raise
    except (pa.ArrowException, OSError):
        raise _unreadable(file.path, kind) from None
    return found.schema.to_arrow_schema(), found.num_rows


def _nanoseconds(schema: pa.Schema) -> dict[str, bool]:
    """Find the columns of times in nanoseconds, and whether each holds instants."""
    times = (field for field in schema if pa.types.is_timestamp(field.type))
    return {field.name: field.type.tz is not None for field in times if field.type.unit == "ns"}


def nanoseconds_allowed(spark: SparkSession) -> AbstractContextManager[None]:
    """Restore the session afterwards, since reading may set it to take nanoseconds for numbers."""
    return restored(spark, _NANOSECONDS_AS_LONG)


def _allow_nanoseconds(spark: SparkSession, path: str) -> None:
    try:
        spark.conf.set(_NANOSECONDS_AS_LONG, "true")
    except PySparkException:
        raise InputError(
            f"{path} holds times in nanoseconds, and this session forbids the setting that reads "
            "them. Save it again with times in microseconds."
        ) from None


def _may_take_times_for_numbers(spark: SparkSession, files: list[File]) -> bool:
    """Tell whether the session may silently read nanoseconds as numbers."""
    allowed = setting(spark, _NANOSECONDS_AS_LONG, if_hidden="hidden")
    if allowed == "hidden":
        return any(_nanoseconds(_footer(spark, "parquet", f)[0]) for f in {files[0], files[-1]})
    return allowed is not None and allowed.lower() == "true"


def _with_times(table: RawTable, nanoseconds: Mapping[str, bool]) -> RawTable:
    """Turn the columns of nanoseconds that Spark has read as numbers into times."""
    frame = table.frame
    for at, name in enumerate(table.header):
        if name in nanoseconds and isinstance(frame.schema[at].dataType, T.LongType):
            micros = f"(c{at} - pmod(c{at}, 1000)) div 1000"
            naive = f"TIMESTAMP_NTZ '1970-01-01' + INTERVAL 1 MICROSECOND * ({micros})"
            time = f"timestamp_micros({micros})" if nanoseconds[name] else naive
            frame = frame.withColumn(f"c{at}", F.expr(time))
    return replace(table, frame=frame)


def _load(
    spark: SparkSession, kind: str, files: list[File], path: str, whole: bool, **options: Any
) -> DataFrame:
    """Load files with Spark. `whole` says whether they are all the files at the path."""
    local = not is_uri(path)
    reader = spark.read.format(kind).options(**options)
    root = path if local and os.path.exists(path) else folders.glob_root(path)
    if partitions := folders.folder_values(files[0], root):
        reader = reader.option("basePath", storage.location(root))
    paths = [storage.literal(path) if local else path]
    if root != path or not whole:
        paths = [storage.literal(file.path) for file in files]
    try:
        frame = reader.load(paths)
        schema = frame.schema
    except Exception as error:
        if "COLUMN_ALREADY_EXISTS" in str(error):
            raise InputError(
                f"{path} has two columns that are one name once case is ignored. Rename all but "
                "the right one."
            ) from None
        if not any(sign in str(error) for sign in ("FOOTER", "INFER_SCHEMA", "CONFLICTING")):
            raise
        raise _unreadable(path, kind) from None
    if not partitions:
        return frame
    # Spark would make a number of the folder `advertiser=007`.
    fields = [T.StructField(f.name, T.StringType()) if f.name in partitions else f for f in schema]
    return reader.schema(T.StructType(fields)).load(paths)


def _with_file(frame: DataFrame, place: str) -> RawTable:
    """Make a table that has each row's `file`, unless a column is called `_metadata`."""
    if "_metadata" in map(str.lower, header := frame.columns):
        return RawTable.of(frame, place)
    located = frame.select("*", "_metadata.file_path")
    return RawTable(located.toDF(*(f"c{at}" for at in range(len(header))), "file"), header, place)


def _read_by_schema(spark: SparkSession, kind: str, files: list[File], path: str) -> list[RawTable]:
    """Group files by the columns in their footers, and read a table for each group."""
    with ThreadPoolExecutor(8) as threads:
        footers = list(threads.map(lambda file: _footer(spark, kind, file), files))
    groups: dict[tuple, list[File]] = defaultdict(list)
    schemas, has_rows = {}, any(rows for _, rows in footers)
    for file, (schema, rows) in zip(files, footers, strict=True):
        if rows or not has_rows:
            groups[layout := tuple(sorted((f.name, str(f.type)) for f in schema))].append(file)
            schemas[layout] = schema
    if len(groups) > MOST_LAYOUTS:
        raise InputError(
            f"The files at {path} have {len(groups):,} different sets of columns, and the limit is "
            f"{MOST_LAYOUTS}. Narrow the path with a glob, or save them as one table."
        )
    tables = []
    for layout, group in groups.items():
        if nanoseconds := _nanoseconds(schemas[layout]) if kind == "parquet" else {}:
            _allow_nanoseconds(spark, path)
        frame = _load(spark, kind, group, path, len(group) == len(files))
        place = path if len(groups) == 1 else storage.describe(group)
        tables.append(_with_times(_with_file(frame, place), nanoseconds))
    return tables


def read(spark: SparkSession, kind: str, files: list[File], path: str) -> list[RawTable]:
    """Read a table for each set of columns. Spark merges remote files, whose footers are slow."""
    if not is_uri(path):
        return _read_by_schema(spark, kind, files, path)
    try:
        if kind == "orc" or not _may_take_times_for_numbers(spark, files):
            return [_with_file(_load(spark, kind, files, path, True, mergeSchema=True), path)]
    except Exception as error:
        if not any(sign in str(error) for sign in ("NANOS", "CANNOT_MERGE")):
            raise
    if kind == "orc" or len(files) > _MOST_REMOTE_FOOTERS:
        raise InputError(
            f"The files at {path} differ in their columns' types, or hold nanoseconds. Save them "
            "again as one table, with times in microseconds."
        )
    return _read_by_schema(spark, kind, files, path)
