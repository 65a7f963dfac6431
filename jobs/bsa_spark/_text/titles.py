"""The days that a report's title names, in any layout and in the platforms' languages."""

# Babel gives the months' names. dateparser's search takes "2.–8. März 2026" for one day, finds
# nothing in "20260302-20260308", and needs over two seconds for its first title.

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from babel import Locale

from bsa_spark._text import dates
from bsa_spark._text.zones import ZONE_WORD, zone_in

_LONGEST_LINE = 300
_LANGUAGES = (
    "ar bg ca cs da de el es et fi fr he hu id it lt lv ms nb nl pl pt ro ru sk sl sr sv tr uk"
)
_ENGLISH = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(dates.MONTH_NAMES, 1)
    for spelling in (name.lower(), name[:3].lower())
}
# These drop times of day and filler words, and respell East Asian and Vietnamese dates.
_RESPELLED = (
    (r"t?\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]\.?m\b\.?)?(z\b|[+-]\d\d:\d\d)?", " "),
    (r"(\d) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]?", r"\1-\2-\3 "),
    (r"\b(?:tháng|thg) (\d\d?)(?: năm)?", r"<\1>"),
    (r"(?<=\d)(st|nd|rd|th|er|o|°)\b|\b(de|del|of)\b|\bd['’]", " "),
    (r"\s+", " "),
)
# The parts of a date. By then a month's name has become its number in brackets, as in <3>.
_Y = r"(?P<y>(?:19|20)\d\d)(?!\d)"
_M = r"<(?P<m>\d\d?)>"
_D = r"(?P<d>\d\d?)(?!\d)"
# The month and day on which a range starts, where it shares the rest with its end.
_M0 = r"<(?P<m0>\d\d?)>"
_D0 = r"(?P<d0>\d\d?)(?!\d)"
_GAP = r"[ .,/-]{0,3}"
_TO = r"\.? ?(?:[-–—~]|to|bis|al?|au|à|até|tot) ?"
_FORMS = [
    re.compile(form)
    for form in (
        _M0 + _GAP + _D0 + _TO + _M + _GAP + _D + _GAP + _Y,  # Mar 2 - Apr 8, 2026
        _M + _GAP + _D0 + _TO + _D + _GAP + _Y,  # Mar 2 - 8, 2026
        _D0 + _GAP + _M0 + _TO + _D + _GAP + _M + _GAP + _Y,  # 2 Mar - 8 Apr 2026
        _D0 + _TO + _D + _GAP + _M + _GAP + _Y,  # 2 - 8 Mar 2026
        rf"{_D0}\.(?:(?P<m0>\d\d?)\.)?{_TO}{_D}\.(?P<m>\d\d?)\.{_Y}",  # 2.3.-8.4.2026
        rf"{_Y}[./-] ?(?P<m>\d\d?)[./-] ?{_D}",  # 2026-03-02
        r"(?P<y>20\d\d)(?P<m>\d\d)(?P<d>\d\d)(?!\d)",  # 20260302
        _Y + _GAP + _M + _GAP + _D,  # 2026 Mar 2
        _D + _GAP + _M + _GAP + _Y,  # 2 Mar 2026
        _M + _GAP + _D + _GAP + _Y,  # Mar 2, 2026
        rf"{_D}-{_M}-(?P<y>(?:19|20)?\d\d)(?!\d)",  # 2-Mar-26
        r"(?P<text>\d\d?(?:[/-]\d\d?[/-]|\. ?\d\d?\. ?)(?:19|20)?\d\d)(?!\d)",  # 03/02/2026
    )
]
_DAY = re.compile(r"(?<![\da-z])\d\d?(?!\d)")
_YEAR = re.compile(r"(?<![\d-])(?:20|25)\d\d(?!\d)")  # or a Thai one
_VAGUE = re.compile(r"\ball time\b|\b(last|past) \d+ days\b|\b(last|this) (week|month|year)\b")
# The words before the day on which a report was made, and before its first and its last day.
_CREATED = re.compile(
    r"(?:^\W*|[,;(|–-] *|\b(?:report|file|data|date|time|last|completed|bericht|rapport|informe"
    r"|relatório)\W+)(?:generated|created|exported|downloaded|updated|printed|available|erstellt"
    r"|(?:gener|export)iert|(?:généré|créé|exporté)e?|(?:gener|ger|cre|cri|e[xs]port)a[dt][oa])\b"
    r"|\b(?:generated|created|exported|downloaded|updated|printed) (?:on|at|by)\b"
    r"|\b(?:export|creation|generation|download)[ _]?(?:date|time)"
    r"|\bdate of (?:export|creation|generation|download)|\b(?:erstell\w*|export)datum"
)
_OPEN_ENDED = re.compile(r"\b(as of|since|until|through|week|month|quarter|year)\b|\d:\d\d")
_START_AND_END = (
    re.compile(r"start|begin|\bfrom\b|in[ií][cz]i|début|anfang|\bvon\b|desde|начал|[開开]始|시작"),
    re.compile(r"\be[i]?nd|\b(to|bis|fim)\b|término|\bfin|hasta|оконч|終了|[结結]束|종료"),
)


@cache
def _months() -> Mapping[str, int]:
    """Map each month's name in any language to its number, unless two languages disagree."""
    found = defaultdict(set)
    for language in _LANGUAGES.split():
        for widths in Locale(language).months.values():
            for number, name in (*widths["wide"].items(), *widths["abbreviated"].items()):
                found[name.casefold().rstrip(".").rpartition(" ")[2].removeprefix("d’")].add(number)
    return {name: min(numbers) for name, numbers in found.items() if len(numbers) == 1} | _ENGLISH


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:_LONGEST_LINE]).casefold()


