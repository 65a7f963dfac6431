"""Handing estimates and their pairs to a UDF, a group at a time."""

import math
from collections.abc import Callable, Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame, GroupedData
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_core import Flag
from bsa_spark._runtime.shipping import ship_code
from bsa_udfs import EVENT_NUMBERS, KEYS, PAIR_TRAITS, PAIR_VALUES, wire_schema

ROWS_PER_BUCKET = 60_000  # of estimates and pairs, in one call


def udf_inputs(
    estimates: DataFrame, pairs: DataFrame, sketched: bool = False
) -> tuple[DataFrame, DataFrame]:
    """What the UDFs need, with flags as bits. A column that an older format lacks is null."""
    bits = " + ".join(
        f"int(array_contains(flags, '{name}')) * {int(flag)}"
        for name, flag in Flag.__members__.items()
    )

    def numbers(frame: DataFrame, names: Sequence[str]) -> list[str]:
        found = {name: name if name in frame.columns else "NULL" for name in names} | {
            "flags": bits
        }
        return [f"double({found[name]}) AS {name}" for name in names]

    source, *values = PAIR_VALUES
    slot = "get(sketch, {})" if udfs.SKETCH.name in estimates.columns else "double(NULL)"
    slots = [f"{slot.format(at)} AS {c.name}" for at, c in enumerate(udfs.SKETCH_SLOTS * sketched)]
    return (
        estimates.selectExpr(*KEYS, *numbers(estimates, EVENT_NUMBERS), *slots),
        pairs.selectExpr(*KEYS, source, *numbers(pairs, [*values, *PAIR_TRAITS])),
    )


def bucket_count(rows: int, per_bucket: int | None = None) -> int:
    return max(1, math.ceil(rows / (per_bucket or ROWS_PER_BUCKET)))


def apply(
    function: Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame],
    columns: Sequence[udfs.Column],
    sides: tuple[DataFrame, DataFrame],
    group: Column,
    tasks: int,
) -> DataFrame:
    """The function's rows for each value of `group`, lazily."""
    ship_code(sides[0].sparkSession)

    def grouped(frame: DataFrame) -> GroupedData:
        # Adaptive execution sizes tasks by bytes, and would give all this arithmetic to a few. And
        # Spark would shuffle a single partition again, not knowing it to be grouped.
        return (
            frame.withColumn("bucket", group).repartition(max(2, tasks), "bucket").groupBy("bucket")
        )

    def call(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        udfs.freeze_gc()
        return function(left, right)

    return grouped(sides[0]).cogroup(grouped(sides[1])).applyInPandas(call, wire_schema(columns))


def in_buckets(
    function: Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame],
    columns: Sequence[udfs.Column],
    sides: tuple[DataFrame, DataFrame],
    keys: Sequence[str],
    buckets: int,
) -> DataFrame:
    return apply(function, columns, sides, F.pmod(F.xxhash64(*keys), buckets), buckets)
