"""What a table of E-values comes to: counts by method, and the events whose interval excludes 1."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from bsa_core._kernels import in_order
from bsa_spark._findings.verdicts import BY_KEYS
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query
from bsa_udfs import KEYS


@dataclass
class MethodCounts:
    tested: int = 0
    flagged: int = 0
    by_chance: float = 0
    largest_lower: float | None = None
    statuses: dict[str, int] = field(default_factory=dict)
    flags: dict[str, int] = field(default_factory=dict)


def count_by_method(evalues: Query) -> tuple[dict[str, MethodCounts], float]:
    by = "method, status, flags, excludes_one, level"
    counted = "count(*) AS events, max(evalue_lower) AS lower"
    rows = evalues.select(f"{by}, {counted}", f"GROUP BY {by}").rows()
    found = {method: MethodCounts() for method in in_order({row["method"] for row in rows})}
    for row in sorted(rows, key=lambda row: (-row["events"], str(row))):
        counts = found[row["method"]]
        counts.statuses[row["status"]] = counts.statuses.get(row["status"], 0) + row["events"]
        counts.flags = dict(
            Counter(counts.flags) + Counter(dict.fromkeys(row["flags"], row["events"]))
        )
        if row["status"] == "ok":
            counts.tested += row["events"]
            counts.flagged += row["events"] * row["excludes_one"]
            counts.by_chance = round(counts.by_chance + row["events"] * (1 - row["level"]), 9)
            counts.largest_lower = max(row["lower"], counts.largest_lower or 1)
    return found, min(row["level"] for row in rows)


def rows_of(table: Query, events: Sequence[Mapping[str, Any]]) -> dict[tuple, list[dict[str, Any]]]:
    """The table's rows for a few events, by their keys."""
    found: dict[tuple, list[dict[str, Any]]] = {keys_of(event): [] for event in events}
    if found:
        for row in table.where(sql.matching(KEYS, found)).rows():
            found[keys_of(row)].append(row)
    return found


def keys_of(row: Any) -> tuple:
    return tuple(row[key] for key in KEYS)


def largest(evalues: Query, method: str, most: int) -> list[dict[str, Any]]:
    """The method's rows whose interval excludes 1, with the largest E-values."""
    chosen = f"WHERE method = {sql.text(method)} AND excludes_one"
    return evalues.select("*", f"{chosen} ORDER BY evalue DESC, {BY_KEYS} LIMIT {most}").rows()


def describe_event(
    lead: dict[str, Any], rows: list[dict[str, Any]], pairs: list[dict[str, Any]]
) -> dict[str, Any]:
    """An event from its rows of `evalues`. Its `pairs` are needed where none is of `direct`.

    The benchmark is the sources' own. Other methods' gaps are a model's, and give `model_mean`.
    """
    by_method = {row["method"]: row for row in rows}
    if (direct := by_method.get("direct")) and direct["gap"] is not None:
        benchmark = direct["estimate"] - direct["gap"]
    else:
        given = [pair["benchmark"] for pair in pairs if pair["benchmark"] is not None]
        benchmark = fmean(given) if given else None
    gap = lead["gap"] if benchmark is None else lead["estimate"] - benchmark
    adjusted = by_method.get("hierarchical", {})
    return {
        **{
            name: lead[name]
            for name in (*KEYS, "evalue", "evalue_lower", "evalue_upper", "estimate", "flags")
        },
        "benchmark": benchmark,
        "model_mean": lead["estimate"] - lead["gap"],
        "direction": "too high" if gap > 0 else "too low",
        "relative_gap": gap / benchmark if benchmark and benchmark > 0 else None,
        **{
            name: adjusted.get(name)
            for name in ("adjusted_mean", "adjusted_mean_lower", "adjusted_mean_upper")
        },
        "excludes_one": {
            method: by_method[method]["excludes_one"] for method in in_order(by_method)
        },
    }
