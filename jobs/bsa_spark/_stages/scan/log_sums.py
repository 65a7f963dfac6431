"""Sums for each event from units and a log of conversions.

Each unit adds one row to its pool's totals, and one to each event that it has in the log. The
totals have no event. Units × events is never built: an absent event adds nothing to a sum.
"""

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.settings import Weighting
from bsa_spark._inputs import Check, Input, meta, values, with_default_keys
from bsa_spark._stages.scan.repeats import counted_once, mark_repeats, with_digest
from bsa_spark._stages.scan.sums import Scanned, summed
from bsa_spark._text.names import fold
from bsa_udfs import KEYS, POOL


def _without_prefix(rows: DataFrame) -> DataFrame:
    """Drop Meta's prefix from advertisers for the join, since only one side may have it."""
    has_prefix = F.col("advertiser").startswith(meta.ACCOUNT_PREFIX)
    bare = F.when(has_prefix, F.expr(f"substring(advertiser, {len(meta.ACCOUNT_PREFIX) + 1})"))
    return rows.withColumns(
        {"has_prefix": has_prefix, "advertiser": F.coalesce(bare, "advertiser")}
    )


def _logged_by_unit(
    log: Input, rows: DataFrame, on: list[str], aliases: Mapping[str, str]
) -> tuple[DataFrame, list[str]]:
    """List each unit's events, with their amounts summed."""
    keys = log.present(*KEYS, "unit")
    rows, event = log.cleaned(rows, keys), F.col("event")
    if aliases:
        names = F.create_map(
            *(F.lit(x) for theirs, ours in aliases.items() for x in (fold(theirs), ours))
        )
        rows = rows.withColumn(
            "event", F.coalesce(F.try_element_at(names, values.folded(event)), event)
        )
    notes: list[str] = []
    if log.has("conversion_id"):
        rows, *notes = counted_once(log, rows, log.present("period", "advertiser", "event"))
    rows, on = with_digest(_without_prefix(rows), on), ["digest", *on]
    own = [key for key in keys if key not in (*on, "event")]
    events = (
        rows.repartition(*on)
        .groupBy(*on, *own, values.folded(event), "fault")
        .agg(F.min(event).alias("event"), F.sum("y").alias("y"), F.count("*").alias("rows"))
    )
    entry = F.struct(*own, "event", "y", "rows", F.col("fault").alias("log_fault"))
    return events.groupBy(*on).agg(F.collect_list(entry).alias("logged")), notes


def _with_faults(rows: DataFrame, opened: Input, log: Input) -> DataFrame:
    """Mark the logged rows whose unit is unknown, bad or not observed."""
    unit, of_unit, is_logged = F.col("unit"), F.col("fault"), F.col("rows").isNotNull()
    cases = (
        (
            of_unit.isNull(),
            f"the unit is not in {opened.name}",
            "Add the unit, and spell its id alike in both.",
        ),
        (of_unit != "", f"the unit's row in {opened.name} is bad", "Mend that row."),
        (
            ~F.col("observed"),
            "the unit is marked as not observed",
            "If the unit allowed tracking, mark it as observed. If it did not, remove its rows "
            "from the log.",
        ),
    )
    sound, heading = F.col("log_fault") == "", log.tables[0].heading("unit")
    checks = [Check(sound & bad, heading, cause, fix, unit) for bad, cause, fix in cases]
    of_log = log.context.faults.mark(log.name, log.place, checks, unit, F.col("log_fault"))
    fault = F.when(is_logged, of_log).otherwise(of_unit)
    return rows.withColumns({"fault": fault, "is_logged": is_logged})


def sum_log(
    opened: Input,
    units: DataFrame,
    log: Input,
    logged: DataFrame,
    weighting: Weighting,
    check: bool,
    aliases: Mapping[str, str],
    sketched: bool,
) -> Scanned:
    of_units = opened.present(*POOL)
    on = [key for key in of_units if log.has(key)] + ["unit"]
    units = with_digest(_without_prefix(units), on)
    its_events = F.col("logged")
    join = "shuffle_hash"
    if check:
        fix = "Remove a row that was loaded twice, and give different units different ids."
        if lacking := [key for key in of_units if key not in on]:
            fix += f" Or give the log its {' and '.join(lacking)}."
        units, join = mark_repeats(opened, units, on, fix), "merge"  # they are sorted now
        # A repeated unit's conversions are bad once, not once for each copy.
        its_events = F.when(F.coalesce(F.col("copy"), F.lit(1)) == 1, its_events)
    events, notes = _logged_by_unit(log, logged, on, aliases)
    entry = events.schema["logged"].dataType.elementType  # type: ignore[attr-defined]
    itself = F.when(F.col("fault").isNotNull(), F.array(F.lit(None).cast(entry)))
    entries = F.coalesce(F.concat(itself, its_events), itself, its_events)
    joined = units.join(events.hint(join), ["digest", *on], "full_outer")
    spelled = F.when(F.col("has_prefix"), F.concat(F.lit(meta.ACCOUNT_PREFIX), "advertiser"))
    joined = joined.withColumn("advertiser", F.coalesce(spelled, "advertiser"))
    rows = _with_faults(joined.select("*", F.inline(entries)), opened, log)
    keys = [key for key in KEYS if key in rows.columns]
    count, ids = F.sum(F.coalesce("rows", F.lit(1))), F.col("unit") if sketched else None
    sums = summed(rows, [*keys, "is_logged"], weighting, count, ids)
    name = F.when(F.col("is_logged"), log.name).otherwise(opened.name)
    frame = with_default_keys(sums, opened.context).withColumn("input", name)
    return Scanned(
        frame, opened, [key for key in ("period", "segment") if key in keys], log, notes=notes
    )
