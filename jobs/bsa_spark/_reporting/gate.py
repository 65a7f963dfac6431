"""Whether a run's results should stop whatever comes after it."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsa_spark._config.periods import is_date
from bsa_spark._config.settings import Gate
from bsa_spark._reporting import incidents
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.findings import OFF, windows_of
from bsa_spark._runtime.queries import Row
from bsa_udfs import Fits


def is_due(fits: Fits, scanned: Sequence[str]) -> bool:
    """Tell whether a run of these periods must have something to test.

    It need not while they all wait for their benchmarks, if the last day that was due has some.
    """
    if not all(fits[period].is_waiting for period in scanned):
        return True
    due = [day for day in fits if is_date(day) and day < scanned[-1] and not fits[day].is_waiting]
    return bool(due) and not any(each.values for each in fits[max(due)].deliveries.values())


def apply(
    gate: Gate, found: Mapping[str, Any], summaries: Mapping[str, Sequence[Row]], must_test: bool
) -> dict[str, Any]:
    """Make the summary's `gate`. `reasons` has a sentence for each thing that tripped it.

    A run that `must_test` something and has not trips any gate.
    """
    method, bound, reasons = gate.method or found["lead"], gate.evalue_lower, []
    windows, refreshed = windows_of(found), summaries["refreshed_methods"]
    unreported, constant = (
        sum(row[name] for row in summaries["alarms"]) for name in ("unreported", "constant")
    )
    lowers = [row["evalue_lower"] for row in refreshed if row["method"] == method]
    largest = max(filter(None, [found["methods"][method]["largest_lower"], *lowers]), default=None)
    if must_test and (nothing := words.nothing_tested(found)):
        reasons.append(nothing)
    if gate.incidents:
        reasons += incidents.gate_reasons(summaries["incident_alarms"])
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
