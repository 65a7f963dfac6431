"""The days that rows of benchmarks cover, and the period under which each is filed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple, cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import LOOK_BACK, WEEK
from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import is_date, last_day_of
from bsa_spark._errors import Caution, InputError
from bsa_spark._inputs import DAY_RANGES, SEPARATOR, Input
from bsa_spark._runtime.frames import small_frame
from bsa_spark._stages.align.census import Census
from bsa_spark._text import dates, headings
from bsa_spark._text.names import fold_header
from bsa_spark._text.titles import dates_in

_NAMING_LAST_DAYS = {fold_header(name) for name in ("last_day", *(b for _, b in DAY_RANGES))}


class Range(NamedTuple):
    first: date
    last: date

    @property
    def length(self) -> int:
        return (self.last - self.first).days + 1

    def __str__(self) -> str:
        return f"{self.first} to {self.last} ({self.length} days)"


def _between(entry: Input, first: str, last: str, may_end_after: bool = False) -> Range | None:
    """Read a range's two ends, if both are dates. Of two readings the shorter is the likelier.

    Where it `may_end_after` its days, a day, a week or a month may end at the start of the next.
    """
    firsts, lasts = (dates.readings(text, entry.date_order) for text in (first, last))
    found = sorted((Range(a, b) for a in firsts for b in lasts if a <= b), key=lambda x: x.length)
    if not found:
        return None
    start, stop = found[0]
    if (
        may_end_after
        and start < stop
        and (found[0].length - 1 in (1, WEEK) or start.day == stop.day == 1)
    ):
        return Range(start, stop - timedelta(1))
    return found[0]


def _declared(entry: Input, cell: str, covers: str) -> Range:
    """Read the week or the month that a row's date stands for."""
    order, heading = entry.date_order, entry.tables[0].heading("period")
    day = (covers == "month" and dates.month_in(cell)) or min(
        dates.readings(cell, order), default=None
    )
    if day and covers == "week":
        first = day - timedelta(WEEK - 1) * headings.is_last_day(heading)
        return Range(first, first + timedelta(WEEK - 1))
    if day:
        first = day.replace(day=1)
        last = date.fromisoformat(last_day_of(str(first), "month"))
        if day in (first, last):
            return Range(first, last)
    like = (
        "its first day, or as 2026-W41"
        if covers == "week"
        else "2026-10, or as its first or last day"
    )
    raise InputError(
        f"{entry.place}, column {heading!r}: {cell!r} names no {covers}, which `covers` asks for. "
        f"Write a {covers} as {like}. For any other range give a column `last_day`."
    )


def _range_of(entry: Input, spelled: str) -> Range | None:
    """Read a row's `covers`: two ends and their heading, or else the cell of its period."""
    cell, *rest = spelled.split(SEPARATOR)
    if rest:
        named = {entry.spec.columns.get("last_day")}
        is_inclusive = fold_header(rest[1]) in _NAMING_LAST_DAYS or rest[1] in named
        if not (found := _between(entry, cell, rest[0], not is_inclusive)) and dates.readings(cell):
            raise InputError(
                f"{entry.place}, column {rest[1]!r}: {rest[0]!r} is not a day on or after "
                f"{cell!r}. Mend it, or ignore the column with `columns: {{last_day: null}}`."
            )
        return found
    if monday := dates.week_in(cell):
        return Range(monday, monday + timedelta(WEEK - 1))
    if len(ends := dates_in(cell, entry.date_order)) == 2:
        order = entry.date_order
        if not (found := _between(entry, ends[0], ends[1])) or any(
            len(dates.readings(x, order)) > 1 for x in ends
        ):
            raise InputError(
                f"{entry.place}, column {entry.tables[0].heading('period')!r}: {cell!r} can be "
                "read as two ranges, or as none. Set `date_order` on this input to dmy or mdy, or "
                "write it as 2026-10-05..2026-10-11."
            )
        return found
    covers = cast(Benchmarks, entry.spec).covers
    return _declared(entry, cell, covers) if covers in ("week", "month") else None


