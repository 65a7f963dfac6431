"""Each advertiser as one row of the report: its findings, and its events' figures."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median
from typing import NamedTuple

from bsa_spark._errors import counted
from bsa_spark._reporting import incidents
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.amounts import is_amount
from bsa_spark._reporting.findings import OFF
from bsa_spark._reporting.page import explanations, sizes
from bsa_spark._reporting.page.charts import chart
from bsa_spark._reporting.page.events import BEST, TOTALS
from bsa_spark._reporting.page.gather import ReportData
from bsa_spark._runtime.queries import Row

# The most urgent first. A `past` advertiser's findings are all over.
STATES = ("incident", "flagged", "past", "untested", "sound", "undecided")
_SAME_BIAS = 0.08  # biases that differ by no more than this are given as one figure
_MOST_NAMED = 3


class Finding(NamedTuple):
    text: str
    cause: str = ""
    check: str = ""
    incident_id: str = ""


@dataclass(frozen=True)
class Advertiser:
    row: Row
    events: list[Row]


def _subject(rows: Sequence[Row], events: int) -> str:
    """Make the subject of a sentence on some of an advertiser's events, with its verb."""
    names = [r["event"] + f" ({r['segment']})" * (r["segment"] != "all") for r in rows]
    if len(rows) == 1:
        return f"{names[0]} is"
    if len(rows) == events:
        return "Both events are" if events == 2 else f"All {events:,} events are"
    if len(rows) > _MOST_NAMED:
        return f"{len(rows):,} of {events:,} events are"
    return f"{words.with_and(names)} are"


def _could_share_bias(row: Row, size: float) -> bool:
    """Tell whether an undecided event leans the way of a gap, and its interval holds that gap."""
    if row["verdict"] != "undecided" or None in (row["bias"], row["bias_lower"], row["bias_upper"]):
        return False
    return row["bias"] * size > 0 and row["bias_lower"] <= size <= row["bias_upper"]


def _flagged_finding(rows: Sequence[Row], all_rows: Sequence[Row]) -> Finding:
    """Make one finding of the events that are off in one direction, for one cause."""
    first, gaps = rows[0], [x for x in map(explanations.size_of, rows) if x is not None]
    how = words.spaced(first["verdict"])
    if gaps and max(gaps) - min(gaps) > _SAME_BIAS:
        by_size = sorted(gaps, key=abs)
        how += f", by {explanations.share(by_size[0])} to {explanations.share(by_size[-1])}"
    elif gaps:
        how = f"about {explanations.share(median(gaps))} {how}"
    how = "probably " * all(row["basis"] == "pooled" for row in rows) + how
    days, *others = {sizes.window_in_words(r["period"], r["window"], r["days"]) for r in rows}
    when = (
        ", each on the days in its row" if others else f" for {days}" * (first["period"] != "all")
    )
    text = f"{_subject(rows, len(all_rows))} {how}{when}."
    if gaps and (more := sum(_could_share_bias(row, median(gaps)) for row in all_rows)):
        text += f" The same gap would fit {counted(more, 'more event')}, too small to tell."
    ratios = list(filter(None, (row["missing_ratio"] for row in rows if row["basis"] == "own")))
    differently = f"{'more' if first['verdict'] == 'too_low' else 'less'} than IPW assumes"
    if ratios and 0.1 <= (ratio := median(ratios)) < 10 and abs(ratio - 1) > 0.1:
        differently = f"about {ratio:.2g} times as much as IPW assumes"
    cause, check = words.ADVICE[first["likely_cause"]]
    return Finding(text, cause.format(differently=differently), check)


def _incident_finding(row: Row) -> Finding:
    parts = incidents.describe(row)
    where = f" ({row['segment']})" * (row["segment"] != "all")
    text = f"{parts.title}{where}{parts.days}.{parts.place}{parts.size}"
    text += f" That covers its {row['days_sized']}." * bool(row["days_sized"])
    return Finding(
        text + " It is over." * bool(row["ended"]), parts.cause, parts.check, row["incident_id"]
    )


def _incidents_of(event: Row, incident_rows: Sequence[Row]) -> list[Row]:
    in_segment = (row for row in incident_rows if row["segment"] == event["segment"])
    return [row for row in in_segment if event["event"] in (row["events"] or ())]


def _findings(rows: Sequence[Row], incident_rows: Sequence[Row]) -> tuple[str, list[Finding]]:
    """Give an advertiser's state and findings. An event in an incident is no further finding."""
    groups = defaultdict(list)
    for row in (row for row in rows if row["verdict"] in OFF):
        if not any(sizes.is_explained_by(x, row) for x in _incidents_of(row, incident_rows)):
            groups[row["verdict"], row["likely_cause"]].append(row)
    ongoing = [_incident_finding(row) for row in incident_rows if not row["ended"]]
    past = [_incident_finding(row) for row in incident_rows if row["ended"]]
    flagged = [_flagged_finding(group, rows) for group in groups.values()]
    if ongoing or flagged or past:
        return "incident" if ongoing else "flagged" if flagged else "past", ongoing + flagged + past
    kinds = {k: [r for r in rows if r["verdict"] == k] for k in ("sound", "undecided", "untested")}
    state = next(kind for kind, some in kinds.items() if some)
    sentences = (f"{_subject(some, len(rows))} {kind}." for kind, some in kinds.items() if some)
    return state, [Finding(" ".join(sentences))]


