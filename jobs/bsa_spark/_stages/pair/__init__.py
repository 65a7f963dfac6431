"""Estimates beside benchmarks: the table `delta_pairs`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._errors import InputError, counted, listed
from bsa_spark._inputs import Input, is_total_label, rule_number
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._stages.align import Aligned
from bsa_spark._stages.pair.unmatched import Unmatched, find_unmatched
from bsa_spark._stages.pair.views import new_faults, one_for_each_source
from bsa_udfs import KEYS


@dataclass(frozen=True)
class Paired:
    pairs: DataFrame
    estimate_count: int
    pair_count: int
    unmatched: list[Unmatched]


def pair(estimates: DataFrame, aligned: Aligned, entries: Sequence[Input]) -> Paired:
    """A benchmark with no estimate keeps its row, so that its event does not vanish."""
    assert aligned.benchmarks is not None
    means = estimates.select(
        *KEYS, "units", F.col("mean").alias("estimate"), F.lit(True).alias("has_units")
    )
    # The join sorts, which Spark does fast by a leading number.
    digest = F.expr(f"xxhash64({', '.join(f'string({key})' for key in KEYS)})")
    theirs = one_for_each_source(aligned.benchmarks).withColumn("digest", digest)
    joined = theirs.join(means.withColumn("digest", digest), ["digest", *KEYS], "full_outer")
    joined = joined.withColumn("has_units", F.col("has_units").isNotNull())
    labelled = (
        is_total_label(F.col("advertiser"))
        | is_total_label(F.col("event"))
        | is_total_label(F.col("segment"))
    )
    divisor = F.when(F.col("is_total"), F.col("units")).otherwise(1)
    benchmark = F.when(F.col("is_trusted"), F.try_divide("value", divisor))
    joined = materialize_by_period(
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
            (F.col("is_partial") & F.col("is_first") & benchmark.isNull()).alias("is_partial"),
            "rows",
            new_faults(entries).alias("fault"),
        )
    )
    by = "has_units", "is_first", "is_partial", rule_number().alias("rule")
    tally = joined.groupBy(*by).count().collect()
    broken: Counter[int] = Counter()
    for row in tally:
        if row.rule is not None:
            broken[row.rule] += row["count"]
    entries[0].context.faults.settle(joined, broken, aligned.census.rows_by("input"))

    if partial := sum(row["count"] for row in tally if row.is_partial and row.has_units):
        entries[0].context.notes.append(
            f"{counted(partial, 'benchmark')} could not be added up, since the figure of one "
            "campaign or other part is hidden or empty. Export them at the account's level."
        )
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
    pairs = joined.where("is_first").drop("has_units", "is_first", "is_partial", "rows", "fault")
    return Paired(
        pairs, estimates.count(), sum(row["count"] for row in tally if row.is_first), unmatched
    )
