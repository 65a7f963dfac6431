"""Which periods a command was asked for."""

import re
from bisect import bisect_left, bisect_right
from calendar import monthrange
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from itertools import pairwise
from typing import Literal, TypeAlias
from zoneinfo import ZoneInfo

from bsa_spark._errors import InputError, listed
from bsa_spark._text import dates

ALL = "all"  # the period, and the segment, of inputs that have none
_LONGEST_RANGE = 3660
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_RELATIVE = re.compile(r"(?i)\s*(?:(today)|yesterday|(\d{1,4})[ _-]*days?[ _-]*ago)\s*")

# A period, a range such as 2026-01-01..2026-01-31, or several of these.
PeriodSpec: TypeAlias = str | date | Iterable[str | date] | None
Length: TypeAlias = Literal["day", "week", "month"]


def is_date(period: str) -> bool:
    return bool(_ISO_DATE.fullmatch(period))


def today_in(zone: str | None, now: datetime | None = None) -> date:
    now = now or datetime.now(timezone.utc)
    if zone in (None, "UTC"):
        return now.date()
    offset = datetime.strptime(zone, "%z").tzinfo if zone[0] in "+-" else ZoneInfo(zone)
    return now.astimezone(offset).date()


def days_before(period: str, days: int) -> str:
    return date.fromordinal(max(date.fromisoformat(period).toordinal() - days, 1)).isoformat()


def period_length(periods: Iterable[str]) -> Length:
    """Tell from their spacing whether dated periods are days, or weeks or months by a first day."""
    days = sorted({date.fromisoformat(period) for period in periods if is_date(period)})
    gaps = {(later - day).days for day, later in pairwise(days)}
    if gaps and min(gaps) <= 31 and {day.day for day in days} == {1}:
        return "month"
    return "week" if 7 in gaps and not any(gap % 7 for gap in gaps) else "day"


def last_day_of(first: str, length: Length) -> str:
    """Give the last day of the day, the week or the calendar month that has this first day."""
    day = date.fromisoformat(first)
    if length == "month":
        return str(day.replace(day=monthrange(day.year, day.month)[1]))
    return days_before(first, -6 * (length == "week"))


def is_within(period: str, today: date, days: int) -> bool:
    """Tell whether a period is a date that lies at most so many days before today."""
    return is_date(period) and period >= days_before(today.isoformat(), days)


def days_up_to(days: Sequence[str], period: str, length: int) -> Sequence[str]:
    """Select those of the sorted days that lie in a window of this length, ending at the period."""
    return days[bisect_left(days, days_before(period, length - 1)) : bisect_right(days, period)]


def _absolute(text: str, today: date) -> str:
    """Spell `today`, `yesterday` or `3 days ago` as a date, and leave any other text."""
    if not (match := _RELATIVE.fullmatch(text)):
        return text
    return days_before(today.isoformat(), 0 if match[1] else int(match[2] or 1))


def require_dates(periods: Iterable[str], what: str, otherwise: str) -> None:
    if labels := sorted(period for period in periods if not is_date(period)):
        raise InputError(
            f"{what} needs periods that are dates, and this run has {listed(labels, 3)}. Give the "
            f"unit data a period column of dates, or run with --period 2026-01-31, or {otherwise}."
        )


def oldest_first(periods: Iterable[str]) -> list[str]:
    """Sort periods: `all`, then labels in text order, and then dates."""
    return sorted(periods, key=lambda period: (is_date(period), period != ALL, period))


def earlier_than(period: str, periods: Iterable[str]) -> list[str]:
    """List the dates before a date, or the labels before a label, oldest first."""
    alike = (other for other in periods if other != ALL and is_date(other) == is_date(period))
    return [] if period == ALL else sorted({other for other in alike if other < period})


def period_name(text: str) -> str:
    """Spell a period as the tables do: as an ISO date where it is one, and otherwise as given."""
    text = text.strip()
    found = dates.readings(text)
    if len(found) > 1:
        raise InputError(
            f"The period {text} can be read two ways. Write {min(found)} or {max(found)}."
        )
    if not text or (not found and is_date(text)):
        raise InputError(
            f"The period {text!r} is neither a date nor a label. Write it as 2026-01-31."
        )
    return found.pop().isoformat() if found else text


@dataclass(frozen=True)
class Periods:
    """The periods asked for. Named ones must have rows, and a range takes the days present."""

    named: tuple[str, ...] = ()
    ranged: tuple[str, ...] = ()

    @classmethod
    def parse(cls, values: PeriodSpec, today: date | None = None) -> "Periods":
        today = today or today_in(None)
        named, ranged = set(), set()
        several = isinstance(values, Iterable) and not isinstance(values, str)
        for value in map(str, [] if values is None else values if several else [values]):  # type: ignore[arg-type]
            first, dots, last = (_absolute(part, today) for part in value.partition(".."))
            if dots and (dates.readings(first) or dates.readings(last)):
                ranged.update(_days(value, first, last))
            else:
                named.add(period_name(value if dots else first))
        return cls(tuple(sorted(named)), tuple(sorted(ranged)))

    @property
    def wanted(self) -> list[str]:
        return sorted({*self.named, *self.ranged})

    @property
    def label(self) -> str | None:
        """What an input with no period column is labelled with."""
        return self.wanted[0] if len(self.wanted) == 1 else None


def _days(value: str, first: str, last: str) -> list[str]:
    if dates.readings(first) and dates.readings(last):
        start, end = (date.fromisoformat(period_name(end)) for end in (first, last))
        if 0 <= (length := (end - start).days) < _LONGEST_RANGE:
            return [(start + timedelta(day)).isoformat() for day in range(length + 1)]
    raise InputError(
        f"--period {value} is not a range of up to {_LONGEST_RANGE:,} days. Write the earlier date "
        "first, as in 2026-01-01..2026-01-31."
    )
