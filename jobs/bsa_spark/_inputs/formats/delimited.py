"""CSV and TSV. The driver learns each file's layout from its start, and Spark reads the rows."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._config.inputs import InputSpec
from bsa_spark._errors import InputError
from bsa_spark._inputs.formats import sheet
from bsa_spark._inputs.formats.folders import with_folder_columns
from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime import storage
from bsa_spark._runtime.storage import File
from bsa_spark._text import grid, quoting
from bsa_spark._text.encoding import WINDOWS_1252, decode
from bsa_spark._text.grid import Grid, Row
from bsa_spark._text.names import is_total
from bsa_spark._text.titles import Mention

_LEAST_HEAD = 2**17
_SPARE_CELLS = 3
_ESCAPES = {"backslash": quoting.BACKSLASH, "quote": quoting.DOUBLED, None: None}
_IGNORED = ' \t\r\n"\ufeff\u00a0\x1a\0'


@dataclass(frozen=True)
class _Dialect:
    """How a CSV file is written. Spark binds columns by position, so like files go together."""

    encoding: str
    delimiter: str
    multiline: bool
    escape: str | None  # None where the file's start does not show it
    header: tuple[str, ...] = ()
    days: tuple[str, str] | None = None  # that the title names
    zone_words: tuple[str, ...] = ()


@dataclass(frozen=True)
class _FileHead:
    """What the driver has learned from the start of one file."""

    dialect: _Dialect
    samples: dict[int, set[str]]
    skipped: list[Row]  # the title, the header and the footer
    notes: list[str]
    mentions: Sequence[Mention]
    small_files: list[tuple[str, Sequence[Row]]]
    is_whole: bool  # whether the driver has had all its text
    has_several_tables: bool


def _whole_characters(data: bytes) -> bytes:
    """Cut a file's start where a character ends, whatever the encoding."""
    end = len(data) - len(data) % 4
    while not data[end - 2 : end].isascii():
        end -= 4
    return data[:end]


def _parse(
    data: bytes, whole: bool, file: File, spec: InputSpec, most_rows: int | None = None
) -> tuple[list[Grid], _Dialect]:
    """Split a file, or its start, into tables. The dialect still lacks its header and days."""
    text, encoding = decode(data if whole else _whole_characters(data), file.path, spec.encoding)
    if not whole:
        text = text[: max(text.rfind("\n"), text.rfind("\r"))]
    known = sheet.heading_weights(spec)
    delimiter = grid.find_delimiter(text, known, spec.delimiter)
    escape = _ESCAPES[spec.escape] or quoting.escape_shown(text, delimiter)
    if escape == quoting.BACKSLASH:
        text = quoting.with_doubled_quotes(text, delimiter)
    multiline = quoting.has_line_breaks(text, delimiter, whole, file.path)
    multiline |= encoding.startswith(("utf-16", "utf-32"))  # which Spark cannot split into lines
    tables = grid.split(text, known, file.path, delimiter, most_rows, whole)
    return tables, _Dialect(encoding, delimiter, multiline, escape)


def _read_head(spark: SparkSession, file: File, spec: InputSpec, size: int) -> _FileHead | None:
    """Learn a file's dialect from its first `size` bytes. It is None for an empty file."""
    data, whole = storage.read_head(spark, file, size)
    tables, dialect = _parse(data, whole, file, spec, sheet.SAMPLE_ROWS)
    if not tables:
        return None
    table, header = tables[0], tables[0].header
    sheet.require_within_limits(0, len(header), file.path)
    names, title = tuple(cell.strip() for cell in header), sheet.title_of(table, spec)
    notes = sheet.skipped_notes(file.name, table)
    if dialect.encoding == WINDOWS_1252 and not spec.encoding:
        notes.append(f"{file.name}: read as Windows-1252. If names look wrong, set `encoding`.")
    return _FileHead(
        replace(dialect, header=names, days=title.days, zone_words=tuple(sheet.zones_of(table))),
        sheet.samples(table.body, len(header)),
        [row for row in (*table.above, header, *table.footer) if grid.filled(row)],
        notes,
        title.mentions,
        sheet.kept_rows(file.name, [*table.body, *table.footer], spec) if table.is_whole else [],
        whole,
        bool(tables[1:] or table.other_headers),
    )


def _code_page(encoding: str) -> tuple[str, str] | None:
    """List the characters to swap after Spark has read a one-byte code page as Latin-1."""
    upper = bytes(range(128, 256))
    decoded = upper.decode(encoding, "replace")
    return (upper.decode("latin-1"), decoded) if len(decoded) == len(upper) else None


def _read_on_driver(
    spark: SparkSession, file: File, spec: InputSpec, limit: int, refusal: str
) -> list[RawTable]:
    """Read on the driver what Spark cannot: several tables, or an encoding such as Shift JIS."""
    data, whole = storage.read_head(spark, file, limit)
    if not whole:
        raise InputError(f"{file.path} is too large for the driver, and {refusal}")
    tables, dialect = _parse(data, whole, file, spec)
    for table in tables:
        for row in (row for row in table.body if grid.filled(row[len(table.header) :])):
            if not any(map(is_total, row[len(table.header) :])):
                raise InputError(
                    f"{file.path}: the row {row} has more cells than the header. Put quotes around "
                    f"cells that hold {dialect.delimiter!r}."
                )
    found = (sheet.from_grid(spark, table, file.path, spec) for table in tables)
    return [with_folder_columns(table, [file], spec.path or "") for table in found]


