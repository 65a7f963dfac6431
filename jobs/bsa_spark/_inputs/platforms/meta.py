"""Meta: its names for events, its Insights API, and Ads Manager's exports."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs.faults import Check
from bsa_spark._inputs.layouts import Export, Layout, LongTable
from bsa_spark._inputs.table import Table
from bsa_spark._inputs.values import DATE_TYPES, plain_number
from bsa_spark._runtime.frames import union
from bsa_spark._text.names import fold, fold_header

ACCOUNT_PREFIX = "act_"
PREFER_EXAMPLE = (
    "`events: {prefer: [omni_, _total]}` takes all channels, and "
    "`[offsite_conversion., _website]` the website alone."
)

# Its standard events, which are the paper's too, each with Ads Manager's headings for it.
EVENTS = {
    "Start Trial": ["Trials started"],
    "Submit Application": ["Applications submitted"],
    "Contact": ["Contacts"],
    "Add To Cart": ["Adds to cart"],
    "Add Payment Info": ["Adds of payment info"],
    "Search": ["Searches"],
    "View Content": ["Content views"],
    "Complete Registration": ["Registrations completed"],
    "Initiate Checkout": ["Checkouts initiated"],
    "Purchase": ["Purchases"],
    "Schedule": ["Appointments scheduled", "Schedules"],
    "Subscribe": ["Subscriptions"],
    "Lead": ["Leads"],
    "Add To Wishlist": ["Adds to wishlist"],
}
_PLURALS = {fold(heading): event for event, names in EVENTS.items() for heading in names}
_STANDARD = {fold(name): name for name in EVENTS} | {
    "contentview": "View Content",
    "initiatedcheckout": "Initiate Checkout",
    "addpaymentinformation": "Add Payment Info",
}
# These match folded names: the main spellings of an event, and the minor ones.
_MAIN = re.compile(
    r"(?:offsiteconversion\.fbpixel|appcustomevent\.fbmobile|omni)?(.*?)(?:total|website|mobileapp)?",
    re.DOTALL,
)
_MINOR = re.compile(
    r"(?:onsite(?:webapp|web|app)|web(?:app)?instore|website|in-?app|mobileapp)?(.*)", re.DOTALL
)
_VALUE = re.compile(r"(?<=.)(?:conversionvalue|value|revenue)$")
_LIST = re.compile(r"(?i)\s*(?:actions|conversions|((?:action|conversion)_values)):(.+)", re.DOTALL)
_RESULTS = {"event": ["Result indicator"], "total": ["Results"]}
_ENDED_WINDOWS = ("7d_view", "28d_view")
_CHANNELS = {
    "app": re.compile(r"appcustomevent\.|in-?app|mobileapp|.*mobileapp$"),
    "website": re.compile(r"offsiteconversion\.|website|.*website$"),
}
_SEGMENTS = {"app": ("app", "inapp", "in-app", "mobileapp"), "website": ("website", "web")}
# Actions on Meta's own pages, and others that an advertiser's own data does not hold.
_ENGAGEMENT = re.compile(
    r"linkclick|(omni)?landingpageview|post.*|pageengagement|like|comment|(photo|video)view|rsvp"
    r"|checkin|appsitevisit|(onsite|offline)conversion\..*|.*addmetaleads|.*offline|clicktocall.*"
)
_COUNTS, _VALUES = ("actions", "conversions"), ("action_values", "conversion_values")
# Both patterns serve Spark too.
_WINDOW = r"^(\d+d_.*|dda|inline|skan_.*|incrementality.*)$"
_BREAKDOWN = (
    r"^(action_(?!type$).*|conversion_destination|matched_persona_.*|signal_source_bucket"
    r"|standard_event_content_type)$"
)
# The folded headings of the breakdowns under which Meta gives no action from outside Meta. See
# "Restrictions for off-Meta action metrics" in its "Insights API Breakdowns".
_ON_META_ONLY = re.compile(r"region|dma(region)?|comscoremarket(code)?|hourlystats.*|timeofday.*")


class _MetaExport(Export):
    def require_whole(self, table: Table, spec: Benchmarks) -> None:
        """Refuse a breakdown by region, market or hour, unless `sum_over` vouches for it."""
        vouched = {table.require_column(name, "sum_over") for name in spec.sum_over}
        for at, heading in enumerate(table.raw.header):
            if at in vouched or not _ON_META_ONLY.fullmatch(fold_header(heading)):
                continue
            if table.raw.frame.where(table.text(at) != "").limit(1).count():
                raise InputError(
                    f"{table.place} is broken down by {heading!r}. Under a breakdown by region, "
                    "market or hour, Meta leaves out the conversions on your website and in your "
                    "app, so the rows do not add up to the whole. Export it again without that "
                    "breakdown. If the column is your own, or the unit data holds only actions on "
                    "Meta itself, name it under `sum_over`."
                )


class Insights(_MetaExport):
    name, source = "Meta's Insights", "meta"
    columns: ClassVar = {"advertiser": ["account_id"]}
    has_lists = True

    def read_lists(self, table: Table, frame: DataFrame, spec: Benchmarks) -> LongTable:
        return _from_actions(table, frame, spec)

    def is_extra(self, name: str, table: Table, spec: Benchmarks) -> bool:
        return is_value(name) or bool(_ENGAGEMENT.fullmatch(without_value(name)))


class AdsManager(_MetaExport):
    name, source = "an Ads Manager export", "meta"
    signature = r"\b(reportingstarts|amountspent)\b"
    columns: ClassVar = {"advertiser": ["Account ID", "Ad account ID"]}
    omits_zeros = True
    non_benchmark_types = (T.BooleanType, *DATE_TYPES)

    def roles(self, table: Table) -> Mapping[str, Sequence[str]]:
        """Take the campaigns' results, where no event has a column of its own."""
        has_results = all(table.called(name) for [name] in _RESULTS.values())
        is_wide = any(map(standard_event, table.raw.header))
        return self.columns | _RESULTS if has_results and not is_wide else self.columns

    def notes(self, table: Table) -> list[str]:
        note = f"{table.name}: 'Results' counts only the event that each campaign optimises for."
        return [note] if table.positions.get("total") in table.called("Results") else []

    def without_totals(self, frame: DataFrame, layout: Layout) -> DataFrame:
        """Drop the rows that name no campaign, and have a range of days or no day.

        The total of a single day stays, as a view that must agree with the campaigns.
        """
        if not layout.breakdowns:
            return frame
        day = layout.table.positions.get("period")
        has_no_day = F.lit(False) if day is None else layout.table.text(day) == ""
        has_no_part = layout.level_and_part({})[0] == ""
        return frame.where(~(has_no_part & (has_no_day | layout.days_covered().isNotNull())))

    def is_extra(self, name: str, table: Table, spec: Benchmarks) -> bool:
        is_result = table.positions.get("event") in table.called("Result indicator")
        is_named = (spec.wide and spec.wide.columns) or (table.has("event") and not is_result)
        if is_result and "custom" in name:  # which is the advertiser's own
            return False
        return not is_named and (is_value(name) or not standard_event(name))


