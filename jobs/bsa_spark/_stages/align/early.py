"""Refusing, before the scan, what the headings and the small inputs already show."""

from collections.abc import Sequence
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import is_date, period_length
from bsa_spark._errors import InputError, listed
from bsa_spark._inputs import Input, is_total_label, meta, rule_number
from bsa_spark._stages.align import coverage
from bsa_spark._stages.align.actions import may_be_left_out
from bsa_spark._stages.align.advertisers import only_advertiser
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.align.problems import with_problems_bad
from bsa_spark._stages.align.ranges import Covered, refiled
from bsa_spark._text import dates
from bsa_udfs import KEYS

_ROWS_SEEN = 20_000


def require_like_periods(inputs: Sequence[Input]) -> None:
    """Refuse labels beside dates, which no late delivery would mend."""
    wanted = inputs[0].context.periods.wanted
    dated = [f"those of {each.name} are" for each in inputs if each.has_dates and not wanted]
    dated += ["those asked for are"] * any(map(is_date, wanted))
    for each in (each for each in inputs if dated and each.period_labels):
        spec, labels = each.spec, each.period_labels
        if not (isinstance(spec, Benchmarks) and (spec.covers or any(map(dates.week_in, labels)))):
            raise InputError(
                f"{each.place}, column {each.tables[0].heading('period')!r}: its periods, such as "
                f"{listed(labels[:3])}, are not dates, and {dated[0]}. Write them as 2026-01-31, "
                "or name another column with `columns: {period: THEIRS}`."
                f"{coverage.IF_RANGES * isinstance(spec, Benchmarks)}"
            )


def _distinct(units: Input, key: str, most_rows: int | None = _ROWS_SEEN) -> DataFrame:
    """Select one key's values in the first unit rows, or in all."""
    rows = units.rows(lambda table, frame: frame.select(table.key(key).alias(key)))
    rows = (rows.limit(most_rows) if most_rows else rows).distinct()
    return units.cleaned(rows.withColumn("fault", F.lit("")), [key]).select(key).dropna()


def _require_keys(units: Input, entry: Input) -> None:
    """Refuse benchmarks that lack a key of which the first unit rows already have several."""
    if units.names_advertiser and not entry.has("advertiser"):
        only_advertiser(_distinct(units, "advertiser"), "the unit data", entry)
    for key in ["segment", *["period"] * (not units.context.periods.wanted)]:
        if units.has(key) and not entry.has(key):
            found = sorted({row[0] for row in _distinct(units, key).collect()})
            # The names of a platform's events may say which segment they are of.
            if not (cast(Benchmarks, entry.spec).channels or meta.channel_segments(found)):
                coverage.require_one(entry, key, units.name, found)


def _sure_days(units: Input, are_spaced: bool) -> list[str]:
    """List days that the run is sure to have: those named, and those that the driver has seen.

    Where some benchmarks' dates `are_spaced` by weeks or months, the periods alone are read.
    """
    periods, found = units.context.periods, set[str]()
    if are_spaced and units.has_dates:
        found = {row[0] for row in _distinct(units, "period", None).collect()}
    for column in units.period_columns:
        seen = (dates.readings(x, units.date_order) for x in column.cells if not column.has_clock)
        found |= {str(min(days)) for days in seen if len(days) == 1}
    return sorted({*periods.named, *found.intersection(periods.wanted or found)})


def _require_no_repeats(entries: Sequence[Input], rows: DataFrame) -> None:
    """Refuse rows that are the same in every key. The pass `pair` finds the subtler faults."""
    plain = [x.name for x in entries if not (x.is_export or cast(Benchmarks, x.spec).copies)]
    is_named = ~is_total_label(F.col("event")) & F.col("value").isNotNull()
    is_named &= ~F.coalesce(
        *(F.when(is_total_label(F.col(k)), True) for k in KEYS[1:3]), F.lit(False)
    )
    keys = ["input", *KEYS, "source", "level", "part", "first_day"]
    keyed = rows.where(F.col("input").isin(plain) & is_named).groupBy(*keys)
    copies = keyed.agg(F.count("*").alias("rows"), F.max("value").alias("own")).where("rows > 1")
    if plain and not copies.isEmpty():
        marks = {"problem": F.lit("repeat"), "name": F.col("event")}
        copies = with_problems_bad(copies.withColumns(marks), entries)
        counted = copies.groupBy(rule_number()).agg(F.sum("rows")).collect()
        broken = {row[0]: row[1] for row in counted}
        entries[0].context.faults.refuse_surely_bad(copies, broken)


def refuse_early(
    units: Input, entries: Sequence[Input], benchmarks: DataFrame, census: Census, strict: bool
) -> None:
    """Make the checks of the benchmarks that no further unit row could satisfy.

    `units` is the input whose periods are the run's. All these checks are made again, for every
    period that the scan finds.
    """
    context = units.context
    for entry in entries:
        _require_keys(units, entry)
    daily = [entry for entry in entries if not cast(Benchmarks, entry.spec).covers]
    lengths = {period_length(census.rows_by("period", entry.name)) for entry in daily}
    days = _sure_days(units, strict and bool(lengths - {"day"}))
    known = {*days, *context.periods.wanted, *context.compared_days}
    covered = [Covered.of(entry, census, known) for entry in entries]
    # Which period a range is filed under rests on all the unit data's periods.
    daily = [x.entry for x in covered if x.entry in daily and not x.ranges]
    benchmarks, census = refiled(benchmarks, census, covered)
    rows = benchmarks.where(F.coalesce(F.col("period").isin(days), F.lit(True)))
    unsure = {x.name: may_be_left_out(x, census.rows_by("event", x.name)) for x in entries}
    sure = census.without_events({(name, event) for name in unsure for event in unsure[name]})
    if broken := sure.within(days).rows_by("rule"):
        for name, events in unsure.items():
            is_unsure = (F.col("input") == name) & F.col("event").isin(*events)
            rows = rows.where(~F.coalesce(is_unsure, F.lit(False)))
        context.faults.refuse_surely_bad(rows, broken)
        return  # a row that is set aside may be why a key seems to be absent
    for entry in daily if strict and days else ():
        coverage.require_rows(entry, census, days)
    if days:
        coverage.require_sources(entries, census, days)
    if context.faults.max_share is None:
        _require_no_repeats(entries, rows)
