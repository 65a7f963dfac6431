"""What a table of E-values comes to: counts by method, and the events whose interval excludes 1."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import in_order
from bsa_udfs import KEYS

MOST_LISTED = 15


@dataclass
class MethodCounts:
    tested: int = 0
    flagged: int = 0
    by_chance: float = 0
    largest_lower: float | None = None
    statuses: dict[str, int] = field(default_factory=dict)
    flags: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Findings:
    lead: str
    level: float
    methods: dict[str, MethodCounts]
    flagged: list[dict[str, Any]]  # the largest, by the lead method

    @property
    def rows(self) -> int:
        return sum(sum(counts.statuses.values()) for counts in self.methods.values())


def count_by_method(evalues: DataFrame) -> tuple[dict[str, MethodCounts], float]:
    groups = evalues.groupBy("method", "status", "flags", "excludes_one", "level")
    rows = groups.agg(F.count("*").alias("events"), F.max("evalue_lower").alias("lower")).collect()
    found = {method: MethodCounts() for method in in_order({row.method for row in rows})}
    for row in sorted(rows, key=lambda row: -row.events):
        counts = found[row.method]
        counts.statuses[row.status] = counts.statuses.get(row.status, 0) + row.events
        counts.flags = dict(Counter(counts.flags) + Counter(dict.fromkeys(row.flags, row.events)))
        if row.status == "ok":
            counts.tested += row.events
            counts.flagged += row.events * row.excludes_one
            counts.by_chance = round(counts.by_chance + row.events * (1 - row.level), 9)
            counts.largest_lower = max(row.lower, counts.largest_lower or 1)
    return found, min(row.level for row in rows)


def largest_first() -> list[Column]:
    return [F.desc("evalue"), *map(F.col, KEYS)]


def describe_event(lead: dict[str, Any], others: list[dict[str, Any]]) -> dict[str, Any]:
    """An event's verdict from its rows of `evalues`. `relative_gap` is of the benchmark."""
    by_method = {row["method"]: row for row in others}
    truth = lead["estimate"] - lead["gap"]
    adjusted = by_method.get("hierarchical", {})
    return {
        **{
            name: lead[name]
            for name in (*KEYS, "evalue", "evalue_lower", "evalue_upper", "estimate", "flags")
        },
        "benchmark": truth,
        "direction": "too high" if lead["gap"] > 0 else "too low",
        "relative_gap": lead["gap"] / truth if truth > 0 else None,
        **{
            name: adjusted.get(name)
            for name in ("adjusted_mean", "adjusted_mean_lower", "adjusted_mean_upper")
        },
        "excludes_one": {
            method: by_method[method]["excludes_one"] for method in in_order(by_method)
        },
    }


def findings(evalues: DataFrame, most: int = MOST_LISTED) -> Findings:
    """Only counts and the `most` largest events come to the driver."""
    methods, level = count_by_method(evalues)
    lead = next(iter(methods))
    flagged = []
    if methods[lead].flagged:
        top = evalues.where((F.col("method") == lead) & F.col("excludes_one")).orderBy(
            *largest_first()
        )
        leads = [row.asDict() for row in top.limit(most).collect()]
        near = F.lit(True)
        for key in KEYS:
            near &= F.col(key).isin(list({row[key] for row in leads}))
        beside = evalues.where(
            near & F.array(*KEYS).isin([F.lit([row[k] for k in KEYS]) for row in leads])
        )
        others = [row.asDict() for row in beside.collect()]
        for row in leads:
            flagged.append(
                describe_event(row, [o for o in others if all(o[k] == row[k] for k in KEYS)])
            )
    return Findings(lead, level, methods, flagged)
