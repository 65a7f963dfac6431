"""What the result tables come to. Only counts and a few events come to the driver."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from bsa_spark._findings import methods, verdicts
from bsa_spark._findings.changes import History
from bsa_spark._findings.factors import common_factors
from bsa_spark._runtime.queries import Query

MOST_LISTED = 15
SUMMARISED = ("evalues", "verdicts", "estimates", "delta_pairs")
_OF_LEAD = ("evalue", "evalue_lower", "evalue_upper")


def findings(
    tables: Mapping[str, Query], history: History, most: int = MOST_LISTED
) -> dict[str, Any]:
    """The summary's `verdicts`, from the tables that are `SUMMARISED`.

    The shortest window's counts and worst events stand at the top, and the others' in a list.
    """
    evalues, windows = tables["evalues"], verdicts.tally(tables["verdicts"])
    counts, level = methods.count_by_method(evalues)
    lead = next(iter(counts))
    for found in windows:
        any_off = any(found["counts"][name] for name in verdicts.OFF)
        found["worst"] = (
            verdicts.worst(tables["verdicts"], found["window"], most) if any_off else []
        )
    worst = [event for found in windows for event in found["worst"]]
    largest = methods.largest(evalues, lead, most) if counts[lead].flagged else []
    rows = methods.rows_of(evalues, [*worst, *largest])
    for event in worst:  # the E-value is of the period's own day, whatever the window
        own = next((row for row in rows[methods.keys_of(event)] if row["method"] == lead), {})
        event.update({name: own.get(name) for name in _OF_LEAD})
    pairs = methods.rows_of(tables["delta_pairs"], largest) if largest and lead != "direct" else {}
    return {
        **windows[0],
        "longer_windows": windows[1:],
        "common_factors": common_factors(tables, sum(windows[0]["counts"].values())),
        "changes": history.changes(most),
        # Older days fill a longer window, and must not hide that the run's own have nothing.
        "no_new_evidence": windows[0]["window"] > 1
        and tables["delta_pairs"].where("delta IS NOT NULL").is_empty(),
        "lead": lead,
        "level": level,
        "methods": {method: asdict(tally) for method, tally in counts.items()},
        "flagged": [
            methods.describe_event(row, rows[keys := methods.keys_of(row)], pairs.get(keys, []))
            for row in largest
        ],
    }


def windows_of(found: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [found, *found["longer_windows"]]


def row_counts(found: Mapping[str, Any]) -> dict[str, int]:
    return {
        "evalues": sum(sum(counts["statuses"].values()) for counts in found["methods"].values()),
        "verdicts": sum(sum(window["counts"].values()) for window in windows_of(found)),
    }
