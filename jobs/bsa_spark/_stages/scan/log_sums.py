"""Sums for each event from units and a log of conversions.

The units are summed by pool, with no event. Each logged conversion then looks up its unit's score.
Units × events is never built: an absent event adds nothing to a sum.
"""

from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.settings import Weighting
from bsa_spark._errors import InputError, counted
from bsa_spark._inputs import ORDER_LINES, Check, Input, is_good, values, with_default_keys
from bsa_spark._runtime.frames import union
from bsa_spark._runtime.materialization import materialize
from bsa_spark._stages.scan.observations import SMALL_BYTES
from bsa_spark._stages.scan.repeats import counted_once, spelling_of, with_repeats_bad
from bsa_spark._stages.scan.screen import MOST_SUSPECTS
from bsa_spark._stages.scan.sums import CHANGED, Scanned, summed
from bsa_spark._stages.scan.unit_index import (
    BAD,
    BAD_KEY,
    DIGEST,
    UNSEEN,
    UnitIndex,
    with_digests,
    without_prefix,
)
from bsa_spark._text.names import fold
from bsa_udfs import KEYS, POOL

_ROWS_IN_TASK = 250_000  # so few that a task's table of them stays in the processor's cache
_MOST_TASKS = 50_000


def _with_aliases(rows: DataFrame, aliases: Mapping[str, str]) -> DataFrame:
    if not aliases:
        return rows
    pairs = (F.lit(x) for alias, name in aliases.items() for x in (fold(alias), name))
    renamed = F.try_element_at(F.create_map(*pairs), values.folded(F.col("event")))
    return rows.withColumn("event", F.coalesce(renamed, "event"))


def _survey(log: Input, rows: DataFrame, aliases: Mapping[str, str]) -> tuple[int, bool]:
    """Count a log's rows, and tell whether each event has one spelling. A small log is skipped."""
    if log.size is not None and log.size < SMALL_BYTES:
        return 0, False
    spellings = rows.groupBy("event").count().withColumn("fault", F.lit(""))
    events, event = _with_aliases(log.cleaned(spellings, ["event"]), aliases), F.col("event")
    found = events.groupBy(values.folded(event)).agg(
        F.sum("count").alias("rows"), (F.min(event) != F.max(event)).alias("varies")
    )
    [(count, varies)] = found.agg(F.sum("rows"), F.bool_or("varies")).collect()
    return count or 0, not varies


