"""From an input's settings to its tables: which format it is, and who reads it."""

import os
from collections import defaultdict

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from bsa_spark._config.file import is_uri
from bsa_spark._config.inputs import InputSpec
from bsa_spark._errors import InputError
from bsa_spark._inputs import delimited, folders, records, sheet, workbook
from bsa_spark._inputs.table import Raw
from bsa_spark._runtime import storage
from bsa_spark._runtime.storage import File

DRIVER_LIMIT = 50 * 10**6

_BY_SUFFIX = {
    **{f".{name}": name for name in ("parquet", "orc", "csv", "xlsx", "json", "jsonl")},
    **{".pq": "parquet", ".tsv": "csv", ".tab": "csv", ".txt": "csv"},
    **{".xlsm": "xlsx", ".ndjson": "jsonl"},
}
_USED_BY = {"sheet": ("xlsx",), "delimiter": ("csv",), "encoding": ("csv", "json", "jsonl")}


def _format_of(file: File) -> str | None:
    name = file.name.lower()
    stem, suffix = os.path.splitext(name)
    return _BY_SUFFIX.get(os.path.splitext(stem)[1] if suffix in storage.COMPRESSED else suffix)


def _catalog_table(spark: SparkSession, name: str, table: str) -> Raw:
    try:
        return Raw.of(spark.table(table), table)
    except (AnalysisException, ParseException) as error:
        raise InputError(
            f"{name}: cannot read the table {table!r} ({error.getCondition()}). Check its name, "
            "and that this session uses the catalog that holds it."
        ) from None


def read(spark: SparkSession, name: str, spec: InputSpec) -> list[Raw]:
    if spec.table:
        return [_catalog_table(spark, name, spec.table)]
    path, given = spec.path or "", "csv" if spec.format == "tsv" else spec.format
    if given in (None, "delta") and storage.is_delta(spark, path):
        _refuse_unused(name, spec, "delta")
        return [Raw.of(spark.read.format("delta").load(storage.location(path)), path)]
    if given == "delta":
        raise InputError(
            f"{name}: {path} is not a Delta table. Check the path, or remove `format`."
        )
    if not (files := storage.list_files(spark, path)):
        local = (
            ""
            if is_uri(path)
            else " A path with no scheme is local, and starts at the configuration's folder."
        )
        raise InputError(f"{name}: there is no file at {path}. Check the path.{local}")
    if given == "parquet" and storage.is_delta(spark, path):
        raise InputError(
            f"{name}: {path} is a Delta table, and its files hold deleted rows too. Remove "
            "`format`."
        )
    groups: dict[str, list[File]] = defaultdict(list)
    for file in files:
        if not (kind := given or _format_of(file)):
            raise InputError(
                f"{name}: cannot tell the format of {file.path}. Set `format`, narrow the path "
                "with a glob such as *.csv, or save the file as CSV, xlsx, JSON or Parquet."
            )
        groups[kind].append(file)
    _refuse_unused(name, spec, *groups)
    if len(groups) > 1 and groups.keys() & {"parquet", "orc"}:
        raise InputError(
            f"{name}: {path} mixes {' and '.join(groups)} files. Narrow it with a glob."
        )
    try:
        tables = [
            table
            for kind, group in groups.items()
            for table in _read_files(spark, kind, group, spec)
        ]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{name}: cannot read {error.filename}. Check its permissions.") from None
    if not tables:
        raise InputError(f"{name}: {path} has no rows. Check the export.")
    return tables


def _refuse_unused(name: str, spec: InputSpec, *kinds: str) -> None:
    for setting in spec.changed(*_USED_BY):
        if not set(kinds) & set(_USED_BY[setting]):
            raise InputError(f"{name}: {setting} can have no effect on {kinds[0]}. Remove it.")


def _read_files(spark: SparkSession, kind: str, files: list[File], spec: InputSpec) -> list[Raw]:
    if kind in ("parquet", "orc"):
        return [Raw.of(_columnar(spark, kind, files, spec.path or ""), spec.path or "")]
    if kind == "csv":
        return delimited.read(spark, files, spec, DRIVER_LIMIT)
    size = sum(file.size for file in files)
    packed = any(file.name.endswith(storage.COMPRESSED) for file in files)
    if kind != "xlsx" and (size > DRIVER_LIMIT or packed) and _is_json_lines(spark, files[0]):
        return [_json_lines(spark, files, spec)]
    if size > DRIVER_LIMIT or packed:
        raise InputError(
            f"{spec.path} is {'compressed' if packed else f'{size / 1e6:,.0f} MB'}, and the "
            f"driver reads only plain {kind} of up to {DRIVER_LIMIT / 1e6:.0f} MB. Save it as "
            "Parquet, CSV or JSON Lines in UTF-8, which Spark reads at any size."
        )
    reader = workbook.read if kind == "xlsx" else records.read
    return [
        folders.with_folder_columns(
            reader(spark, storage.read_whole(spark, file), file.path, spec), [file], spec.path or ""
        )
        for file in files
    ]


def _columnar(spark: SparkSession, kind: str, files: list[File], path: str) -> DataFrame:
    local = not is_uri(path)
    reader = spark.read.format(kind)
    root = path if local and os.path.exists(path) else folders.glob_root(path)
    if partitions := folders.folder_values(files[0], root):
        reader = reader.option("basePath", storage.location(root))
    paths = [storage.literal(file.path) for file in files] if root != path else None
    paths = paths or [storage.literal(path) if local else path]
    try:
        frame = reader.load(paths)
        schema = frame.schema
    except Exception as error:
        if not any(sign in str(error) for sign in ("FOOTER", "INFER_SCHEMA", "CONFLICTING")):
            raise
        raise InputError(
            f"{path} is not readable as {kind}. Check `format`, and that it is whole."
        ) from None
    if not partitions:
        return frame
    # Spark would make a number of the folder `advertiser=007`.
    fields = [T.StructField(f.name, T.StringType()) if f.name in partitions else f for f in schema]
    return reader.schema(T.StructType(fields)).load(paths)


def _is_json_lines(spark: SparkSession, file: File) -> bool:
    first = storage.read_head(spark, file, 2**20)[0].lstrip(b"\xef\xbb\xbf \r\n").split(b"\n")
    return len(first) > 1 and first[0].startswith(b"{") and first[0].rstrip().endswith(b"}")


def _json_lines(spark: SparkSession, files: list[File], spec: InputSpec) -> Raw:
    paths = [storage.literal(file.path) for file in files]
    try:
        frame = spark.read.json(paths, primitivesAsString=True, mode="FAILFAST")
        header = frame.columns
    except Exception as error:
        if "MALFORMED" not in str(error).upper():
            raise
        raise InputError(f"{spec.path} has a line that is not JSON. Export it again.") from None
    located = frame.select("*", "_metadata.file_path").toDF(
        *sheet.text_columns(len(header)), "file"
    )
    return folders.with_folder_columns(
        Raw(located, header, spec.path or ""), files, spec.path or ""
    )
