"""From an input's settings to its tables: which format it is, and who reads it."""

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from pyspark.sql import SparkSession

from bsa_spark._config.inputs import Benchmarks, InputSpec
from bsa_spark._config.nesting import require_shallow_json
from bsa_spark._errors import InputError, NoRows
from bsa_spark._inputs.formats import (
    columnar,
    delimited,
    folders,
    lakehouse,
    latest,
    records,
    sheet,
    workbook,
)
from bsa_spark._inputs.formats.pages import Page, require_all_pages
from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime import storage
from bsa_spark._runtime.storage import File
from bsa_spark._text.paths import is_uri

DRIVER_LIMIT = 50 * 10**6

_BY_SUFFIX = {
    **{f".{name}": name for name in ("parquet", "orc", "csv", "xlsx", "json", "jsonl")},
    **{".pq": "parquet", ".tsv": "csv", ".tab": "csv", ".txt": "csv"},
    **{".xlsm": "xlsx", ".ndjson": "jsonl"},
}
_USED_BY = {
    "sheet": ("xlsx",),
    "delimiter": ("csv",),
    "escape": ("csv",),
    "encoding": ("csv", "json", "jsonl"),
}


def _format_of(file: File) -> str | None:
    name = file.name.lower()
    stem, suffix = os.path.splitext(name)
    return _BY_SUFFIX.get(os.path.splitext(stem)[1] if suffix in storage.COMPRESSED else suffix)


def read(
    spark: SparkSession, name: str, spec: InputSpec, on_listing: Callable[[list[File]], None]
) -> list[RawTable]:
    """Open an input's tables. `on_listing` gets its files before any is read."""
    if spec.table:
        return [RawTable.of(lakehouse.read_catalog(spark, name, spec.table), spec.table)]
    path, given = spec.path or "", "csv" if spec.format == "tsv" else spec.format
    if given in (None, "delta") and storage.is_delta(spark, path):
        _refuse_unused(name, spec, "delta")
        if _takes_latest(spec):
            raise InputError(
                f"{name}: a table has no latest file. Write `copies: {{largest: COLUMN}}`."
            )
        return [RawTable.of(lakehouse.read_delta(spark, path), path)]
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
        raise NoRows(f"{name}: there is no file at {path}. Check the path.{local}")
    on_listing(files)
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
        if tables and _takes_latest(spec):
            ranked = latest.oldest_first(files, spec.date_order)
            tables = [latest.with_rank(table, ranked) for table in tables]
            *_, last = ranked
            note = f"{name}: where files overlap the later wins, and the latest is {last.name}."
            tables[0] = replace(tables[0], notes=[*tables[0].notes, note])
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{name}: cannot read {error.filename}. Check its permissions.") from None
    if not tables:
        raise NoRows(f"{name}: {path} has no rows. Check the export.")
    return [replace(table, files=files) for table in tables]


def _takes_latest(spec: InputSpec) -> bool:
    """Tell whether the latest file wins where files overlap."""
    return isinstance(spec, Benchmarks) and spec.copies is not None and not spec.copies.largest


def _refuse_unused(name: str, spec: InputSpec, *kinds: str) -> None:
    """Refuse a setting that none of these formats uses."""
    for setting in spec.changed(*_USED_BY):
        if not set(kinds) & set(_USED_BY[setting]):
            raise InputError(f"{name}: {setting} can have no effect on {kinds[0]}. Remove it.")


def _read_files(
    spark: SparkSession, kind: str, files: list[File], spec: InputSpec
) -> list[RawTable]:
    """Read files of one format, with Spark or on the driver."""
    if kind in ("parquet", "orc"):
        lakehouse.refuse_files_of_table(spark, files)
        return columnar.read(spark, kind, files, spec.path or "")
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
    tables, pages = [], list[Page]()
    for file in files:
        data = storage.read_whole(spark, file)
        if kind == "xlsx":
            found = workbook.read(spark, data, file.path, spec)
        else:
            found = records.read(spark, data, file.path, spec, pages)
        tables += [folders.with_folder_columns(table, [file], spec.path or "") for table in found]
    require_all_pages(pages)
    if _takes_latest(spec) and any(page.has_next for page in pages) and len(files) > 1:
        raise InputError(
            f"its files are pages of responses, so none is the latest. {latest.BY_COLUMN}"
        )
    return tables


def _is_json_lines(spark: SparkSession, file: File) -> bool:
    start = storage.read_head(spark, file, 2**20)[0]
    require_shallow_json(start.decode(errors="ignore"), file.path)
    first = start.lstrip(b"\xef\xbb\xbf \r\n").split(b"\n")
    return len(first) > 1 and first[0].startswith(b"{") and first[0].rstrip().endswith(b"}")


def _json_lines(spark: SparkSession, files: list[File], spec: InputSpec) -> RawTable:
    """Read JSON Lines with Spark, with every value as text."""
    paths = [storage.literal(file.path) for file in files]
    try:
        frame = spark.read.json(paths, primitivesAsString=True, mode="FAILFAST")
        header = frame.columns
    except Exception as error:
        if "COLUMN_ALREADY_EXISTS" in str(error):
            raise InputError(
                f"{spec.path} has keys that differ only in case. Rename all but the right one."
            ) from None
        if "MALFORMED" not in str(error).upper():
            raise
        raise InputError(f"{spec.path} has a line that is not JSON. Export it again.") from None
    located = frame.select("*", "_metadata.file_path").toDF(
        *sheet.text_columns(len(header)), "file"
    )
    return folders.with_folder_columns(
        RawTable(located, header, spec.path or ""), files, spec.path or ""
    )