def _as_dates(parts: Mapping[str, str | None]) -> list[str]:
    """Spell what one of the forms has matched as a date, or as the two ends of a range."""
    if parts.get("text"):
        return [str(parts["text"])]
    year, month, day = (int(parts[key] or 0) for key in "ymd")
    ends = [(year + 2000 * (year < 100), month, day)]
    if parts.get("d0"):
        start = int(parts.get("m0") or month), int(parts["d0"] or 0)
        ends.insert(0, (ends[0][0] - (start[0] > month), *start))
    return ["{}-{:02}-{:02}".format(*end) for end in ends]


def _search(text: str, months: Mapping[str, int], order: str | None) -> tuple[list[str], str]:
    """Find the dates in folded text, and return them with the text that is left over."""
    for pattern, replacement in _RESPELLED:
        text = re.sub(pattern, replacement, text)
    text = re.sub(r"[^\W\d_]+", lambda w: f"<{months[w[0]]}>" if w[0] in months else w[0], text)
    found, unread, end = list[str](), "", 0
    for start in (token.start() for token in re.finditer(r"<\d+|\d+", text)):
        for match in filter(None, (form.match(text, start) for form in _FORMS if start >= end)):
            spelled = _as_dates(match.groupdict())
            if all(dates.readings(day, order) for day in spelled) and spelled == sorted(spelled):
                found, unread, end = found + spelled, f"{unread} {text[end:start]}", match.end()
                break
    return found, f"{unread} {text[end:]}"


def _dates_and_rest(text: str, order: str | None) -> tuple[list[str], str]:
    """Search in English, and in every language if that leaves a year unread."""
    found, rest = _search(_folded(text), _ENGLISH, order)
    return _search(_folded(text), _months(), order) if _YEAR.search(rest) else (found, rest)


def dates_in(text: str, order: str | None = None) -> list[str]:
    """Find the dates in free text, spelled so that `dates.readings` reads them."""
    return _dates_and_rest(text, order)[0]


class Mention(NamedTuple):
    """Words in a file that speak of days. `dates` is empty if they were not understood."""

    words: str
    dates: Sequence[str] = ()


@dataclass(frozen=True)
class Title:
    """What the rows around a table say of its days."""

    days: tuple[str, str] | None = None  # the first and the last
    mentions: tuple[Mention, ...] = ()  # each line that speaks of the days that are covered


def _without_creation(text: str, order: str | None) -> str:
    """Cut folded text where it says when the report was made, unless a range follows."""
    created = _CREATED.search(text)
    is_made = created and len(dates_in(text[created.start() :], order)) < 2
    return text[: created.start()] if created and is_made else text


def zone_words(rows: Iterable[Sequence[str]]) -> list[str]:
    """List the lines around a table that speak of its time zone, and not of when it was made."""
    lines = (", ".join(filter(str.strip, row[:20])).lstrip("# ")[:_LONGEST_LINE] for row in rows)
    found = []
    for line in lines:
        own = line[: len(_without_creation(line.lower(), None))]
        if label := ZONE_WORD.search(line):
            found.append(line[label.start() :])
        elif zone_in(own) and (dates_in(own) or re.search(r"(?i)\b(time|date|day|hour)s?\b", own)):
            found.append(own)
    return found


def _mention(row: Sequence[str], order: str | None) -> Mention | None:
    """Read one row of a title. It is None unless it speaks of the days that are covered."""
    cells = [cell.strip() for cell in row[:20] if cell.strip()]
    words = ", ".join(cells).lstrip("# ")[:_LONGEST_LINE]
    text = _without_creation(_folded(words), order)
    found = dates_in(text, order)
    if not found and any(
        end.search(text) for end in _START_AND_END
    ):  # a spreadsheet's serial number
        found = [cell for cell in cells[1:2] if dates.readings(cell, order)]
    is_about_days = found or _YEAR.search(text) or _VAGUE.search(text)
    return Mention(words, tuple(found)) if is_about_days else None


def _is_range(ends: Sequence[str], order: str | None) -> bool:
    first, last = (dates.readings(end, order) for end in ends)
    return min(first) <= max(last)


def _may_be_an_end(words: str, order: str | None) -> bool:
    """Tell whether a line's one date may be an end of a range whose other end is not read."""
    text = _folded(words)
    rest = _dates_and_rest(_without_creation(text, order), order)[1]
    return bool(_OPEN_ENDED.search(text) or _DAY.search(rest) or _YEAR.search(rest))


def read_title(rows: Iterable[Sequence[str]], order: str | None = None) -> Title:
    """Read the rows around a table. They give its days only if they name one range, or one day."""
    mentions = tuple(filter(None, (_mention(row, order) for row in rows)))
    ranges = {(each.dates[0], each.dates[1]) for each in mentions if len(each.dates) == 2}
    firsts, lasts = (
        {m.dates[0] for m in mentions if len(m.dates) == 1 and end.search(_folded(m.words))}
        for end in _START_AND_END
    )
    ranges |= {(first, last) for first in firsts for last in lasts}
    if len(named := {tuple(each.dates) for each in mentions}) == 1 and len(day := min(named)) == 1:
        is_an_end = firsts or lasts or any(_may_be_an_end(m.words, order) for m in mentions)
        ranges |= set() if is_an_end else {(day[0], day[0])}
    is_one_range = len(ranges) == 1 and _is_range(min(ranges), order)
    return Title(min(ranges) if is_one_range else None, mentions)
