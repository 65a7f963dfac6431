"""Whether a run's results should stop whatever comes after it."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsa_spark._config.settings import Gate
from bsa_spark._reporting import incidents
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.findings import OFF, windows_of
from bsa_spark._runtime.queries import Row


def apply(
    gate: Gate, found: Mapping[str, Any], summaries: Mapping[str, Sequence[Row]], is_due: bool
) -> dict[str, Any]:
    """Make the summary's `gate`. `reasons` has a sentence for each thing that tripped it.

    `is_due` says whether the time to wait is over for any day that the run has replaced.
    """
    method, bound, reasons = gate.method or found["lead"], gate.evalue_lower, []
    windows, refreshed = windows_of(found), summaries["refreshed_methods"]
    unreported, constant = (
        sum(row[name] for row in summaries["alarms"]) for name in ("unreported", "constant")
    )
    lowers = [row["evalue_lower"] for row in refreshed if row["method"] == method]
    largest = max(filter(None, [found["methods"][method]["largest_lower"], *lowers]), default=None)
    # A day that still waits need test nothing, so long as the days that are due have come.
    has_come = summaries["pairing"][0]["restated"] or not is_due
    must_test = (gate.verdicts or gate.incidents) and not (
        found["sources"]["is_waiting"] and has_come
    )
    if must_test and (nothing := words.nothing_tested(found)):
        reasons.append(nothing)
    if gate.incidents and (count := sum(row["count"] for row in summaries["incident_alarms"])):
        reasons.append(incidents.tripped(count))
    if gate.verdicts is True and found["late"]["count"]:
        reasons.append(words.late_line(found["late"]["count"]))
    if gate.verdicts == "new" and unreported:
        reasons.append(words.newly_off(unreported))
    for window in windows if gate.verdicts is True else ():
        if count := sum(window["counts"][name] for name in OFF):
            reasons.append(words.totals_off(count, window, windows))
    if bound is not None and largest and largest > bound:
        reasons.append(words.above_bound(largest, method, bound))
    if bound is not None and constant:
        reasons.append(words.constant_and_off(constant))
    return {
        "method": method,
        "bound": bound,
        "largest_lower": largest,
        "verdicts": gate.verdicts,
        "incidents": gate.incidents,
        "tripped": bool(reasons),
        "reasons": reasons,
    }
