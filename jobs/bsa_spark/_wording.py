"""Numbers and verdicts in words, alike in the terminal and in the report."""

from collections.abc import Mapping
from typing import Any

from bsa_core._kernels import METHODS
from bsa_spark._errors import counted

LARGER_IS_WORSE = (
    "An E-value of 1 means no departure from missing at random. Larger means a larger one."
)


def evalue(value: float | None) -> str:
    if value is None:
        return "–"
    if value == 1:
        return "1"
    # An interval that only just excludes 1 must not print as if it held it.
    return (
        f"{max(value, 1.001):.3f}"
        if value < 1.005
        else f"{value:.2f}"
        if value < 1000
        else f"{value:.2g}"
    )


def interval(row: Mapping[str, Any]) -> str:
    if row.get("status", "ok") != "ok":
        return row["status"]
    return f"({evalue(row['evalue_lower'])}, {evalue(row['evalue_upper'])})"


def number(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def direction(event: Mapping[str, Any]) -> str:
    """Such as "12.5% too low". There is no percentage of a benchmark that is not positive."""
    share = event["relative_gap"]
    if share is None:
        return event["direction"]
    return f"{abs(share):.{1 if abs(share) >= 0.001 else 3}%} {event['direction']}"


def headline(found: Mapping[str, Any]) -> str:
    counts = found["methods"][found["lead"]]
    if not counts["tested"]:
        return f"No event could be tested by {found['lead']}."
    return (
        f"The benchmarks contradict IPW for {counts['flagged']:,} of "
        f"{counted(counts['tested'], 'event')} ({found['lead']}, {100 * found['level']:g}% level). "
        f"Chance alone would flag about {counts['by_chance']:,.1f}."
    )


def lead_caveat(found: Mapping[str, Any]) -> str | None:
    if METHODS[found["lead"]].calibrated:
        return None
    return (
        f"{found['lead']} can flag far more than that by chance. Add the method direct for "
        "verdicts."
    )
