"""The pass `finish`: q-values make tests into verdicts, which are then dated and summarised."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TypeAlias

import numpy as np
import pandas as pd

from bsa_core import Status, Verdicts
from bsa_core._kernels import Array, EventTests, decide, local_fdr_bound, q_values
from bsa_udfs._arrow import to_table
from bsa_udfs._findings import (
    EVENT,
    OF_CHANGE,
    flagged,
    newly_flagged,
    summarise_verdicts,
    with_evalues,
)
from bsa_udfs._fits import USUAL
from bsa_udfs._groups import EMPTY, by_window, concat, distinct, found_in, group_ids, in_periods
from bsa_udfs._incidents.lasting import FleetState, flagged_pools, follow_verdicts
from bsa_udfs._incidents.ledger import Incident, Ledger, from_frame, to_arrow
from bsa_udfs._incidents.location import locate_changes
from bsa_udfs._incidents.news import NewsScope, acknowledge
from bsa_udfs._packing import Output
from bsa_udfs._stops import with_stops
from bsa_udfs._summaries import summarise, tally
from bsa_udfs._timeline import Timeline
from bsa_udfs.tables import INCIDENTS, KEYS, VERDICTS

# For each period and window: rising p-values, the q-value of all up to each, and the largest
# chance of being wrong at which the fleet's model may flag an event.
QValues: TypeAlias = dict[tuple[str, int], tuple[Array, Array, float]]

# What a test brings for stops and incidents, beside its verdict.
_MARKS = ("has_benchmark", "has_converted", "age", "usual", "missed")
_NO_ROWS = pd.DataFrame(columns=[*VERDICTS.names, *_MARKS]).astype(
    {column.name: float for column in VERDICTS.columns if column.type == "double"}
    | dict.fromkeys(("window", "days", "flags"), int)
    | {"is_amount": bool}
)


def fit_q_values(p_values: pd.DataFrame, local_fdrs: pd.DataFrame = EMPTY) -> Output:
    """Compute one period's q-values from all buckets' counts, and keep where they step up."""
    counts, steps, bounds = tally(p_values, ["period", "window", "p_value"], count=np.add), [], {}
    for _, window, at in by_window(local_fdrs):
        rows = tally(local_fdrs.iloc[at], ["false_discovery_rate", "local_fdr"], count=np.add)
        rate = rows["false_discovery_rate"].iloc[0]
        bounds[window] = local_fdr_bound(
            rows["local_fdr"].to_numpy(), rows["count"].to_numpy(), rate
        )
    for window, family in counts.groupby("window"):
        q = q_values(family["p_value"].to_numpy(), family["count"].to_numpy())
        family = family.assign(q_value=q, local_fdr_bound=bounds.get(window, -1.0))
        steps.append(family[np.r_[q[1:] != q[:-1], True]])
    return {"q_values": concat(*steps)}


def to_q_values(steps: pd.DataFrame) -> QValues:
    found = {}
    for period, window, at in by_window(steps):
        p, q, bound = steps.iloc[at][["p_value", "q_value", "local_fdr_bound"]].to_numpy().T
        found[period, window] = p, q, bound[0]
    return found


def _decide(tests: pd.DataFrame, steps: QValues) -> pd.DataFrame:
    """Look up each test's q-value, and give it its verdict."""
    p, (q, bound) = tests["p_value"].to_numpy(), np.full((2, len(tests)), np.nan)
    for period, window, at in by_window(tests):
        if len(at := at[~np.isnan(p[at])]):
            limits, values, bound[at] = steps[period, window]
            q[at] = values[np.searchsorted(limits, p[at])]
    alone = Verdicts(*(tests[f.name].to_numpy() for f in fields(Verdicts)))
    direction, local_fdr, rate = (
        tests[k].to_numpy() for k in ("direction", "local_fdr", "false_discovery_rate")
    )
    decided = decide(EventTests(alone, direction, local_fdr), q, rate, bound)
    return tests.assign(**vars(decided), since=None)[[*VERDICTS.names, *_MARKS]]


def _with_since(rows: pd.DataFrame, days: Sequence[str]) -> pd.DataFrame:
    """Fill in where each verdict's unbroken stretch of days began, unless a row says so already.

    A day that was never run breaks no stretch. A period that is not among the `days` stands alone.
    """
    day = pd.Index(days, dtype=object).get_indexer(rows["period"])
    series = group_ids(rows, [*EVENT, "window"])
    order = np.lexsort([day, series])
    rows, day, series = rows.iloc[order], day[order], series[order]
    goes_on = (np.diff(series) == 0) & (np.diff(day) == 1) & (np.diff(rows["verdict"]) == 0)
    is_known = rows["since"].notna().to_numpy()
    starts = is_known | ~np.r_[False, goes_on & (day[:-1] >= 0)]
    start = np.maximum.accumulate(np.where(starts, np.arange(len(rows)), 0))
    return rows.assign(since=np.where(is_known, rows["since"], rows["period"])[start])


