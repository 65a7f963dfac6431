"""A range's best totals, shared among the values of one breakdown."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core._kernels import (
    Array,
    FittedDays,
    ValueSums,
    group_sum,
    members,
    share_totals,
    sum_unit_side,
)
from bsa_udfs._arrow import to_table
from bsa_udfs._groups import Groups, concat, find_rows, group_ids, with_columns
from bsa_udfs._incidents.ledger import Incident
from bsa_udfs._incidents.location import label
from bsa_udfs.tables import (
    IS_AMOUNT,
    KEY_COLUMNS,
    KEYS,
    MOST_VALUES,
    OTHER,
    Column,
    Table,
    with_limits,
)

_BEST_TOTAL = with_limits("best_total", "The value's part of the event's best total.")
VALUE_TOTALS = Table(
    "value_totals",
    "Each event's totals over a range of days, by the values of one breakdown.",
    (*KEYS, "value"),
    (
        *KEY_COLUMNS,
        Column("value", "string", "The breakdown's value."),
        Column("days", "int", "The days that have an IPW total."),
        Column("ipw_total", "double", "The value's part of the event's IPW total."),
        *_BEST_TOTAL,
        IS_AMOUNT,
    ),
)
_SUMS = ["y", "wy", "wyy", "wwyy"]


class RangeDays(NamedTuple):
    """The days that a range looks back over, with a row for each series and day."""

    keys: pd.DataFrame
    history: FittedDays
    in_range: Array
    best_totals: Callable[[Array], Array]  # each series' total and limits, over some of the rows

    def shortfall(self, rows: Array) -> Array:
        """Give what each series' IPW lacks on some rows, against its usual level."""
        best, series = self.best_totals(rows)[:, 0], self.history.days.series
        usual = np.zeros(len(best))
        usual[series] = self.history.usual
        ipw = group_sum(series[rows], self.history.by_day.ipw[rows], len(best))
        return np.nan_to_num(usual * best - ipw)


def _with_whole_values(sums: pd.DataFrame) -> pd.DataFrame:
    """Count a value as `OTHER` throughout if on some day of the range it may lie hidden there."""
    values = Groups(sums, ["row"]).over(np.add, np.ones(len(sums), int))
    is_cut = 1 * ((values > MOST_VALUES) & sums["in_range"].to_numpy())
    cut_days = Groups(sums, ["series"]).over(np.add, is_cut / values)
    is_whole = Groups(sums, ["series", "value"]).over(np.add, is_cut) == np.rint(cut_days)
    return sums.assign(value=sums["value"].where(is_whole, OTHER))


def _by_value(sums: pd.DataFrame, days: RangeDays) -> pd.DataFrame:
    """Add up each value's sums in the range, and its `usual` IPW outside any incident.

    A series that has no sums gets the one value `OTHER`.
    """
    series, is_off = days.history.days.series, days.history.is_off
    sums = with_columns(sums, [*KEYS, "value", *_SUMS]).assign(row=find_rows(sums, days.keys, KEYS))
    sums = sums[sums["row"] >= 0]
    lacking = np.flatnonzero(days.in_range & ~np.isin(series, series[sums["row"]]))
    sums = concat(sums, pd.DataFrame({"row": lacking, "value": OTHER, **dict.fromkeys(_SUMS, 0.0)}))
    row = sums["row"].to_numpy()
    sums = _with_whole_values(sums.assign(series=series[row], in_range=days.in_range[row]))
    values, in_range = Groups(sums, ["series", "value"]), days.in_range[row]
    return sums.iloc[values.first][["series", "value"]].assign(
        **{name: values.reduce(np.add, sums[name].to_numpy(float) * in_range) for name in _SUMS},
        usual=values.reduce(np.add, np.abs(sums["wy"].to_numpy(float)) * ~is_off[row]),
        is_present=values.reduce(np.logical_or, in_range),
    )


