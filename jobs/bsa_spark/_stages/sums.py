"""One scan of the unit data, to sums for each event. No unit row leaves Spark."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.settings import Weighting
from bsa_spark._inputs.faults import is_good
from bsa_spark._inputs.source import Input, with_default_keys
from bsa_spark._stages.repeats import mark_repeats, with_digest
from bsa_udfs._columns import KEYS

OF_UNITS = ["units", "observed", "w", "ww", "max_w", "clipped"]
OF_OUTCOMES = ["nonzero", "y", "wy", "wyy", "wwy", "wwyy", "min_y", "max_y"]


@dataclass(frozen=True)
class Scanned:
    """The unit side after its scan: keys, `input`, `fault`, `rows`, and its numbers."""

    frame: DataFrame
    source: Input
    keys: list[str]  # those of period and segment that it really has
    log: Input | None = None
    fits: Mapping[str, Any] = field(default_factory=dict)  # of the propensity model, by period

    @property
    def dating(self) -> Input:
        """The input whose periods are the run's."""
        if self.log and self.log.has("period") and not self.source.has("period"):
            return self.log
        return self.source

    @property
    def names(self) -> list[str]:
        return [self.source.name] + ([self.log.name] if self.log else [])


def summed(rows: DataFrame, keys: list[str], weighting: Weighting, count: Column) -> DataFrame:
    """Outcomes are summed over non-zero values alone, which are few: min_y and max_y too."""
    score, least = F.when(F.col("observed"), F.col("score")), weighting.min_propensity
    clipped = F.count_if(score < least) if least else F.lit(0)
    w, z = F.col("w"), F.col("z")
    return (
        rows.withColumns(
            {
                "w": F.try_divide(
                    F.lit(1.0), F.when(score < least, least).otherwise(score) if least else score
                ),
                "z": F.when(F.col("observed") & (F.col("y") != 0), F.col("y")),
            }
        )
        .groupBy(*keys, "fault")
        .agg(
            count.alias("rows"),
            F.count("*").alias("units"),
            F.count(w).alias("observed"),
            F.sum(w).alias("w"),
            F.sum(w * w).alias("ww"),
            F.max(w).alias("max_w"),
            clipped.alias("clipped"),
            F.count(z).alias("nonzero"),
            F.sum(z).alias("y"),
            F.sum(z * w).alias("wy"),
            F.sum(z * w * z).alias("wyy"),
            F.sum(z * w * w).alias("wwy"),
            F.sum(z * w * z * w).alias("wwyy"),
            F.min(z).alias("min_y"),
            F.max(z).alias("max_y"),
        )
    )


def merged(names: list[str]) -> list[Column]:
    """Aggregates that add up sums again. Bad rows count for nothing."""
    pick = {"min": F.min, "max": F.max}
    return [pick.get(name[:3], F.sum)(F.when(is_good(), F.col(name))).alias(name) for name in names]


def sum_observations(
    source: Input, rows: DataFrame, weighting: Weighting, check: bool, clean: bool
) -> Scanned:
    """`clean` says whether the keys of `rows` have been cleaned already."""
    keys = source.present(*KEYS)
    if check and source.has("unit"):
        by, fix = ["unit", *keys], "Keep one row for each unit and event."
        rows = mark_repeats(source, with_digest(rows, by), by, fix)
    sums = summed(rows, keys, weighting, F.count("*"))
    sums = sums if clean else source.cleaned(sums, keys)
    frame = with_default_keys(sums, source.context).withColumn("input", F.lit(source.name))
    return Scanned(frame, source, source.present("period", "segment"))
