"""The words for incidents: in the terminal, in the report, and in a message."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bsa_core._kernels import OUTAGE
from bsa_spark._config.periods import ALL
from bsa_spark._config.settings import Acknowledged
from bsa_spark._errors import counted
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.amounts import first_of_each, is_amount
from bsa_spark._runtime.queries import Row
from bsa_udfs import named_as_amounts

KIND_MEANINGS = {
    "outage": "From some day the observed units record nothing, or nearly, or have no rows.",
    "drop": "From some day IPW is lower against the benchmark than it usually is.",
    "surge": "From some day it is higher. Near double, suspect a tag that fires twice.",
    "lasting_bias": "The advertiser's usual level has been off for a week or more.",
    "fleet_wide": "Most advertisers change alike, or many are off. It replaces their incidents.",
    "source_stopped": "Benchmarks have stopped coming, from a source or for an advertiser.",
}
_DEAD = (
    "Tracking has probably stopped.",
    "Check that the pixel or SDK still sends these events, under these names.",
)
_DROP = (
    "Less is recorded than before, or the benchmark has begun to count more.",
    "Check what changed that day: a release, the consent banner, or the campaigns in the export.",
)
_TWICE = (
    "A tag probably fires twice.",
    "Look for repeated order ids in the log, and for a tag that is installed in two places.",
)
_SURGE = (
    "More is recorded than before, or the benchmark has begun to count less.",
    "Check for new or repeated rows in the log, and that the export is complete.",
)
# A change in one value of a breakdown shows in the unit data alone, so no benchmark is to blame.
_DEAD_THERE = (
    "Tracking has probably stopped for those users.",
    "Convert as one of them, and check that the pixel or SDK still sends these events.",
)
_DROP_THERE = (
    "Tracking probably fails for some of those users.",
    "Check what changed for them that day: a release, a page that only they see, or its tag.",
)
_TWICE_THERE = (
    "A tag probably fires twice for those users.",
    "Look for repeated order ids in their rows of the log, and for a tag that they load twice.",
)
_SURGE_THERE = (
    "More is recorded than before for those users.",
    "Check their rows of the log for repeats, tests and bots.",
)
_SHARED_CHANGE = (
    "Most advertisers changed at once, so the cause is a shared one.",
    "Check that day's changes to your own pipeline and to the export.",
)
_SHARED_GAP = (
    "Either IPW is off for all, or the benchmark counts otherwise.",
    "Check what the benchmark counts. If it counts otherwise, set `scale` on it.",
)
_SPREAD = (
    "Many advertisers are each off by an amount of their own, so the source probably counts "
    "otherwise for each.",
    "Check what the benchmark counts. Only the advertisers outside this spread get an incident.",
)
_STOPPED = ("Nothing can be tested without benchmarks.", "Check the export, and its credentials.")
_OVER = (
    "It is over, but IPW stays wrong for its days.",
    "Use the best total for them, and correct any figure that was taken from IPW.",
)
_RESUMED = ("Benchmarks are coming again.", "If an export has the missing days, run those again.")
STOPPED = "Benchmarks have stopped"
_LABELS = {
    _DEAD: words.CAUSE_LABELS["nothing_seen"],
    _DROP: "A sudden drop",
    _TWICE: "A tag fires twice",
    _SURGE: "A sudden surge",
    _STOPPED: STOPPED,
}
_WHEN_LOCATED = {_DEAD: _DEAD_THERE, _DROP: _DROP_THERE, _TWICE: _TWICE_THERE, _SURGE: _SURGE_THERE}
_HEADINGS = {"expired": "Still open, and the acknowledgement has expired"}
_DOUBLE = 1.7, 2.3
_MOST_IN_MESSAGE, _LONGEST_NAME = 5, 80
# What could end a code span, make a link, or mention someone in a chat. Each gets a look-alike.
_INERT = str.maketrans("`@<>&", "ˋ＠‹›＆")

Quote = Callable[[str], str]


@dataclass(frozen=True)
class Described:
    who: str  # empty where the unit data names no advertiser and no segment
    what: str
    days: str
    place: str
    size: str
    cause: str
    check: str

    @property
    def title(self) -> str:
        return self.what[0].upper() + self.what[1:]

    @property
    def line(self) -> str:
        start = f"{self.who}: {self.what}" if self.who else self.title
        return f"{start}{self.days}.{self.place}{self.size}"


def _advice(row: Row) -> tuple[str, str]:
    """Give the likely cause and what to check. A located change goes by its own value's factor."""
    if row["kind"] == "source_stopped":
        return _STOPPED
    if row["direction"] is None:
        return _SPREAD
    if row["kind"] == "fleet_wide":
        is_gap = row["factor"] is None and row["bias_upper"] is not None
        return _SHARED_GAP if is_gap else _SHARED_CHANGE
    if row["kind"] == "lasting_bias":
        cause, check = words.ADVICE[row["likely_cause"]]
        more = "more" if row["direction"] == "too_low" else "less"
        return cause.format(differently=f"{more} than IPW assumes"), check
    factor = row["located_factor" if row["located_in"] else "factor"]
    if row["kind"] == "surge":
        return _TWICE if _DOUBLE[0] <= factor <= _DOUBLE[1] else _SURGE
    return _DEAD if row["kind"] == "outage" or (row["located_in"] and factor < OUTAGE) else _DROP


