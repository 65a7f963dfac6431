"""Filling in where each outage, drop and surge lies, from the sums by the breakdowns' values."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, Rates, locate, members
from bsa_udfs._groups import Groups, group_ids
from bsa_udfs._incidents.ledger import Incident, Owner, is_change, owner_of
from bsa_udfs._timeline import Timeline
from bsa_udfs.tables import POOL

_LOCATION = ("extent", "located_in", "located_factor", "located_share")


def label(breakdown: str, value: str) -> str:
    """Spell a value as `incidents.located_in` does."""
    return f"{breakdown}={value}"


class _EventSums:
    """One event's rows of `breakdown_sums`."""

    def __init__(self, rows: pd.DataFrame) -> None:
        values = Groups(rows, names := ["breakdown", "value"])
        self._value, first = values.ids, rows.iloc[values.first]
        self._day, self._days = pd.factorize(rows["period"])
        self._sums = rows[["w", "wy", "wwyy"]].to_numpy(float).T
        self.labels = [label(*pair) for pair in first[names].to_numpy()]
        self.breakdown = group_ids(first, ["breakdown"])

    def over(self, days: Collection[str]) -> Rates:
        is_used: Array = np.array([day in days for day in self._days])[self._day]
        return Rates(*(np.bincount(self._value, sums * is_used) for sums in self._sums))


def _covers(row: Incident, day: str) -> bool:
    return row["began"] <= day <= (row["ended"] or day)


def _location(
    row: Incident, known: Collection[Incident], events: dict[str, _EventSums], days: Sequence[str]
) -> dict[str, object]:
    """Locate a change by the event whose usual rate is best known. `days` are its look-back."""
    alike = [other for other in known if set(other["events"]) & set(row["events"])]
    usual_days = {day for day in days if not any(_covers(other, day) for other in alike)}
    own_days = {day for day in days if _covers(row, day) and day >= (row["worsened_on"] or day)}
    usual = [
        (events[name], events[name].over(usual_days)) for name in row["events"] if name in events
    ]
    if not usual:
        return {}

    def effective_conversions(rates: Rates) -> float:
        return rates.conversions.sum() ** 2 / (rates.squares.sum() or 1)

    sums, rates = max(usual, key=lambda each: effective_conversions(each[1]))
    if not (found := locate(rates, sums.over(own_days), sums.breakdown, row["factor"])):
        return {}
    place = None if found.value is None else sums.labels[found.value]
    return dict(zip(_LOCATION, (found.extent, place, found.factor, found.share), strict=True))


def locate_changes(
    changes: Sequence[Incident], stored: Sequence[Incident], sums: pd.DataFrame, timeline: Timeline
) -> None:
    """Locate the run's rows of `changes`, each from the days that its period looks back over.

    A change keeps its place once too few usual days are left to show it.
    """
    by_owner = defaultdict[Owner, dict[str, _EventSums]](dict)
    for at in members(group_ids(sums, [*POOL[1:], "event"])):
        advertiser, segment, event = sums.iloc[at[0]][[*POOL[1:], "event"]]
        by_owner[advertiser, segment][event] = _EventSums(sums.iloc[at])
    first = min(timeline.days, default="")
    by_day, latest = defaultdict(list), defaultdict[Owner, dict[str, Incident]](dict)
    for row in (*(row for row in stored if row["period"] < first), *changes):
        if is_change(row) and owner_of(row) in by_owner:
            by_day[row["period"]].append(row)
    for day, rows in sorted(by_day.items()):
        before = [latest[owner_of(row)].get(row["incident_id"], {}) for row in rows]
        for row in rows:
            latest[owner_of(row)][row["incident_id"]] = row
        days = timeline.look_back(day) if day >= first else ()
        for row, old in zip(rows, before, strict=True) if days else ():
            owner = owner_of(row)
            found = _location(row, latest[owner].values(), by_owner[owner], days)
            is_same = old.get("located_in") and old["worsened_on"] == row["worsened_on"]
            if not found or (found["extent"] == "unclear" and is_same):
                found = {name: old.get(name) for name in _LOCATION}
            row.update(found)
