"""Whether a run's results should stop whatever comes after it."""

from collections.abc import Mapping
from typing import Any

from bsa_spark._config.settings import Gate
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.findings import OFF, windows_of


def apply(gate: Gate, found: Mapping[str, Any], alarms: Mapping[str, int]) -> dict[str, Any]:
    """Make the summary's `gate`. `reasons` has a sentence for each thing that tripped it."""
    method, bound, reasons = gate.method or found["lead"], gate.evalue_lower, []
    counts, windows = found["methods"][method], windows_of(found)
    if gate.verdicts and (nothing := words.nothing_tested(found)):
        reasons.append(nothing)
    if gate.verdicts == "new" and alarms["unreported"]:
        reasons.append(words.newly_off(alarms["unreported"]))
    for window in windows if gate.verdicts is True else ():
        if count := sum(window["counts"][name] for name in OFF):
            reasons.append(words.totals_off(count, window, windows))
    if bound is not None and (counts["largest_lower"] or 0) > bound:
        reasons.append(words.above_bound(counts["largest_lower"], method, bound))
    if bound is not None and alarms["constant"]:
        reasons.append(words.constant_and_off(alarms["constant"]))
    return {
        "method": method,
        "bound": bound,
        "largest_lower": counts["largest_lower"],
        "verdicts": gate.verdicts,
        "tripped": bool(reasons),
        "reasons": reasons,
    }
