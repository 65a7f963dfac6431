"""Rows of text cells, from any format, as a table for Spark."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks, InputSpec
from bsa_spark._errors import InputError
from bsa_spark._inputs.platforms import DAY_RANGES, DAYS, HEADINGS, TITLE_RANGE
from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime.frames import small_frame
from bsa_spark._text import dates
from bsa_spark._text.grid import Grid, Row, filled
from bsa_spark._text.names import fold_header
from bsa_spark._text.numbers import Native

SAMPLE_ROWS = 50_000
MOST_COLUMNS, MOST_CELLS = 20_000, 50_000_000  # the cells are those that the driver holds


def known_headers(spec: InputSpec) -> set[str]:
    names = [*spec.roles, *filter(None, spec.columns.values()), *spec.covariates]
    if isinstance(spec, Benchmarks) and spec.wide:
        names += spec.wide.columns
    return set(map(fold_header, names))


def grid_headers(spec: InputSpec) -> set[str]:
    """Gather the names by which a header is told from the title above it."""
    theirs = HEADINGS if isinstance(spec, Benchmarks) else ()
    return known_headers(spec) | set(map(fold_header, theirs))


def days_in_title(grid: Grid, spec: InputSpec) -> tuple[str, str] | None:
    """Read the first and last day from the title of a report that has no column of days."""
    names = "period", spec.columns.get("period") or "period", *DAYS, *(a for a, _ in DAY_RANGES)
    has_days = set(map(fold_header, grid.header)) & set(map(fold_header, names))
    if has_days or not isinstance(spec, Benchmarks):
        return None
    return dates.title_range(grid.above, spec.date_order)


def with_title_days(table: RawTable, days: tuple[str, str] | None) -> RawTable:
    if not days:
        return table
    cells = dict(enumerate(days, len(table.header)))
    return replace(
        table,
        frame=table.frame.withColumns({f"c{at}": F.lit(day) for at, day in cells.items()}),
        header=[*table.header, *TITLE_RANGE],
        samples={**table.samples, **{at: {day} for at, day in cells.items()}},
    )


def require_modest(rows: int, columns: int, place: str) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{place} has more than {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells, which are "
            "the limits. Save it as CSV or Parquet, with a row for each event."
        )


def footer_notes(place: str, footer: Sequence[Row]) -> list[str]:
    return [
        f"{place}: skipped the closing row {filled(row)[0][:60]!r}."
        for row in footer
        if filled(row)
    ]


def samples(body: Sequence[Row], width: int) -> dict[int, set[str]]:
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
    require_modest(len(grid.body), width, place)
    padded = ([*row, *[""] * width][:width] for row in grid.body)
    frame = small_frame(spark, padded, text_columns(width))
    notes = footer_notes(place, grid.footer)
    table = RawTable(frame, header, place, samples(grid.body, width), grid.delimiter, notes)
    return with_title_days(table, days_in_title(grid, spec))