def action_type(name: str) -> str:
    """Drop the prefix that names an action's list, as in `actions:lead`."""
    return match[2] + " value" * bool(match[1]) if (match := _LIST.fullmatch(name)) else name


def without_value(name: str) -> str:
    """Fold a name, and drop the ending that makes it the value of those conversions."""
    return _VALUE.sub("", fold(action_type(name)))


def main_event(name: str) -> str | None:
    """Find the standard event of which this is a main spelling, such as `omni_purchase`."""
    match = _MAIN.fullmatch(without_value(name))
    return _STANDARD.get(match[1]) if match else None


def standard_event(name: str) -> str | None:
    """Find the standard event that this is Meta's spelling of, or that event's value."""
    minor = _MINOR.fullmatch(without_value(name))
    event = main_event(name) or (minor and (_STANDARD | _PLURALS).get(minor[1]))
    return f"{event} Value" if event and is_value(name) else event or None


def is_value(name: str) -> bool:
    """Tell whether a name is that of the conversions' value, and not of their count."""
    return without_value(name) != fold(action_type(name))


def channel_of(name: str) -> str | None:
    """Tell whether a name counts only the app's conversions, or only the website's."""
    bare = without_value(name)
    if standard_event(name) or bare.startswith(("appcustomevent.", "offsiteconversion.")):
        return next((key for key, pattern in _CHANNELS.items() if pattern.match(bare)), None)
    return None


def channel_segments(segments: Iterable[str]) -> dict[str, str]:
    """Find the segments whose names say that they are a channel."""
    return {key: name for name in segments for key in _SEGMENTS if fold(name) in _SEGMENTS[key]}


def action_columns(table: Table, spec: Benchmarks) -> dict[str, int]:
    """Find the columns that hold lists of `{action_type, value}`."""
    if spec.arrays:
        return {name: table.require_column(name, "arrays") for name in spec.arrays}
    if spec.wide or table.has("event"):
        return {}
    return {
        name: at
        for name in (*_COUNTS, *_VALUES)
        if (at := table.find(name)) is not None
        and (
            isinstance(table.types[at], T.ArrayType)
            or any(cell.lstrip().startswith("[") for cell in table.raw.samples.get(at, ()))
        )
    }


