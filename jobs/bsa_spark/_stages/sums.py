"""One scan of the unit data, to sums for each event. No unit row leaves Spark."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._config.settings import Weighting
from bsa_spark._inputs import values
from bsa_spark._inputs.faults import Check, is_good
from bsa_spark._inputs.source import Input, with_default_keys
from bsa_spark._text.names import fold
from bsa_udfs._columns import KEYS, POOL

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


def _summed(rows: DataFrame, keys: list[str], weighting: Weighting, count: Column) -> DataFrame:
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


def _with_digest(rows: DataFrame, keys: list[str]) -> DataFrame:
    """Spark sorts fast by a leading number, and slowly by ids that all begin alike."""
    return rows.withColumn("digest", F.xxhash64(*map(_compared, keys)))


def _compared(key: str) -> Column:
    return values.folded(F.col(key)) if key == "event" else F.col(key)


def _mark_repeats(source: Input, rows: DataFrame, by: list[str], fix: str) -> DataFrame:
    """Every copy is bad, since nothing says which is right. `copy` numbers them from 1."""
    same = Window.partitionBy("digest", *map(_compared, by)).orderBy(F.lit(0))
    rows = rows.select(
        "*", F.row_number().over(same).alias("copy"), F.lead("digest").over(same).alias("more")
    )
    repeated, unit = (F.col("copy") > 1) | F.col("more").isNotNull(), F.col("unit")
    heading, cause = source.tables[0].heading("unit"), "a unit appears more than once"
    check = Check(is_good() & repeated, heading, cause, fix, unit)
    fault = source.context.faults.mark(source.name, source.place, [check], unit, F.col("fault"))
    return rows.withColumn("fault", fault)


def sum_observations(
    source: Input, rows: DataFrame, weighting: Weighting, check: bool, clean: bool
) -> Scanned:
    """`clean` says whether the keys of `rows` have been cleaned already."""
    keys = source.present(*KEYS)
    if check and source.has("unit"):
        by, fix = ["unit", *keys], "Keep one row for each unit and event."
        rows = _mark_repeats(source, _with_digest(rows, by), by, fix)
    sums = _summed(rows, keys, weighting, F.count("*"))
    sums = sums if clean else source.cleaned(sums, keys)
    frame = with_default_keys(sums, source.context).withColumn("input", F.lit(source.name))
    return Scanned(frame, source, source.present("period", "segment"))


def _logged_by_unit(
    log: Input, rows: DataFrame, on: list[str], aliases: Mapping[str, str]
) -> DataFrame:
    """For each unit, the list of its events with their amounts summed."""
    keys = log.present(*KEYS, "unit")
    rows, event = log.cleaned(rows, keys), F.col("event")
    if aliases:
        names = F.create_map(
            *(F.lit(x) for theirs, ours in aliases.items() for x in (fold(theirs), ours))
        )
        rows = rows.withColumn(
            "event", F.coalesce(F.try_element_at(names, values.folded(event)), event)
        )
    rows, on = _with_digest(rows, on), ["digest", *on]
    own = [key for key in keys if key not in (*on, "event")]
    events = (
        rows.repartition(*on)
        .groupBy(*on, *own, values.folded(event), "fault")
        .agg(F.min(event).alias("event"), F.sum("y").alias("y"), F.count("*").alias("rows"))
    )
    entry = F.struct(*own, "event", "y", "rows", F.col("fault").alias("log_fault"))
    return events.groupBy(*on).agg(F.collect_list(entry).alias("logged"))


def sum_log(
    source: Input,
    units: DataFrame,
    log: Input,
    logged: DataFrame,
    weighting: Weighting,
    check: bool,
    aliases: Mapping[str, str],
) -> Scanned:
    """Each unit adds one row to its pool's totals, and one to each event that it has in the log.

    The totals have no event. Units × events is never built: absent events add nothing to a sum.
    """
    of_units = source.present(*POOL)
    on = [key for key in of_units if log.has(key)] + ["unit"]
    units = _with_digest(units, on)
    if check:
        lacking = " and ".join(key for key in of_units if key not in on)
        fix = "Keep one row for each unit and advertiser."
        units = _mark_repeats(
            source, units, on, fix + f" Or give the log its {lacking}." * bool(lacking)
        )
    events = _logged_by_unit(log, logged, on, aliases)
    # The check has sorted the units already.
    joined = units.join(
        events.hint("merge" if check else "shuffle_hash"), ["digest", *on], "full_outer"
    )
    entry = events.schema["logged"].dataType.elementType  # type: ignore[attr-defined]
    known, fault = F.col("fault").isNotNull(), F.col("fault")
    itself = F.when(known, F.array(F.lit(None).cast(entry)))
    # A repeated unit's conversions are bad once, not once for each copy.
    its_events = (
        F.when(F.coalesce(F.col("copy"), F.lit(1)) == 1, F.col("logged"))
        if check
        else F.col("logged")
    )
    rows = joined.select(
        "*", F.inline(F.coalesce(F.concat(itself, its_events), itself, its_events))
    )

    unit, heading, is_logged = (
        F.col("unit"),
        log.tables[0].heading("unit"),
        F.col("rows").isNotNull(),
    )
    sound = F.col("log_fault") == ""
    checks = [
        Check(
            sound & ~known,
            heading,
            f"the unit is not in {source.name}",
            "Add the unit, and spell its id alike in both.",
            unit,
        ),
        Check(
            sound & (fault != ""),
            heading,
            f"the unit's row in {source.name} is bad",
            "Mend that row.",
            unit,
        ),
        Check(
            sound & ~F.col("observed"),
            heading,
            "the unit is marked as not observed",
            "Mark it as observed, or remove its conversions.",
            unit,
        ),
    ]
    of_log = log.context.faults.mark(log.name, log.place, checks, unit, F.col("log_fault"))
    rows = rows.withColumns(
        {"fault": F.when(is_logged, of_log).otherwise(fault), "is_logged": is_logged}
    )
    keys = [key for key in KEYS if key in rows.columns]
    sums = _summed(rows, [*keys, "is_logged"], weighting, F.sum(F.coalesce("rows", F.lit(1))))
    name = F.when(F.col("is_logged"), log.name).otherwise(source.name)
    frame = with_default_keys(sums, source.context).withColumn("input", name)
    return Scanned(frame, source, [key for key in ("period", "segment") if key in keys], log)
