"""Rows of text cells, from any format, as a table for Spark."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, repeat

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks, InputSpec
from bsa_spark._errors import InputError, counted, listed
from bsa_spark._inputs.platforms import REPORTS
from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime.frames import small_frame
from bsa_spark._text import dates
from bsa_spark._text.grid import HEADER_WITHIN, Grid, Known, Row, filled
from bsa_spark._text.headings import DAY_RANGES, DAYS, TITLE_RANGE, is_day, may_be_day
from bsa_spark._text.names import fold_header
from bsa_spark._text.numbers import Native
from bsa_spark._text.titles import Title, dates_in, read_title, zone_words

SAMPLE_ROWS = 50_000
MOST_COLUMNS, MOST_CELLS = 20_000, 50_000_000  # the cells are those that the driver holds


def known_headings(spec: InputSpec) -> set[str]:
    """List the folded headings that an input's roles and settings name."""
    names = [*spec.roles, *filter(None, spec.columns.values()), *spec.covariates]
    if isinstance(spec, Benchmarks) and spec.wide:
        names += spec.wide.columns
    return set(map(fold_header, names))


def heading_weights(spec: InputSpec) -> Known:
    """Weigh the headings by which a table's header is found.

    One that `columns` names counts double. Of a platform's headings for one role, each counts a
    little less than the one before.
    """
    weights: dict[str, float] = {}
    if isinstance(spec, Benchmarks):
        weights = dict.fromkeys(map(fold_header, chain(DAYS, *DAY_RANGES)), 1)
        for headings in (headings for report in REPORTS for headings in report.columns.values()):
            weights |= {fold_header(name): 1 - rank / 100 for rank, name in enumerate(headings)}
    named = map(fold_header, filter(None, spec.columns.values()))
    return dict.fromkeys(known_headings(spec), 1) | weights | dict.fromkeys(named, 2)


def title_of(grid: Grid, spec: InputSpec) -> Title:
    """Read the days from the title and the notes of a report that has no column of days."""
    names = "period", spec.columns.get("period") or "period", *(a for a, _ in DAY_RANGES)
    last_row = zip(grid.header, chain(grid.body[-1] if grid.body else (), repeat("")), strict=False)
    has_days = set(map(fold_header, grid.header)) & set(map(fold_header, names)) or any(
        is_day(heading) or dates.readings(cell) or dates_in(cell)
        for heading, cell in last_row
        if may_be_day(heading)
    )
    if has_days or not isinstance(spec, Benchmarks):
        return Title()
    notes = (row for row in grid.footer if len(filled(row)) == 1)
    return read_title([*grid.above[-HEADER_WITHIN:], *notes], spec.date_order)


def zones_of(grid: Grid) -> list[str]:
    """List what the title and the closing notes say of the time zone."""
    return zone_words([*grid.above[-HEADER_WITHIN:], *grid.footer])


def kept_rows(place: str, rows: Sequence[Row], spec: InputSpec) -> list[tuple[str, Sequence[Row]]]:
    """Keep a small file's benchmarks, to be compared with its own totals."""
    if not isinstance(spec, Benchmarks) or len(rows) > SAMPLE_ROWS:
        return []
    return [(place.rpartition("/")[2], [row for row in rows if filled(row)])]


def with_title_days(table: RawTable, days: tuple[str, str] | None) -> RawTable:
    """Add two columns that hold the first and the last day of the title."""
    if not days:
        return table
    cells = dict(enumerate(days, len(table.header)))
    return replace(
        table,
        frame=table.frame.withColumns({f"c{at}": F.lit(day) for at, day in cells.items()}),
        header=[*table.header, *TITLE_RANGE],
        samples={**table.samples, **{at: {day} for at, day in cells.items()}},
    )


def require_within_limits(rows: int, columns: int, place: str) -> None:
    """Refuse a table that is too large for the driver."""
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{place} has more than {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells, which are "
            "the limits. Save it as CSV or Parquet, with a row for each event."
        )


def skipped_notes(place: str, grid: Grid) -> list[str]:
    """Tell the user which closing rows and other tables were skipped."""
    notes = [
        f"{place}: skipped the closing row {filled(row)[0][:60]!r}."
        for row in grid.footer
        if filled(row)
    ]
    if grid.other_headers:
        notes.append(
            f"{place}: read the table with the columns {listed(filled(grid.header))}, and skipped "
            f"{counted(len(grid.other_headers), 'other')}."
        )
    return notes


def samples(body: Sequence[Row], width: int) -> dict[int, set[str]]:
    """Collect each column's distinct cells of text, from the first rows."""
    found: dict[int, set[str]] = {at: set() for at in range(width)}
    for row in body[:SAMPLE_ROWS]:
        for cells, cell in zip(found.values(), row, strict=False):
            if not isinstance(cell, Native):
                cells.add(cell)
    return found


def text_columns(width: int) -> dict[str, str]:
    return {f"c{at}": "string" for at in range(width)}


def from_grid(spark: SparkSession, grid: Grid, place: str, spec: InputSpec) -> RawTable:
    """Make a table of cells that the driver has read."""
    header, width = [cell.strip() for cell in grid.header], len(grid.header)
    require_within_limits(len(grid.body), width, place)
    padded = ([*row, *[""] * width][:width] for row in grid.body)
    frame = small_frame(spark, padded, text_columns(width))
    notes, title = skipped_notes(place, grid), title_of(grid, spec)
    table = RawTable(frame, header, place, samples(grid.body, width), grid.delimiter, notes)
    rows = kept_rows(place, [*grid.body, *grid.footer], spec)
    table = replace(table, mentions=title.mentions, small_files=rows, zone_words=zones_of(grid))
    return with_title_days(table, title.days)
