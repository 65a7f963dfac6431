"""What the ad platforms call their columns, and how a report's title gives its dates."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from bsa_spark._text import dates
from bsa_spark._text.names import fold_header

TITLE_RANGE = ("first day in the title", "last day in the title")
# Columns that give the first and the last day of a row. The platforms' own come first.
PLATFORM_RANGES = (("date_start", "date_stop"), ("Reporting starts", "Reporting ends"), TITLE_RANGE)
OTHER_RANGES = (
    ("period_start", "period_end"),
    ("start_date", "end_date"),
    ("date_start", "date_end"),
    ("date_from", "date_to"),
    ("week_start", "week_end"),
    ("start", "end"),
    ("from", "to"),
)
DAYS = ("Day", "Date")


@dataclass(frozen=True)
class Export:
    name: str
    source: str  # what its benchmarks are called unless the settings say
    sign: str  # a pattern over the folded headings, joined by spaces
    columns: Mapping[str, Sequence[str]]  # for each role, the first of these that is there


INSIGHTS = Export("Meta's Insights", "meta", "", {"advertiser": ["account_id"]})
ADS_MANAGER = Export(
    "an Ads Manager export",
    "meta",
    r"\b(reportingstarts|amountspent)\b",
    {"advertiser": ["Account ID", "Ad account ID"]},
)
GOOGLE_ADS = Export(
    "a Google Ads report",
    "google_ads",
    r"\bconversionaction(name)?\b",
    {
        "advertiser": ["Customer ID", "Account ID"],
        "event": ["Conversion action", "Conversion action name"],
        "total": ["Conversions", "All conv."],
    },
)
ANALYTICS = Export(
    "a Google Analytics report",
    "ga4",
    r"(?=.*\beventname\b).*\b(eventcount|keyevents)\b",
    {
        "advertiser": ["Property ID"],
        "event": ["Event name"],
        "total": ["Event count", "Key events"],
    },
)
CAMPAIGN_MANAGER = Export(
    "a Campaign Manager report",
    "campaign_manager",
    r"(?=.*\bactivity\b).*\btotalconversions\b",
    {"advertiser": ["Advertiser ID"], "event": ["Activity"], "total": ["Total Conversions"]},
)
_EXPORTS = (ADS_MANAGER, GOOGLE_ADS, ANALYTICS, CAMPAIGN_MANAGER)

HEADERS = {
    *DAYS,
    *(name for pair in PLATFORM_RANGES for name in pair),
    *(name for export in _EXPORTS for names in export.columns.values() for name in names),
}

# Levels and breakdowns: rows that differ in one of these count different conversions.
_PARTS = re.compile(
    r"(campaign|adset|adgroup|ad|creative|placement|site|lineitem|keyword|product|stream|app)"
    r"(id|name)?|site\(.*\)|campaigntype|age|agerange|gender|country|countryid|country/territory"
    r"|region|dma|dmaregion|city|platform|publisherplatform|platformposition|platformtype"
    r"|(impression|conversion)?device(platform|category)?|operatingsystem|network(\(.*\))?"
    r"|hour(ofday|oftheday)?|hourlystats.*|timeofday.*|skan(campaign|conversion)id|.*asset"
    r"|conversion(destination|source)|(session|firstuser)(source|medium|source/medium|campaign)"
    r"|(session|firstuser)?(default|primary)channelgroup.*|source/medium|medium|activity(group)?id"
    r"|activitygroup"
)
_CONVERSION_ID = re.compile(
    r"(.*\.)?(transaction|txn|order|purchase|conversion|event|invoice|dedupe?)(id|number|no|key)"
)


def export_of(header: Iterable[str]) -> Export | None:
    names = " ".join(map(fold_header, header))
    return next((e for e in _EXPORTS if re.search(e.sign, names)), None)


def is_part(heading: str) -> bool:
    return bool(_PARTS.fullmatch(fold_header(heading)))


def is_conversion_id(heading: str) -> bool:
    return bool(_CONVERSION_ID.fullmatch(fold_header(heading)))


def names_days(header: Iterable[str], more: Collection[str] = ()) -> bool:
    """Whether some column says which day a row is of."""
    names = ("period", *DAYS, *(start for start, _ in PLATFORM_RANGES), *more)
    return bool(set(map(fold_header, header)) & set(map(fold_header, names)))


_LABEL = re.compile(r"(?i)^[#\s]*(?:(start date|end date|date range|dates?)\s*:?)?[\s,;]*")
_BETWEEN = re.compile(r"(?i) *[–—] *| +(?:-|to) +|(?<=^\d{8})-")


def title_range(above: Iterable[Sequence[str]], order: str | None) -> tuple[str, str] | None:
    """The first and last day that the rows above a header name, as they spell them."""
    ends: dict[str, str] = {}
    for row in above:
        line = ", ".join(cell.strip() for cell in row if cell.strip())[:200]
        label = _LABEL.match(line)
        assert label
        text, name = line[label.end() :], (label[1] or "").lower()
        if name in ("start date", "end date") and dates.readings(text, order):
            ends.setdefault(name, text)
        elif len(both := _BETWEEN.split(text)) == 2 and all(dates.readings(x, order) for x in both):
            return both[0], both[1]
    return (ends["start date"], ends["end date"]) if len(ends) == 2 else None
