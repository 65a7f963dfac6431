"""The whole fleet's gap between IPW and the benchmarks, from rows of the table `fleet`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

from bsa_spark._runtime.queries import Row

MOST_EVENT_NAMES = 16


@dataclass(frozen=True)
class Gap:
    whole: Row
    by_event: list[Row]  # the largest first
    events: int  # the number of names
    periods: list[str]
    window: int


def _added(rows: Sequence[Row]) -> Row:
    """Add rows up. Days and events share users, so their intervals are added as they stand."""
    tested = [row for row in rows if row["bias"] is not None]
    benchmark = sum(row["benchmark_total"] for row in tested)
    total: Row = {name: sum(row[name] for row in rows) for name in ("ipw_total", "best_total")}
    for name in ("bias", "bias_lower", "bias_upper"):
        weighted = sum(row[name] * row["benchmark_total"] for row in tested)
        total[name] = max(weighted / benchmark, -1) if tested else None
    return total


def gap_of(rows: Sequence[Row]) -> Gap | None:
    """Add up rows of one window, whose days do not overlap."""
    if not (rows := sorted(rows, key=itemgetter("event", "period"))):
        return None
    by_name = groupby(rows, itemgetter("event"))
    each: list[Row] = [_added(list(of_name)) | {"event": name} for name, of_name in by_name]
    each.sort(key=lambda row: -abs(row["best_total"]))
    periods = sorted({row["period"] for row in rows})
    return Gap(_added(rows), each[:MOST_EVENT_NAMES], len(each), periods, rows[0]["window"])
