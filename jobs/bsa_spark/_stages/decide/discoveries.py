"""The control of false discoveries within each period and window."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._stages.learn import draw

_FAMILY = ["period", "window"]
# Each has at most about 110,000 distinct p-values.
_MOST_FAMILIES_BROADCAST = 16


def _q_values(judged: DataFrame) -> DataFrame:
    """Benjamini and Hochberg's q for each distinct p-value.

    The p-values have four digits, so what one task sorts does not grow with the events.
    """
    counts = judged.where(F.col("p_value").isNotNull()).groupBy(*_FAMILY, "p_value").count()
    family = Window.partitionBy(*_FAMILY)
    rank, tests = F.sum("count").over(family.orderBy("p_value")), F.sum("count").over(family)
    bounds = counts.withColumn("bound", F.col("p_value") * tests / rank)
    least = F.min("bound").over(family.orderBy(F.desc("p_value")))
    return bounds.select(*_FAMILY, F.col("p_value").alias("tail"), least.alias("q_value"))


def with_q_values(judged: DataFrame, families: int) -> DataFrame:
    """From rows of `JUDGED`. A small q-value makes the verdict too low or too high."""
    q = _q_values(judged)
    q = F.broadcast(q) if families <= _MOST_FAMILIES_BROADCAST else q
    # Most p-values are 1, and so are their q-values. They must not all meet in one task.
    tail = F.when(F.col("p_value") < 1, F.col("p_value")).otherwise(2 + draw())
    q_value = F.coalesce("q_value", "p_value")
    is_off = q_value <= F.col("false_discovery_rate")
    return (
        judged.withColumn("tail", tail)
        .join(q, [*_FAMILY, "tail"], "left")
        .withColumns(
            {
                "q_value": q_value,
                "verdict": F.when(is_off, F.col("direction")).otherwise(F.col("verdict")),
                "likely_cause": F.when(is_off, F.col("likely_cause")),
            }
        )
        .drop("tail", "direction", "false_discovery_rate")
    )