def cause_label(row: Row) -> str:
    """Name the likely cause of an advertiser's incident in a few words, or say that it is over."""
    if row["ended"]:
        kind = "stop of benchmarks" if row["kind"] == "source_stopped" else row["kind"]
        return f"{'An' if kind == 'outage' else 'A'} {words.spaced(kind)} that is over"
    return _LABELS.get(_advice(row)) or words.CAUSE_LABELS[row["likely_cause"]]


def _place(row: Row, quote: Quote) -> str:
    """Say where a change lies, in words that need no plural or preposition for a user's name."""
    verb = "was" if row["ended"] else "is"
    if row["extent"] == "everywhere":
        return f" It {verb} everywhere: no one value of a breakdown explains it."
    if row["extent"] == "unclear":
        return " Its place is not known." if row["ended"] else " It is too early to tell where."
    if not row["located_in"]:
        return ""
    names, factor, share = row["located_in"].split("="), row["located_factor"], row["located_share"]
    # With a second "=" there is no telling where the breakdown's name ends.
    where = quote(row["located_in"])
    if len(names) == 2:
        where = f"{quote(names[0])} is {quote(names[1])}"
    usual = "the usual" if share == 1 else "what the other users imply"
    moved = f"fell to {words.part(factor)} of" if factor < 1 else f"rose to {factor:,.1f} times"
    moved = f"{moved} {usual}" if factor else "fell to 0"
    rest = f"That is {words.part(share)} of the change, and the rest {verb} elsewhere."
    rest = f"Elsewhere it {verb} as usual." if share == 1 else rest
    return f" Where {where}, the rate {moved}. {rest}"


def _stake(row: Row) -> str:
    """Say what is at stake, as in ", with 40 conversions and 2,500 in value at stake"."""
    size = words.total(row["at_stake"])
    if is_amount(row):
        return f", with {size} in value at stake"
    if row["is_amount"] is None and named_as_amounts(row["events"] or ()).any():
        return ""  # an older format has added counts to amounts
    value = row["amount_at_stake"]
    more = "" if value is None else f" and {words.total(value)} in value"
    return f", with {size} conversion{'s' * (size != '1')}{more} at stake"


def describe(row: Row, quote: Quote = str) -> Described:
    """Put an incident in words. `quote` is applied to all of the users' text."""
    names = [quote(row[key]) for key in ("advertiser", "segment") if row[key] not in (None, ALL)]
    who = "The whole fleet" if row["advertiser"] is None else ", ".join(names)
    who = f"The source {quote(row['source'])}" if row["source"] else who
    events = [quote(name) for name in (row["events"] or ())[:3]]
    more = f" and {len(row['events']) - 3} more" if len(row["events"] or ()) > 3 else ""
    kind = {
        "fleet_wide": "change"
        if row["factor"] is not None
        else "gap"
        if row["direction"]
        else "gaps",
        "source_stopped": "no benchmarks",
    }
    what = kind.get(row["kind"], words.spaced(row["kind"]))
    what += f" in {', '.join(events)}{more}" if events else ""
    days = f" from {row['began']} to {row['ended']}" if row["ended"] else f" since {row['began']}"
    days = f" on {row['began']}" if row["ended"] == row["began"] else days
    size, verb = "", "was" if row["ended"] else "is"
    if row["bias"] is not None and not row["direction"]:
        least, most = (words.percent(row[key]) for key in ("bias_lower", "bias_upper"))
        size = f" For most advertisers IPW's bias {verb} between {least} and {most}."
    elif row["bias"] is None and row["factor"] is not None:
        size = f" The benchmark {verb} 0{_stake(row)}."
    elif row["bias"] is not None:
        may_be_right = row["bias_lower"] is not None and row["bias_lower"] < 0 < row["bias_upper"]
        how = f"IPW's bias {verb}" if may_be_right else f"IPW {verb} off by"
        size = f" {how} {words.bias(row)}{_stake(row)}."
    size += f" It worsened on {row['worsened_on']}." if row["worsened_on"] else ""
    size += f" Acknowledged until {row['acknowledged_until']}." if row["acknowledged_until"] else ""
    cause, check = _WHEN_LOCATED[_advice(row)] if row["located_in"] else _advice(row)
    if row["located_in"] and row["located_share"] < 1:
        check += " Then look for a second cause, which the other users share."
    if row["ended"]:
        cause, check = _RESUMED if row["kind"] == "source_stopped" else _OVER
    return Described(who, what, days * bool(row["began"]), _place(row, quote), size, cause, check)


