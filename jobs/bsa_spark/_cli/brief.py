"""A run's summary on one screen."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsa_spark._chain.unmatched import describe_unmatched
from bsa_spark._cli.rows import EVALUE, best_total, bias_at, event_keys, print_events
from bsa_spark._cli.summary import print_incidents, print_written, tally
from bsa_spark._cli.terminal import say, say_each
from bsa_spark._errors import counted
from bsa_spark._reporting import incidents
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.amounts import first_of_each
from bsa_spark._reporting.findings import windows_of
from bsa_spark._reporting.names import labelled
from bsa_spark._runtime.queries import Row
from bsa_spark._text.secrets import redact
from bsa_udfs import KEYS

_MOST_OPEN, _MOST_CLOSED, _MOST_WORST, _MOST_NOTES = 3, 1, 3, 4


def _print_first(lines: Sequence[str], most: int, noun: str) -> None:
    say_each(map(redact, lines[:most]))
    if lines[most:]:
        say(f"… and {counted(len(lines) - most, f'more {noun}')}, which --verbose lists.")


def _worst(findings: Mapping[str, Any]) -> list[Row]:
    """Pick the flagged counts and amounts with most at stake, if possible with an E-value."""
    rows = [*findings["worst"], *findings["refreshed_worst"]]
    rows = rows or [row for window in windows_of(findings) for row in window["worst"]]
    by_event: dict[tuple[str, ...], Row] = {}
    for row in sorted(rows, key=lambda row: -(row["at_stake"] or 0)):
        key = tuple(row[name] for name in KEYS[1:])
        if key not in by_event or (by_event[key]["evalue"] is None and row["evalue"] is not None):
            by_event[key] = row
    return first_of_each(by_event.values(), _MOST_WORST)


def _print_worst(findings: Mapping[str, Any], periods: Sequence[str]) -> None:
    if not (rows := _worst(findings)):
        return
    say(f"\n{words.worst_heading(rows, windows_of(findings))}")
    keys = event_keys(rows, with_period=any([row["period"]] != periods for row in rows))
    columns = {"IPW is": lambda row: words.spaced(row["verdict"]), "best total": best_total}
    print_events(rows, keys, {**columns, **bias_at(findings["level"]), **EVALUE})
    if any(row["evalue"] is not None for row in rows):
        say(words.LARGER_IS_WORSE)
    else:
        say("An E-value needs a settled benchmark, and observed outcomes that vary.")


def _needing_attention(summary: Mapping[str, Any], findings: Mapping[str, Any]) -> list[str]:
    lines = [words.late_line(findings["late"]["count"])] * bool(findings["late"]["count"])
    if rejected := summary["rejected_rows"]:
        lines.append(f"Bad rows set aside in rejected_rows: {tally(rejected)}.")
    lines += map(incidents.stale_acknowledgement, findings["acknowledgements"])
    unmatched = list(map(describe_unmatched, summary["unmatched"]))
    notes = [note for note in summary["notes"] if note not in summary["warnings"]]
    source_notes = words.source_notes(findings["sources"])
    return [*lines, *unmatched[:1], *source_notes, *notes, *unmatched[1:]]


def print_brief(summary: Mapping[str, Any]) -> None:
    findings = labelled(summary["verdicts"], summary["verdicts"]["names"])
    windows = windows_of(findings)
    _print_first([f"Warning: {line}" for line in summary["warnings"]], _MOST_NOTES, "warning")
    say_each(words.caveats(findings))
    print_incidents(findings["incidents"], _MOST_OPEN, _MOST_CLOSED)
    say_each(words.count_line(window, windows) for window in windows)
    say(words.share_line(windows[-1], windows))
    _print_worst(findings, summary["periods"])
    say()
    _print_first(_needing_attention(summary, findings), _MOST_NOTES, "note")
    print_written(summary)