@dataclass(frozen=True)
class Covered:
    """What one input's rows cover."""

    entry: Input
    ranges: Mapping[str, Range]  # by the rows' `covers`
    is_summed: bool  # whether they meet sums of days, and not periods of their own length
    has_dates: bool  # whether the unit data's periods are dates

    @classmethod
    def of(cls, entry: Input, census: Census, periods: Collection[str]) -> "Covered":
        """Read an input's ranges. `periods` are the run's, and the recent stored ones."""
        spelled = (
            x for x in census.rows_by("covers", entry.name) if x not in periods or is_date(x)
        )
        ranges = {x: found for x in spelled if (found := _range_of(entry, x))}
        days = {date.fromisoformat(period) for period in periods if is_date(period)}
        long = {x for x in ranges.values() if x.length > 1}
        starts = {x.first for x in long} | {x.last + timedelta(1) for x in long}
        is_within = any(x.first < day <= x.last for x in long for day in days)
        is_spaced = len(starts & days) > 1 or any(
            x.first in days and x.first - timedelta(x.length) in days for x in long
        )
        is_whole = entry.tables[0].ignores_last_day or (is_spaced and not is_within)
        return cls(entry, ranges, bool(days) and not is_whole, bool(days))

    def period_of(self, covered: Range) -> str:
        return str(covered.last if self.is_summed else covered.first)

    @property
    def lengths(self) -> dict[str, int]:
        """The most days that a figure covers, by the last of several."""
        found = sorted((str(x.last), x.length) for x in self.ranges.values() if x.length > 1)
        return dict(found) if self.is_summed else {}

    @property
    def has_ranges(self) -> bool:
        """Whether it has, or is declared to have, figures that are set against several days."""
        is_declared = cast(Benchmarks, self.entry.spec).covers_ranges
        return bool(self.lengths) or (self.is_summed and is_declared)

    def has_single_days(self, census: Census) -> bool:
        """Tell whether a figure is due from it on every day."""
        long = {spelled for spelled, x in self.ranges.items() if x.length > 1}
        by_range = census.rows_by("covers", self.entry.name)
        of_ranges = sum(by_range[spelled] for spelled in long)
        return not self.has_ranges or census.rows_by("period", self.entry.name).total() > of_ranges

    def check(self, periods: Collection[str]) -> list[str]:
        """Refuse the ranges that cannot be used beside these periods, and note how the rest are."""
        entry, days = self.entry, sorted(filter(is_date, periods))
        long = sorted({x for x in self.ranges.values() if x.length > 1})
        if not self.is_summed:
            same = "The unit data must cover the same days."
            return [f"{entry.name}: rows cover {x}. {same}" for x in long[:1]]
        touched = [x for x in long if any(str(x.first) <= day <= str(x.last) for day in days)]
        for x in (x for x in touched if x.length > LOOK_BACK):
            raise InputError(
                f"{entry.place} has rows that cover {x}, and a benchmark may cover at most "
                f"{LOOK_BACK} days. Export a row for each day, week or month."
            )
        if long and not entry.has("period"):
            raise InputError(
                f"{entry.place} has rows that cover {long[0]}, and no period. Name the column of "
                "their first days with `columns: {period: THEIRS}`."
            )
        is_declared = cast(Benchmarks, entry.spec).covers is not None
        for one, other in pairwise(long):
            if one.last == other.first or (is_declared and other.first < one.last):
                raise InputError(
                    f"{entry.place} has rows that cover {one} and {other}, which overlap. Give "
                    "each row's own last day in a column `last_day`, and not the first day of the "
                    "next. If the rows are of single days, remove `covers`."
                )
        if len(days) == 1 and touched:
            return [
                Caution(
                    f"{entry.name}: rows cover {touched[-1]}, and test nothing until all those "
                    f"days are stored. If the period {days[0]} itself covers them, say so with "
                    "`columns: {last_day: null}` on the benchmarks."
                )
            ]
        return [
            f"{entry.name}: rows such as that of {x} are set against the sum of their days."
            for x in touched[-1:]
        ]


def refiled(
    benchmarks: DataFrame, census: Census, covered: Sequence[Covered]
) -> tuple[DataFrame, Census]:
    """Give the rows of ranges their periods, their `first_day` and their `last_day`."""
    ranges = [
        (each.entry.name, spelled, each.period_of(x), str(x.first), str(x.last))
        for each in covered
        for spelled, x in each.ranges.items()
    ]
    ends = dict.fromkeys(("first_day", "last_day"), F.lit(None).cast("string"))
    if ranges:
        types = dict.fromkeys(("input", "covers", "filed", *ends), "string")
        lookup = F.broadcast(small_frame(benchmarks.sparkSession, ranges, types))
        benchmarks = benchmarks.join(lookup, ["input", "covers"], "left")
    else:
        benchmarks = benchmarks.withColumns(ends | {"filed": ends["last_day"]})
    # Beside periods that are not dates, a row keeps its own.
    moved = [x.entry for x in covered if x.entry.has("period") and x.has_dates]
    is_moved = F.col("input").isin([entry.name for entry in moved]) & F.col("period").isNotNull()
    period = F.coalesce(F.when(is_moved, F.col("filed")), "period")
    benchmarks = benchmarks.withColumn("period", period).drop("filed")
    census = census.refiled({x[:2]: x[2] for x in ranges if x[0] in (e.name for e in moved)})
    for entry in (x.entry for x in covered if x.entry.wanted and x.entry.has("period")):
        if census.rows_by("covers", entry.name):
            is_wanted = F.coalesce(F.col("period").isin(entry.wanted), F.lit(True))
            benchmarks = benchmarks.where((F.col("input") != entry.name) | is_wanted)
            census = census.where(entry.name, entry.wanted)
    return benchmarks, census
