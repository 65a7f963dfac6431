"""The sketch, from which windows learn how far days share their units.

Stored sketches add up only while the hash stays as it is: xxHash64, with Spark's seed of 42, of the
id's cleaned text in UTF-8. Its last five bits are the slot, and its first bit is the sign.
"""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_udfs import SKETCH_SLOTS


def with_slots(rows: DataFrame, ids: Column) -> DataFrame:
    """Give each row that converts, and so has `z`, its slot and term. Others have the slot -1."""
    digest, w = F.col("unit_hash"), F.col("w")
    rows = rows.withColumn("unit_hash", F.when(F.col("z").isNotNull(), F.xxhash64(ids)))
    return rows.withColumns(
        {
            # Spark's fast table of groups takes no key that is null.
            "slot": F.coalesce(digest.bitwiseAND(len(SKETCH_SLOTS) - 1).cast("int"), F.lit(-1)),
            "term": F.when(digest < 0, -F.col("z")).otherwise(F.col("z")) * F.sqrt(w * w - w),
        }
    )


def by_slot() -> list[Column]:
    """Make the aggregates that turn the terms of each slot into a column."""
    return [
        F.expr(f"sum(if(slot = {at}, term, NULL)) AS {name}")
        for at, name in enumerate(SKETCH_SLOTS)
    ]
