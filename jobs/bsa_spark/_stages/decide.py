"""From estimates and pairs to the table `verdicts`."""

from functools import partial

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_core._kernels import Criteria
from bsa_spark._runtime.frames import from_wire, pin_by_period
from bsa_spark._stages import grouping
from bsa_spark._stages.learn import Learned, draw
from bsa_udfs import POOL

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


def decide(
    estimates: DataFrame,
    pairs: DataFrame,
    rows: int,
    periods: int,
    learned: Learned,
    criteria: Criteria,
    once: bool,
) -> DataFrame:
    """It is lazy unless `once`. `rows` counts estimates and pairs together."""
    function = partial(
        udfs.judge_bucket, sources=learned.sources, norms=learned.norms, criteria=criteria
    )
    sides = grouping.udf_inputs(estimates, pairs)
    judged = grouping.in_buckets(function, udfs.JUDGED, sides, POOL, grouping.bucket_count(rows))
    judged = from_wire(pin_by_period(judged) if once else judged, udfs.JUDGED)
    q = _q_values(judged)
    q = F.broadcast(q) if periods <= _MOST_FAMILIES_BROADCAST else q
    # Most p-values are 1, and so are their q-values. They must not all meet in one task.
    tail = F.when(F.col("p_value") < 1, F.col("p_value")).otherwise(2 + draw())
    q_value = F.coalesce("q_value", "p_value")
    is_off = q_value <= F.col("false_discovery_rate")
    decided = (
        judged.withColumn("tail", tail)
        .join(q, [*_FAMILY, "tail"], "left")
        .withColumns(
            {
                "q_value": q_value,
                "verdict": F.when(is_off, F.col("leaning")).otherwise(F.col("verdict")),
                "likely_cause": F.when(is_off, F.col("likely_cause")),
            }
        )
    )
    decided = decided.select(*(column.name for column in udfs.VERDICTS))
    return pin_by_period(decided) if once else decided
