"""The incidents of the whole fleet and of its sources, from the periods' fits alone."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import pyarrow as pa

import bsa_udfs as udfs
from bsa_core._kernels import DEAD_LOG_RATIO, ENOUGH_ADVERTISERS, Criteria, Daily
from bsa_spark._chain.history import History
from bsa_spark._chain.sources import stopped_sources
from bsa_spark._config.periods import days_up_to, is_date
from bsa_spark._runtime.queries import Row
from bsa_udfs import FLEET, Fits, FleetState, Incident, Ledger, PeriodFit, Span, Timeline, stem

_STILL_OFF = 0.8  # of the tolerance, for a gap that is open already


@dataclass(frozen=True)
class FleetChanges:
    """The changes that most advertisers share."""

    rows: list[Incident] = field(default_factory=list)
    in_window: Mapping[str, list[Incident]] = field(default_factory=dict)  # by the window's day


def _ledger(timeline: Timeline, stored: Sequence[Incident], changes: bool) -> Ledger:
    own = (row for row in stored if udfs.is_change(row) == changes)
    return Ledger(own, min(timeline.days, default=""), timeline.previous)


def _daily(fits: Fits, span: Span) -> tuple[list[str], Daily]:
    """Make a series of each name's typical ratio, to the source that most advertisers have."""
    days = days_up_to(sorted(filter(is_date, fits)), span.period, span.length)
    counts, chosen = Counter[tuple[str | None, str]](), dict[str, str]()
    for day in days:
        counts.update({key: each.advertisers for key, each in fits[day].ratios.items()})
    for name, source in sorted(counts, key=lambda key: (-counts[key], key[1])):
        if name is not None:
            chosen.setdefault(name, source)
    cells = np.zeros((7, len(names := sorted(chosen)), span.length))
    for day in days:
        for at, name in enumerate(names):
            fit, key = fits[day], (name, chosen[name])
            ratio, total = fit.ratios.get(key), fit.volumes.get(key, 0)
            if ratio and ratio.advertisers >= ENOUGH_ADVERTISERS and total > 0:
                ipw, noise = total * math.exp(-ratio.log), (ratio.se * total) ** 2
                values = (
                    ipw,
                    total,
                    ipw * 1e-6,
                    noise,
                    ratio.advertisers,
                    1,
                    fit.has_settled(key[1]),
                )
                cells[:, at, span.column(day)] = values
    return names, Daily(*cells[:5], *(cells[5:] > 0))


def follow_changes(fits: Fits, timeline: Timeline, stored: Sequence[Incident]) -> FleetChanges:
    """Follow the fleet's changes through the timeline's days."""
    ledger, held = _ledger(timeline, stored, changes=True), {}
    for day, rules in sorted(timeline.rules.items()):
        if rules.long_windows:
            span = Span(day, min(max(rules.windows), udfs.LONGEST_SCAN))
            udfs.follow_pool(ledger, FLEET, *_daily(fits, span), span, rules.criteria.level)
            rows = ledger.latest[FLEET].values()
            held[day] = [row for row in rows if span.column(row["ended"] or day) >= 0]
    return FleetChanges(ledger.rows, held)


def _gaps(fit: PeriodFit, criteria: Criteria, were: set[str]) -> Iterator[tuple[str, Incident]]:
    """Find the names on which the typical advertiser is off, in the longest window."""
    z, window = NormalDist().inv_cdf((1 + criteria.level) / 2), max(fit.priors, default=1)
    own = {name: each for (name, days), each in fit.baselines.items() if days == window}
    for direction, sign in (("too_low", 1), ("too_high", -1)):
        start = stem(FLEET, "lasting_bias", direction)
        bound = -sign * math.log1p(-sign * criteria.tolerance)
        off = {
            name: each
            for name, each in own.items()
            if not math.isnan(each.ratio)
            and (
                sign * each.shift > _STILL_OFF * bound
                if start in were
                else sign * each.shift - z * each.shift_se > bound
            )
        }
        if off:
            volume = [
                1e-9 + sum(x for key, x in fit.volumes.items() if key[0] == name and x > 0)
                for name in off
            ]
            shift, se = np.average(
                [(each.shift, each.shift_se) for each in off.values()], 0, volume
            )
            ends = {"bias": 0, "bias_lower": -z, "bias_upper": z}
            size = {key: math.expm1(side * se - shift) for key, side in ends.items()}
            stake = abs(size["bias"]) * sum(volume) / max(len(fit.deliveries), 1)
            yield start, {"events": sorted(off), "direction": direction, "at_stake": stake, **size}


