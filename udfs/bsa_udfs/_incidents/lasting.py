"""The incidents that rest on verdicts: lasting biases, events dead from the start, and stops."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bsa_core import Basis, Cause, Flag, Verdict
from bsa_core._kernels import members
from bsa_udfs._groups import find_rows, group_ids
from bsa_udfs._incidents.ledger import Incident, Ledger, Owner, owner_of, stem
from bsa_udfs._stops import is_stopped
from bsa_udfs.tables import KEYS, POOL

_SURE = 0.01  # as a q-value or as the model's doubt. A month of nights gives chance many tries
_CLEARED = 0.5  # as a p-value


@dataclass(frozen=True)
class FleetState:
    """What the fleet's own incidents explain on one day."""

    ratios: Mapping[str, float] = field(default_factory=dict)  # typical IPW over truth
    dead: frozenset[str] = frozenset()
    stops: frozenset[str] = frozenset()  # the days on which sources have stopped


def _size(rows: pd.DataFrame) -> Incident:
    """Add up some events' verdicts. Their limits are averaged, as for errors that go together."""
    is_own = (rows["basis"] == Basis.own).to_numpy()
    ipw, ends = rows["ipw_total"].to_numpy(), {"": "", "_lower": "_upper", "_upper": "_lower"}
    truth = np.where(is_own, rows["benchmark_total"], rows["best_total"])
    found: Incident = {"events": sorted(rows["event"]), "at_stake": np.abs(ipw - truth).sum()}
    with np.errstate(all="ignore"):
        for end, other in ends.items():
            bias = np.where(is_own, rows[f"bias{end}"], ipw / rows[f"best_total{other}"] - 1)
            found[f"bias{end}"] = float(np.abs(truth) @ bias / np.abs(truth).sum())
    cause = Cause(rows["likely_cause"].iloc[np.argmax(np.abs(ipw - truth))])
    return found | {"likely_cause": cause.name}


def _by_owner(rows: pd.DataFrame) -> Iterator[tuple[Owner, pd.DataFrame]]:
    for own in (rows.iloc[at] for at in members(group_ids(rows, POOL[1:]))):
        yield (own["advertiser"].iloc[0], own["segment"].iloc[0]), own


def _has(rows: pd.DataFrame, flag: Flag) -> pd.Series:
    return (rows["flags"] & int(flag)) > 0


def _is_sure(rows: pd.DataFrame) -> pd.Series:
    return (rows["q_value"] <= _SURE) | (
        np.fmax(rows["prob_too_low"], rows["prob_too_high"]) >= 1 - _SURE
    )


def _biases(
    rows: pd.DataFrame, fleet: FleetState, is_date: bool, were: set[str]
) -> Iterator[tuple[str, tuple[Owner, Incident]]]:
    """Find the pools that are flagged beyond the fleet's own gap, with no change in sight."""
    for direction, sign in ((Verdict.too_low, -1), (Verdict.too_high, 1)):
        own = rows[(rows["verdict"] == direction) & ~rows["has_change"]]
        usual = np.array([fleet.ratios.get(name, 1) for name in own["event"]])
        nearest = own["bias_upper" if sign < 0 else "bias_lower"]
        pooled = own["ipw_total"] / own["best_total_lower" if sign < 0 else "best_total_upper"] - 1
        nearest = nearest.where(own["basis"] == Basis.own, pooled)
        is_shared = (sign * (usual - 1) > own["tolerance"] / 2) & ~(
            sign * ((1 + nearest) / usual - 1) > own["tolerance"]
        )
        own = own[~is_shared]
        # A sudden change flags the window a day before it can be told from one large buyer.
        has_lasted = (own["since"] < own["period"]) & ((own["days"] > 1) | (own["window"] == 1))
        opens = (_is_sure(own) & has_lasted) | (not is_date)
        for owner, events in _by_owner(own.assign(opens=opens)):
            if (start := stem(owner, "lasting_bias", direction.name)) in were or events[
                "opens"
            ].any():
                began = {"began": events["first_day"].min() if is_date else None}
                yield (
                    start,
                    (
                        owner,
                        _size(events)
                        | began
                        | {"kind": "lasting_bias", "direction": direction.name},
                    ),
                )


