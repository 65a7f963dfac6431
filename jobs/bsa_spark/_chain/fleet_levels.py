"""The typical advertiser's series for each event name, whose steps are the fleet's incidents."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

import bsa_udfs as udfs
from bsa_core._kernels import ALLOWANCE, ENOUGH_ADVERTISERS, WIDE_PRIOR, Daily, Levels
from bsa_udfs import (
    FLEET,
    Fits,
    FleetLevel,
    FleetLevels,
    FleetName,
    Incident,
    Ledger,
    PeriodFit,
    Series,
    Span,
    Timeline,
)

_ODD_DAY = 3  # the deviations from its level beyond which a day's ratio is taken as it stands


@dataclass(frozen=True)
class FleetChanges:
    """The changes that most advertisers share."""

    rows: list[Incident]
    in_span: Mapping[str, list[Incident]]  # by the day that looks back over them
    levels: FleetLevels


def _main_sources(fits: Sequence[PeriodFit]) -> dict[str, str]:
    """Find the names that have a fleet on some day, each with the source that most of it has."""
    counts, chosen = Counter[tuple[str | None, str]](), dict[str, str]()
    for fit in fits:
        counts.update(
            {k: r.advertisers for k, r in fit.ratios.items() if r.advertisers >= ENOUGH_ADVERTISERS}
        )
    for name, source in sorted(counts, key=lambda key: (-counts[key], key[1])):
        if name is not None:
            chosen.setdefault(name, source)
    return dict(sorted(chosen.items()))


def _typical_days(
    fits: Mapping[str, PeriodFit], keys: Sequence[tuple[str, str]], span: Span
) -> Daily:
    """Make a series of the typical ratio for each of some names and sources."""
    cells = np.zeros((8, len(keys), span.length))
    further = np.zeros(cells.shape[1:], np.int8)
    for at, key in enumerate(keys):
        ratios = {day: fit.ratios[key] for day, fit in fits.items() if key in fit.ratios}
        volumes = {day: total for day in ratios if (total := fits[day].volumes[key]) > 0}
        for day, ratio in ratios.items() if volumes else ():
            total = volumes.get(day, 0)
            ipw = total * math.exp(-ratio.log) * ratio.is_finite
            if ratio.log < 0 and not ratio.is_finite:  # most benchmarks are 0
                ipw, total = median(volumes.values()), 0
            ends = fits[day].range_of(*key)
            limits = (total * end if total else 0 for end in ends)
            values = ipw, 0, total, (ratio.se * total) ** 2, 1, ends != (1, 1), *limits
            cells[:, at, span.column(day)] = values
            further[at, span.column(day)] = (
                x.length - 1 if (x := fits[day].deliveries.get(key[1])) else 0
            )
    ipws, variances, benchmarks, noises, is_valid, is_provisional, least, most = cells
    daily = Daily.settled(ipws, variances, benchmarks, noises, is_valid > 0)
    return replace(daily, further_days=further).with_ranges(is_provisional > 0, least, most)


def _levels(series: Series, levels: Levels, changes: Iterable[Incident], span: Span) -> FleetLevel:
    """Give all names' levels over their usual ones, with a row for each.

    A step's first day may be too little to find it by, and yet open a large advertiser's incident.
    So a day that lies far from its level is divided out as it stands.
    """
    daily, usual = series.daily, levels.usual[:, None]
    gap, variance, total = daily.errors(levels.level, daily.conversion_size())
    is_odd = gap**2 > _ODD_DAY**2 * (variance + (levels.scatter.deviation[:, None] * total) ** 2)
    is_odd &= daily.benchmark > 0
    nearest = np.where(gap < 0, daily.least, daily.most)
    measured = np.divide(daily.ipw, nearest, levels.level.copy(), where=is_odd & (nearest > 0))
    rebased = np.ones(measured.shape)
    for row in changes:
        if row["ended"] and udfs.has_put_right(row, Span(row["period"], span.length)):
            before = max(span.column(row["period"]), 0)
            rebased[[name in row["events"] for name in series.names], :before] *= row["factor"]
    return FleetLevel(levels.level / usual, measured / usual, levels.side != 0, rebased)


def _shows(daily: Daily, fleet: FleetLevel) -> bool:
    """Tell whether another source's typical ratio has moved with the main source's."""
    log = np.log(np.maximum(daily.ipw, 1e-9) / np.maximum(daily.benchmark, 1e-9))[0]
    moved, is_valid = np.log(fleet.measured + 1e-9), daily.is_valid[0]
    is_moved = is_valid & (np.abs(moved) > ALLOWANCE)
    if not (is_calm := is_valid & daily.is_settled[0] & ~is_moved).any():
        return bool(is_valid.any())
    own = np.clip(log[is_moved] - np.median(log[is_calm]), -3, 3)
    return bool(np.abs(own - np.clip(moved[is_moved], -3, 3)).sum() <= np.abs(own).sum())


def _by_name(
    fits: Mapping[str, PeriodFit], main: Mapping[str, str], every: FleetLevel, span: Span
) -> dict[str | None, FleetName]:
    """Give each name its levels. The rarer names take the least change that all of those show."""
    found = dict[str | None, FleetName]()
    sources = {source for fit in fits.values() for source in fit.deliveries}
    for at, name in enumerate(main):
        own, others = FleetLevel(*(values[at] for values in every)), sources - {main[name]}
        alike = (s for s in others if _shows(_typical_days(fits, [(name, s)], span), own))
        found[name] = FleetName(own, {main[name], *alike})
    if len(found) > 1:
        least = np.abs(np.log(every.measured + 1e-9)).argmin(0), np.arange(span.length)
        shared = set.intersection(*(set(each.sources) for each in found.values()))
        found[None] = FleetName(FleetLevel(*(values[least] for values in every)), shared)
    return found


def follow_fleet(fits: Fits, timeline: Timeline, stored: Sequence[Incident]) -> FleetChanges:
    """Follow the fleet's levels through the timeline's days."""
    ledger, in_span, levels = Ledger(stored, timeline), {}, {}
    for day in timeline.days:
        span, rules = timeline.span(day), timeline.rules[day]
        seen = {each: fits[each] for each in timeline.look_back(day) if each in fits}
        main = _main_sources(list(seen.values()))
        daily = _typical_days(seen, list(main.items()), span)
        names, pool = np.array(list(main), object), np.zeros(len(main), int)
        is_amount = udfs.named_as_amounts(names)
        series = Series(daily, names, pool, [FLEET], is_amount, np.ones(daily.ipw.shape))
        fitted = udfs.follow_changes(ledger, series, span, WIDE_PRIOR, rules.criteria.level)
        rows = list(filter(udfs.is_change, ledger.latest[FLEET].values()))
        levels[day] = _by_name(seen, main, _levels(series, fitted, rows, span), span)
        in_span[day] = [row for row in rows if span.column(row["ended"] or day) >= 0]
    return FleetChanges(ledger.rows, in_span, levels)
