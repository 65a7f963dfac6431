"""The days that a table of benchmarks says it covers: in a column, or in its title."""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice

from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import listed
from bsa_spark._inputs import values
from bsa_spark._inputs.table import Table
from bsa_spark._text import dates, headings, numbers
from bsa_spark._text.headings import ALL_DAY_RANGES, DAY_RANGES, DAYS, TITLE_RANGE
from bsa_spark._text.names import is_total
from bsa_spark._text.titles import Mention, dates_in

_MOST_SPELLINGS = 5_000
_CELLS_TRIED = 10


def _cells(table: Table, at: int) -> list[str]:
    """List a column's distinct sampled cells, less blanks and labels of totals."""
    seen = (cell.strip() for cell in table.raw.samples.get(at, ()))
    return sorted(cell for cell in seen if not (numbers.is_hidden(cell) or is_total(cell)))


def _holds_dates(table: Table, at: int) -> bool:
    """Tell whether most of a column's cells are one date each."""
    if isinstance(table.types[at], values.DATE_TYPES):
        return True
    cells = _cells(table, at)[:_CELLS_TRIED]
    return 2 * sum(
        bool(dates.readings(x)) or dates.is_epoch(x) or len(dates_in(x)) == 1 for x in cells
    ) > len(cells)


def _holds_ranges(table: Table, at: int) -> bool:
    """Tell whether a column's cells give both ends of a range, or are ISO weeks."""
    cells = _cells(table, at)[:_CELLS_TRIED]
    return any(dates.week_in(x) or len(dates_in(x)) == 2 for x in cells)


def _end_column(table: Table) -> int | None:
    return table.positions.get("last_day", table.positions.get("period_end"))


def _unassigned(table: Table, spec: Benchmarks) -> list[int]:
    """List the columns to which neither a role nor a setting has given a meaning."""
    named = (*spec.sum_over, spec.copies and spec.copies.largest)
    taken = {*table.positions.values(), *(at for x in named if x for at in table.called(x))}
    return [at for at in range(len(table.raw.header)) if at not in taken]


def day_columns(table: Table, spec: Benchmarks) -> list[int]:
    """Find the columns whose headings name a row's day."""
    header = table.raw.header
    possible = (at for at in _unassigned(table, spec) if headings.may_be_day(header[at]))
    return [at for at in possible if headings.is_day(header[at]) or _holds_dates(table, at)]


def longer_columns(table: Table, spec: Benchmarks) -> list[int]:
    """Find the columns whose headings name a row's week or month, and whose cells may do so."""
    possible = (
        at for at in _unassigned(table, spec) if headings.is_longer_period(table.raw.header[at])
    )
    return [
        at
        for at in possible
        if _holds_dates(table, at)
        or _holds_ranges(table, at)
        or any(map(dates.month_in, _cells(table, at)[:_CELLS_TRIED]))
    ]


def _period_candidates(table: Table, spec: Benchmarks, is_export: bool) -> Iterator[int]:
    """Yield the columns that may give the period, the best first."""
    free = _unassigned(table, spec)
    if is_export:
        names = (*DAYS, *(pair[0] for pair in DAY_RANGES if pair != TITLE_RANGE))
        yield from (at for at in map(table.find, names) if at in free)
    yield from (
        at
        for at in day_columns(table, spec)
        if _holds_dates(table, at) or _holds_ranges(table, at) or not _cells(table, at)
    )
    is_declared = spec.covers is not None or _end_column(table) is not None
    if not is_export and table.ignores_last_day:
        return  # its periods are longer than a day, and may go by any of their days
    for first, last in ALL_DAY_RANGES:
        for at in (
            at for at in table.called(first) if at in free and (table.called(last) or is_declared)
        ):
            is_unambiguous = all(
                len(dates.readings(x, table.spec.date_order)) < 2 for x in _cells(table, at)
            )
            is_instant = isinstance(table.types[at], T.TimestampType)
            if (
                is_export
                or is_declared
                or (is_unambiguous and not is_instant and _holds_dates(table, at))
            ):
                yield at
    longer = (at for at in free if headings.is_longer_period(table.raw.header[at]))
    yield from (at for at in longer if is_declared or _holds_ranges(table, at))


def _translate_days(table: Table) -> None:
    """Map the days in another language to dates for Spark, from the cells that were sampled."""
    unread = (cell for cell in _cells(table, table.positions["period"]) if not dates.readings(cell))
    found = (
        (cell, dates_in(cell, table.spec.date_order)) for cell in islice(unread, _MOST_SPELLINGS)
    )
    table.day_spellings = {cell: days[0] for cell, days in found if len(set(days)) == 1}


def find_period_column(table: Table, spec: Benchmarks, is_export: bool) -> int | None:
    """Find a column of days for a table that has no period, unless the settings rule that out."""
    if table.has("period") or "period" in spec.columns:
        return None
    return next(_period_candidates(table, spec, is_export), None)


def bind_days(tables: Sequence[Table], spec: Benchmarks, exports: Collection[Table]) -> None:
    """Give the role of period to each table's column of days.

    A platform's export, which is one of `exports`, always takes it. Another table does only if
    all the input's tables then have a period.
    """
    undated = [table for table in tables if not table.has("period")]
    found = [find_period_column(table, spec, table in exports) for table in undated]
    for table, at in zip(undated, found, strict=True):
        if at is not None and (None not in found or table in exports):
            table.positions["period"] = at
    for table in tables:
        if "period" in table.positions:
            _translate_days(table)


def range_columns(table: Table) -> tuple[int, int] | None:
    """Find the columns of a row's first and last day.

    Where the table has a period, a range must start at that column. A platform's range also counts
    if the period is no day.
    """
    period, end = table.positions.get("period"), _end_column(table)
    if table.ignores_last_day:
        return None
    is_day = period is not None and headings.may_be_day(table.raw.header[period])
    for pair in ALL_DAY_RANGES:
        first, last = (next(iter(table.called(name)), None) for name in pair)
        last = last if end is None else end
        fits = period in (None, first) or (pair in DAY_RANGES and not is_day)
        if first is not None and last is not None and fits:
            return first, last
    end = next(iter(table.called("date_stop")), None) if end is None else end
    return None if period is None or end is None else (period, end)


def unused_days(table: Table, spec: Benchmarks) -> Iterator[Mention]:
    """Yield the titles and columns that speak of days, in a table that has no period column."""
    header = table.raw.header
    if "period" in table.positions or "period" in spec.columns:
        return
    for words, days in table.raw.mentions:
        if days or "period" not in spec.constants:
            yield Mention(f"the title {words!r}", days)
    ranges = (pair for pair in ALL_DAY_RANGES if pair != TITLE_RANGE and table.called(pair[1]))
    daily = {*day_columns(table, spec), *(at for first, _ in ranges for at in table.called(first))}
    for at in _unassigned(table, spec):
        is_longer = headings.is_longer_period(header[at]) and not table.has("period")
        if not (is_longer or at in daily):
            continue
        cells = _cells(table, at)[:_MOST_SPELLINGS]
        found = [[x] if dates.readings(x) else dates_in(x, spec.date_order) for x in cells]
        # A week or a month is understood only where its cell gives both its ends.
        is_understood = found and all(found) and not (is_longer and len(found[0]) < 2)
        days = [day for of_cell in found for day in of_cell] if is_understood else []
        if cells:
            yield Mention(f"the column {header[at]!r} ({listed(cells, 3)})", days)
        elif not table.has("period"):
            yield Mention(f"the column {header[at]!r}")
