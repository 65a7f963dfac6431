"""Outages, drops and surges. Each night's runs of days continue an incident, or open one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bsa_core._kernels import (
    OUTAGE,
    Array,
    Daily,
    Levels,
)
from bsa_udfs._amounts import of_one_kind
from bsa_udfs._incidents.ledger import FLEET, Incident, Ledger, Owner, is_change, stem
from bsa_udfs._incidents.runs import FoundRun, Series, find_runs
from bsa_udfs._timeline import Span

_SAME_START = 2  # the days within which events that step the same way are one incident
_SAME_SIZE = 0.25  # and the log ratio within which the fleet's events do


def _sign(row: Incident) -> int:
    return -1 if row["direction"] == "too_low" else 1


def _cells(found: Sequence[FoundRun], daily: Daily, present: bool = False) -> tuple[Array, Array]:
    """List the series and the days of some runs, or of their present levels, that have a value."""
    each = [np.ix_(x.rows, x.run.present if present else x.run.days) for x in found]
    flat = np.unique(np.concatenate([np.ravel_multi_index(x, daily.ipw.shape) for x in each], None))
    return np.divmod(flat[daily.is_valid.flat[flat]], daily.ipw.shape[1])


def _usual_levels(found: Sequence[FoundRun]) -> dict[int, float]:
    """Give the usual level of each series in some runs."""
    return {row: level for x in found for row, level in zip(x.rows, x.usual, strict=True)}


def _factor(found: Sequence[FoundRun], series: Series) -> float:
    """Divide the present ratio by the usual one. Settled days decide, where there are any."""
    rows, days = _cells(found, series.daily, present=True)
    is_sized, usual = of_one_kind(series.is_amount[rows]), _usual_levels(found)
    rows, own = rows[is_sized], series.daily[rows[is_sized], days[is_sized]]
    weight = own.is_settled if own.is_settled.any() else 1
    ipw, expected = (weight * x for x in (own.ipw, own.benchmark * [usual[row] for row in rows]))
    return ipw.sum() / max(expected.sum(), 1e-9 * ipw.sum(), 1e-300)


def _size(own: Daily, scatter: Array, usual: float, level: float) -> dict[str, float | None]:
    """Give the bias of some days against a `usual` ratio, its limits, and what is at stake.

    A provisional benchmark is only a range, so it counts in an outage, or with no settled day.
    """
    is_outage = own.ipw.sum() < OUTAGE * usual * own.benchmark.sum()
    own = own.only(own.is_settled) if own.is_settled.any() and not is_outage else own
    ipw, benchmark = own.ipw.sum(), usual * own.benchmark.sum()
    if not benchmark > 0:
        return {"bias": None, "bias_lower": None, "bias_upper": None, "at_stake": ipw}
    noise = usual**2 * (own.noise + (scatter * own.benchmark) ** 2).sum()
    # The same users come back, and share their events, so their errors are added as they stand.
    sampling = np.sqrt(own.variance).sum() + (own.variance.sum() / ipw if ipw else 1)
    ratio, z = ipw / benchmark, scipy.special.ndtri((1 + level) / 2)
    margin = z * np.sqrt(sampling**2 + ratio**2 * noise) / benchmark
    lower = max(ratio - margin, 0) * own.benchmark.sum() / own.most.sum()
    upper = (
        (ratio + margin) * own.benchmark.sum() / own.least.sum() if own.least.sum() > 0 else np.inf
    )
    limits = {"bias_lower": lower - 1, "bias_upper": upper - 1}
    return {"bias": ratio - 1, **limits, "at_stake": abs(ipw - benchmark)}


@dataclass(frozen=True)
class _Night:
    """One night's fit, from which each pool's incidents get their rows."""

    series: Series
    levels: Levels
    span: Span
    level: float  # of the intervals

    def _shares_event(self, row: Incident, found: FoundRun) -> bool:
        return not set(self.series.names[found.rows]).isdisjoint(row["events"])

    def _begins_near(self, row: Incident, found: FoundRun) -> bool:
        return abs(found.run.days[0] - self.span.column(row["began"])) <= _SAME_START

    def _began_with(self, row: Incident, found: FoundRun, owner: Owner) -> bool:
        """Tell whether a run began with an incident. Each size is one of its own in the fleet."""
        if owner != FLEET:
            return self._begins_near(row, found)
        sizes = np.fmax([row["factor"], _factor([found], self.series)], OUTAGE)
        return self._begins_near(row, found) and abs(np.log(sizes[0] / sizes[1])) < _SAME_SIZE

    def _closed_on(
        self, incidents: Sequence[Incident], found: FoundRun, owner: Owner
    ) -> str | None:
        """Find the last day of a run that a closed incident has covered."""
        run = found.run
        first, last = self.span.day(run.days[0]), self.span.day(run.days[-1])
        ends = (
            row["ended"]
            for row in incidents
            if _sign(row) == run.sign and row["began"] <= last and first <= (row["ended"] or "")
            if self._shares_event(row, found)
            or (run.is_over and self._began_with(row, found, owner))
        )
        return max(ends, default=None)

    def _as_known(self, new: Incident, found: FoundRun, others: list[Incident]) -> Incident:
        """Give a step the id of an incident that verdicts opened on it, as in older formats."""
        for row in others:
            is_near = self._begins_near(row, found)
            if is_near and _sign(row) == found.run.sign and self._shares_event(row, found):
                others.remove(row)
                return new | {key: row[key] for key in ("incident_id", "began")}
        return new

    def match(
        self, owner: Owner, incidents: Sequence[Incident], runs: Sequence[FoundRun]
    ) -> list[tuple[Incident, list[FoundRun]]]:
        """Give each open incident its runs, and start incidents for the runs that are left.

        A run with no day before it starts none, since it has no level to have stepped from.
        """
        span, others = self.span, [row for row in incidents if not is_change(row)]
        matched = [
            (row, list[FoundRun]()) for row in incidents if is_change(row) and not row["ended"]
        ]
        for found in sorted(runs, key=lambda each: each.run.days[0]):
            run, closed_on = found.run, self._closed_on(incidents, found, owner)
            last = span.day(run.days[-1])
            alike = [x for x in matched[::-1] if _sign(x[0]) == run.sign and x[0]["began"] <= last]
            own = [x for x in alike if self._shares_event(x[0], found)]
            own = own or [x for x in alike if self._began_with(x[0], found, owner)]
            if closed_on and run.is_over:
                continue
            if own:
                own[0][1].append(found)
            elif closed_on or not run.is_initial:
                start = run.days[0] - self.series.daily.further_days[found.rows, run.days[0]].max()
                began = min(span.column(closed_on) + 1, run.days[-1]) if closed_on else start
                new: Incident = {
                    "began": span.day(began),
                    "direction": "too_low" if run.sign < 0 else "too_high",
                    "events": [],
                    "factor": _factor([found], self.series),
                }
                matched.append((self._as_known(new, found, others), [found]))
        return matched

    def _worsened_on(self, old: Incident, found: Sequence[FoundRun]) -> str | None:
        """Find a step further out since the last that the incident knows of."""
        first = min(each.run.days[0] for each in found)
        known = max(self.span.column(old.get("worsened_on") or old["began"]), first)
        step = max(each.run.steps[-1] for each in found)
        return self.span.day(step) if step > known + _SAME_START else None

    def _lacks_units(self, owner: Owner, row: Incident) -> bool:
        """Tell whether an incident's events still lack unit rows.

        A benchmark that is a mean shows nothing once no day of the span has units to multiply.
        """
        series = self.series
        absent = () if series.lacks_units is None else np.flatnonzero(series.lacks_units)
        return any(
            series.owners[series.pool[at]] == owner and series.names[at] in row["events"]
            for at in absent
        )

    def _sized(self, owner: Owner, usual: dict[int, float], rows: Array, days: Array) -> Incident:
        """Give the bias of some cells, and their usual one. With no cell it gives nothing."""
        if not len(rows):
            return {}
        own = self.series.daily[rows, days]
        mean_usual = np.average([usual[row] for row in rows], weights=np.abs(own.benchmark) + 1e-9)
        # The fleet's benchmarks have no scale, so only the change has a meaning.
        against = mean_usual if owner == FLEET else 1
        size = _size(own, self.levels.scatter.deviation[rows], against, self.level)
        return {**size, "usual_bias": mean_usual - 1}

    def row(self, owner: Owner, old: Incident, found: Sequence[FoundRun]) -> Incident:
        """Bring an incident up to date with its runs. With none it has ended."""
        series, span = self.series, self.span
        if not found and self._lacks_units(owner, old):
            return old
        if not found:
            return old | {"ended": max(old["began"], span.day(-1))}
        usual = _usual_levels(found)
        ratios = {series.names[row]: level / series.scale[row, -1] for row, level in usual.items()}
        kept = old.get("usual_ratios") or [1 + (old.get("usual_bias") or 0)] * len(old["events"])
        ratios = dict(zip(old["events"], kept, strict=True)) | ratios
        rows, days = _cells(found, series.daily)
        going_on = [x for x in found if not x.run.is_over]
        is_sized = of_one_kind(series.is_amount[rows])
        size, of_amounts = (
            self._sized(owner, usual, rows[at], days[at]) for at in (is_sized, ~is_sized)
        )
        factor = _factor(going_on, series) if going_on else old["factor"]
        kind = "outage" if factor < OUTAGE else "drop" if _sign(old) < 0 else "surge"
        worsened_on = self._worsened_on(old, found)
        return old | {
            **size,
            "is_amount": bool(series.is_amount[rows].all()),
            "amount_at_stake": of_amounts.get("at_stake"),
            "kind": "fleet_wide" if owner == FLEET else kind,
            "events": sorted(ratios),
            "usual_ratios": [ratios[name] for name in sorted(ratios)],
            "factor": factor,
            "ended": None if going_on else max(span.day(days.max()), old["began"]),
            "worsened_on": worsened_on or old.get("worsened_on"),
            "is_worse": bool(worsened_on) or (old.get("kind"), kind) == ("drop", "outage"),
        }


def _is_in_play(row: Incident, first: str) -> bool:
    """Tell whether an incident bears on the runs from a day on."""
    if is_change(row):
        return (row["ended"] or first) >= first
    return bool(row["direction"]) and not row["ended"]


def follow_changes(
    ledger: Ledger, series: Series, span: Span, prior: ArrayLike, level: float
) -> Levels:
    """Fit the series up to a period, and record the incidents that are open or that close in it.

    `prior` is that of their scatter, for all or for each, and `level` that of the intervals.
    """
    first = span.day(0)
    incidents = {
        owner: sorted(rows, key=lambda row: (row["began"], row["incident_id"]))
        for owner, latest in ledger.latest.items()
        if (rows := [row for row in latest.values() if _is_in_play(row, first)])
    }
    levels, by_owner = find_runs(series, incidents, span, prior)
    night = _Night(series, levels, span, level)
    for owner in sorted({*incidents, *by_owner}):
        for old, runs in night.match(owner, incidents.get(owner, ()), by_owner.get(owner, ())):
            row = {k: v for k, v in night.row(owner, old, runs).items() if k != "period"}
            ledger.add(span.period, owner, stem(owner, "change", row["direction"]), **row)
    return levels
