"""What a table of verdicts comes to: counts, and the events with the most at stake."""

from collections import Counter
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_core import Verdict
from bsa_udfs import KEYS

OFF = (Verdict.too_low.name, Verdict.too_high.name)


def is_off() -> Column:
    return F.col("verdict").isin(*OFF)


def at_stake() -> Column:
    """How far the total is from the benchmark, for an event that is too low or too high."""
    return F.when(is_off(), F.abs(F.col("ipw_total") - F.col("benchmark_total")))


def tally(verdicts: DataFrame) -> list[dict[str, Any]]:
    """One element for each window, the shortest first."""
    groups = verdicts.groupBy("window", "verdict", "status", "flags", "likely_cause", "tolerance")
    windows: dict[int, dict[str, Any]] = {}
    for row in sorted(
        groups.count().collect(), key=lambda row: (row.window, -row["count"], str(row))
    ):
        found = windows.setdefault(
            row.window,
            {
                "window": row.window,
                "tolerance": row.tolerance,
                "counts": dict.fromkeys(Verdict.__members__, 0),
                **{name: Counter() for name in ("untested", "causes", "flags")},
            },
        )
        found["counts"][row.verdict] += row["count"]
        if row.verdict == Verdict.untested.name:
            found["untested"][row.status] += row["count"]
        else:
            found["flags"].update(dict.fromkeys(row.flags, row["count"]))
        if row.likely_cause:
            found["causes"][row.likely_cause] += row["count"]
    return [
        {
            name: dict(value.most_common()) if isinstance(value, Counter) else value
            for name, value in found.items()
        }
        for found in windows.values()
    ]


def worst(verdicts: DataFrame, window: int, most: int) -> list[dict[str, Any]]:
    off = verdicts.where((F.col("window") == window) & is_off()).drop("run_id")
    top = off.withColumn("at_stake", at_stake()).orderBy(F.desc("at_stake"), *KEYS).limit(most)
    return [row.asDict() for row in top.collect()]
