"""The time zone that a heading or a title names."""

import re
import zoneinfo
from collections.abc import Mapping
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache

# People write PST all year round, so each name stands for a place. CST and IST have several.
_NAMED = {
    "America/Los_Angeles": r"P[SD]?T|(?i:pacific (standard |daylight )?time)",
    "America/Denver": r"M[SD]T|(?i:mountain (standard |daylight )?time)",
    "America/Chicago": r"CDT|(?i:central (standard |daylight )?time)",
    "America/New_York": r"E[SD]?T|(?i:eastern (standard |daylight )?time)",
    "Europe/London": r"BST|(?i:british (summer )?time|united kingdom time)",
    "Europe/Berlin": r"CES?T|MES?Z|(?i:central european (summer |standard )?time)",
    "Asia/Tokyo": r"JST|(?i:japan (standard )?time)",
    "Australia/Sydney": r"AE[SD]T",
}
_APART = r"(?<![^\W_])(?:{})(?![^\W_])"  # an underscore parts words, as in created_utc
_OFFSET = _APART.format(r"(?i:utc|gmt)(?: ?([+−-]) ?(0?\d|1[0-4])(?::?([0-5]\d))?)?")
ZONE_WORD = re.compile(r"(?i)time[ _-]?zone|zeitzone|fuseau|zona horaria|fuso")


@cache
def places() -> Mapping[str, str]:
    """Map the zones that are named after places to their spelling, from lower case."""
    return {zone.lower(): zone for zone in zoneinfo.available_timezones() if "/" in zone}


def zone_in(text: str) -> str | None:
    """Find the zone that a text names, spelled as Java does. A place goes before an offset."""
    for name in re.findall(r"[a-z]+(?:/[a-z_+\d-]+)+", text.lower()):
        if name in places():
            return places()[name]
    named = (zone for zone, name in _NAMED.items() if re.search(_APART.format(name), text))
    if zone := next(named, None):
        return zone
    if not (match := re.search(_OFFSET, text)):
        return None
    sign, hours, minutes = match[1], int(match[2] or 0), int(match[3] or 0)
    return f"{'+' if sign == '+' else '-'}{hours:02}:{minutes:02}" if hours or minutes else "UTC"


def as_tzinfo(zone: str) -> tzinfo:
    if zone[0] not in "+-":
        return zoneinfo.ZoneInfo(zone)
    return timezone(int(f"{zone[0]}1") * timedelta(hours=int(zone[1:3]), minutes=int(zone[4:])))


def differ(one: str, other: str, day: str) -> bool:
    """Tell whether a day begins at different instants in two zones."""
    start = datetime.fromisoformat(day)
    return as_tzinfo(one).utcoffset(start) != as_tzinfo(other).utcoffset(start)
