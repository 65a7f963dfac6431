"""The incidents so far, from which each day's get their ids and their states."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_udfs._arrow import arrow_schema
from bsa_udfs._timeline import Timeline
from bsa_udfs.tables import INCIDENTS

Incident: TypeAlias = dict[str, Any]
Owner: TypeAlias = tuple[str | None, str | None]  # an advertiser and a segment
FLEET: Owner = (None, None)
COLUMNS, _SCHEMA = INCIDENTS.names, arrow_schema(INCIDENTS.columns)


def to_arrow(rows: Sequence[Incident]) -> pa.Table:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and np.isnan(value) else value

    return pa.Table.from_pylist([{k: plain(row.get(k)) for k in COLUMNS} for row in rows], _SCHEMA)


def from_frame(rows: pd.DataFrame) -> list[Incident]:
    if not len(rows):
        return []
    columns = {f.name: pa.array(rows[f.name], f.type, from_pandas=True) for f in _SCHEMA}
    return pa.table(columns).to_pylist()


def owner_of(row: Incident) -> Owner:
    return row["advertiser"], row["segment"]


def is_change(row: Incident) -> bool:
    return row["usual_bias"] is not None


def stem(owner: Owner, *family: str | None) -> str:
    """Hash what an incident is of. Its id adds how many such there have been.

    No date goes in, since the first day of a change is revised as more days come.
    """
    return hashlib.sha256(json.dumps([*owner, *family]).encode()).hexdigest()[:12]


def stem_of(row: Incident) -> str:
    return row["incident_id"].rpartition("-")[0]


class Ledger:
    """The latest row of each incident, and the rows that are added."""

    def __init__(self, stored: Iterable[Incident] = (), timeline: Timeline | None = None) -> None:
        """Take the rows before a timeline's days. Those still open are of its previous day."""
        timeline = timeline or Timeline()
        before, previous = min(timeline.days, default=""), timeline.previous
        self.rows: list[Incident] = []
        self.latest: dict[Owner, dict[str, Incident]] = defaultdict(dict)
        self._counts = Counter[str]()
        for row in sorted(
            (row for row in stored if row["period"] < before), key=lambda row: row["period"]
        ):
            start, _, number = row["incident_id"].rpartition("-")
            self._counts[start] = max(self._counts[start], int(number))
            if row["state"] == "closed" or row["period"] == previous:
                self.latest[owner_of(row)][row["incident_id"]] = row

    def open_ones(self) -> list[Incident]:
        """List the open incidents that are not changes, which `update` continues."""
        every = (row for own in self.latest.values() for row in own.values())
        return [row for row in every if row["state"] != "closed" and not is_change(row)]

    def note(self, rows: Iterable[Incident]) -> None:
        """Take rows that another ledger has added as their incidents' latest."""
        for row in rows:
            self.latest[owner_of(row)][row["incident_id"]] = row

    def add(self, period: str, owner: Owner, start: str, **values: Any) -> Incident:
        """Record an incident's day. One with no `incident_id` is new, and gets the stem `start`."""
        row: Incident = (
            dict.fromkeys(COLUMNS)
            | values
            | {"period": period, "advertiser": owner[0], "segment": owner[1]}
        )
        if is_new := row["incident_id"] is None:
            self._counts[start] += 1
            row["incident_id"] = f"{start}-{self._counts[start]}"
        is_worse = row.pop("is_worse", False)
        row["state"] = (
            "closed"
            if row["ended"]
            else "opened"
            if is_new
            else "worsened"
            if is_worse
            else "ongoing"
        )
        self.latest[owner][row["incident_id"]] = row
        self.rows.append(row)
        return row

    def update(self, period: str, found: Mapping[str, tuple[Owner, Incident]], ended: str) -> None:
        """Record the states that hold now, by stem, and close the open ones that do not."""
        was = {stem_of(row): row for row in self.open_ones()}
        for start in sorted(found.keys() | was.keys()):
            old = {k: v for k, v in was.get(start, {}).items() if k != "period"}
            owner, values = found.get(start) or (owner_of(old), {"ended": ended})
            self.add(period, owner, start, **old | values | {k: old[k] for k in ["began"] if old})
