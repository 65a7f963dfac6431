"""Whether a run's results should stop whatever comes after it."""

from collections.abc import Mapping
from typing import Any

from bsa_core import Status
from bsa_spark._config.settings import Gate
from bsa_spark._errors import counted
from bsa_spark._findings import History, windows_of
from bsa_spark._findings.verdicts import BY_KEYS, IS_OFF, OFF
from bsa_spark._reporting import wording as words
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query


def _constant_and_off(tables: Mapping[str, Query]) -> int:
    """An outcome that never varies has no E-value: a real gap in it is beyond every bound."""
    constant = tables["estimates"].where(sql.among("status", [Status.constant_outcome.name]))
    off = tables["verdicts"].where(IS_OFF)
    return constant.select("event", f"SEMI JOIN {off} AS v USING ({BY_KEYS})").count()


def apply(
    gate: Gate, found: Mapping[str, Any], tables: Mapping[str, Query], history: History
) -> dict[str, Any]:
    """The summary's `gate`. `reasons` has a sentence for each thing that tripped it."""
    method, bound, reasons = gate.method or found["lead"], gate.evalue_lower, []
    counts, windows = found["methods"][method], windows_of(found)
    off = [sum(window["counts"][name] for name in OFF) for window in windows]
    if gate.verdicts and (nothing := words.nothing_tested(found)):
        reasons.append(nothing)
    if gate.verdicts == "new":
        if new := (any(off) or history.revised) and history.unreported():
            reasons.append(f"{counted(new, 'event')} newly too low or too high.")
    elif gate.verdicts:
        reasons += [
            f"{counted(count, 'total')} too low or too high{words.span(window, windows)}."
            for window, count in zip(windows, off, strict=True)
            if count
        ]
    if bound is not None:
        if (counts["largest_lower"] or 0) > bound:
            reasons.append(
                f"an evalue_lower of {counts['largest_lower']:.4g} by {method} is above {bound}."
            )
        suspect = any(off) and Status.constant_outcome.name in counts["statuses"]
        if constant := suspect and _constant_and_off(tables):
            reasons.append(
                f"{counted(constant, 'total')} too low or too high where no observed outcome "
                "varies, as when tracking is dead. Such a gap is above any bound on the E-value."
            )
    return {
        "method": method,
        "bound": bound,
        "largest_lower": counts["largest_lower"],
        "verdicts": gate.verdicts,
        "tripped": bool(reasons),
        "reasons": reasons,
    }