def headline(incidents: Mapping[str, Any]) -> str:
    counts = {name: group["count"] for name, group in incidents["news"].items() if group["count"]}
    news = " and ".join(
        f"{counted(count, 'acknowledgement')} expired" if name == "expired" else f"{count:,} {name}"
        for name, count in counts.items()
    )
    count = incidents["open"]["count"]
    now = (
        f"{counted(count, 'incident')} {'is' if count == 1 else 'are'} open."
        if count
        else "No incident is open."
    )
    return f"{now} In this run {news}." if news else now


def gate_reasons(alarms: Sequence[Row]) -> list[str]:
    """Say which news trips the gate, from its counts by kind."""
    expired = sum(row["count"] for row in alarms if row["group"] == "expired")
    new = sum(row["count"] for row in alarms) - expired
    lines = {
        f"{counted(new, 'incident')} opened or worsened, and not acknowledged.": new,
        f"The acknowledgement of {counted(expired, 'open incident')} has expired.": expired,
    }
    return [line for line, count in lines.items() if count]


def about_acknowledgements(
    known: Sequence[Acknowledged], used: Sequence[Row], today: str
) -> list[dict[str, Any]]:
    """List the acknowledgements that have expired, or that match no open incident."""
    matched, found = {row["at"] for row in used}, []
    for at, each in enumerate(known):
        if (
            problem := "expired"
            if str(each.until) < today
            else None
            if at in matched
            else "unmatched"
        ):
            found.append(
                {"index": at, "of": each.keys, "until": str(each.until), "problem": problem}
            )
    return found


def stale_acknowledgement(item: Mapping[str, Any]) -> str:
    what = ", ".join(f"{key} {value!r}" for key, value in item["of"].items())
    problem = (
        f"expired on {item['until']}"
        if item["problem"] == "expired"
        else "matches no open incident"
    )
    return f"The acknowledgement of {what} {problem}. Mend it or remove it."


def _code(text: str) -> str:
    """Make users' text a code span that no chat or mail program acts on."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    short = line if len(line) <= _LONGEST_NAME else line[: _LONGEST_NAME - 1] + "…"
    return f"`{short.translate(_INERT).replace('://', ':∕∕') or ' '}`"


def message(period: str, incidents: Mapping[str, Any], caveats: Sequence[str]) -> str:
    """Write a run's news in the markup that Markdown and Slack share, which also reads as text.

    Slack has no headings, and takes `*this*` for bold where Markdown takes it for italics.
    """
    count = incidents["open"]["count"]
    lines = [
        f"*bsa-evalue: {counted(count, 'open incident')}* on {_code(period)}",
        *(f"\n{line}" for line in caveats),
    ]
    for name, group in ((name, g) for name, g in incidents["news"].items() if g["count"]):
        lines += ["", f"*{_HEADINGS.get(name, name.capitalize())}*", ""]
        rows = first_of_each(group["incidents"], _MOST_IN_MESSAGE)
        for said in (describe(row, _code) for row in rows):
            lines.append(f"- {said.line}" + f" {said.cause} {said.check}" * (name != "closed"))
        if (more := group["count"] - len(rows)) > 0:
            lines.append(f"- And {more:,} more, with less at stake.")
    if not any(group["count"] for group in incidents["news"].values()):
        lines += ["", "Nothing opened, worsened or closed."]
    return "\n".join(lines)