def _news(
    verdicts: pd.DataFrame, stored: pd.DataFrame, evalues: pd.DataFrame, timeline: Timeline
) -> Output:
    """Summarise what only a run knows: what no stored verdict had flagged, and refreshed days.

    The stored rows of the last scanned period do not count, so that a retry trips the gate again.
    """
    scanned, last = in_periods(verdicts, timeline.scanned), timeline.last_period
    known, others = stored[stored["period"] != last], [*timeline.refreshed, *timeline.revised]
    new = newly_flagged(scanned, known[known["period"] < last] if last else known)
    revised = newly_flagged(in_periods(verdicts, others), known)
    late = distinct(
        in_periods(revised, timeline.refreshed).sort_values(["window", "period"]), EVENT
    )
    constant = evalues[evalues["status"] == Status.constant_outcome] if len(evalues) else evalues
    alarms = {
        "unreported": len(distinct(concat(new, revised), EVENT)),
        "constant": found_in(constant, flagged(scanned), KEYS).sum(),
    }
    refreshed = in_periods(verdicts, timeline.refreshed)
    refreshed = flagged(refreshed[refreshed["window"] == refreshed["window"].min()])
    return summarise(
        refreshed_worst=with_evalues(refreshed, evalues),
        late=late[["period", *OF_CHANGE, "at_stake"]].assign(count=1),
        alarms=pd.DataFrame([alarms]),
    )


def _incidents(
    verdicts: pd.DataFrame,
    changes: list[Incident],
    stored: list[Incident],
    timeline: Timeline,
    fleet: Mapping[str, FleetState],
    news_scope: NewsScope,
) -> tuple[list[Incident], Output]:
    """Add the incidents that rest on verdicts to the `changes` that the levels have shown."""
    first, rows = min(timeline.days, default=""), list(changes)
    ledger = Ledger(stored, timeline)
    for day, before in timeline.day_before.items():
        ledger.note(row for row in changes if row["period"] == day)
        follow_verdicts(ledger, in_periods(verdicts, [day]), day, before, fleet[day])
    for label in timeline.labels:
        rows += flagged_pools(in_periods(verdicts, [label]), label, fleet[label])
    rows += ledger.rows
    acknowledge(rows, [row for row in stored if row["period"] < first], news_scope.acknowledged)
    return rows, summarise(**news_scope.summarise(rows, stored, first))


def finish_bucket(
    tests: pd.DataFrame = EMPTY,
    main_evalues: pd.DataFrame = EMPTY,
    changes_found: pd.DataFrame = EMPTY,
    stored_verdicts: pd.DataFrame = EMPTY,
    stored_incidents: pd.DataFrame = EMPTY,
    breakdown_sums: pd.DataFrame = EMPTY,
    *,
    q_values: QValues,
    timeline: Timeline,
    stop_thresholds: Mapping[str, float],
    fleet: Mapping[str, FleetState],
    news_scope: NewsScope,
) -> Output:
    """Make a bucket's rows of `verdicts` and `incidents`, and summarise them.

    Stretches, stops and incidents continue from the stored rows of the timeline's previous day.
    Other stored verdicts only say what is no longer news.
    """
    rows = _decide(tests, q_values) if len(tests) else _NO_ROWS
    usual, rows = rows[rows["window"] == USUAL], rows[rows["window"] != USUAL]
    stored = stored_verdicts if len(stored_verdicts) else rows[:0]
    before = stored[stored["period"] == timeline.previous].assign(**dict.fromkeys(_MARKS, False))
    rows = concat(rows.assign(silent_since=None), before.assign(silent_since=before["since"]))
    summaries, last_day = {}, timeline.last_day
    if len(rows):
        days = [*filter(None, [timeline.previous]), *timeline.days]
        rows = _with_since(with_stops(rows, days, stop_thresholds), days)
        verdicts, day_before = rows[VERDICTS.names], last_day and timeline.day_before[last_day]
        summaries = {
            **summarise_verdicts(verdicts, main_evalues, timeline.scanned, last_day, day_before),
            **_news(verdicts, stored, main_evalues, timeline),
        }
    changes, earlier = from_frame(changes_found), from_frame(stored_incidents)
    locate_changes(changes, earlier, breakdown_sums, timeline)
    incidents, listed = _incidents(
        concat(rows, usual.assign(silent_since=None)), changes, earlier, timeline, fleet, news_scope
    )
    return {
        VERDICTS.name: to_table(rows[rows["period"] != timeline.previous], VERDICTS.columns),
        INCIDENTS.name: to_arrow(incidents),
        **summaries,
        **listed,
    }
