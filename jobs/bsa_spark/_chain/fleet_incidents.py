"""The fleet's lasting gaps and its sources' stops, from the periods' fits alone."""

import math
from collections.abc import Collection, Iterator, Sequence
from statistics import NormalDist, median

import numpy as np
import pyarrow as pa

import bsa_udfs as udfs
from bsa_core._kernels import DEAD_LOG_RATIO, ENOUGH_ADVERTISERS, WEEK, Array, Criteria
from bsa_spark._chain.fleet_levels import FleetChanges
from bsa_spark._chain.history import History
from bsa_spark._chain.sources import stopped_sources
from bsa_spark._runtime.queries import Row
from bsa_udfs import FLEET, Baseline, Fits, FleetState, Incident, Ledger, PeriodFit, stem, stem_of

_STILL_OFF = 0.8  # of the tolerance, for a gap or a spread that is open already
_OUTAGE, _SPREAD = stem(FLEET, "outage"), stem(FLEET, "spread")


def _usual(fit: PeriodFit) -> dict[str, Baseline]:
    """Give the baselines of the usual days, for the names that have a typical ratio."""
    return {
        name: each
        for (name, window), each in fit.baselines.items()
        if window == fit.usual_window and not math.isnan(each.shift)
    }


def _volumes(fit: PeriodFit, names: Collection[str]) -> Array:
    """Give each name's benchmarks in a day, on average over the sources."""
    totals = (
        sum(x for key, x in fit.volumes.items() if key[0] == name and x > 0) for name in names
    )
    return 1e-9 + np.fromiter(totals, float) / max(len(fit.deliveries), 1)


def _gaps(
    fit: PeriodFit, criteria: Criteria, were: Collection[str]
) -> Iterator[tuple[str, Incident]]:
    """Find the names on which the typical advertiser is off, and those on which many differ."""
    z, usual = NormalDist().inv_cdf((1 + criteria.level) / 2), _usual(fit)

    def size(off: dict[str, Baseline], width: str) -> Incident:
        volumes, is_amount = _volumes(fit, off), udfs.named_as_amounts(off)
        each = [(x.shift, getattr(x, width)) for x in off.values()]
        shift, sd = np.average(each, 0, volumes * udfs.of_one_kind(is_amount))
        ends = {"bias": 0, "bias_lower": -z, "bias_upper": z}
        found = {key: math.expm1(side * sd - shift) for key, side in ends.items()}
        share = sd if width == "spread" else abs(found["bias"])
        return {"events": sorted(off), **udfs.at_stake(share * volumes, is_amount), **found}

    for direction, sign in (("too_low", 1), ("too_high", -1)):
        start = stem(FLEET, "lasting_bias", direction)
        bound = -sign * math.log1p(-sign * criteria.tolerance)
        errors, bound = (0, _STILL_OFF * bound) if start in were else (z, bound)
        if off := {
            name: each
            for name, each in usual.items()
            if not math.isnan(each.ratio) and sign * each.shift - errors * each.shift_se > bound
        }:
            yield start, size(off, "shift_se") | {"direction": direction}
    off = {name: x for name, x in usual.items() if x.spread > _STILL_OFF * criteria.tolerance}
    if off and (_SPREAD in were or any(x.spread_lower > criteria.tolerance for x in off.values())):
        yield _SPREAD, size(off, "spread")


def _dead(fits: Sequence[PeriodFit]) -> frozenset[str]:
    """Find the names of which most advertisers have recorded nothing, on any of these days."""
    shown = [
        [
            (name, r.log)
            for (name, _), r in fit.ratios.items()
            if name is not None and r.advertisers >= ENOUGH_ADVERTISERS
        ]
        for fit in fits
    ]
    live = {name for day in shown for name, log in day if log < DEAD_LOG_RATIO}
    return frozenset(name for name, _ in shown[-1]) - live


