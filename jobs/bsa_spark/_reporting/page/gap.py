"""The whole fleet's gap between IPW and the benchmarks, from rows of the table `fleet`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

from bsa_spark._reporting.amounts import by_unit, first_of_each, is_amount
from bsa_spark._runtime.queries import Row

MOST_EVENT_NAMES = 16


@dataclass(frozen=True)
class Gap:
    whole: Row  # of the counts, unless only amounts have a bias
    by_event: list[Row]  # the largest counts first, and then the largest amounts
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
    return total | {"is_amount": any(map(is_amount, rows))}


def gap_of(rows: Sequence[Row]) -> Gap | None:
    """Add up rows of one window, whose days do not overlap."""
    if not (rows := sorted(rows, key=itemgetter("event", "period"))):
        return None
    by_name = groupby(rows, itemgetter("event"))
    each: list[Row] = [_added(list(of_name)) | {"event": name} for name, of_name in by_name]
    each.sort(key=lambda row: -abs(row["best_total"]))
    periods = sorted({row["period"] for row in rows})
    of_one_unit = next(
        iter(by_unit([row for row in each if row["bias"] is not None] or each).values())
    )
    names = {row["event"] for row in of_one_unit}
    whole = _added([row for row in rows if row["event"] in names])
    return Gap(whole, first_of_each(each, MOST_EVENT_NAMES), len(each), periods, rows[0]["window"])
