"""What a table of verdicts comes to: counts, and the events with the most at stake."""

from collections import Counter
from typing import Any

from bsa_core import Verdict
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_udfs import KEYS

OFF = (Verdict.too_low.name, Verdict.too_high.name)
IS_OFF = sql.among("verdict", OFF)
# How far the total is from the benchmark, for an event that is too low or too high.
AT_STAKE = f"CASE WHEN {IS_OFF} THEN abs(ipw_total - benchmark_total) END"
BY_KEYS = ", ".join(KEYS)


def tally(verdicts: Query) -> list[dict[str, Any]]:
    """One element for each window, the shortest first."""
    by = "`window`, verdict, status, flags, likely_cause, tolerance"
    groups = verdicts.select(f"{by}, count(*) AS count", f"GROUP BY {by}").rows()
    windows: dict[int, dict[str, Any]] = {}
    for row in sorted(groups, key=lambda row: (row["window"], -row["count"], str(row))):
        found = windows.setdefault(
            row["window"],
            {
                "window": row["window"],
                "tolerance": row["tolerance"],
                "counts": dict.fromkeys(Verdict.__members__, 0),
                **{name: Counter() for name in ("untested", "causes", "flags")},
            },
        )
        found["counts"][row["verdict"]] += row["count"]
        if row["verdict"] == Verdict.untested.name:
            found["untested"][row["status"]] += row["count"]
        else:
            found["flags"].update(dict.fromkeys(row["flags"], row["count"]))
        if row["likely_cause"]:
            found["causes"][row["likely_cause"]] += row["count"]
    return [
        {
            name: dict(value.most_common()) if isinstance(value, Counter) else value
            for name, value in found.items()
        }
        for found in windows.values()
    ]


def worst(verdicts: Query, window: int, most: int) -> list[Row]:
    top = verdicts.select(
        f"*, {AT_STAKE} AS at_stake",
        f"WHERE `window` = {window} AND {IS_OFF} ORDER BY at_stake DESC, {BY_KEYS} LIMIT {most}",
    )
    return [{name: row[name] for name in row if name != "run_id"} for row in top.rows()]