def _lasting(
    days: Sequence[PeriodFit],
    criteria: Criteria,
    were: dict[str, Incident],
    changes: Sequence[Incident],
    least_days: int,
) -> dict[str, Incident]:
    """Find what the fleet shares on the last of some `days`, beside the `changes` in them."""
    fit, found = days[-1], dict[str, Incident]()
    if changes or not _usual(fit):  # the days then say nothing of a steady gap
        found = {start: {} for start, row in were.items() if row["bias_upper"] is not None}
    else:
        # A range counts double, so that four weeks are enough.
        settled = sum(
            min(x.longest_range, 2) for x in days if any(map(x.has_settled, x.deliveries))
        )
        found = {k: v for k, v in _gaps(fit, criteria, were) if k in were or settled >= least_days}
    changed = {name for row in changes if not row["ended"] for name in row["events"]}
    if dead := sorted(_dead(days) - changed):
        lost = udfs.at_stake(_volumes(fit, dead), udfs.named_as_amounts(dead))
        found[_OUTAGE] = {"events": dead, "direction": "too_low", "bias": -1.0, **lost}
    elif not fit.ratios and _OUTAGE in were:
        found[_OUTAGE] = {}
    return found


def _stops(fits: Fits, day: str, were: dict[str, Incident]) -> dict[str, str]:
    """Find the sources that have stopped, each with its first day due."""
    given = {s for s, each in fits.get(day, PeriodFit()).deliveries.items() if each.values}
    stops = {
        row["source"]: row["began"] for row in were.values() if row["source"] not in (None, *given)
    }
    return stopped_sources(fits, day) | stops


def follow_states(
    fits: Fits, history: History, changes: FleetChanges
) -> tuple[list[Incident], dict[str, FleetState]]:
    """Follow shared gaps, events that are dead for all, and sources that stop.

    It also gives what those explain in each period, and so is no advertiser's own incident.
    """
    timeline, rows, states = history.timeline, [], {}
    dated = Ledger(history.fleet_incidents, timeline)
    for period, before in (timeline.day_before | dict.fromkeys(timeline.labels)).items():
        is_day, criteria = period in timeline.days, timeline.rules[period].criteria
        ledger, seen = (dated, timeline.look_back(period)) if is_day else (Ledger(), [period])
        ledger.note(row for row in changes.rows if row["period"] == period)
        days = [fits.get(day, PeriodFit()) for day in seen]
        were = {stem_of(row): row for row in ledger.open_ones()}
        lasting = _lasting(
            days, criteria, were, changes.in_span.get(period, ()), WEEK if is_day else 0
        )
        values: Incident = {"kind": "fleet_wide", "began": seen[0] if is_day else None}
        found = {start: (FLEET, values | own) for start, own in lasting.items()}
        for source, since in (stops := _stops(fits, period, were)).items():
            stop: Incident = {"kind": "source_stopped", "source": source, "began": since}
            found[stem(FLEET, "source_stopped", source)] = FLEET, stop
        ledger.update(period, found, before or period)
        rows += [] if is_day else ledger.rows

        usual = _usual(days[-1])
        spreads: dict[str | None, float] = {
            n: x.spread for n, x in usual.items() if x.spread >= 0 and _SPREAD in found
        }
        spreads |= {None: median(spreads.values())} if spreads else {}
        ratios = {name: math.exp(-each.shift) for name, each in usual.items()}
        states[period] = FleetState(ratios, spreads, _dead(days), frozenset(stops.values()))
    return rows + dated.rows, states


class FleetIncidents:
    """The driver's part in a run's incidents, once the fits are whole."""

    def __init__(self, fits: Fits, history: History, changes: FleetChanges) -> None:
        lasting, self.states = follow_states(fits, history, changes)
        rows, stored = changes.rows + lasting, history.fleet_incidents
        first, news_scope = min(history.timeline.days, default=""), history.news_scope
        udfs.acknowledge(rows, [r for r in stored if r["period"] < first], news_scope.acknowledged)
        self.rows: list[Incident] = udfs.to_arrow(rows).to_pylist()
        self._summaries = udfs.summarise(**news_scope.summarise(rows, stored, first))

    def add_to(self, summaries: dict[str, list[Row]]) -> None:
        for name, frame in self._summaries.items():
            summaries[name] += pa.Table.from_pandas(frame, preserve_index=False).to_pylist()
