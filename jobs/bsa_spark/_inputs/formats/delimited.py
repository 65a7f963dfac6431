"""CSV and TSV. The driver learns each file's layout from its start, and Spark reads the rows."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._config.inputs import InputSpec
from bsa_spark._errors import InputError
from bsa_spark._inputs.formats import sheet
from bsa_spark._inputs.formats.folders import with_folder_columns
from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime import storage
from bsa_spark._runtime.storage import File
from bsa_spark._text import grid
from bsa_spark._text.encoding import WESTERN, decode
from bsa_spark._text.grid import Row

_LEAST_HEAD = 2**17
_SPARE_CELLS = 3
_IGNORED = ' \t\r\n"\ufeff\u00a0\x1a\0'


@dataclass(frozen=True)
class _Layout:
    """A CSV file's layout. Spark binds columns by position, so like files are read together."""

    encoding: str
    delimiter: str
    header: tuple[str, ...]
    multiline: bool
    days: tuple[str, str] | None  # that the title names


@dataclass(frozen=True)
class _FileHead:
    layout: _Layout
    samples: dict[int, set[str]]
    skipped: list[Row]
    notes: list[str]


def _has_line_breaks(text: str, delimiter: str, whole: bool, place: str) -> bool:
    if '"' not in text or not any(line.count('"') % 2 for line in text.splitlines()):
        return False
    reader, found, start = grid.rows(text, delimiter, strict=True), False, 1
    try:
        for row in reader:
            found = found or any("\n" in cell or "\r" in cell for cell in row)
            start = reader.line_num + 1
    except csv.Error as error:
        if whole or "end of data" not in str(error):
            raise InputError(
                f"{place}: a quote on line {start} is never closed, and would swallow the rows "
                'after it. Close it, and write a quote inside a cell as "".'
            ) from None
    return found


def _look(spark: SparkSession, file: File, spec: InputSpec, size: int) -> _FileHead | None:
    data, whole = storage.read_head(spark, file, size)
    text, encoding = decode(data, file.path, spec.encoding, whole)
    if not whole:
        text = text[: max(text.rfind("\n"), text.rfind("\r"))]
    table = grid.split(text, sheet.grid_headers(spec), spec.delimiter, sheet.SAMPLE_ROWS, whole)
    if table is None:
        return None
    delimiter, header, footer = str(table.delimiter), table.header, table.footer
    multiline = encoding.startswith(("utf-16", "utf-32")) or _has_line_breaks(
        text, delimiter, whole, file.path
    )
    sheet.require_modest(0, len(header), file.path)
    names, notes = tuple(cell.strip() for cell in header), sheet.footer_notes(file.name, footer)
    if encoding == WESTERN and not spec.encoding:
        notes.append(f"{file.name}: read as Windows-1252. If names look wrong, set `encoding`.")
    return _FileHead(
        _Layout(encoding, delimiter, names, multiline, sheet.days_in_title(table, spec)),
        sheet.samples(table.body, len(header)),
        [row for row in (*table.above, header, *footer) if grid.filled(row)],
        notes,
    )


def _code_page(encoding: str) -> tuple[str, str] | None:
    """List the characters to swap after Spark has read a one-byte code page as Latin-1."""
    upper = bytes(range(128, 256))
    decoded = upper.decode(encoding, "replace")
    return (upper.decode("latin-1"), decoded) if len(decoded) == len(upper) else None


def _on_driver(spark: SparkSession, file: File, spec: InputSpec, limit: int) -> RawTable | None:
    """Read a file on the driver, for encodings such as Shift JIS that Spark cannot read."""
    data, whole = storage.read_head(spark, file, limit)
    if not whole:
        raise InputError(
            f"{file.path}: Spark cannot read {spec.encoding}, and it is too large for the driver. "
            "Save it as UTF-8."
        )
    text = decode(data, file.path, spec.encoding)[0]
    if (table := grid.split(text, sheet.grid_headers(spec), spec.delimiter)) is None:
        return None
    if split := next((row for row in table.body if grid.filled(row[len(table.header) :])), None):
        raise InputError(
            f"{file.path}: the row {split} has more cells than the header. Put quotes around "
            f"cells that hold {table.delimiter!r}."
        )
    return with_folder_columns(
        sheet.from_grid(spark, table, file.path, spec), [file], spec.path or ""
    )


def _signature(cells: Sequence[Column]) -> Column:
    return F.translate(F.concat_ws("", *cells), _IGNORED, "")


def _frame(
    spark: SparkSession, files: list[File], layout: _Layout, skipped: list[Row]
) -> DataFrame:
    width, is_unicode = len(layout.header), layout.encoding.startswith("utf")
    names = sheet.text_columns(width + _SPARE_CELLS)
    charset = (
        layout.encoding.replace("-le", "le").replace("-be", "be") if is_unicode else "iso-8859-1"
    )
    frame = spark.read.csv(
        [storage.literal(file.path) for file in files],
        ", ".join(f"{name} string" for name in names),
        sep=layout.delimiter,
        encoding="utf-8" if charset.startswith("utf-8") else charset,
        escape='"',
        multiLine=layout.multiline,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        mode="PERMISSIVE",
    )
    cells = [F.col(name) for name in names]
    if not is_unicode and (swaps := _code_page(layout.encoding)):
        cells = [F.translate(cell, *swaps) for cell in cells]
    # Spark cannot skip lines by number, so titles, headers and footers go by what they hold.
    ignored = dict.fromkeys(map(ord, _IGNORED))
    signatures = {"".join(row[: len(cells)]).translate(ignored) for row in skipped}
    is_comment = F.coalesce(cells[0].startswith("#"), F.lit(False)) & (_signature(cells[1:]) == "")
    return frame.where(~_signature(cells).isin("", *signatures) & ~is_comment).select(
        *(cell.alias(f"c{at}") for at, cell in enumerate(cells[:width])),
        _signature(cells[width:]).alias("overflow"),
        F.col("_metadata.file_path").alias("file"),
    )


def read(spark: SparkSession, files: list[File], spec: InputSpec, budget: int) -> list[RawTable]:
    """Read one table for each layout. The driver looks at about `budget` bytes in all."""
    if spec.encoding and not spec.encoding.startswith("utf") and not _code_page(spec.encoding):
        return [t for file in files if (t := _on_driver(spark, file, spec, budget // len(files)))]
    size = max(_LEAST_HEAD, budget // len(files))
    with ThreadPoolExecutor(8) as threads:
        looks = threads.map(lambda file: _look(spark, file, spec, size), files)
    groups: dict[_Layout, list[tuple[File, _FileHead]]] = defaultdict(list)
    for file, look in zip(files, looks, strict=True):
        if look:
            groups[look.layout].append((file, look))
    tables = []
    for layout, members in groups.items():
        group, seen = [file for file, _ in members], [look for _, look in members]
        frame = _frame(spark, group, layout, [row for look in seen for row in look.skipped])
        samples = {at: set().union(*(look.samples[at] for look in seen)) for at in seen[0].samples}
        place = storage.describe(group)
        notes = [note for look in seen for note in look.notes]
        table = RawTable(frame, layout.header, place, samples, layout.delimiter, notes)
        table = sheet.with_title_days(table, layout.days)
        tables.append(with_folder_columns(table, group, spec.path or ""))
    return tables