def _as_json(table: Table, at: int) -> Column:
    cell = F.col(f"c{at}")
    return F.to_json(cell) if isinstance(table.types[at], T.ArrayType) else cell.cast("string")


def _actions(text: Column) -> Column:
    """Parse a JSON list of actions. It is null if it is broken."""
    # Parsing may keep half of a broken list, so a list with no end is not parsed.
    return F.from_json(F.when(F.rtrim(text).endswith("]"), text), "array<map<string, string>>")


def _figure(windows: Sequence[str], actions: Column) -> Column:
    """Take an action's figure. A window that is left out is 0, unless the row has no window."""
    cells = [F.try_element_at("action", F.lit(window)) for window in windows or ["value"]]
    if list(windows) in ([], ["value"]):
        return cells[0]
    has_windows = F.exists(
        actions, lambda a: F.exists(F.map_keys(a), lambda key: key.rlike(_WINDOW))
    )
    first, *more = (F.coalesce(cell, F.when(has_windows, "0")) for cell in cells)
    if not more:
        return first
    total = sum(map(plain_number, more), plain_number(first))
    spelled = F.when(total.isNotNull(), F.format_string("%.15e", total))
    return F.coalesce(spelled, F.when(first.isNotNull(), F.concat_ws(" + ", first, *more)))


def _from_actions(table: Table, frame: DataFrame, spec: Benchmarks) -> LongTable:
    """Make a row for each action. Beside counts, a list of values serves the event "… value"."""
    found, lists, checks = action_columns(table, spec), [], []
    cause = "it is not a list of {action_type, value}"
    fix = "Export the rows as the API gives them."
    for name, at in found.items():
        actions = _actions(text := _as_json(table, at))
        bad = (F.trim(text) != "") & actions.isNull()
        checks.append(Check(bad, table.raw.header[at], cause, fix, text, fatal=True))
        lists.append(F.struct(F.lit(name).alias("list"), actions.alias("actions")))
    broken = F.coalesce(*(F.when(check.bad, True) for check in checks), F.lit(False))
    frame = frame.select("*", F.inline(F.array(*lists)))
    frame = frame.select("*", F.explode_outer("actions").alias("action"))
    frame = frame.where(F.col("action").isNotNull() | (broken & (F.col("list") == min(found))))
    frame = frame.withColumn("figure", _figure(spec.attribution_window, F.col("actions")))
    has_only_values = spec.arrays and not set(spec.arrays) & set(_COUNTS)
    ending = F.when(
        F.col("list").isin([] if has_only_values else list(_VALUES)), " value"
    ).otherwise("")
    event = F.concat(F.try_element_at("action", F.lit("action_type")), ending)
    breakdown = F.map_filter("action", lambda key, _: key.rlike(_BREAKDOWN))
    # The API writes a point for decimals and never groups, whatever saved its rows.
    value = table.text_number(
        f"{table.raw.header[min(found.values())]}.value", F.col("figure"), {"."}
    )
    parts = {
        **{name: F.when(F.col("list") == name, name) for name in found},
        "breakdown": F.when(
            F.size(breakdown) > 0, F.to_json(F.array_sort(F.map_entries(breakdown)))
        ),
    }
    return LongTable(frame, value, True, {"event": event}, checks=tuple(checks), parts=parts)


def window_notes(name: str, place: str, tables: Sequence[Table], spec: Benchmarks) -> list[str]:
    """Say which attribution window is taken, and refuse one that the input lacks."""
    keys = [
        table.raw.frame.select(F.explode(_actions(_as_json(table, at))).alias("action"))
        for table in tables
        for at in action_columns(table, spec).values()
    ]
    if not keys and spec.attribution_window:
        raise InputError(
            f"{place} has no lists of actions, so attribution_window can have no effect. "
            "Remove it, and choose the window when you export."
        )
    if not keys:
        return []
    rows = union(keys).select(F.explode(F.map_keys("action"))).distinct().collect()
    windows = sorted(key for (key,) in rows if re.match(_WINDOW, key))
    for wanted in set(spec.attribution_window) - {"value", *windows}:
        fix = "Ask the API for it with action_attribution_windows."
        raise InputError(
            f"{place} has no figures for the attribution_window {wanted!r}. It has "
            f"{listed(['value', *windows])}.{did_you_mean(wanted, windows)} "
            f"{'Meta ended that window in January 2026.' if wanted in _ENDED_WINDOWS else fix}"
        )
    if spec.attribution_window:
        return [f"{name}: took the attribution window {' plus '.join(spec.attribution_window)}."]
    default = (
        f"{name}: took each action's `value`, which follows the ad set's attribution setting. To "
        f"take one of {', '.join(windows)}, set `attribution_window`."
    )
    return [default] if windows else []