def _shared_flags(rows: Sequence[Row]) -> set[str]:
    """Find the warnings that all tested events have."""
    flags = [set(row["flags"]) for row in rows if row["verdict"] != "untested"]
    return set.intersection(*flags) if len(flags) > 1 else set()


def _meanings(flags: Collection[str]) -> tuple[str, ...]:
    return tuple(meaning for name, meaning in words.FLAG_MEANINGS.items() if name in flags)


def _about_fault(row: Row, rows: Sequence[Row], incident_rows: Sequence[Row]) -> Row:
    """Say what is wrong with one of an advertiser's events, by how much, and what to do next."""
    found = {"verdict": row["verdict"], "said": row["said"], **sizes.of_verdict(row)}
    if incident := sizes.sizing_incident(row, incident_rows):
        its_events = [other for other in rows if _incidents_of(other, [incident])]
        found |= sizes.share_of_stake(incident, row, its_events)
        # A lasting bias holds on all days, so each of several events can keep its own bias.
        if incident["kind"] != "lasting_bias" or len(incident["events"]) == 1:
            said, kind = incidents.describe(incident), words.spaced(incident["kind"]).capitalize()
            found |= sizes.bias_of(incident, row, its_events)
            found |= {"verdict": incident["direction"], "said": f"{kind}{said.days}.{said.place}"}
    causes, check = list(map(incidents.cause_label, incident_rows)), ""
    is_own = not any(sizes.is_explained_by(each, row) for each in incident_rows)
    if row["likely_cause"] and is_own:
        causes.insert(0, words.CAUSE_LABELS[row["likely_cause"]])
        check = words.ADVICE[row["likely_cause"]][1]
    elif first := incident or min(incident_rows, key=lambda x: bool(x["ended"]), default=None):
        check = incidents.describe(first).check
    causes += [incidents.STOPPED] * ("source_stopped" in row["flags"])
    return found | {"causes": tuple(dict.fromkeys(causes)), "next_step": check}


def _event(row: Row, rows: Sequence[Row], incident_rows: Sequence[Row], skipped: set[str]) -> Row:
    """Gather what the page shows of an event. The `skipped` flags are explained elsewhere on it."""
    incident_rows = _incidents_of(row, incident_rows)
    totals, evalue, last_day = row["totals"], row["evalue"] or {}, row.get("last_day") or {}
    return {
        **{name: row[name] for name in ("segment", "event", "benchmark_total")},
        "is_amount": int(row["is_amount"]),
        **_about_fault(row, rows, incident_rows),
        "incident_ids": tuple(each["incident_id"] for each in incident_rows),
        "warnings": _meanings({*row["flags"]} - skipped),
        **{name: totals.get(name) for name in (*TOTALS, "days")},
        **{f"last_{name}": last_day.get(name) for name in BEST},
        **{name: evalue.get(name) for name in ("evalue", "evalue_lower", "evalue_upper")},
        "evalue_period": evalue["period"] if evalue.get("status") == "ok" else "",
        "evalue_note": explanations.about_evalue(row["evalue"]),
        **chart(totals),
    }


def _advertisers(report: ReportData, skipped: set[str]) -> Iterator[Advertiser]:
    incidents_by_advertiser = defaultdict(list)
    for row in sorted(
        report.incidents, key=lambda r: (is_amount(r), -(r["at_stake"] or 0), r["incident_id"])
    ):
        incidents_by_advertiser[row["advertiser"]].append(row)
    tested = sum(report.counts.values()) - report.counts["untested"]
    flagged_share = (1 + report.counts["flagged"]) / (tested or 1)
    sentences = explanations.about_events(report.events, flagged_share, report.rules.criteria)
    explained = [row | {"said": text} for row, text in zip(report.events, sentences, strict=True)]
    for name, group in groupby(explained, lambda row: row["advertiser"]):
        rows, incident_rows = list(group), incidents_by_advertiser[name]
        shared = _shared_flags(rows) - skipped
        state, findings = _findings(rows, incident_rows)
        about = {
            "id": name,
            "name": report.names.get(name, ""),
            "state": state,
            "findings": findings,
            "warnings": _meanings(shared),
            "left_out": report.listed[name] - len(rows),
        }
        events = [_event(row, rows, incident_rows, skipped | shared) for row in rows]
        yield Advertiser(about, events)


def describe(report: ReportData) -> tuple[list[Advertiser], tuple[str, ...]]:
    """List the advertisers, the most urgent first, and the warnings that hold for all of them."""
    shared, rank = _shared_flags(report.events), {name: at for at, name in enumerate(report.listed)}
    said_elsewhere = {"provisional", "source_stopped"}  # which an event's own sentence says
    advertisers = sorted(
        _advertisers(report, shared | said_elsewhere),
        key=lambda each: (STATES.index(each.row["state"]), rank[each.row["id"]]),
    )
    if report.findings["flags"].get("noise_unknown"):  # which a caveat says
        said_elsewhere.add("noise_unknown")
    return advertisers, _meanings(shared - said_elsewhere)


def worst_event(advertiser: Advertiser) -> Row | None:
    """Find the event with most at stake that has a bias. Counts come before amounts."""
    sized = [row for row in advertiser.events if row["at_stake"] and row["bias"] is not None]
    return min(sized, key=lambda row: (row["is_amount"], -row["at_stake"]), default=None)
