"""The whole summary of a run, a check or stored results, for a person to read."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsa_spark._chain.unmatched import describe_unmatched
from bsa_spark._cli import rows as tables
from bsa_spark._cli.terminal import print_table, say, say_each
from bsa_spark._config.periods import is_date, period_length
from bsa_spark._errors import counted, listed
from bsa_spark._reporting import incidents
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.amounts import first_of_each
from bsa_spark._reporting.findings import OFF, windows_of
from bsa_spark._reporting.names import labelled
from bsa_spark._text.secrets import redact

_MOST_LINES = 12  # of warnings, of notes, and of keys with no partner


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())


def _print_fleet(fleet: Mapping[str, Any], windows: Sequence[Any], level: float) -> None:
    rows = [row for row in fleet["events"] if row["advertisers"] > 1 and row["bias"] is not None]
    columns: tables.Columns = {
        "advertisers": lambda row: f"{row['advertisers']:,}",
        **tables.IPW,
        "best total": tables.best_total,
        **tables.bias_at(level),
        "typical bias": lambda row: words.percent(row["typical_bias"]),
    }
    if rows:
        say(f"\nEach event over the whole fleet{words.span(fleet, windows)}:")
        tables.print_events(rows, ["event"], columns, left=0)


def _print_worst(window: Mapping[str, Any], several_periods: bool, level: float) -> None:
    rows, is_one_day = window["worst"], window["window"] == 1
    columns: tables.Columns = {
        "IPW is": words.verdict,
        **({} if is_one_day else {"days": lambda row: str(row["days"])}),
        **tables.TOTALS,
        "best total": tables.best_total,
        **tables.bias_at(level),
        **(tables.EVALUE if is_one_day else {}),
        "likely cause": lambda row: row["likely_cause"],
    }
    if any(row["since"] != row["period"] for row in rows):
        columns = {**columns, "since": lambda row: row["since"]}
    tables.print_events(rows, tables.event_keys(rows, several_periods), columns)
    if more := sum(window["counts"][name] for name in OFF) - len(rows):
        say(f"… and {more:,} more. `bsa show --rows events --format csv` gives them all.")


def _print_changes(changes: Mapping[str, Any], windows: Sequence[Any]) -> None:
    say(f"\n{words.change_line(changes)}")
    if rows := [*changes["new"]["events"], *changes["cleared"]["events"]]:
        change = {"change": lambda row: words.change(row) + words.span(row, windows)}
        tables.print_events(rows, tables.event_keys(rows, with_period=False), change | tables.BIAS)
    if more := changes["new"]["count"] + changes["cleared"]["count"] - len(rows):
        say(f"… and {more:,} more, with less at stake.")


def _print_late(late: Mapping[str, Any], windows: Sequence[Any]) -> None:
    say(f"\n{words.late_line(late['count'])}")
    verdict = {"IPW is": lambda row: words.spaced(row["verdict"]) + words.span(row, windows)}
    keys = tables.event_keys(late["events"], with_period=True)
    tables.print_events(late["events"], keys, verdict | tables.BIAS)


def print_incidents(groups: Mapping[str, Any], most_open: int = 8, most_closed: int = 4) -> None:
    if not (groups["open"]["count"] or groups["closed"]["count"]):
        return
    say(incidents.headline(groups))
    news = {
        row["incident_id"]: "acknowledgement expired" if name == "expired" else name
        for name, group in groups["news"].items()
        for row in group["incidents"]
    }
    for name, most in (("open", most_open), ("closed", most_closed)):
        if name == "closed" and groups[name]["count"]:
            say("Closed lately:")
        rows = first_of_each(groups[name]["incidents"], most)
        for row in rows:
            tables.print_incident(row, news.get(row["incident_id"]), with_advice=name == "open")
        if (more := groups[name]["count"] - len(rows)) > 0:
            say(f"… and {more:,} more, with less at stake. `bsa show --rows incidents` lists all.")
    say()


def print_findings(findings: Mapping[str, Any], several_periods: bool) -> None:
    findings = labelled(findings, findings["names"])
    windows = windows_of(findings)
    say_each(words.caveats(findings))
    print_incidents(findings["incidents"])
    say_each(map(incidents.stale_acknowledgement, findings["acknowledgements"]))
    say_each(words.count_line(window, windows) for window in windows)
    say_each(words.share_line(window, windows) for window in windows)
    say_each([*words.pooling_notes(findings), *words.source_notes(findings["sources"])])
    if findings["late"]["count"]:
        _print_late(findings["late"], windows)
    if findings["changes"]:
        _print_changes(findings["changes"], windows)
    for window in windows:
        if window["worst"]:
            say(f"\n{words.worst_heading(window['worst'], windows)}")
            _print_worst(window, several_periods, findings["level"])
    _print_fleet(findings["fleet"], windows, findings["level"])
    say()
    listed_causes = {e["likely_cause"] for window in windows for e in window["worst"]}
    for cause, meaning in words.CAUSE_MEANINGS.items():
        if cause in listed_causes:
            say(f"{cause}: {meaning}")
    noun = words.counted_noun(findings, "total")
    if findings["untested"]:
        say(f"Untested {noun}s: {tally(findings['untested'])}.")
    flags = dict(windows[-1]["flags"])
    for counts in (findings, *findings["methods"].values()):
        flags |= {name: max(count, flags.get(name, 0)) for name, count in counts["flags"].items()}
    say_each(f"For {counted(n, noun)}: {words.FLAG_MEANINGS[name]}" for name, n in flags.items())
    say(f"\n{words.LARGER_IS_WORSE}")
    say(words.headline(findings))
    rows = []
    for name, counts in findings["methods"].items():
        others = tally({status: n for status, n in counts["statuses"].items() if status != "ok"})
        rows.append([name, f"{counts['tested']:,}", f"{counts['flagged']:,}", others])
    print_table(["method", "tested", "excludes 1", "not tested"], rows)
    say()


def _print_checked(summary: Mapping[str, Any], advertisers: int, events: int) -> None:
    sources, periods = summary["about_sources"], summary["periods"]
    caveats = words.source_caveats(sources, summary["common_factors"], advertisers > 1)
    say_each([*caveats, *words.source_notes(sources)])
    state = "can be read" if caveats or summary["warnings"] else "are sound"
    scope = f"{counted(events, 'event')} in {listed(periods)}"
    if periods[1:]:
        are_days = all(map(is_date, periods))
        which = f"from {min(periods)} to {max(periods)}" if are_days else listed(periods)
        noun = period_length(periods) if are_days else "period"
        scope = f"{words.events_over(events, len(periods), noun)}, {which}"
    say(f"The configuration and inputs {state}: {scope}.")


def print_summary(summary: Mapping[str, Any], advertisers: int = 0, events: int = 0) -> None:
    """Print the summary of a run, or of a check that found so many `advertisers` and `events`."""
    warnings = summary["warnings"]
    notes = [note for note in summary["notes"] if note not in warnings]
    say_each(f"Warning: {redact(warning)}" for warning in warnings[:_MOST_LINES])
    if summary["verdicts"]:
        print_findings(summary["verdicts"], len(summary["periods"]) > 1)
    else:
        _print_checked(summary, advertisers, events)
    say_each(line for source in summary["learned"] for line in words.learned(source))
    say(f"Rows read: {tally(summary['input_rows'])}.")
    say(f"Benchmark rows by source: {tally(summary['sources']) or 'none'}.")
    if summary["rejected_rows"]:
        say(f"Bad rows set aside in rejected_rows: {tally(summary['rejected_rows'])}.")
    say_each(map(describe_unmatched, summary["unmatched"][:_MOST_LINES]))
    if len(summary["unmatched"]) > _MOST_LINES:
        say("More keys have no partner. --json lists them.")
    say_each(map(redact, notes[:_MOST_LINES]))
    if max(len(notes), len(warnings)) > _MOST_LINES:
        say("There are more notes. --json lists them.")
    if summary["run_id"]:
        print_written(summary)
    else:
        say("Nothing was written.")


def print_written(summary: Mapping[str, Any]) -> None:
    periods = f"period{'s' * (len(summary['periods']) > 1)} {listed(summary['periods'], 4)}"
    say(f"Run {summary['run_id']} wrote the {periods}.")
    if refreshed := summary["refreshed_periods"]:
        say(f"It judged {listed(refreshed, 4)} again, with the newest figures.")
    if revised := [day for day in summary["revised_periods"] if day not in refreshed]:
        say(f"It also revised the verdicts of {listed(revised, 4)}, which rest on its days.")
    say(f"The Delta tables are in {redact(summary['output'])}")
