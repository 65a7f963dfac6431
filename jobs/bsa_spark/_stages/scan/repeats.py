"""Finding units that appear twice."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._inputs import Check, Input, is_good, values


def with_digest(rows: DataFrame, keys: list[str]) -> DataFrame:
    """Spark sorts fast by a leading number, and slowly by ids that all begin alike."""
    return rows.withColumn("digest", F.xxhash64(*map(_compared, keys)))


def _compared(key: str) -> Column:
    return values.folded(F.col(key)) if key == "event" else F.col(key)


def mark_repeats(opened: Input, rows: DataFrame, by: list[str], fix: str) -> DataFrame:
    """Every copy is bad, since nothing says which is right. `copy` numbers them from 1.

    `rows` must have the digest of `by`.
    """
    same = Window.partitionBy("digest", *map(_compared, by)).orderBy(F.lit(0))
    rows = rows.select(
        "*", F.row_number().over(same).alias("copy"), F.lead("digest").over(same).alias("more")
    )
    repeated, unit = (F.col("copy") > 1) | F.col("more").isNotNull(), F.col("unit")
    heading, cause = opened.tables[0].heading("unit"), "a unit appears more than once"
    check = Check(is_good() & repeated, heading, cause, fix, unit)
    fault = opened.context.faults.mark(opened.name, opened.place, [check], unit, F.col("fault"))
    return rows.withColumn("fault", fault)