def _locations(days: RangeDays, incidents: Sequence[Incident]) -> pd.DataFrame:
    """Give each day of a change the `located_in` and `located_share` that it was last given."""
    of_event = defaultdict[tuple[str, ...], dict](dict)
    for row in sorted((row for row in incidents if row["extent"]), key=lambda row: row["period"]):
        for event in row["events"]:
            stretches = of_event[row["advertiser"], row["segment"], event]
            stretches[row["incident_id"], row["worsened_on"]] = row
    place, share = np.full(len(days.keys), None), np.zeros(len(days.keys))
    keys = days.keys[KEYS].to_numpy()
    for at in members(days.history.days.series) if of_event else ():
        stretches = of_event.get(tuple(keys[at[0], 1:]), {})
        for row in stretches.values():
            first, period = row["worsened_on"] or row["began"], keys[at, 0]
            later = [
                x["period"] for x in stretches.values() if x["incident_id"] == row["incident_id"]
            ]
            own = at[(first <= period) & (period <= (row["ended"] or max(later)))]
            place[own], share[own] = row["located_in"], row["located_share"] or 0
    return pd.DataFrame({"series": days.history.days.series, "place": place, "share": share})


def _shortfalls(
    values: pd.DataFrame, breakdown: str, days: RangeDays, incidents: Sequence[Incident]
) -> Array:
    """Give a located change's shortfall to its own value, and share any other loss as usual."""
    series, located = values["series"].to_numpy(), _locations(days, incidents)
    places = values.assign(place=[label(breakdown, value) for value in values["value"]])
    value = np.where(days.in_range, find_rows(located, places, ["series", "place"]), -1)
    own, rows = np.zeros(len(values)), np.flatnonzero(value >= 0)
    stretch = group_ids(located.iloc[rows], ["series", "place", "share"])
    nth = stretch - Groups(located.iloc[rows], ["series"]).over(np.minimum, stretch)
    for at in (rows[each] for each in members(nth)):  # one stretch of every series at a time
        lost = days.shortfall(np.isin(np.arange(len(value)), at))
        own[value[at]] += (located["share"].to_numpy() * lost[located["series"]])[at]
    if not (is_off := days.in_range & (days.history.is_off | (value >= 0))).any():
        return own
    by_series, usual = Groups(values, ["series"]), values["usual"].to_numpy()
    rest = np.maximum(days.shortfall(is_off)[series] - by_series.over(np.add, own), 0)
    return own + rest * usual / np.where(whole := by_series.over(np.add, usual), whole, 1)


def value_totals(
    totals: pa.Table,
    sums: pd.DataFrame,
    breakdown: str,
    days: RangeDays,
    incidents: Sequence[Incident],
    z: float,
) -> pa.Table:
    """Share `totals`, with a row of `RANGE_TOTALS` for each series, by a breakdown's `sums`."""
    values, history = _by_value(sums, days), days.history
    series, by_series, (y, wy, wyy, wwyy) = (
        values["series"].to_numpy(),
        Groups(values, ["series"]),
        values[_SUMS].to_numpy().T,
    )

    def scaled(parts: Array, whole: Array) -> Array:
        summed = by_series.over(np.add, parts)
        return parts * np.where(summed != 0, whole[series] / np.where(summed != 0, summed, 1), 1)

    # The event's own totals know the estimator, and how far the same units come back.
    ipw = scaled(wy, totals["ipw_total"].to_numpy())
    variance = sum_unit_side(history.days[days.in_range], len(totals))[0]["variance"]
    parts = ipw, wy - y, scaled(np.maximum(wwyy - wyy, 0), variance)
    shortfall = _shortfalls(values, breakdown, days, incidents)
    best = np.stack([totals[column.name].to_numpy() for column in _BEST_TOTAL], 1)
    shared = share_totals(best, ValueSums(series, *parts, shortfall), z)
    columns = {
        **{
            name: totals[name].combine_chunks().take(series)
            for name in (*KEYS, "days", "is_amount")
        },
        "value": values["value"].to_numpy(),
        "ipw_total": ipw,
        **{column.name: each for column, each in zip(_BEST_TOTAL, shared.T, strict=True)},
    }
    is_shown = values["is_present"].to_numpy() | (shared[:, 0] != 0)
    has_days = totals["days"].to_numpy()[series] > 0
    return to_table(columns, VALUE_TOTALS.columns).filter(is_shown & has_days)
