"""Acknowledgements, and a run's news: the changes of incidents that it is the first to report."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from bsa_udfs._incidents.ledger import Incident, owner_of, to_arrow

# The kinds of news: three states of an incident, and the end of its acknowledgement.
NEWS = ("opened", "worsened", "expired", "closed")
NewsKey: TypeAlias = tuple[str, str]  # an incident's id, and a kind of news


@dataclass(frozen=True)
class Acknowledgement:
    """A known fault. What it does not name matches anything."""

    until: str
    advertiser: str | None = None
    segment: str | None = None
    event: str | None = None
    source: str | None = None
    incident_id: str | None = None

    def is_of(self, row: Incident) -> bool:
        keys = ("advertiser", "segment", "source", "incident_id")
        is_same = all(getattr(self, key) in (None, row[key]) for key in keys)
        return is_same and (
            self.event is None or self.event.lower() in map(str.lower, row["events"] or ())
        )


def _covering(row: Incident, known: Sequence[Acknowledgement]) -> list[Acknowledgement]:
    """Find the acknowledgements that cover an incident, which between them name all its events."""
    own = [
        each
        for each in known
        if each.is_of(row) and (row["period"] <= each.until or not row["began"])
    ]
    named = {each.event and each.event.lower() for each in own}
    return own if None in named or named >= set(map(str.lower, row["events"] or ())) else []


def acknowledge(
    rows: Sequence[Incident], earlier: Sequence[Incident], known: Sequence[Acknowledgement]
) -> None:
    """Fill in `acknowledged_until`.

    No acknowledgement covers the day of a worsening. A second fault, on events that have an open
    incident already, is covered only by one that names its id.
    """
    by_advertiser, first = defaultdict(list), defaultdict(dict)  # type: ignore[var-annotated]
    for each in known:
        by_advertiser[each.advertiser].append(each)
    for row in _in_order([*earlier, *rows]) if known else ():
        first[owner_of(row)].setdefault(row["incident_id"], row["period"])
    of_day = defaultdict(list)
    for row in rows:
        of_day[row["period"], owner_of(row)].append(row)
    for row in rows:
        own = _covering(row, by_advertiser[row["advertiser"]] + by_advertiser[None])
        opened = first[owner_of(row)]
        if own and any(
            opened[other["incident_id"]] < opened[row["incident_id"]]
            and not other["ended"]
            and set(other["events"] or ()) & set(row["events"] or ())
            for other in of_day[row["period"], owner_of(row)]
        ):
            own = [each for each in own if each.incident_id]
        row["acknowledged_until"] = (
            max(each.until for each in own) if own and row["state"] != "worsened" else None
        )


def _in_order(rows: Iterable[Incident]) -> list[Incident]:
    return sorted(rows, key=lambda row: row["period"])


def _latest(rows: Iterable[Incident]) -> dict[str, Incident]:
    return {row["incident_id"]: row for row in _in_order(rows)}


def _key(row: Incident) -> NewsKey:
    return row["incident_id"], row["state"]


def _new_states(
    rows: Sequence[Incident], stored: Sequence[Incident], first: str
) -> Iterator[NewsKey]:
    """Find the openings, worsenings and closings in a run's `rows` that the `stored` ones lack.

    Restated figures may move such a state to another day, so each incident's are only counted.
    """
    added = Counter(map(_key, rows)) - Counter(_key(r) for r in stored if r["period"] >= first)
    yield from (key for key in added if key[1] in ("worsened", "closed"))
    before = _latest(stored)
    for incident_id, now in _latest(rows).items():
        # Restated figures may also undo a closing, or free an id for a later fault.
        old = before.get(incident_id)
        if not old or (old["ended"] and (not now["ended"] or old["ended"] < now["began"])):
            yield incident_id, "opened"


@dataclass(frozen=True)
class NewsScope:
    """What a run needs in order to tell its news from what earlier runs have reported."""

    period: str | None = None  # the run's last
    closed_since: str | None = None  # the first day on which a closed incident is still listed
    reported: Collection[NewsKey] = ()  # by an earlier run of that period
    today: str | None = None
    acknowledged: Sequence[Acknowledgement] = ()

    def _expired(self, open_now: Sequence[Incident], stored: Sequence[Incident]) -> list[Incident]:
        """Find the open incidents that have outlasted their acknowledgements since the last run."""
        before = _latest(row for row in stored if self.period and row["period"] < self.period)

        def has_expired(row: Incident) -> bool:
            was_covered = before.get(row["incident_id"], {}).get("acknowledged_until")
            is_past = (each.until < row["period"] and each.is_of(row) for each in self.acknowledged)
            return bool(was_covered and any(is_past))

        return [
            row
            for row in open_now
            if not row["acknowledged_until"]
            and ((row["incident_id"], "expired") in self.reported or has_expired(row))
        ]

    def _changes(
        self, rows: Sequence[Incident], stored: Sequence[Incident], first: str
    ) -> dict[NewsKey, Incident]:
        """Find what has opened, worsened and closed, each with its incident's latest row.

        The stored rows of the run's own period do not count as known, and what was reported for it
        is reported again as long as it holds. So a retry loses nothing.
        """
        others = [row for row in stored if row["period"] != self.period]
        standing = _in_order([*(row for row in stored if row["period"] < first), *rows])
        latest, held, found = _latest(standing), {_key(row): row for row in standing}, {}
        for key in sorted(held.keys() & {*_new_states(rows, others, first), *self.reported}):
            row, now = held[key], latest[key[0]]
            is_outdated = row["state"] == "opened" and row["period"] < first
            found[key] = now | {
                "acknowledged_until": (now if is_outdated else row)["acknowledged_until"]
            }
        return found

    def _is_alarm(self, kind: str, row: Incident) -> bool:
        until = row["acknowledged_until"]
        return kind != "closed" and not (until and (self.today is None or self.today <= until))

    def summarise(
        self, rows: Sequence[Incident], stored: Sequence[Incident], first: str
    ) -> dict[str, pd.DataFrame]:
        """List the incidents in groups: `open`, `recent`, and each kind of news.

        `rows` are the run's, from the day `first` on. They take the place of those `stored`.
        """
        open_now = [row for row in rows if row["period"] == self.period and not row["ended"]]
        closed = [
            row
            for row in (*(each for each in stored if each["period"] < first), *rows)
            if row["ended"] and self.closed_since and self.period
            if self.closed_since <= row["period"] <= self.period
        ]
        news = self._changes(rows, stored, first)
        alarmed = {key[0] for key, row in news.items() if self._is_alarm(key[1], row)}
        for row in self._expired(open_now, stored):
            if row["incident_id"] not in alarmed:
                news[row["incident_id"], "expired"] = row
        listed = [
            *(("open", row) for row in open_now),
            *(("recent", row) for row in closed),
            *((kind, row) for (_, kind), row in news.items()),
        ]
        if not listed:
            return {}
        frame = to_arrow([row for _, row in listed]).to_pandas()
        alarms = [kind for (_, kind), row in news.items() if self._is_alarm(kind, row)]
        used = [at for at, each in enumerate(self.acknowledged) if any(map(each.is_of, open_now))]
        return {
            "incident_lists": frame.assign(group=[group for group, _ in listed], count=1),
            "incident_news": pd.DataFrame(list(news), columns=["incident_id", "group"]),
            "incident_alarms": pd.DataFrame({"group": alarms, "count": 1}),
            "acknowledgements": pd.DataFrame({"at": used}),
        }


def reported_in(record: Mapping[str, Any] | None) -> frozenset[NewsKey]:
    """Read one period's entry of `runs.news`. Up to format 5 it held whole rows, and not ids."""
    groups = {kind: (record or {}).get(kind, ()) for kind in NEWS}
    return frozenset(
        (each["incident_id"] if isinstance(each, Mapping) else each, kind)
        for kind, group in groups.items()
        for each in (group["incidents"] if isinstance(group, Mapping) else group)
    )
