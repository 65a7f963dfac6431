"""What a column's heading says of it, in the platforms' languages.

The patterns match folded headings: in lower case, with no spaces, underscores or hyphens.
"""

import re
from collections.abc import Sequence

from bsa_spark._text.names import fold_header

_DAY = re.compile(
    r"(.*\.|report(ing)?|event|conversion|stats?|metrics?|calendar|gregorian)?(day|date)"
    r"|byday|stattimeday|timeperiod|startdate\(.*\)|datum|jour|d[ií]a|fecha|giorno|dag|dato|dzień"
    r"|päivä|gün|tarih|hari|tanggal|ngày|день|дата|日|日付|日期|天|일|날짜|วันที่|التاريخ|اليوم"
)
_MAYBE_DAY = re.compile(r"tag|data|den|nap|d[st]")
_LONGER = re.compile(
    r"(.*\.)?(week(of|start(ing)?|end(ing)?|\(.*\))?|month|yearmonth|quarter|daterange|woche|monat|zeitraum"
    r"|semaine|mois|semana|m[eê]s|settimana|mese|maand|неделя|месяц|週|周|月|주|월)"
)
_COUNT = re.compile(
    r"(metrics\.?|all|total|alle|todas[al]?as|toutesles|tuttele)*"
    r"conv(\.|ersions|ersões|ersiones|ersioni|ersies)(?P<by_time>\(byconv\.time\)|byconversiondate)?"
    r"|keyevents|eventcount"
)
_ID = re.compile(r"id(?:d[aeou]|del{1,2}a?|d['’])?(?P<after>.+)|(?P<before>.+?)\.?id(\(.*\))?")
_NAME = re.compile(r"(?:no(?:m|me|mbre)(?:d[aeou]|del{1,2}a?))?(.+?)\.?(?:name)?(?:\(.*\))?")
# The columns in which rows differ that count different conversions, and so add up.
_BREAKDOWN = re.compile(
    r"(campaign|ad|creative|placement|product|app)(id|name)?|age|agerange|gender|country|countryid"
    r"|region|city|platform|platformtype|(impression|conversion)?device(platform|category)?"
    r"|operatingsystem|hour(ofday|oftheday)?|timeofday.*|conversionsource"
    # Meta
    r"|adset(id|name)?|dma|dmaregion|comscoremarket(code)?|publisherplatform|platformposition"
    r"|hourlystats.*|skan(campaign|conversion)id|.*asset|conversiondestination"
    # Google Ads
    r"|(adgroup|keyword)(id|name)?|campaigntype|country/territory|network(\(.*\))?"
    # Google Analytics
    r"|stream(id|name)?|(session|firstuser)(source|medium|source/medium|campaign)"
    r"|(session|firstuser)?(default|primary)channelgroup.*|source/medium|medium"
    # Campaign Manager
    r"|(site|lineitem)(id|name)?|site\(.*\)|activity(group)?id|activitygroup"
)

DAYS = ("Day", "Date")
# The two columns that are added to a table whose title gives its days.
TITLE_RANGE = ("first day in the title", "last day in the title")
# The headings of a row's first and last day in the platforms' exports, and then in any file.
DAY_RANGES = (("date_start", "date_stop"), ("Reporting starts", "Reporting ends"), TITLE_RANGE)
ALL_DAY_RANGES = (
    *DAY_RANGES,
    ("first_day", "last_day"),
    ("period_start", "period_end"),
    ("start_date", "end_date"),
    ("date_start", "date_end"),
    ("date_from", "date_to"),
    ("week_start", "week_end"),
    ("Start Date (in UTC)", "End Date (in UTC)"),
    ("start", "end"),
    ("from", "to"),
)


def is_breakdown(heading: str) -> bool:
    """Tell whether rows that differ in this column count different conversions."""
    return bool(_BREAKDOWN.fullmatch(fold_header(heading)))


def is_day(heading: str) -> bool:
    """Tell whether a heading surely names a row's day."""
    return bool(_DAY.fullmatch(fold_header(heading)))


def may_be_day(heading: str) -> bool:
    """Tell whether a heading names a row's day if its cells are dates, as the German `Tag` does."""
    return is_day(heading) or bool(_MAYBE_DAY.fullmatch(fold_header(heading)))


def is_longer_period(heading: str) -> bool:
    return bool(_LONGER.fullmatch(fold_header(heading)))


def is_last_day(heading: str) -> bool:
    """Tell whether a heading names the end of a range, as `Week ending` does."""
    return bool(re.search(r"end(s|ed|ing|date|day)?$|^(end|last|to$|until)", fold_header(heading)))


def other_counts(taken: str, header: Sequence[str]) -> list[int]:
    """Find the other columns that count conversions, and book them on the same day."""
    if not (chosen := _COUNT.fullmatch(fold_header(taken))):
        return []
    found = (_COUNT.fullmatch(fold_header(name)) for name in header)
    return [
        at
        for at, other in enumerate(found)
        if other and other[0] != chosen[0] and bool(other["by_time"]) == bool(chosen["by_time"])
    ]


def id_column(heading: str, header: Sequence[str]) -> int | None:
    """Find the column with the ids of what another names, as `Campaign ID` is for `Campaign`."""
    if not (name := _NAME.fullmatch(fold_header(heading))):
        return None
    for at, other in enumerate(header):
        of = _ID.fullmatch(fold_header(other))
        if of and other != heading and (of["after"] or of["before"]) in (name[1], f"{name[1]}n"):
            return at
    return None
