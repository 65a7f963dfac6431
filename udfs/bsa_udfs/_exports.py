"""An input's rows as exports: the day on which each was made, and the figures that it omits."""

from collections.abc import Collection, Iterator, Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, members
from bsa_udfs._benchmarks import FIGURE, ZERO
from bsa_udfs._groups import Groups, concat, distinct, find_rows, found_in, group_ids, with_columns
from bsa_udfs.tables import KEYS, POOL

ACCOUNT = [*POOL[1:], "source"]  # what one input gives over all its days


class Exports(NamedTuple):
    """When one input was exported."""

    latest: Mapping[str, str]  # by period, the day of the last export that covers it
    of_copies: Mapping[str, str] = {}  # by the day that a copy names, if its copies name days


@dataclass(frozen=True)
class ExportPlan:
    """What the driver knows of a run's benchmarks."""

    today: str  # on which they were exported, unless `exports` says otherwise
    scanned: Collection[str]  # the periods whose stored figures they replace wholly
    delivered: Set[tuple[str, str]] = frozenset()  # the periods and sources to take from them
    exports: Mapping[str, Exports] = field(default_factory=dict)  # by input
    zero_events: Mapping[str, Collection[str]] = field(default_factory=dict)  # see `with_zeros`
    # The periods and sources that have stored figures, each with whether those are provisional.
    stored: Mapping[tuple[str, str], bool] = field(default_factory=dict)

    @property
    def provisional(self) -> set[tuple[str, str]]:
        return {key for key, is_provisional in self.stored.items() if is_provisional}


def is_among(rows: pd.DataFrame, deliveries: Collection[tuple[str, str]]) -> Array:
    """Find the rows of these periods and sources."""
    keys = ["period", "source"]
    return found_in(rows, pd.DataFrame(list(deliveries), columns=keys), keys)


def _dated(rows: pd.DataFrame, plan: ExportPlan) -> pd.DataFrame:
    """Add each row's `exported_on`, and the `latest_export` that covers its period."""
    groups, days = Groups(rows, keys := ["input", "period", "copy_day"]), []
    for name, period, copy_day in rows[keys].iloc[groups.first].to_numpy():
        exports = plan.exports.get(name, Exports({}))
        latest = exports.latest.get(period, plan.today)
        days.append((exports.of_copies.get(copy_day, latest), latest))
    exported_on, latest_export = np.array(days, object).reshape(-1, 2)[groups.ids].T
    return rows.assign(exported_on=exported_on, latest_export=latest_export)


def _whole_exports(rows: pd.DataFrame, exports: Exports) -> Iterator[pd.DataFrame]:
    """Split an input's rows into its exports, oldest first. Files of one day are one export."""
    by = ["copy_day" if exports.of_copies else "copy"] if rows["is_whole_copy"].all() else []
    return (rows.iloc[at] for at in members(group_ids(rows, by)))


def _retractions(export: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """Make a zero for each `earlier` figure that an export omits, within its advertiser's days."""
    accounts, periods = Groups(export, ACCOUNT), export["period"].to_numpy()
    first, last = (accounts.reduce(end, periods) for end in (np.minimum, np.maximum))
    models = export.iloc[accounts.first]
    omitted = earlier[found_in(earlier, models, ACCOUNT) & ~found_in(earlier, export, FIGURE)]
    at, period = find_rows(omitted, models, ACCOUNT), omitted["period"].to_numpy()
    is_covered = (first[at] <= period) & (period <= last[at])
    days = dict.fromkeys(("period", "last_day"), period[is_covered])
    days["first_day"] = omitted["first_day"].fillna(omitted["period"]).to_numpy()[is_covered]
    names = dict.fromkeys(("event", "name", "spelling"), omitted["event"].to_numpy()[is_covered])
    return models.iloc[at[is_covered]].assign(**days, **names, **ZERO)


def _with_retractions(rows: pd.DataFrame, standing: pd.DataFrame, plan: ExportPlan) -> pd.DataFrame:
    """Add the figures that have gone to zero, in the sources that omit zeros."""
    found = [rows]
    for name, events in plan.zero_events.items():
        own = rows[(rows["input"] == name) & rows["omits_zeros"]].dropna(subset=FIGURE)
        is_open = standing["event"].isin(events) & ~standing["period"].isin(plan.scanned)
        is_open &= is_among(standing, plan.delivered) & ~found_in(standing, rows, FIGURE)
        earlier = standing[is_open][[*FIGURE, "first_day"]]
        for export in _whole_exports(own, plan.exports.get(name, Exports({}))):
            found.append(zeros := _retractions(export, earlier))
            left = earlier[~found_in(earlier, zeros, FIGURE)]
            earlier = distinct(concat(left, export[list(earlier)]), FIGURE)
    return concat(*found)


def exported_rows(
    benchmarks: pd.DataFrame, stored: pd.DataFrame, units: pd.DataFrame, plan: ExportPlan
) -> pd.DataFrame:
    """Select the rows of benchmarks that a run takes, and say when each was exported.

    A source that has delivered a stored day adds no advertiser that is neither in the day's
    `stored` figures nor in its `units`, so one that a user has deleted does not come back. Once the
    day has settled it adds no such event either, as when a platform renames one in all its history.
    """
    rows = _with_retractions(benchmarks, stored[~stored["superseded"]], plan)
    known = concat(stored[KEYS], with_columns(units, KEYS))
    is_moving = is_among(rows, plan.provisional)
    is_known = found_in(rows, known, KEYS) | (is_moving & found_in(rows, known, KEYS[:2]))
    is_taken = rows["period"].isin({period for period, _ in plan.delivered})
    is_taken &= is_known | ~is_among(rows, plan.stored)
    return _dated(rows[is_taken | rows["period"].isin(plan.scanned) | rows["period"].isna()], plan)
