"""Running passes in Spark, as grouped pandas UDFs.

Between passes all tables travel as *packed* rows, in one DataFrame. Each of its rows holds one
bucket's part of one table.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_spark._chain.runner import Runner
from bsa_spark._runtime.frames import TableRows, empty_frame, small_frame, union
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._runtime.progress import stage
from bsa_spark._runtime.queries import Row
from bsa_spark._runtime.shipping import ship_code
from bsa_udfs import Pass, Table

ROWS_PER_BUCKET = 60_000
# Simulation takes about a thousand times as long a row, so its buckets are this much smaller.
SIMULATION_COST = 30
_FEW_BUCKETS = 64  # with more, each batch of rows would fall into many tiny parts


def _grouped(function: Pass, inputs: Sequence[DataFrame], group: Column, tasks: int) -> DataFrame:
    def call(packed: pd.DataFrame) -> pd.DataFrame:
        return udfs.call_on_packed(function, packed)

    # Adaptive execution sizes tasks by bytes, and would give all this arithmetic to a few.
    groups = union(inputs).withColumn("group", group).repartition(tasks, "group").groupBy("group")
    return groups.applyInPandas(call, udfs.PACKED)


class SparkRunner(Runner):
    def __init__(self, spark: SparkSession, simulates: bool = False) -> None:
        self.spark = spark
        self.rows_per_bucket = ROWS_PER_BUCKET // (SIMULATION_COST if simulates else 1)

    def stage(self, name: str) -> AbstractContextManager[object]:
        return stage(self.spark, name)

    def pack(
        self, name: str, rows: DataFrame, buckets: int, columns: Sequence[str] = ()
    ) -> DataFrame:
        ship_code(self.spark)
        bucket = f"int(pmod(xxhash64(advertiser), {buckets})) AS bucket"
        rows = rows.selectExpr(*(columns or ["*"]), bucket)
        if buckets > _FEW_BUCKETS:
            rows = rows.repartition(buckets, "bucket")

        def call(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return udfs.pack(batches, name)

        return rows.mapInArrow(call, udfs.PACKED)

    def unpack(self, packed: DataFrame, table: Table) -> DataFrame:
        names = table.names

        def call(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return udfs.unpack(batches, names)

        schema = ", ".join(f"`{column.name}` {column.type}" for column in table.columns)
        return self.select(packed, table.name).select("rows").mapInArrow(call, schema)

    def with_rows(self, rows: TableRows | None, table: Table, more: Sequence[Row]) -> TableRows:
        types = {column.name: column.type for column in table.columns}
        values = [[row[name] for name in types] for row in more]
        added = small_frame(self.spark, values, types).coalesce(1)  # one file for each period
        if rows is None:
            return TableRows(added, len(more))
        return TableRows(union([rows.frame, added]), rows.count + len(more))

    def stacked(self, table: Table, frames: Sequence[DataFrame]) -> TableRows:
        if not frames:
            return TableRows(empty_frame(self.spark, table.columns), 0)
        return TableRows(rows := union(frames), rows.count())

    def of_advertisers(self, rows: DataFrame, others: DataFrame) -> DataFrame:
        return rows.join(others.select("advertiser"), "advertiser", "left_semi")

    def select(
        self, packed: DataFrame, *names: str, periods: Collection[str] | None = None
    ) -> DataFrame:
        packed = packed.where(F.col("name").isin(list(names)))
        return packed if periods is None else packed.where(F.col("period").isin(list(periods)))

    def by_bucket(self, function: Pass, inputs: Sequence[DataFrame], buckets: int) -> DataFrame:
        return materialize_by_period(_grouped(function, inputs, F.col("bucket") % buckets, buckets))

    def by_period(
        self, function: Pass, inputs: Sequence[DataFrame], tasks: int
    ) -> dict[str, pa.Table]:
        parts = defaultdict(list)
        for row in _grouped(function, inputs, F.col("period"), max(tasks, 1)).collect():
            parts[row.name].append(bytes(row.rows))
        return {name: udfs.deserialize(each) for name, each in parts.items()}
