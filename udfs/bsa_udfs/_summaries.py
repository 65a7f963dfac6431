"""The small tables from which the driver makes a run's summary, and how each is reduced.

Reducing a reduced table again changes nothing. So each bucket reduces its own rows, one task
reduces all the buckets' results, and what reaches the driver does not grow with the advertisers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsa_udfs._groups import Groups, group_ids
from bsa_udfs.tables import KEYS, POOL

MOST_LISTED = 15
MOST_KEYS = 500  # of each kind, among which the likely match of an unmatched key is sought


def tally(rows: pd.DataFrame, by: Sequence[str], **operations: np.ufunc) -> pd.DataFrame:
    """Aggregate the named columns within groups."""
    groups = Groups(rows, by)
    found = {name: groups.reduce(each, rows[name].to_numpy()) for name, each in operations.items()}
    return rows[list(by)].iloc[groups.first].assign(**found)


def largest(
    rows: pd.DataFrame, by: Sequence[str], size: str, ties: Sequence[str], most: int
) -> pd.DataFrame:
    """Keep each group's rows of the largest `size`, largest first. The `ties` order equal ones.

    Amounts are not ranked against counts. They follow them, and as many again are kept.
    """
    is_amount = (
        rows["is_amount"].to_numpy(bool) if "is_amount" in rows else np.zeros(len(rows), int)
    )
    order = np.lexsort([group_ids(rows, ties), -rows[size].to_numpy(float), is_amount])
    return rows.iloc[order].groupby((2 * group_ids(rows, by) + is_amount)[order]).head(most)


class _Tally(NamedTuple):
    """A summary with a row for each group, whose columns are summed, or hold the largest value."""

    by: Sequence[str]
    sums: Sequence[str] = ("count",)
    maxima: Sequence[str] = ()

    def __call__(self, rows: pd.DataFrame, most: int) -> pd.DataFrame:
        operations = dict.fromkeys(self.sums, np.add) | dict.fromkeys(self.maxima, np.fmax)
        return tally(rows, self.by, **operations)


class _Ranking(NamedTuple):
    """A summary that lists each group's largest rows.

    Where rows have a `count`, the first of a group takes that of the whole group, and the others 0.
    """

    by: Sequence[str]
    size: str
    ties: Sequence[str]

    def __call__(self, rows: pd.DataFrame, most: int) -> pd.DataFrame:
        if "count" not in rows:
            return largest(rows, *self, most)
        rows = rows.assign(count=Groups(rows, self.by).over(np.add, rows["count"].to_numpy()))
        top = largest(rows, *self, most)
        is_first = np.isin(np.arange(len(top)), Groups(top, self.by).first)
        return top.assign(count=top["count"] * is_first)


def _keys(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """Note which sides have each key's values, and keep the first advertisers of each kind.

    An advertiser is in one bucket only. Segments and events are in many, and so must all stay.
    """
    sides = ["in_units", "in_benchmarks"]
    rows = _Tally(["key", "value"], (), [*sides, "count"])(rows, most)
    is_advertiser = rows["key"] == "advertiser"
    first = _Ranking(sides, "in_units", ["value"])(rows[is_advertiser], MOST_KEYS)
    return pd.concat([first, rows[~is_advertiser]])


def _incidents(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """List each group's incidents by what is at stake, after those of sources that stopped."""
    rows = rows.assign(rank=rows["at_stake"].mask(rows["source"].notna(), np.inf))
    return _Ranking(["group"], "rank", ["incident_id"])(rows, most)


# The columns by which a summary counts E-values and verdicts.
COUNTED_BY = {
    "method_counts": ["method", "status", "flags", "excludes_one", "level"],
    "verdict_counts": [
        "window",
        "verdict",
        "status",
        "flags",
        "likely_cause",
        "tolerance",
        "basis",
        "is_amount",
    ],
}
GROWTH_TERMS = ["before", "after", "squares", "noise", "moved"]  # from `growth_terms`
_OF_FLEET = ["advertisers", "tested", "ipw_total", "best_total"]
_REDUCERS = {
    "row_counts": _Tally(["table", "period"]),
    "pool_counts": _Tally(["period", "event"]),
    "scatter_priors": _Tally(["period", "prior"], ["evidence"]),
    # Of the comparison with the stored figures.
    "restated": _Tally(["period", "source"], ["moved", "unread", "redeclared"]),
    "exports": _Tally(["input"], ["moved"], ["was_exported"]),
    "ages": _Tally(
        ["period", "source", "event", "exported_on", "settles_after", "default_settles_after"],
        (),
        ["is_later"],
    ),
    "growth": _Tally(["source", "period", "event", "age"], GROWTH_TERMS),
    # Of the pairing.
    "pairing": _Tally([], ["events", "matched", "partial", "faults", "named", "incomplete"]),
    "deliveries": _Tally(
        ["period", "source"],
        ["values"],
        ["provisional", "learns_scale", "is_scaled", "delay", "is_open", "is_overruled", "length"],
    ),
    "keys": _keys,
    "compared": _Tally([]),
    "ratios": _Tally(["source", "period", "is_precise", "bin"], ["events", "log_sum"]),
    # Of the E-values.
    "method_counts": _Tally(COUNTED_BY["method_counts"], ["events"], ["lower"]),
    "refreshed_methods": _Tally(["method"], (), ["evalue_lower"]),
    "largest": _Ranking(["method"], "main_evalue", KEYS),
    # Of the verdicts.
    "verdict_counts": _Tally(COUNTED_BY["verdict_counts"], ["count", "conversions"]),
    "scope": _Tally(["window"], ["advertisers", "events"], ["periods"]),
    "fleet_sums": _Tally(
        ["period", "window", "event"],
        [*_OF_FLEET, "tested_ipw_total", "benchmark_total", "variance"],
        ["is_amount"],
    ),
    "worst": _Ranking(["window"], "at_stake", KEYS),
    "refreshed_worst": _Ranking([], "at_stake", KEYS),
    "changes": _Ranking(["change"], "at_stake", KEYS[1:]),
    "late": _Ranking([], "at_stake", [*KEYS, "window"]),
    "stopped": _Ranking([], "events", POOL[1:]),
    "alarms": _Tally([], ["unreported", "constant"]),
    # Of the incidents.
    "incident_lists": _incidents,
    "incident_news": _Tally(["group", "incident_id"], ()),
    "incident_alarms": _Tally(["group"]),
    "acknowledgements": _Tally(["at"], ()),
}
SUMMARIES = list(_REDUCERS)


def summarise(most: int = MOST_LISTED, **frames: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Reduce each frame as its name says. A list keeps at `most` so many rows of each group."""
    return {name: _REDUCERS[name](rows, most) for name, rows in frames.items() if len(rows)}  # type: ignore[operator]
