"""The spellings of dates. `_inputs/values.py` applies these same patterns in Spark."""

# dateparser, dateutil and pandas read no serial number such as 46106, and give one reading of
# 03/04/2026 without saying that it has two. None of them runs in Spark SQL.

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta

_NAMES = "January February March April May June July August September October November December"
MONTH_NAMES = _NAMES.split()
MONTHS = [name[:3].lower() for name in MONTH_NAMES]

_MONTH = "(" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTH_NAMES) + r"|Sept)\.?"
_DAY = r"(\d{1,2})(?:st|nd|rd|th)?"
_YEAR = r"(\d{4}|\d{2})"
_TIME = r"(?:,?[ T]\d{1,2}:\d{2}.*)?$"
_WEEKDAY = r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"

# Day and month in an order that the text does not give.
_UNORDERED = rf"^(\d{{1,2}})[/-](\d{{1,2}})[/-]{_YEAR}{_TIME}"
_DOTTED = rf"^(\d{{1,2}})\. ?(\d{{1,2}})\. ?{_YEAR}{_TIME}"
# A spreadsheet's count of days. It is taken for a date only from 2010 to 2049.
SERIAL = r"^([45]\d)[, ]?(\d{3})(?:[.,]\d+)?$"
SERIAL_TIME = r"^[45]\d[, ]?\d{3}[.,](\d*[1-9]\d*)$"  # with its fraction of a day
SERIAL_EPOCH, SERIALS = date(1899, 12, 30), range(40_179, 54_789)
# Counts since 1970, by their units in a second. They are taken for times from 2001 to 2033.
EPOCHS = {unit: range(10**9 * unit, 2 * 10**9 * unit) for unit in (1, 10**3, 10**6, 10**9)}
EPOCH = r"^1(?:[,. '\u202f]?\d{3}){3,6}(?:[.,]\d+)?$"  # its first ten digits are the seconds
CLOCK = r"[ T](\d\d?):(\d\d)(?::[\d.]+)?[ \u202f]?([AaPp](?=\.?[Mm])|)"  # hour, minute, a or p
MIDNIGHT = r"(?i)[ T](0?0:00(:00(\.0+)?)?(?![\d:.])|12:00(:00)?[ \u202f]?a)"
WITH_OFFSET = r"^\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:[\d.]+)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$"
_LONGEST = 100  # characters


def patterns(order: str | None) -> list[tuple[str, str]]:
    """List each spelling's pattern, with the order of year, month and day in its groups.

    `order` is "dmy" or "mdy". Without it, a date such as 03/04/2026 is tried both ways.
    """
    return [
        (rf"^(\d{{4}})[-/.](\d{{1,2}})[-/.](\d{{1,2}}){_TIME}", "ymd"),
        (r"^((?:19|20)\d{2})(0[1-9]|1[0-2])([0-2]\d|3[01])(?:\.0)?$", "ymd"),
        (rf"{_WEEKDAY}{_DAY}\.?[ -]{_MONTH},?[ -]{_YEAR}{_TIME}", "dmy"),
        (rf"{_WEEKDAY}{_MONTH} {_DAY},? {_YEAR}{_TIME}", "mdy"),
        (_DOTTED, order or "dmy"),
        *((_UNORDERED, each) for each in ([order] if order else ["dmy", "mdy"])),
    ]


def names_month(pattern: str) -> bool:
    """Tell whether one of the patterns spells the month as a word."""
    return _MONTH in pattern


def readings(text: str, order: str | None = None) -> set[date]:
    """Find every date that the text can mean: none, one, or two where it is ambiguous."""
    found, text = set(), text.strip()[:_LONGEST]
    if (match := re.match(SERIAL, text, re.ASCII)) and int(match[1] + match[2]) in SERIALS:
        return {SERIAL_EPOCH + timedelta(int(match[1] + match[2]))}
    for pattern, roles in patterns(order):
        if match := re.match(pattern, text, re.ASCII):
            part = dict(zip(roles, match.groups(), strict=True))
            name = part["m"][:3].lower()
            month = MONTHS.index(name) + 1 if name in MONTHS else int(part["m"])
            year = int(part["y"]) + (2000 if len(part["y"]) == 2 else 0)
            with suppress(ValueError):  # the calendar has no such day
                found.add(date(year, month, int(part["d"])))
    return found


def is_epoch(text: str) -> bool:
    return bool(re.match(EPOCH, text.strip(), re.ASCII))


def week_in(text: str) -> date | None:
    """Find the Monday of an ISO week such as 2026-W41."""
    if match := re.fullmatch(r"(?i)(\d{4})[ -]?W(\d\d?)", text.strip(), re.ASCII):
        with suppress(ValueError):
            return date.fromisocalendar(int(match[1]), int(match[2]), 1)
    return None


def month_in(text: str) -> date | None:
    """Find the first day of a month such as 2026-10, 202610, 10/2026 or October 2026."""
    text = re.sub(r"^(\d{4})[-/.]?(\d\d?)$", r"\2.\1", text.strip())
    text = re.sub(r"^(\d\d?)[-/](\d{4})$", r"\1.\2", text)
    return min(readings(f"1. {text}"), default=None) if re.search(r"\d{4}$", text) else None


def serial(day: date) -> int:
    """Give the number by which a spreadsheet stores a day."""
    return (day - SERIAL_EPOCH).days


def order_shown(cells: Iterable[str]) -> str | None:
    """Find the order of day and month, where the cells show one and only one."""
    cells = [cell for cell in cells if re.match(_UNORDERED, cell.strip())]
    fits = [order for order in ("dmy", "mdy") if all(readings(cell, order) for cell in cells)]
    return fits[0] if len(fits) == 1 else None