def _signature(cells: Sequence[Column]) -> Column:
    """Join a row's cells without padding or quotes, to recognise it by its content."""
    return F.translate(F.concat_ws("", *cells), _IGNORED, "")


def _text_schema(names: Sequence[str]) -> str:
    return ", ".join(f"{name} string" for name in names)


def _cells(
    spark: SparkSession, files: list[File], dialect: _Dialect
) -> tuple[DataFrame, list[Column]]:
    """Read each row's cells as text, with a few beyond the header's.

    Spark raises an exception inside for each cell that a row lacks, which is very slow. So it is
    given the header's width, and only the lines of another width are parsed again for the rest.
    """
    width, charset = len(dialect.header), dialect.encoding.replace("-le", "le").replace("-be", "be")
    if not charset.startswith("utf"):
        charset = "iso-8859-1"
    names = list(sheet.text_columns(width + _SPARE_CELLS))
    options = {
        "sep": dialect.delimiter,
        "escape": dialect.escape or quoting.DOUBLED,
        "ignoreLeadingWhiteSpace": "true",
        "ignoreTrailingWhiteSpace": "true",
        "mode": "PERMISSIVE",
    }
    reader = spark.read.options(
        **options,
        encoding="utf-8" if charset.startswith("utf-8") else charset,
        multiLine=dialect.multiline,
        columnNameOfCorruptRecord="line",
    )
    paths, schema = [storage.literal(file.path) for file in files], _text_schema(names)
    if dialect.multiline:  # where a record is not a line
        return reader.csv(paths, schema), [F.col(name) for name in names]
    reparsed = F.from_csv("line", schema, options)
    cells = [*map(F.col, names[:width]), *(reparsed[name] for name in names[width:])]
    return reader.csv(paths, _text_schema([*names[:width], "line"])), cells


def _frame(
    spark: SparkSession, files: list[File], dialect: _Dialect, heads: Sequence[_FileHead]
) -> DataFrame:
    """Read the rows of these files with Spark, less titles, headers, comments and footers."""
    width, is_unicode = len(dialect.header), dialect.encoding.startswith("utf")
    frame, cells = _cells(spark, files, dialect)
    if not is_unicode and (swaps := _code_page(dialect.encoding)):
        cells = [F.translate(cell, *swaps) for cell in cells]
    # Spark cannot skip lines by number, so titles, headers and footers go by what they hold.
    ignored = dict.fromkeys(map(ord, _IGNORED))
    skipped = (row for head in heads for row in head.skipped)
    signatures = {"".join(row[: len(cells)]).translate(ignored) for row in skipped}
    is_comment = F.coalesce(cells[0].startswith("#"), F.lit(False)) & (_signature(cells[1:]) == "")
    late_escapes = {}  # a backslash past the start that the driver has read
    if not (dialect.escape or all(head.is_whole for head in heads)):
        line = F.concat_ws(dialect.delimiter, *cells)
        late_escapes["misquoted"] = F.when(line.contains('\\"'), line)
    return frame.where(~_signature(cells).isin("", *signatures) & ~is_comment).select(
        *(cell.alias(f"c{at}") for at, cell in enumerate(cells[:width])),
        _signature(cells[width:]).alias("overflow"),
        *(column.alias(name) for name, column in late_escapes.items()),
        F.col("_metadata.file_path").alias("file"),
    )


def read(spark: SparkSession, files: list[File], spec: InputSpec, budget: int) -> list[RawTable]:
    """Read one table for each dialect. The driver looks at about `budget` bytes in all."""
    if spec.encoding and not spec.encoding.startswith("utf") and not _code_page(spec.encoding):
        refusal = f"Spark cannot read {spec.encoding}. Save it as UTF-8."
        return [
            t for f in files for t in _read_on_driver(spark, f, spec, budget // len(files), refusal)
        ]
    size = max(_LEAST_HEAD, budget // len(files))
    with ThreadPoolExecutor(8) as threads:
        found = list(threads.map(lambda file: _read_head(spark, file, spec, size), files))
    by_file = {file: head for file, head in zip(files, found, strict=True) if head}
    # One program has written all the files, so some show the escape for the rest.
    shown = {escape for head in by_file.values() if (escape := head.dialect.escape)}
    groups, tables = defaultdict[_Dialect, list[File]](list), []
    for file, head in by_file.items():
        if head.has_several_tables:
            refusal = "holds several tables. Save the one that is meant."
            tables += _read_on_driver(spark, file, spec, size, refusal)
        else:
            escape = min(shown) if len(shown) == 1 else head.dialect.escape
            groups[replace(head.dialect, escape=escape)].append(file)
    for dialect, group in groups.items():
        heads = [by_file[file] for file in group]
        table = RawTable(
            _frame(spark, group, dialect, heads),
            dialect.header,
            storage.describe(group),
            {at: set().union(*(head.samples[at] for head in heads)) for at in heads[0].samples},
            dialect.delimiter,
            [note for head in heads for note in head.notes],
            mentions=[mention for head in heads for mention in head.mentions],
            small_files=[rows for head in heads for rows in head.small_files],
            zone_words=dialect.zone_words,
        )
        table = sheet.with_title_days(table, dialect.days)
        tables.append(with_folder_columns(table, group, spec.path or ""))
    return tables
