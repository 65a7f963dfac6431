"""One scan of the unit data, to sums for each event. No unit row leaves Spark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import SUMS, Sum
from bsa_spark._config.settings import Weighting
from bsa_spark._inputs import Input
from bsa_udfs import POOL, SKETCH_SLOTS

CHANGED = "The unit data changed while the run was reading it. Run it again."
_MERGED = ("rows", *SUMS, "clipped")


def period_input(units: Input, log: Input | None) -> Input:
    """Choose the input whose periods are the run's."""
    return log if log and log.has("period") and not units.has("period") else units


@dataclass(frozen=True)
class Scanned:
    """The result of a scan.

    `frame` has the keys, the name of the `input`, its rows' `fault`, their number as `rows`, and
    the sums or the given estimates. `cells` has the same for each combination of the `breakdowns`'
    values.
    """

    frame: DataFrame
    opened: Input
    keys: list[str]  # those of period and segment that the input has, and are not defaults
    log: Input | None = None
    fits: Mapping[str, Any] = field(default_factory=dict)  # of the propensity model, by period
    notes: Sequence[str] = ()
    breakdowns: Sequence[str] = ()
    cells: DataFrame | None = None

    @property
    def log_pool_keys(self) -> list[str]:
        """The keys on which the sums of a log meet those of their units."""
        return self.opened.present(*POOL) if self.log else []

    @property
    def period_input(self) -> Input:
        return period_input(self.opened, self.log)

    @property
    def slots(self) -> list[str]:
        """The columns of the sketch, where there is one."""
        return SKETCH_SLOTS if SKETCH_SLOTS[0] in self.frame.columns else []

    @property
    def names(self) -> list[str]:
        return [self.opened.name] + ([self.log.name] if self.log else [])


def count_of_units(rows: DataFrame) -> Column:
    """Count the units, of which a row of hidden ones may stand for several."""
    return F.sum("unit_count") if "unit_count" in rows.columns else F.count("*")


def _aggregate(declared: Sum) -> Column:
    """Write a declared sum for Spark. Each factor is null on the rows that it leaves out.

    So w is null unless a unit is observed, and z is its outcome unless that is 0. Outcomes that are
    not zero are few, and with the filter the other rows skip their sums whole.
    """
    in_sql = {"w": "w", "y": "z", "u": "(w * w - w)"}
    product = " * ".join(in_sql[factor] for factor in declared.factors)
    only = " FILTER (WHERE z IS NOT NULL)" if declared.of_outcome else ""
    return F.expr(f"{declared.take}({product}){only}")


def _with_slots(rows: DataFrame, ids: Column) -> DataFrame:
    """Give each row that converts its slot and its term in the sketch. Others have the slot -1.

    Stored sketches add up only while the hash stays as it is: xxHash64, with Spark's seed of 42, of
    the id's cleaned text in UTF-8. Its last five bits are the slot, and its first bit is the sign.
    """
    digest, w, z = F.col("unit_hash"), F.col("w"), F.col("z")
    rows = rows.withColumn("unit_hash", F.when(z.isNotNull(), F.xxhash64(ids)))
    # Spark's fast table of groups takes no key that is null.
    slot = F.coalesce(digest.bitwiseAND(len(SKETCH_SLOTS) - 1).cast("int"), F.lit(-1))
    term = F.when(digest < 0, -z).otherwise(z) * F.sqrt(w * w - w)
    return rows.withColumns({"slot": slot, "term": term})


def summed(
    rows: DataFrame,
    keys: list[str],
    weighting: Weighting,
    count: Column,
    ids: Column | None = None,
    all_convert: bool = False,
) -> DataFrame:
    """Sum rows by their keys. Given the units' `ids` as cleaned text, it also makes the sketch.

    `all_convert` says that every row has an outcome, as those of a log do.
    """
    score, least = F.when(F.col("observed"), F.col("score")), weighting.min_propensity
    clipped = F.count_if(score < least) if least else F.lit(0)
    raised = F.when(score < least, least).otherwise(score) if least else score
    factors = {
        "w": F.try_divide(F.lit(1.0), raised),
        "z": F.when(F.col("observed") & (F.col("y") != 0), F.col("y")),
    }
    rows, by = rows.withColumns(factors), [*keys, "fault"]
    sums = [
        (_aggregate(declared) if declared.factors else count_of_units(rows)).alias(name)
        for name, declared in SUMS.items()
    ]
    sums = [count.alias("rows"), *sums, clipped.alias("clipped")]
    if ids is None:
        return rows.groupBy(*by).agg(*sums)
    rows = _with_slots(rows, ids)
    slots = [
        F.expr(f"sum(if(slot = {at}, term, NULL)) AS {name}")
        for at, name in enumerate(SKETCH_SLOTS)
    ]
    if all_convert:
        # The rows come from many small tasks, each of which would have a part of every event.
        rows = rows.repartition(ids)
        return rows.groupBy(*by).agg(*sums, *slots)
    # As a key the slot costs each row one more sum, where as columns it would cost 32.
    parts = rows.groupBy(*by, "slot").agg(*sums, F.sum("term").alias("term"))
    return parts.groupBy(*by).agg(*map(_merge, _MERGED), *slots)


def _merge(name: str) -> Column:
    return getattr(F, SUMS[name].merge if name in SUMS else "sum")(name).alias(name)


def merged_over(sums: DataFrame, columns: Sequence[str]) -> DataFrame:
    """Merge the sums of the rows that differ only in these columns."""
    names = [name for name in sums.columns if name in (*_MERGED, *SKETCH_SLOTS)]
    keys = [name for name in sums.columns if name not in (*names, *columns)]
    return sums.groupBy(*keys).agg(*map(_merge, names))
