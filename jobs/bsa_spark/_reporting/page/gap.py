"""The whole fleet: its gap between IPW and the benchmarks, and each event name's totals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from bsa_spark._reporting.amounts import by_unit, first_of_each, is_amount
from bsa_spark._reporting.page.sizes import BIAS
from bsa_spark._runtime.queries import Row

MOST_EVENT_NAMES = 16


@dataclass(frozen=True)
class Gap:
    whole: Row  # the bias of the counts, unless only amounts have one
    by_event: dict[str, Row]
    unit: str | None  # of the whole, where there are both counts and amounts


@dataclass(frozen=True)
class NameTotals:
    rows: list[Row]  # the largest counts first, and then the largest amounts
    names: int
    days: str  # that they add up, in words


def _by_name(rows: Sequence[Row]) -> dict[str, list[Row]]:
    found = defaultdict(list)
    for row in rows:
        found[row["event"]].append(row)
    return found


def _mean_bias(rows: Sequence[Row]) -> Row:
    """Weigh biases by their benchmarks. Days and events share users, so limits are averaged too."""
    whole = sum(row["benchmark_total"] for row in rows)
    return {k: max(sum(row[k] * row["benchmark_total"] for row in rows) / whole, -1) for k in BIAS}


def gap_of(rows: Sequence[Row]) -> Gap | None:
    """Add up rows of the table `fleet`, whose days do not overlap."""
    tested = [row for row in rows if row["bias"] is not None]
    if not (units := by_unit(sorted(tested, key=lambda row: (row["event"], row["period"])))):
        return None
    unit, of_unit = next(iter(units.items()))
    by_event = {name: _mean_bias(own) for name, own in _by_name(tested).items()}
    return Gap(_mean_bias(of_unit), by_event, unit if any(map(is_amount, rows)) else None)


def name_totals(rows: Sequence[Row], days: str) -> NameTotals:
    """Add up the totals of each event name, as `bsa totals --by event` does."""
    known = _by_name([row for row in rows if None not in (row["ipw_total"], row["best_total"])])
    sums: list[Row] = [
        {key: sum(row[key] for row in own) for key in ("ipw_total", "best_total")}
        | {"event": name, "is_amount": any(map(is_amount, own))}
        for name, own in known.items()
    ]
    sums.sort(key=lambda row: (-abs(row["best_total"]), row["event"]))
    return NameTotals(first_of_each(sums, MOST_EVENT_NAMES), len(sums), days)
