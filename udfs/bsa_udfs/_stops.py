"""Advertisers whose benchmarks have stopped coming. Their events stay in the verdicts, untested."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from bsa_core import Basis, Cause, Flag, Status, Verdict
from bsa_udfs._groups import Groups, concat, distinct, find_rows, found_in
from bsa_udfs.tables import KEYS, POOL, VERDICTS

_KEPT_DAYS = 28  # for which an event stays that neither side names any more
_NUMBERS = [c.name for c in VERDICTS.columns if c.type == "double"]
_OF_UNITS = ["ipw_total", "best_total", "best_total_lower", "best_total_upper"]
_OF_TEST = [name for name in _NUMBERS if name not in ("tolerance", "level", *_OF_UNITS)]
_STOPPED = int(Flag.source_stopped)


def is_stopped(rows: pd.DataFrame) -> pd.Series:
    return (rows["flags"] & _STOPPED) > 0


def _untested(rows: pd.DataFrame) -> pd.DataFrame:
    """Take the test out of verdicts, and give them the warning `source_stopped`."""
    codes = {
        "verdict": int(Verdict.untested),
        "likely_cause": int(Cause.none),
        "basis": int(Basis.own),
    }
    status = np.where(rows["status"] == Status.ok, int(Status.no_benchmark), rows["status"])
    flags = rows["flags"] | _STOPPED
    return rows.assign(
        **codes, **dict.fromkeys(_OF_TEST, np.nan), status=status, flags=flags, days=0
    )


def _marked(now: pd.DataFrame, before: pd.DataFrame, day: str, threshold: float) -> pd.DataFrame:
    """Mark the pools that have no benchmark now, and had a large one before or had stopped.

    No stop begins for a pool whose unit rows have gone too, since it has left or been renamed.
    """
    large = before["benchmark_total"].abs() >= threshold * before["days"].clip(lower=1)
    overdue = now[now["missed"].astype(float) >= threshold]
    large |= found_in(before, overdue, KEYS[1:])
    large &= found_in(before, now[now["status"] != Status.no_units], POOL[1:])
    known = before[large | is_stopped(before)]
    known = known[~found_in(known, now[now["has_benchmark"]], POOL[1:])]
    if not len(known):
        return now
    here = found_in(now, known, POOL[1:])
    # The days between ranges were untested too, and are no part of the stop.
    begins = found_in(now, overdue, POOL[1:]) & ~found_in(now, known[is_stopped(known)], POOL[1:])
    now = now.assign(since=now["since"].mask(here & begins, day))
    gone = before[found_in(before, known, POOL[1:]) & ~found_in(before, now, KEYS[1:])]
    gone = gone.assign(silent_since=gone["silent_since"].where(is_stopped(gone), day))
    gone = gone[gone["silent_since"].fillna(day) > str(np.datetime64(day) - _KEPT_DAYS)]
    blank = {
        **dict.fromkeys(_OF_UNITS, np.nan),
        "status": int(Status.no_benchmark),
        "flags": 0,
        "since": None,
    }
    gone = gone.assign(period=day, has_benchmark=False, **blank)
    at = find_rows(now[here], stopped := before[is_stopped(before)], [*KEYS[1:], "window"])
    since = np.array([*stopped["silent_since"], day], object)[at]
    return concat(now[~here], _untested(now[here].assign(silent_since=since)), _untested(gone))


def with_stops(
    rows: pd.DataFrame, days: Sequence[str], thresholds: Mapping[str, float]
) -> pd.DataFrame:
    """Continue stops from day to day, and add rows for the events that have none any more.

    A stop begins where a daily benchmark has gone that was at least the day's threshold, or
    where a range's is overdue that was as much for each of its days.
    """
    by_day = {day: rows[rows["period"] == day] for day in days}
    for earlier, day in pairwise(days):
        if len(by_day[earlier]):
            by_day[day] = _marked(by_day[day], by_day[earlier], day, thresholds[day])
    return concat(rows[~rows["period"].isin(days)], *by_day.values())


def stopped_pools(rows: pd.DataFrame) -> pd.DataFrame:
    """List one day's stopped pools, each with its events and the first day with no benchmark."""
    rows = rows[is_stopped(rows)].sort_values("since", ascending=False, kind="stable")
    events = distinct(rows, KEYS).sort_values("since", ascending=False, kind="stable")
    pools = Groups(events, POOL[1:])
    found = events.iloc[pools.first][[*POOL[1:], "since"]]
    return found.assign(events=pools.reduce(np.add, np.ones(len(events), int)), count=1)
