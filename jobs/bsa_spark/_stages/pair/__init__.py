"""Estimates beside benchmarks: the table `delta_pairs`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._errors import InputError, listed
from bsa_spark._inputs import Check, Input, is_good, is_total_label, rule_number
from bsa_spark._runtime.frames import pin_by_period
from bsa_spark._stages.align import Aligned
from bsa_spark._stages.pair.unmatched import Unmatched, find_unmatched
from bsa_udfs import KEYS

_SEVERAL_SPELLINGS = (
    "They overlap, so they are never summed. Pick one in the configuration by its name, prefix or "
    "suffix, as in `events: {prefer: [omni_, _total]}`."
)


@dataclass(frozen=True)
class Paired:
    pairs: DataFrame
    estimate_count: int
    pair_count: int
    unmatched: list[Unmatched]


def _has_copies(benchmarks: DataFrame) -> bool:
    """It may say yes for two keys with one digest, which costs only time."""
    copies = benchmarks.groupBy(F.xxhash64(*KEYS, "source")).count()
    return bool(copies.agg(F.count_if(F.col("count") > 1)).collect()[0][0])


def _one_for_each_source(benchmarks: DataFrame) -> DataFrame:
    rows = benchmarks.where(F.concat(*KEYS, "source").isNotNull())
    # The windows cost several times as much as asking whether they are needed.
    if not _has_copies(rows):
        return rows.withColumns(
            {"copies": F.lit(1), "overlap": F.lit(False), "is_first": F.lit(True)}
        )
    same = Window.partitionBy(*KEYS, "source")
    best = rows.withColumn("best", F.min("rank").over(same)).where(F.col("rank") == F.col("best"))
    return best.withColumns(
        {
            "copies": F.count("*").over(same),
            "overlap": F.min("spelling").over(same) != F.max("spelling").over(same),
            "is_first": F.row_number().over(same.orderBy("name")) == 1,
        }
    )


def _new_faults(entries: Sequence[Input]) -> Column:
    fault = F.lit("")
    for entry in entries:
        here = is_good() & (F.col("input") == entry.name)
        heading = entry.tables[0].heading("event")
        shown = F.concat_ws(": ", "source", F.concat_ws(" = ", "name", "value"))
        overlap = F.col("overlap")
        checks = [
            Check(
                here & overlap & F.col("has_units"),
                heading,
                "one source has several spellings of an event",
                _SEVERAL_SPELLINGS,
                shown,
                fatal=True,
            ),
            Check(
                here & ~overlap & (F.col("copies") > 1),
                heading,
                "an event has more than one row from one source",
                "Keep one. If they differ by date or segment, name that column under `columns`.",
                shown,
            ),
        ]
        fault = entry.context.faults.mark(entry.name, entry.place, checks, otherwise=fault)
    return fault


def pair(estimates: DataFrame, aligned: Aligned, entries: Sequence[Input]) -> Paired:
    """A benchmark with no estimate keeps its row, so that its event does not vanish."""
    assert aligned.benchmarks is not None
    means = estimates.select(
        *KEYS, "units", F.col("mean").alias("estimate"), F.lit(True).alias("has_units")
    )
    # The join sorts, which Spark does fast by a leading number.
    digest = F.expr(f"xxhash64({', '.join(f'string({key})' for key in KEYS)})")
    theirs = _one_for_each_source(aligned.benchmarks).withColumn("digest", digest)
    joined = theirs.join(means.withColumn("digest", digest), ["digest", *KEYS], "full_outer")
    joined = joined.withColumn("has_units", F.col("has_units").isNotNull())
    labelled = (
        is_total_label(F.col("advertiser"))
        | is_total_label(F.col("event"))
        | is_total_label(F.col("segment"))
    )
    divisor = F.when(F.col("is_total"), F.col("units")).otherwise(1)
    trusted = is_good() & (F.col("copies") == 1)
    benchmark = F.when(trusted, F.try_divide("value", divisor))
    joined = pin_by_period(
        joined.where(F.col("has_units") | ~labelled).select(
            *KEYS,
            "source",
            "estimate",
            benchmark.alias("benchmark"),
            F.when(benchmark.isNotNull(), F.try_divide("noise_sd", divisor)).alias("benchmark_se"),
            (F.col("estimate") - benchmark).alias("delta"),
            (
                F.col("suppressed_below") * F.when(F.col("is_total"), 1).otherwise(F.col("units"))
            ).alias("suppressed_below"),
            "gaussian_noise",
            "has_units",
            "is_first",
            "rows",
            _new_faults(entries).alias("fault"),
        )
    )
    by = "has_units", "is_first", rule_number().alias("rule")
    tally = joined.groupBy(*by).count().collect()
    broken: Counter[int] = Counter()
    for row in tally:
        if row.rule is not None:
            broken[row.rule] += row["count"]
    entries[0].context.faults.settle(joined, broken, aligned.census.rows_by("input"))

    lonely = any(not row.has_units or row.is_first is None for row in tally)
    unmatched = find_unmatched(joined) if lonely else []
    if not any(row.has_units and row.is_first for row in tally):
        raise InputError(
            "\n  ".join(
                [
                    f"The unit data and {listed(entry.name for entry in entries)} have no key "
                    "in common.",
                    *(item.sentence() for item in unmatched[:8]),
                    "Spell keys alike in both, name other columns under `columns`, or add "
                    "events.aliases.",
                ]
            )
        )
    pairs = joined.where("is_first").drop("has_units", "is_first", "rows", "fault")
    return Paired(
        pairs, estimates.count(), sum(row["count"] for row in tally if row.is_first), unmatched
    )
