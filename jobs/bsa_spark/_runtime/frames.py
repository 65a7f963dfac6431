"""Computing a DataFrame once, and making small ones."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._runtime.progress import is_connect
from bsa_udfs import CODED, Column, arrow_type, is_list


def pin(frame: DataFrame) -> DataFrame:
    """Run `frame` up to its last shuffle, and return a frame that starts from that shuffle's files.

    Unlike a cache this takes no memory and needs no release: Spark deletes the files once the
    result is no longer referenced. Unlike a checkpoint it keeps the lineage, so it survives the
    loss of an executor. Spark Connect gives no access to it, and gets a local checkpoint.
    """
    spark = frame.sparkSession
    if is_connect(spark):
        return frame.localCheckpoint()
    rows = frame._jdf.queryExecution().toRdd()
    pinned = spark._jsparkSession.internalCreateDataFrame(rows, frame._jdf.schema(), False)
    return DataFrame(pinned, spark)


def pin_by_period(frame: DataFrame) -> DataFrame:
    """Compute all of `frame` once, laid out so that writing it makes few files for each period."""
    return pin(frame.hint("rebalance", "period"))


def small_frame(
    spark: SparkSession, rows: Iterable[Sequence[Any]], types: Mapping[str, str]
) -> DataFrame:
    """A frame from the driver. Going through Arrow spares it a round of Python workers."""
    if not (columns := list(zip(*rows, strict=True))):
        # Spark Connect takes no empty Arrow table.
        return spark.range(0).select(
            *(F.lit(None).cast(kind).alias(name) for name, kind in types.items())
        )
    arrays = [
        pa.array(values, arrow_type(kind))
        for values, kind in zip(columns, types.values(), strict=True)
    ]
    return spark.createDataFrame(pa.table(arrays, list(types)))


def from_wire(frame: DataFrame, columns: Sequence[Column]) -> DataFrame:
    """The named columns of a UDF's output, with its codes and lists read back."""

    def parsed(column: Column) -> str:
        name = column.name
        if name in CODED:
            return f"get(array({', '.join(map(repr, CODED[name]))}), {name}) AS {name}"
        if name == "flags":
            return "if(flags != '', split(flags, ','), cast(array() AS array<string>)) AS flags"
        return f"from_json({name}, '{column.type}') AS {name}" if is_list(column) else f"`{name}`"

    # As SQL it is one call to Java, where columns would be several each.
    return frame.selectExpr(*map(parsed, columns))


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
