"""Making and combining DataFrames."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from bsa_spark._runtime import sql
from bsa_spark._runtime.versions import from_arrow, to_arrow
from bsa_udfs import Column, Table, arrow_type

_held: WeakKeyDictionary[DataFrame, pa.Table] = WeakKeyDictionary()


@dataclass(frozen=True)
class TableRows:
    """Rows of one table, with their number, so that no query need count them."""

    frame: Any  # a DataFrame, or an Arrow table where the passes run without Spark
    count: int


def from_driver(spark: SparkSession, rows: pa.Table) -> DataFrame:
    """Make a frame of rows that the driver holds, and goes on holding while the frame lives."""
    _held[frame := from_arrow(spark, rows)] = rows
    return frame


def to_driver(frame: DataFrame) -> pa.Table:
    """Collect a frame of few rows. One that came from the driver needs no query."""
    return _held[frame] if frame in _held else to_arrow(frame)


def selected(frame: DataFrame, columns: Sequence[str], **texts: str) -> DataFrame:
    """Select some columns, of which those in `texts` are constants. Held rows stay at hand."""
    found = frame.selectExpr(
        *(f"{sql.text(texts[c])} AS {c}" if c in texts else f"`{c}`" for c in columns)
    )
    if (rows := _held.get(frame)) is not None:
        cells = (pa.repeat(texts[c], len(rows)) if c in texts else rows[c] for c in columns)
        _held[found] = pa.table(list(cells), list(columns))
    return found


def small_frame(
    spark: SparkSession, rows: Iterable[Sequence[Any]], types: Mapping[str, str]
) -> DataFrame:
    """Make a frame of the driver's rows. Going through Arrow spares it Python workers."""
    if not (columns := list(zip(*rows, strict=True))):
        # Spark Connect takes no empty Arrow table.
        nulls = (f"CAST(NULL AS {kind}) AS `{name}`" for name, kind in types.items())
        return spark.range(0).selectExpr(*nulls)
    arrays = [
        pa.array(values, arrow_type(kind))
        for values, kind in zip(columns, types.values(), strict=True)
    ]
    return from_driver(spark, pa.table(arrays, list(types)))


def empty_frame(spark: SparkSession, columns: Sequence[Column]) -> DataFrame:
    return small_frame(spark, [], {column.name: column.type for column in columns})


def conform(frame: DataFrame, table: Table) -> DataFrame:
    """Select a table's columns in their types. One that the frame lacks is null."""
    given = dict(frame.dtypes)

    def cast(name: str, kind: str) -> str:
        # After a trip through pandas, nulls may be NaN, and a column of them is one of numbers.
        is_absent = name not in given or (kind == "array<double>" and given[name] == "double")
        value = "NULL" if is_absent else f"`{name}`"
        if kind in ("bigint", "boolean"):
            value = f"nanvl(double({value}), NULL)"
        return f"CAST({value} AS {kind}) AS `{name}`"

    return frame.selectExpr(*(cast(column.name, column.type) for column in table.columns))


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
