"""Spellings of dates. The patterns also serve Spark, and tests hold the two readers together."""

import re
from collections.abc import Iterable, Sequence
from datetime import date

_NAMES = "January February March April May June July August September October November December"
MONTH_NAMES = _NAMES.split()
MONTHS = [name[:3].lower() for name in MONTH_NAMES]

_MONTH = "(" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTH_NAMES) + r"|Sept)\.?"
_DAY = r"(\d{1,2})(?:st|nd|rd|th)?"
_YEAR = r"(\d{4}|\d{2})"
_TIME = r"(?:,?[ T]\d{1,2}:\d{2}.*)?$"
_WEEKDAY = r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"

# Day and month in an order that the text does not give.
UNORDERED = rf"^(\d{{1,2}})[/-](\d{{1,2}})[/-]{_YEAR}{_TIME}"
DOTTED = rf"^(\d{{1,2}})\. ?(\d{{1,2}})\. ?{_YEAR}{_TIME}"


def patterns(order: str | None) -> list[tuple[str, str]]:
    """List the patterns, each with its groups' order. With no `order`, both readings are tried."""
    return [
        (rf"^(\d{{4}})[-/.](\d{{1,2}})[-/.](\d{{1,2}}){_TIME}", "ymd"),
        (r"^((?:19|20)\d{2})(0[1-9]|1[0-2])([0-2]\d|3[01])(?:\.0)?$", "ymd"),
        (rf"{_WEEKDAY}{_DAY}\.?[ -]{_MONTH},?[ -]{_YEAR}{_TIME}", "dmy"),
        (rf"{_WEEKDAY}{_MONTH} {_DAY},? {_YEAR}{_TIME}", "mdy"),
        (DOTTED, order or "dmy"),
        *((UNORDERED, each) for each in ([order] if order else ["dmy", "mdy"])),
    ]


def names_month(pattern: str) -> bool:
    return _MONTH in pattern


def readings(text: str, order: str | None = None) -> set[date]:
    """Find every date that the text can mean."""
    found = set()
    for pattern, roles in patterns(order):
        if match := re.match(pattern, text.strip()):
            part = dict(zip(roles, match.groups(), strict=True))
            name = part["m"][:3].lower()
            month = MONTHS.index(name) + 1 if name in MONTHS else int(part["m"])
            try:
                found.add(
                    date(int(part["y"]) + 2000 * (len(part["y"]) == 2), month, int(part["d"]))
                )
            except ValueError:
                continue
    return found


def order_shown(cells: Iterable[str]) -> str | None:
    """Find the order of day and month, where the cells show one and only one."""
    cells = [cell for cell in cells if re.match(UNORDERED, cell.strip())]
    fits = [order for order in ("dmy", "mdy") if all(readings(cell, order) for cell in cells)]
    return fits[0] if len(fits) == 1 else None


_LABEL = re.compile(r"(?i)^[#\s]*(?:(start date|end date|date range|dates?)\s*:?)?[\s,;]*")
_BETWEEN = re.compile(r"(?i) *[–—] *| +(?:-|to) +|(?<=^\d{8})-")


def title_range(above: Iterable[Sequence[str]], order: str | None) -> tuple[str, str] | None:
    """Find the first and last day that the rows above a header name, as they spell them."""
    ends: dict[str, str] = {}
    for row in above:
        line = ", ".join(cell.strip() for cell in row if cell.strip())[:200]
        label = _LABEL.match(line)
        assert label
        text, name = line[label.end() :], (label[1] or "").lower()
        if name in ("start date", "end date") and readings(text, order):
            ends.setdefault(name, text)
        elif len(both := _BETWEEN.split(text)) == 2 and all(readings(x, order) for x in both):
            return both[0], both[1]
    return (ends["start date"], ends["end date"]) if len(ends) == 2 else None