def _still_open(
    ledger: Ledger, longest: pd.DataFrame, shortest: pd.DataFrame
) -> Iterator[tuple[str, tuple[Owner, Incident]]]:
    """Keep open what today's verdicts do not clear, so that an incident does not come and go."""
    was = [row for row in ledger.open_ones() if row["direction"]]
    events = pd.DataFrame(
        [(at, *owner_of(row), e) for at, row in enumerate(was) for e in row["events"]],
        columns=["at", *KEYS[1:]],
    )
    is_unknown = longest["p_value"].isna() | _has(longest, Flag.provisional)
    holds = ((longest["p_value"] < _CLEARED) | is_unknown | longest["has_change"]) & ~longest[
        "is_mended"
    ]
    stays = {
        "lasting_bias": find_rows(events, longest[holds], KEYS[1:]) >= 0,
        "outage": find_rows(events, shortest[~(shortest["ipw_total"] > 0)], KEYS[1:]) >= 0,
    }
    for kind, is_kept in stays.items():
        for row in (was[at] for at in set(events["at"][is_kept]) if was[at]["kind"] == kind):
            yield row["incident_id"].rpartition("-")[0], (owner_of(row), {})


def follow_verdicts(
    ledger: Ledger,
    rows: pd.DataFrame,
    period: str,
    before: str | None,
    fleet: FleetState,
    is_date: bool,
) -> None:
    """Record one period's incidents from its verdicts. `before` is the day before it."""
    longest, shortest = (
        rows[rows["window"] == end(rows["window"], default=1)] for end in (max, min)
    )
    found = dict(_still_open(ledger, longest, shortest))
    if is_date:
        first = (np.datetime64(period) - np.maximum(longest["days"].to_numpy(int) - 1, 0)).astype(
            str
        )
        since = longest["since"].to_numpy(str)
        longest = longest.assign(first_day=np.where(first < since, first, since))
        is_dead = (rows["likely_cause"] == Cause.nothing_seen) & ~_has(rows, Flag.in_incident)
        dead = rows[
            is_dead
            & (rows["basis"] == Basis.own)
            & _is_sure(rows)
            & ~rows["event"].isin(fleet.dead)
        ]
        dead = dead[find_rows(dead, shortest[shortest["ipw_total"] > 0], KEYS) < 0].sort_values(
            "window", ascending=False
        )
        for owner, own in _by_owner(
            dead.iloc[np.unique(group_ids(dead, KEYS), return_index=True)[1]]
        ):
            began = str(np.datetime64(period) - (own["days"].max() - 1))
            values: Incident = {"kind": "outage", "direction": "too_low", "began": began}
            start, size = stem(owner, "outage"), _size(own)
            old = next(
                (
                    r
                    for r in ledger.latest[owner].values()
                    if r["kind"] == "outage" and not r["ended"]
                ),
                None,
            )
            spreads = (
                old and own["since"].max() == period and set(size["events"]) - set(old["events"])
            )
            found[start] = owner, size | values | {"is_worse": bool(spreads)}
        longest = longest[longest["likely_cause"] != Cause.nothing_seen]
        stopped = shortest[is_stopped(shortest) & ~shortest["since"].isin(fleet.stops)]
        were = {owner_of(row) for row in ledger.open_ones() if row["kind"] == "source_stopped"}
        for owner, own in _by_owner(stopped):
            if owner in were or own["ipw_total"].notna().any():  # otherwise it has simply left
                values = {
                    "kind": "source_stopped",
                    "began": own["since"].max(),
                    "events": sorted(own["event"]),
                }
                found[stem(owner, "source_stopped")] = owner, values
    starts = {row["incident_id"].rpartition("-")[0] for row in ledger.open_ones()}
    found |= _biases(longest[~longest["event"].isin(fleet.dead)], fleet, is_date, starts)
    ledger.update(period, found, before or period)