def _dead(fit: PeriodFit) -> frozenset[str]:
    dead = (
        name
        for (name, _), r in fit.ratios.items()
        if r.log >= DEAD_LOG_RATIO and r.advertisers >= ENOUGH_ADVERTISERS
    )
    return frozenset(filter(None, dead))


def follow_states(
    fits: Fits, history: History, held: Mapping[str, list[Incident]]
) -> tuple[list[Incident], dict[str, FleetState]]:
    """Follow shared gaps, events that are dead for all, and sources that stop.

    It also gives what those explain on each day, and so is no advertiser's own incident.
    """
    timeline, rows, states = history.timeline, [], {}
    dated = _ledger(timeline, history.fleet_incidents, changes=False)
    for day, before in (timeline.day_before | dict.fromkeys(timeline.labels)).items():
        fit, is_day = fits.get(day, PeriodFit()), day in timeline.days
        ledger, criteria = dated if is_day else Ledger((), "", None), timeline.rules[day].criteria
        were = {row["incident_id"].rpartition("-")[0]: row for row in ledger.open_ones()}
        found = dict(_gaps(fit, criteria, set(were)))
        if is_day:  # one day's gap alone opens nothing
            earlier = dict(_gaps(fits.get(before or "", PeriodFit()), criteria, set(were)))
            found = {
                k: v | {"began": before} for k, v in found.items() if k in earlier or k in were
            }
        has_fit = any(not math.isnan(each.shift) for each in fit.baselines.values())
        if held.get(day) or not has_fit:  # the window then says nothing of a steady gap
            found = {start: {} for start, row in were.items() if row["bias_upper"] is not None}
        changed = {name for row in held.get(day, ()) if not row["ended"] for name in row["events"]}
        if dead := _dead(fit) - changed:
            stake = sum(x for key, x in fit.volumes.items() if key[0] in dead)
            found[stem(FLEET, "outage")] = {
                "events": sorted(dead),
                "direction": "too_low",
                "bias": -1.0,
                "at_stake": stake,
            }
        elif not fit.ratios and (start := stem(FLEET, "outage")) in were:
            found[start] = {}
        found = {
            start: {"kind": "fleet_wide", "began": day if is_day else None} | values
            for start, values in found.items()
        }
        stops = {row["source"]: row["began"] for row in were.values() if row["source"]}
        stops = {
            s: since
            for s, since in stops.items()
            if not (s in fit.deliveries and fit.deliveries[s].values)
        }
        for source, since in (stops := stopped_sources(fits, day) | stops).items():
            found[stem(FLEET, "source_stopped", source)] = {
                "kind": "source_stopped",
                "source": source,
                "began": since,
            }
        ledger.update(
            day, {start: (FLEET, values) for start, values in found.items()}, before or day
        )
        rows += [] if is_day else ledger.rows
        window = max(fit.priors, default=1)
        shifts = {
            name: each.shift for (name, days), each in fit.baselines.items() if days == window
        }
        ratios = {name: math.exp(-shift) for name, shift in shifts.items() if not math.isnan(shift)}
        states[day] = FleetState(ratios, _dead(fit), frozenset(stops.values()))
    return rows + dated.rows, states


class FleetIncidents:
    """The driver's part in a run's incidents, once the fits are whole."""

    def __init__(self, fits: Fits, history: History, changes: FleetChanges) -> None:
        lasting, self.states = follow_states(fits, history, changes.in_window)
        rows, stored = changes.rows + lasting, history.fleet_incidents
        first, telling = min(history.timeline.days, default=""), history.telling
        udfs.acknowledge(rows, [r for r in stored if r["period"] < first], telling.acknowledged)
        self.rows: list[Incident] = udfs.to_arrow(rows).to_pylist()
        self._summaries = udfs.summarise(**telling.summarise(rows, stored, first))

    def add_to(self, summaries: dict[str, list[Row]]) -> None:
        for name, frame in self._summaries.items():
            summaries[name] += pa.Table.from_pandas(frame, preserve_index=False).to_pylist()
