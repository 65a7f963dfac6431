"""Refusing, before the unit rows are scanned, what the small inputs and the settings already show."""

from collections.abc import Sequence
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import is_date
from bsa_spark._errors import InputError, listed
from bsa_spark._inputs import Input
from bsa_spark._stages.align import coverage
from bsa_spark._stages.align.advertisers import only_advertiser
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.align.ranges import Covered, refiled
from bsa_spark._text import dates
from bsa_spark._text.titles import dates_in
from bsa_udfs import KEYS

_ROWS_SEEN = 20_000


def require_like_periods(inputs: Sequence[Input]) -> None:
    """Refuse labels beside dates, which no late delivery would mend."""
    wanted = inputs[0].context.periods.wanted
    dated = [f"those of {each.name} are" for each in inputs if each.has_dates]
    dated = ["those asked for are"] * any(map(is_date, wanted)) + dated
    for each in (each for each in inputs if dated and each.period_labels):
        labels = each.period_labels
        if isinstance(each.spec, Benchmarks) and (each.spec.covers or any(map(dates.week_in, labels))):
            continue
        if wanted and not any(map(is_date, wanted)):
            continue
        raise InputError(
            f"{each.place}, column {each.tables[0].heading('period')!r}: its periods, such as "
            f"{listed(labels[:3])}, are not dates, and {dated[0]}. Write them as 2026-01-31, or "
            "name another column with `columns: {period: THEIRS}`."
            f"{coverage.IF_RANGES * isinstance(each.spec, Benchmarks)}"
        )


def _first_keys(units: Input, keys: Sequence[str]) -> DataFrame:
    """Select some keys of the first unit rows."""
    rows = units.rows(lambda table, frame: frame.select(*(table.key(k).alias(k) for k in keys)))
    return units.cleaned(rows.limit(_ROWS_SEEN).distinct().withColumn("fault", F.lit("")), keys)


def _require_keys(units: Input, entries: Sequence[Input]) -> None:
    """Refuse benchmarks that lack a key of which the first unit rows already have several."""
    for entry in entries:
        needed = ["advertiser"] * units.names_advertiser
        needed += ["period"] * (not units.context.periods.wanted)
        # A platform's own names for its events may say which segment they are of.
        needed += ["segment"] * (not entry.may_name_segments)
        for key in (key for key in needed if units.has(key) and not entry.has(key)):
            if key == "advertiser":
                only_advertiser(_first_keys(units, [key]), "the unit data", entry)
            else:
                found = _first_keys(units, [key]).select(key).dropna().distinct().collect()
                coverage.require_one(entry, key, units.name, sorted(row[0] for row in found))


def _seen_days(units: Input) -> list[str]:
    """List the days that the run is sure to have: those asked for, or those that the driver saw."""
    if (periods := units.context.periods).wanted:
        return list(periods.named)
    columns = (table.period for table in units.tables if "period" in table.positions)
    cells = (cell for column in columns if not column.has_clock for cell in column.cells)
    found = (dates.readings(cell, units.date_order) for cell in cells)
    return sorted({str(min(days)) for days in found if len(days) == 1})


def refuse_early(
    units: Input, entries: Sequence[Input], benchmarks: DataFrame, census: Census, strict: bool
) -> None:
    """Make the checks of the benchmarks that no further unit row could satisfy.

    The alignment makes them all again, for every period that the scan has found.
    """
    _require_keys(units, entries)
    context, days = units.context, _seen_days(units)
    known = {*days, *context.periods.wanted, *context.compared_days}
    covered = [Covered.of(entry, census, known) for entry in entries]
    between = [each.entry for each in covered if not each.has_single_days(census)]
    benchmarks, census = refiled(benchmarks, census, covered)
    taken = census.within(days)
    if broken := taken.rows_by("rule"):
        rows = benchmarks.where(F.coalesce(F.col("period").isin(days), F.lit(True)))
        context.faults.refuse_surely_bad(rows, broken)
        return  # a row that is set aside may be why a key seems to be absent
    for entry in entries:
        if strict and days and entry not in between and not any(x.ranges for x in covered):
            coverage.require_rows(entry, census, days)
    coverage.require_sources(entries, census, days)
