"""The incidents that rest on verdicts: lasting biases, events dead from the start, and stops."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bsa_core import Basis, Cause, Flag, Verdict
from bsa_core._kernels import WEEK
from bsa_udfs._amounts import at_stake, of_one_kind
from bsa_udfs._fits import USUAL
from bsa_udfs._incidents.ledger import Incident, Ledger, Owner, owner_of, stem, stem_of
from bsa_udfs._stops import is_stopped

_SURE = 0.01  # as a q-value or as the model's doubt. A month of nights gives chance many tries
_CLEARED = 0.5  # as a p-value
_OUTSIDE = 3  # the deviations of the fleet's spread beyond which an advertiser's bias is its own

Row: TypeAlias = dict[str, Any]  # of a verdict
Found: TypeAlias = dict[str, tuple[Owner, Incident]]  # by the stem of the id


@dataclass(frozen=True)
class FleetState:
    """What the fleet's own incidents explain on one day."""

    ratios: Mapping[str, float] = field(default_factory=dict)  # typical IPW over truth
    spreads: Mapping[str | None, float] = field(default_factory=dict)  # None is for other names
    dead: frozenset[str] = frozenset()
    stops: frozenset[str] = frozenset()  # the days on which sources have stopped


def _where(rows: pd.DataFrame, condition: pd.Series) -> list[Row]:
    return rows[condition].to_dict("records") if condition.any() else []


def _by_owner(rows: Sequence[Row]) -> list[tuple[Owner, list[Row]]]:
    found = defaultdict(list)
    for row in rows:
        found[owner_of(row)].append(row)
    return list(found.items())


def _is_sure(row: Row) -> bool:
    return row["q_value"] <= _SURE or max(row["prob_too_low"], row["prob_too_high"]) >= 1 - _SURE


def _bias(row: Row, end: str = "") -> float:
    """Give a verdict's bias, or a limit of it. A pooled verdict's is against its best total."""
    if row["basis"] == Basis.own:
        return row[f"bias{end}"]
    truth = row["best_total" + {"_lower": "_upper", "_upper": "_lower"}.get(end, "")]
    return row["ipw_total"] / truth - 1 if truth else math.inf


def _size(rows: Sequence[Row]) -> Incident:
    """Add up some events' verdicts. Their limits are averaged, as for errors that go together.

    Amounts beside counts give only what is at stake in them.
    """
    events = sorted(row["event"] for row in rows)
    is_amount = np.array([row["is_amount"] for row in rows], bool)
    truth = np.array(
        [r["benchmark_total" if r["basis"] == Basis.own else "best_total"] for r in rows]
    )
    gaps = np.abs([row["ipw_total"] for row in rows] - truth)
    is_sized = of_one_kind(is_amount)
    found: Incident = {"events": events, **at_stake(gaps, is_amount)}
    rows, truth, gaps = list(compress(rows, is_sized)), truth[is_sized], gaps[is_sized]
    with np.errstate(all="ignore"):
        for end in ("", "_lower", "_upper"):
            found[f"bias{end}"] = (
                np.abs(truth) @ [_bias(r, end) for r in rows] / np.abs(truth).sum()
            )
    return found | {"likely_cause": Cause(rows[int(gaps.argmax())]["likely_cause"]).name}


def _is_beyond_fleet(rows: pd.DataFrame, sign: int, fleet: FleetState) -> pd.Series:
    """Tell whether totals are off to one side by more than the fleet's own gap and spread explain.

    Their own intervals decide, since a pooled verdict may rest on that very gap.
    """
    event, tolerance = rows["event"], rows["tolerance"]
    typical = event.map(lambda name: fleet.ratios.get(name, 1))
    spread = event.map(lambda name: fleet.spreads.get(name, fleet.spreads.get(None, 0)))
    is_shared = (spread != 0) | (sign * (typical - 1) > tolerance / 2)
    margin = np.maximum(tolerance, sign * np.expm1(sign * _OUTSIDE * spread))
    nearest = rows["bias_upper" if sign < 0 else "bias_lower"]
    return ~is_shared | (sign * ((1 + nearest) / typical - 1) > margin)


def _biases(
    rows: pd.DataFrame, fleet: FleetState
) -> Iterator[tuple[str, Owner, list[Row], Incident]]:
    """Yield each pool that is flagged beyond the fleet, with its id's stem, its rows and values."""
    for direction, sign in ((Verdict.too_low, -1), (Verdict.too_high, 1)):
        off = rows[(rows["verdict"] == direction) & ~rows["event"].isin(fleet.dead)]
        beyond = _where(off, _is_beyond_fleet(off, sign, fleet)) if len(off) else []
        for owner, own in _by_owner(beyond):
            values = _size(own) | {"kind": "lasting_bias", "direction": direction.name}
            yield stem(owner, "lasting_bias", direction.name), owner, own, values


