"""Outages, drops and surges: between the kernel's columns and the table's rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np
import scipy

from bsa_core._kernels import (
    NEARLY_NOTHING,
    Array,
    Change,
    Daily,
    advance,
    is_worth_a_look,
    measure,
)
from bsa_udfs._incidents.ledger import FLEET, Incident, Ledger, Owner, stem

LONGEST_SCAN = 56  # days


@dataclass(frozen=True)
class Span:
    """The days that are scanned, which end at the period."""

    period: str
    length: int

    def column(self, day: str) -> int:
        return (date.fromisoformat(day) - date.fromisoformat(self.period)).days + self.length - 1

    def day(self, column: int | None) -> str | None:
        return (
            None if column is None else str(np.datetime64(self.period) + column - self.length + 1)
        )

    def change(self, row: Incident, names: Sequence[str]) -> Change:
        ended, worsened = (row[k] and self.column(row[k]) for k in ("ended", "worsened_on"))
        return Change(
            events=tuple(at for at, name in enumerate(names) if name in row["events"]),
            sign=-1 if row["direction"] == "too_low" else 1,
            began=self.column(row["began"]),
            usual=1 + row["usual_bias"],
            ended=ended,
            worsened=worsened,
            id=row["incident_id"],
            factor=row["factor"],
        )


class Marks(NamedTuple):
    """What the changes make of each series and day."""

    is_broken: Array  # in an outage or a surge
    is_unlike: Array  # not like the last day
    is_mended: Array  # for each series
    has_change: Array  # for each series

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Marks":
        return cls(*np.zeros((2, *shape), bool), *np.zeros((2, shape[0]), bool))

    def add(self, rows: slice, change: Change, d: Daily) -> None:
        cells = change.cells(d.ipw.shape)
        self.is_broken[rows] |= cells & ((d.nonzero == 0) | (change.is_outage or change.sign > 0))
        # Until one of its own days has settled, an open change leaves the earlier ones to go by.
        goes_on = (cells & d.is_settled).any(1, keepdims=True) & (change.ended is None)
        self.is_unlike[rows] |= np.where(goes_on, ~cells, cells)


def follow_pool(
    ledger: Ledger, owner: Owner, names: Sequence[str], d: Daily, span: Span, level: float
) -> tuple[list[Change], Array]:
    """Advance one owner's changes by a day, and record those that are open or close now."""
    rows = {
        key: row
        for key, row in ledger.latest[owner].items()
        if not row["ended"] or span.column(row["ended"]) >= 0
    }
    changes, mended = advance(d, [span.change(row, names) for row in rows.values()])
    for change in changes:
        old = rows.get(change.id or "", {})
        if old.get("ended"):
            continue
        size = measure(change, d, scipy.special.ndtri((1 + level) / 2))
        if owner == FLEET:  # whose benchmarks have no scale, so that only the change has a meaning
            size = {k: (1 + v) / change.usual - 1 for k, v in size.items()}
            own = d.only(change.cells(d.ipw.shape))
            size["at_stake"] = abs(size["bias"]) * change.usual * own.benchmark.sum()
        kind = "outage" if change.is_outage else "drop" if change.sign < 0 else "surge"
        direction = "too_low" if change.sign < 0 else "too_high"
        ledger.add(
            span.period,
            owner,
            stem(owner, "change", direction),
            incident_id=change.id,
            events=sorted(names[at] for at in change.events) or old["events"],
            kind="fleet_wide" if owner == FLEET else kind,
            began=span.day(change.began),
            ended=span.day(change.ended),
            direction=direction,
            usual_bias=change.usual - 1,
            factor=change.factor,
            worsened_on=span.day(change.worsened),
            is_worse=change.is_worse,
            **{k: old.get(k) if np.isnan(v) else v for k, v in size.items()},
        )
    return changes, mended


def _without_fleet(
    d: Daily, names: Array, span: Span, fleet: Sequence[Incident], marks: Marks
) -> Daily:
    """Take the fleet's own changes out of the benchmarks, so that they are no one's own."""
    distinct, code = np.unique(names, return_inverse=True)
    for change in (span.change(row, distinct.tolist()) for row in fleet):
        change = replace(change, events=tuple(np.flatnonzero(np.isin(code, change.events))))
        cells = change.cells(d.ipw.shape)
        marks.add(slice(None), change, d)
        marks.has_change[:] |= cells.any(1)
        d = replace(d, benchmark=d.benchmark * np.where(cells, change.factor, 1))
        d = d.only(~(cells & (change.factor < NEARLY_NOTHING)))
    return d


def follow_pools(
    ledger: Ledger,
    owners: Sequence[Owner],
    starts: Array,
    names: Array,
    d: Daily,
    span: Span,
    level: float,
    fleet: Sequence[Incident],
) -> Marks:
    """Advance a bucket by a day. Each owner's series are the rows from its start to the next."""
    marks, ends = Marks.none(d.ipw.shape), np.r_[starts[1:], len(names)]
    d = _without_fleet(d, names, span, fleet, marks)
    first = span.day(0) or ""
    known = {
        o
        for o, rows in ledger.latest.items()
        if any((r["ended"] or first) >= first for r in rows.values())
    }
    is_suspect = np.zeros(0, bool)
    if len(names):
        is_suspect = np.logical_or.reduceat(is_worth_a_look(d), starts) | is_worth_a_look(
            d.together(starts)
        )
    for owner, start, end, look in zip(owners, starts, ends, is_suspect, strict=False):
        if look or owner in known:
            own = slice(start, end)
            changes, mended = follow_pool(ledger, owner, names[own].tolist(), d[own], span, level)
            for change in changes:
                marks.add(own, change, d[own])
            marks.is_unlike[own] |= mended
            marks.is_broken[own] |= mended & (d.nonzero[own] == 0)
            marks.is_mended[own] = mended.any(1)
            marks.has_change[own] |= bool(changes) or mended.any()
    for owner in sorted(known - set(owners)):  # which have left the window
        follow_pool(ledger, owner, [], d[:0], span, level)
    return marks