def _logged_by_unit(
    log: Input, rows: DataFrame, shared: list[str], aliases: Mapping[str, str], units: int
) -> tuple[DataFrame, int, list[str]]:
    """Sum the amounts of each unit and event, in as many tasks as the join is to have."""
    count, is_spelled_alike = _survey(log, rows, aliases)
    tasks = min(1 + max(units, count) // _ROWS_IN_TASK, _MOST_TASKS)
    keys, event = log.present(*KEYS, "unit"), F.col("event")
    rows = _with_aliases(log.cleaned(rows, keys), aliases)
    notes: list[str] = []
    if log.has("conversion_id"):
        rows, *notes = counted_once(log, rows, log.present("period", "advertiser", "event"))
    rows = with_digests(rows, shared)
    # The many rows that have no id must not all meet in one task.
    spread = F.when(F.col("unit").isNull(), F.spark_partition_id()).otherwise(F.col(DIGEST[0]))
    rows = rows.withColumn(DIGEST[0], spread).withColumn(
        "advertiser", without_prefix(F.col("advertiser"))
    )
    by = [*DIGEST, *(key for key in keys if key != "event"), "fault"]
    rows = rows.repartition(tasks, *DIGEST)
    sums = [F.sum(name).alias(name) for name in ("y", "amount") if name in rows.columns]
    sums.append(F.count("*").alias("rows"))
    if log.has("value"):
        sums.append(F.count("amount").between(1, F.count("*") - 1).alias("has_lines"))
    if is_spelled_alike:  # to pick one of several spellings, Spark must sort the rows
        return rows.groupBy(*by, event).agg(*sums), tasks, notes
    merged = rows.groupBy(*by, values.folded(event)).agg(F.min(event).alias("event"), *sums)
    return merged, tasks, notes


def _joined(scores: DataFrame, events: DataFrame) -> DataFrame:
    """Give each logged event its unit's score.

    A unit that is repeated or has a bad key stays even if it has no event, so that it is noticed.
    """
    marks = {
        "is_logged": F.col("rows").isNotNull(),
        "is_faulty": (F.col("copies") > 1) | (F.col("score") == BAD_KEY),
    }
    rows = scores.join(events.hint("shuffle_hash"), DIGEST, "full_outer")
    return rows.withColumns(marks).where("is_logged OR is_faulty")


def _with_faults(rows: DataFrame, opened: Input, log: Input) -> DataFrame:
    """Mark the logged rows whose unit is unknown, bad or not observed.

    A row with no id, or with the one that hidden units share, is no fault. It `is_hidden`.
    """
    unit, score = F.col("unit"), F.col("score")
    is_hidden = F.coalesce("is_shared", values.is_no_id(unit)) & F.col("is_logged") & is_good()
    unknown = f"the unit is not in {opened.name}", "Add the unit, and spell its id alike in both."
    bad = f"the unit's row in {opened.name} is bad", "Mend that row."
    unseen = (
        "the unit is marked as not observed",
        "If the unit allowed tracking, mark it as observed. If it did not, remove its rows from "
        "the log.",
    )
    is_bad = (score <= BAD) | (F.col("copies") > 1)
    cases = (score.isNull(), *unknown), (is_bad, *bad), (score == UNSEEN, *unseen)
    heading = log.tables[0].heading("unit")
    is_checked = is_good() & ~is_hidden
    checks = [Check(is_checked & when, heading, cause, fix, unit) for when, cause, fix in cases]
    if log.has("value") and not log.has("conversion_id"):
        cause = "a unit has rows of one event with a value and without"
        fix = f"{ORDER_LINES} Otherwise write 0 for a conversion that has no value."
        lines = is_checked & F.col("has_lines")
        checks.append(Check(lines, log.tables[0].heading("value"), cause, fix, F.col("event")))
    fault = log.context.faults.mark(log.name, log.place, checks, unit, F.col("fault"))
    return rows.withColumns({"fault": fault, "observed": score > 0, "is_hidden": is_hidden})


def _with_values(rows: DataFrame) -> DataFrame:
    """Add an event such as "purchase value" for the amounts. It counts as no row of the log."""
    own = F.struct("event", "y", "rows")
    name = F.concat("event", F.lit(" value")).alias("event")
    value = F.struct(name, F.col("amount").alias("y"), F.lit(0).cast("bigint").alias("rows"))
    both = F.when(is_good() & (F.col("amount") != 0), F.array(own, value)).otherwise(F.array(own))
    return rows.select(
        *(c for c in rows.columns if c not in ("event", "y", "rows")), F.inline(both)
    )


def _on_hidden_rows(log: Input, hidden: int, count: int) -> list[str]:
    """Say how many logged rows are left out for having no id, and refuse a log of only those."""
    heading = log.tables[0].heading("unit")
    if hidden and hidden == count:
        raise InputError(
            f"{log.place}, column {heading!r}: no row has an id. Name the column that has the "
            "observed units' ids with `columns: {unit: THEIRS}`."
        )
    note = (
        f"{log.name}: {hidden:,} of {counted(count, 'row')} have no {heading!r} of their own. They "
        "are of hidden units, and were left out."
    )
    return [note] * bool(hidden)


def _checked_one_by_one(
    opened: Input, units: DataFrame, index: DataFrame, shared: list[str]
) -> DataFrame:
    """Clean every unit's keys, and mark the repeats, so that a bad row can be named."""
    fix = "Remove a row that was loaded twice, and give different units different ids."
    if lacking := [key for key in opened.present("period", "segment") if key not in shared]:
        fix += f" Or give the log its {' and '.join(lacking)}."
    rows = with_digests(opened.cleaned(units, opened.present(*POOL, "unit")), shared)
    repeated = materialize(index.where("copies > 1").select(*DIGEST).hint("rebalance"))
    is_few = repeated.count() <= MOST_SUSPECTS
    repeated = repeated.withColumn("is_repeated", F.lit(True))
    rows = rows.join(F.broadcast(repeated) if is_few else repeated, DIGEST, "left")
    return with_repeats_bad(opened, rows, fix)


def sum_log(
    opened: Input,
    units: DataFrame,
    log: Input,
    logged: DataFrame,
    weighting: Weighting,
    check: bool,
    aliases: Mapping[str, str],
    sketched: bool,
    traits: Sequence[str],
) -> Scanned:
    """Sum a log's conversions for each event, and its units for each pool.

    `check` asks for repeated units to be looked for. The sums keep the units' `traits` apart.
    """

    def by_pool(rows: DataFrame) -> DataFrame:
        rows = rows.withColumn("y", F.lit(None).cast("double"))
        return materialize(summed(rows, [*opened.present(*POOL), *traits], weighting, F.count("*")))

    shared = [key for key in opened.present("period", "segment") if log.has(key)]
    pools = by_pool(units)
    index = UnitIndex(opened, units, pools, shared)
    events, tasks, notes = _logged_by_unit(log, logged, shared, aliases, index.units)
    scores = index.frame(check, tasks, traits)
    rows = _with_faults(index.with_units_keys(_joined(scores, events)), opened, log)
    rows = _with_values(rows) if log.has("value") else rows
    keys, ids = [key for key in KEYS if key in rows.columns], F.col("unit") if sketched else None
    by = [*keys, "is_logged", "is_faulty", "is_hidden", *["cell"] * bool(traits)]
    sums = materialize(summed(rows, by, weighting, F.sum("rows"), ids, all_convert=True))
    # Files are watched for changes, and a DataFrame or a view cannot be.
    if opened.size is None and units.count() != (pools.agg(F.sum("rows")).collect()[0][0] or 0):
        raise InputError(f"{opened.place}: {CHANGED}")
    counts = (F.sum(F.when(F.col(name), F.col("rows"))) for name in ("is_hidden", "is_logged"))
    [(has_faulty_units, hidden, count)] = sums.agg(F.bool_or("is_faulty"), *counts).collect()
    notes += _on_hidden_rows(log, hidden or 0, count or 0)
    if traits:
        cells = pools.select(spelling_of(traits).alias("cell"), *traits).distinct()
        sums = sums.join(cells, "cell", "left").drop("cell")
    if has_faulty_units:
        pools = by_pool(_checked_one_by_one(opened, units, scores, shared))
    else:
        pools = opened.cleaned(pools, opened.present(*POOL))
    sides = (
        sums.where("is_logged").drop("is_faulty", "is_hidden").withColumn("input", F.lit(log.name)),
        pools.withColumns({"is_logged": F.lit(False), "input": F.lit(opened.name)}),
    )
    frame = with_default_keys(union(sides), opened.context)
    return Scanned(frame, opened, [k for k in ("period", "segment") if k in keys], log, notes=notes)
