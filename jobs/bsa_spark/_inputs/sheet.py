"""Rows of text cells, from any format, as a table for Spark."""

from collections.abc import Sequence

from pyspark.sql import SparkSession

from bsa_spark._config.inputs import Benchmarks, InputSpec
from bsa_spark._inputs.table import Raw
from bsa_spark._runtime.frames import small_frame
from bsa_spark._text.grid import Grid, Row, filled
from bsa_spark._text.names import fold_header
from bsa_spark._text.numbers import Native

SAMPLE_ROWS = 50_000


def known_headers(spec: InputSpec) -> set[str]:
    names = [*spec.roles, *filter(None, spec.columns.values()), *spec.covariates]
    if isinstance(spec, Benchmarks) and spec.wide:
        names += spec.wide.columns
    return set(map(fold_header, names))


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


def from_grid(spark: SparkSession, grid: Grid, place: str) -> Raw:
    """A table of cells that the driver has read."""
    header, width = [cell.strip() for cell in grid.header], len(grid.header)
    padded = ([*row, *[""] * width][:width] for row in grid.body)
    frame = small_frame(spark, padded, text_columns(width))
    notes = footer_notes(place, grid.footer)
    return Raw(frame, header, place, samples(grid.body, width), grid.delimiter, notes)
