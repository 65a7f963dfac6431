"""Benchmarks in a long or a wide table, as a row for each value."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks, Wide
from bsa_spark._errors import InputError
from bsa_spark._inputs.faults import Check
from bsa_spark._inputs.table import Number, Table
from bsa_spark._text.names import is_total


@dataclass(frozen=True)
class LongTable:
    """A table made long. `keys` holds those that came from its headings or arrays."""

    frame: DataFrame
    value: Number
    is_total: bool | Column
    keys: dict[str, Column]
    noise: Number | None = None
    checks: tuple[Check, ...] = ()
    parts: Mapping[str, Column] = field(default_factory=dict)  # breakdowns within a row


def from_wide(table: Table, frame: DataFrame, wide: Wide, others: Collection[int]) -> LongTable:
    """`others` are the columns that hold no benchmark, beside those that have a role."""
    header = table.raw.header
    if table.has(wide.by):
        raise InputError(
            f"{table.place} has a column for {wide.by}, so it is not wide by it. Remove `wide`."
        )
    positions = [table.require_column(name, "wide.columns") for name in wide.columns] or [
        at
        for at, name in enumerate(header)
        if at not in (*table.positions.values(), *others) and name and not is_total(name)
    ]
    if not positions:
        table.require("total")
    # Stack the cells first, so that the plan holds the reading of numbers once.
    cells = (
        F.struct(F.lit(header[at]).alias("heading"), table.number_as_text(at).alias("cell"))
        for at in positions
    )
    value = table.text_number(
        f"one for each {wide.by}", F.col("cell"), table.marks_shown(*positions)
    )
    stacked = frame.select("*", F.inline(F.array(*cells)))
    noise = table.role_numbers("noise_sd").get("noise_sd")
    return LongTable(stacked, value, wide.values == "total", {wide.by: F.col("heading")}, noise)


def from_long(table: Table, frame: DataFrame, spec: Benchmarks) -> LongTable:
    roles = [role for role in ("total", "mean") if table.has(role)]
    roles = [role for role in roles if spec.columns.get(role)] or roles
    if not roles:
        table.require(
            "total",
            also=", or `{mean: THEIRS}`. With a column for each source, set `wide: {by: source}`",
        )
    cells = table.role_numbers(*roles, "noise_sd")
    if len(roles) == 1:
        return LongTable(frame, cells[roles[0]], roles == ["total"], {}, cells.get("noise_sd"))
    total, mean = cells["total"], cells["mean"]
    cause = "the row has both a total and a mean"
    fix = "Name the one that the source gave, as in `columns: {total: total}`."
    both = Check(~total.suppressed & ~mean.suppressed, total.name, cause, fix, total.raw, True)
    parts = ("value", "empty", "suppressed", "ambiguous", "regrouped")
    either = {
        p: F.when(total.suppressed, getattr(mean, p)).otherwise(getattr(total, p)) for p in parts
    }
    raw = F.when(total.suppressed, mean.raw.cast("string")).otherwise(total.raw.cast("string"))
    value = Number(f"{total.name} or {mean.name}", raw=raw, **either)
    return LongTable(frame, value, ~total.suppressed, {}, cells.get("noise_sd"), (both,))