def flagged_pools(rows: pd.DataFrame, period: str, fleet: FleetState) -> list[Incident]:
    """Make the incidents of a period that is not a date: a lasting bias for each flagged pool."""
    ledger, biases = Ledger(), _biases(rows, fleet)
    ledger.update(period, {start: (owner, values) for start, owner, _, values in biases}, period)
    return ledger.rows


def _still_open(ledger: Ledger, usual: pd.DataFrame) -> Found:
    """Keep open what the verdicts do not clear, so that an incident does not come and go."""
    if not (were := [row for row in ledger.open_ones() if row["direction"]]):
        return {}
    is_unclear = ~(usual["p_value"] >= _CLEARED) | (usual["flags"] & int(Flag.provisional) > 0)
    holds = {
        "lasting_bias": usual[is_unclear],
        "outage": usual[~usual["has_converted"].astype(bool)],
    }
    events = {
        kind: set(zip(rows["advertiser"], rows["segment"], rows["event"], strict=True))
        for kind, rows in holds.items()
    }
    return {
        stem_of(row): (owner_of(row), {})
        for row in were
        if any((*owner_of(row), event) in events[row["kind"]] for event in row["events"])
    }


def _has_lasted(row: Row) -> bool:
    """Tell whether a bias is sure, and is that of the usual level, and not of a few days.

    Such days may begin a step that the levels have yet to show.
    """
    ratio, sign = 1 + _bias(row), -1 if row["verdict"] == Verdict.too_low else 1
    is_of_level = not sign * (row["usual"] ** 2 - ratio) < 0  # half of it, on the log scale
    return _is_sure(row) and row["days"] >= WEEK and is_of_level


def _first_day(rows: Sequence[Row], day: str) -> str:
    return str(np.datetime64(day) - int(max(row["age"] for row in rows)))


def _dead_from_start(ledger: Ledger, rows: pd.DataFrame, day: str, fleet: FleetState) -> Found:
    """Find the events that have never had a conversion, and so have no level to step from."""
    unseen = _where(rows, rows["likely_cause"] == Cause.nothing_seen)
    dead = {  # each by its longest window
        (*owner_of(row), row["event"]): row
        for row in sorted(unseen, key=lambda row: row["days"])
        if row["basis"] == Basis.own and _is_sure(row) and row["event"] not in fleet.dead
        if not (row["has_converted"] or row["flags"] & Flag.in_incident)
    }
    known, found = {stem_of(row): row["events"] for row in ledger.open_ones()}, Found()
    for owner, own in _by_owner(list(dead.values())):
        start, values = stem(owner, "outage"), _size(own)
        events = sorted({*values["events"], *known.get(start, ())})
        values |= {"kind": "outage", "direction": "too_low", "began": _first_day(own, day)}
        found[start] = owner, values | {"events": events, "is_worse": events != known.get(start)}
    return found


def _stops(ledger: Ledger, today: pd.DataFrame, fleet: FleetState) -> Found:
    """Find the advertisers whose benchmarks have stopped. One with no unit rows has simply left."""
    were, found = {stem_of(row) for row in ledger.open_ones()}, Found()
    stopped = _where(today, is_stopped(today))
    for owner, own in _by_owner([row for row in stopped if row["since"] not in fleet.stops]):
        start = stem(owner, "source_stopped")
        if start in were or any(not math.isnan(row["ipw_total"]) for row in own):
            events, began = sorted(row["event"] for row in own), max(row["since"] for row in own)
            found[start] = owner, {"kind": "source_stopped", "events": events, "began": began}
    return found


def follow_verdicts(
    ledger: Ledger, rows: pd.DataFrame, day: str, before: str | None, fleet: FleetState
) -> None:
    """Record a day's incidents, from its verdicts and those of its usual days.

    `before` is the stored day before it.
    """
    today = rows[rows["window"] == min(set(rows["window"]) - {USUAL}, default=1)]
    usual = rows[rows["window"] == USUAL] if (rows["window"] == USUAL).any() else today
    found = _still_open(ledger, usual)
    found |= _dead_from_start(ledger, rows, day, fleet) | _stops(ledger, today, fleet)
    were = {stem_of(row) for row in ledger.open_ones()}
    biases = _biases(usual[usual["likely_cause"] != Cause.nothing_seen], fleet)
    for start, owner, own, values in biases:
        if start in were or any(map(_has_lasted, own)):
            found[start] = owner, values | {"began": _first_day(own, day)}
    ledger.update(day, found, before or day)
