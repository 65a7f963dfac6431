"""Acknowledgements, and what a run has to tell: what is open, and what it is the first to know."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from bsa_udfs._incidents.ledger import Incident, owner_of, to_arrow

NEWS = ("opened", "worsened", "closed")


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
    named = {(each.event or "").lower() for each in own}
    return own if "" in named or named >= set(map(str.lower, row["events"] or [""])) else []


def acknowledge(
    rows: Sequence[Incident], earlier: Sequence[Incident], known: Sequence[Acknowledgement]
) -> None:
    """Fill in `acknowledged_until`. It covers no worsening, as which a second fault counts."""
    by_advertiser, first = defaultdict(list), defaultdict(dict)  # type: ignore[var-annotated]
    for each in known:
        by_advertiser[each.advertiser].append(each)
    for row in sorted([*earlier, *rows], key=lambda row: row["period"]) if known else ():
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


@dataclass(frozen=True)
class Telling:
    """What a run needs in order to tell news from what is known."""

    last: str = ""  # the run's last period
    recent: str = ""  # the first day on which a closed incident is still listed
    told: Collection[str] = ()  # by an earlier run of that period, so that a retry tells them again
    today: str = ""
    acknowledged: Sequence[Acknowledgement] = ()

    def summarise(
        self, rows: Sequence[Incident], stored: Sequence[Incident], first: str
    ) -> dict[str, pd.DataFrame]:
        """List the incidents in groups: `open`, `recent`, and each kind of news.

        `rows` are the run's, from the day `first` on. They take the place of those `stored`.
        """
        others = [
            r
            for r in stored
            if r["period"] != self.last
            and not (r["period"] >= first and r["incident_id"] in self.told)
        ]
        known = {(row["incident_id"], "opened") for row in others}
        known |= {(r["incident_id"], r["state"]) for r in others if r["period"] >= first}
        standing = sorted(
            [*(r for r in stored if r["period"] < first), *rows], key=lambda row: row["period"]
        )
        latest = {row["incident_id"]: row for row in standing}
        listed = [("open", row) for row in rows if row["period"] == self.last and not row["ended"]]
        listed += [
            ("recent", r)
            for r in standing
            if r["ended"] and self.recent <= r["period"] <= self.last
        ]
        news = {(r["incident_id"], r["state"]): r for r in rows if r["state"] in NEWS}
        news = {key: row for key, row in news.items() if key not in known}
        listed += [
            (state, latest[key] | {"acknowledged_until": row["acknowledged_until"]})
            for (key, state), row in news.items()
        ]
        if not listed:
            return {}
        frame = (
            to_arrow([row for _, row in listed])
            .to_pandas()
            .assign(group=[group for group, _ in listed], count=1)
        )
        alarms = sum(
            state != "closed" and (row["acknowledged_until"] or "") < self.today
            for (_, state), row in news.items()
        )
        now = [row for group, row in listed if group == "open"]
        used = [at for at, each in enumerate(self.acknowledged) if any(map(each.is_of, now))]
        return {
            "incident_lists": frame,
            "incident_alarms": pd.DataFrame({"count": [alarms]}),
            "acknowledgements": pd.DataFrame({"at": used}),
        }
