"""What a table's other columns say of its rows: their platform, their days and their parts."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._inputs import insights, values
from bsa_spark._inputs.table import Table
from bsa_spark._text import exports
from bsa_spark._text.exports import Export
from bsa_spark._text.names import TOTAL_LABEL, fold_header

SEPARATOR = "\x1f"
_SCALARS = (T.StringType, T.NumericType, T.BooleanType, T.NullType, *values.DATE_TYPES)


def export_of(table: Table, spec: Benchmarks) -> Export | None:
    return exports.INSIGHTS if insights.arrays(table, spec) else exports.export_of(table.raw.header)


@dataclass(frozen=True)
class Reading:
    """Columns are known by their positions."""

    export: Export | None
    days: tuple[int, int] | None  # a row's first and last day
    parts: list[int]  # its levels and breakdowns
    others: set[int]  # all that can hold no benchmark


def _bind(table: Table, role: str, names: list[str]) -> None:
    if not (table.has(role) or role in table.spec.columns):
        free = (at for at in map(table.find, names) if at not in (None, *table.positions.values()))
        if (at := next(free, None)) is not None:
            table.positions[role] = at


def _days(table: Table) -> tuple[int, int] | None:
    """Other dates, such as a campaign's, count only where no column says better."""
    period, end = table.positions.get("period"), table.positions.get("period_end")
    if "period_end" in table.spec.columns and end is None:
        return None
    is_day = period is not None and period in (at for n in exports.DAYS for at in table.called(n))
    for pair in (*exports.PLATFORM_RANGES, *exports.OTHER_RANGES):
        first, last = (next(iter(table.called(name)), None) for name in pair)
        last = last if end is None else end
        fits = period in (None, first) or (pair in exports.PLATFORM_RANGES and not is_day)
        if first is not None and last is not None and fits:
            return first, last
    end = next(iter(table.called("date_stop")), None) if end is None else end
    return None if period is None or end is None else (period, end)


def read(table: Table, spec: Benchmarks, dated: bool) -> Reading:
    """It also gives roles to the platform's columns. `dated` says whether the run has dates."""
    header = table.raw.header
    if export := export_of(table, spec):
        if export is exports.ANALYTICS and "source" not in spec.columns and table.has("source"):
            spec = spec.model_copy(update={"sum_over": (*spec.sum_over, table.heading("source"))})
            del table.positions["source"]  # it is the traffic's
        for role, names in export.columns.items():
            if role == "advertiser" or not (spec.wide or table.has("mean")):
                _bind(table, role, list(names))
        if dated:
            _bind(table, "period", [*exports.DAYS, *(a for a, _ in exports.PLATFORM_RANGES)])
    values_at = [
        table.require_column(n, "wide.columns") for n in (spec.wide.columns if spec.wide else ())
    ]
    taken = {*table.positions.values(), *values_at}
    known = {at for at, name in enumerate(header) if exports.is_part(name) and at not in taken}
    unfit = {
        at for at, kind in enumerate(table.types[: len(header)]) if not isinstance(kind, _SCALARS)
    }
    parts = sorted(known - unfit | {table.require_column(n, "sum_over") for n in spec.sum_over})
    pairs = (*exports.PLATFORM_RANGES, *exports.OTHER_RANGES)
    dates = {at for name in (*exports.DAYS, *sum(pairs, ())) for at in table.called(name)}
    if export is exports.ADS_MANAGER:
        unfit |= {
            at
            for at in range(len(header))
            if isinstance(table.types[at], (T.BooleanType, *values.DATE_TYPES))
        }
    return Reading(export, _days(table), parts, {*parts, *dates, *(unfit if export else ())})


def cell(table: Table, at: int) -> Column:
    return F.coalesce(values.trimmed(table.scalar(at).cast("string")), F.lit(""))


def covers(table: Table, reading: Reading) -> Column:
    """A row's first and last day as they are spelled, and their heading, where they differ."""
    if not reading.days:
        return F.lit(None).cast("string")
    first, last = (cell(table, at) for at in reading.days)
    spelled = F.concat_ws(SEPARATOR, first, last, F.lit(table.raw.header[reading.days[1]]))
    return F.when((first != last) & (first != "") & (last != ""), spelled)


def level_and_part(
    table: Table, reading: Reading, more: Mapping[str, Column]
) -> tuple[Column, Column]:
    """The names of the levels and breakdowns that a row has, and its values in them.

    Rows of one level that differ in their part add up. Rows of different levels overlap.
    """
    cells = dict(more)
    for at in reading.parts:
        text = F.coalesce(values.key(table.scalar(at), table.types[at]), F.lit(""))
        is_whole = (text == "") | (text == "All") | text.rlike(TOTAL_LABEL)
        cells[fold_header(table.raw.header[at])] = F.when(~is_whole, text)
    names = sorted(cells)
    level = F.concat_ws(", ", *(F.when(cells[name].isNotNull(), name) for name in names))
    return level, F.concat_ws(SEPARATOR, *(cells[name] for name in names))


def sums_up_days(table: Table, reading: Reading) -> Column:
    """Ads Manager's row of totals names no campaign, and has the whole range of days or no day.

    That of a single day stays, as a view that must agree with the campaigns.
    """
    day = table.positions.get("period")
    has_no_day = F.lit(False) if day is None else cell(table, day) == ""
    has_no_part = level_and_part(table, reading, {})[0] == ""
    return has_no_part & (has_no_day | covers(table, reading).isNotNull())
