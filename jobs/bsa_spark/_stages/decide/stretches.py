"""The column `since`: where each verdict's unbroken stretch of days began."""

from collections.abc import Sequence

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._runtime.frames import small_frame
from bsa_udfs import KEYS


def with_since(verdicts: DataFrame, days: Sequence[str]) -> DataFrame:
    """A row that has `since` keeps it. A day that was never run does not break a stretch.

    `days` are the dates that have been run, in order. Any other period stands alone.
    """
    if len(days) < 2:
        return verdicts.withColumn("since", F.col("period"))
    types = {"period": "string", "day": "int"}
    places = small_frame(verdicts.sparkSession, [(day, at) for at, day in enumerate(days)], types)
    series = Window.partitionBy(*KEYS[1:], "window").orderBy("day", "period")
    goes_on = (F.lag("day").over(series) == F.col("day") - 1) & (
        F.lag("verdict").over(series) == F.col("verdict")
    )
    known = ["since"] if "since" in verdicts.columns else []
    start = F.coalesce(*known, F.when(goes_on, None).otherwise(F.col("period")))
    rows = verdicts.join(F.broadcast(places), "period", "left").withColumn("since", start)
    so_far = series.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    return rows.withColumn("since", F.last("since", ignorenulls=True).over(so_far)).drop("day")
