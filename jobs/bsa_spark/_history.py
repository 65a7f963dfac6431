"""What a run needs of earlier runs. The job reads it from the store, and hands it to the stages."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from bsa_core._kernels import Rules
from bsa_spark._config.periods import days_before, is_date, require_dates
from bsa_spark._runtime.queries import Row
from bsa_udfs import Acknowledgement, Delivery, Fits, PeriodFit, Timeline

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

RECENT_DAYS = 28  # for which a source is missed, and its earlier days are compared
_LEAST_MISSED, _FLOORS = 50, 3  # a daily benchmark under either may well be absent by chance


@dataclass(frozen=True)
class History:
    """The days around a run's own, and their stored rows."""

    timeline: Timeline
    rules: Mapping[str, Rules] = field(default_factory=dict)  # of the periods that are to be judged
    summed: Mapping[str, DataFrame] = field(default_factory=dict)  # estimates and pairs, by table
    summed_rows: int = 0
    verdicts: DataFrame | None = None
    verdict_rows: int = 0
    displaced: set[str] = field(default_factory=set)  # verdicts that an unfinished run overwrote
    posteriors: DataFrame | None = None  # of the period that gives the priors
    previous: Mapping[str, str] | None = None  # or else the period before each of the run's own
    previous_rows: Mapping[str, DataFrame] = field(default_factory=dict)  # where those are stored
    fits: Fits = field(default_factory=dict)  # of the stored days that are not replaced
    refreshed_rows: Mapping[str, DataFrame] = field(default_factory=dict)  # by table
    refreshed_count: int = 0
    incidents: DataFrame | None = None  # the advertisers': every start and end, and all recent rows
    fleet_incidents: Sequence[Row] = ()  # likewise, those of no advertiser
    told: Collection[str] = ()  # the incidents that an earlier run of the same day has reported
    today: str = "9999"
    acknowledged: Sequence[Acknowledgement] = ()
    fleet: Sequence[Row] = ()  # of the own and carried days that are not judged


def days_up_to(days: Sequence[str], period: str, length: int) -> Sequence[str]:
    """Select those of the sorted days that a window of this length holds."""
    return days[bisect_left(days, days_before(period, length - 1)) : bisect_right(days, period)]


def _days_in_window(days: Sequence[str], period: str, rules: Rules) -> Sequence[str]:
    return days_up_to(days, period, max(rules.windows))


def plan_history(
    own: Mapping[str, Rules],
    stored: Mapping[str, Rules | None],
    changed: Collection[str],
    refreshed: Collection[str] = (),
) -> History:
    """Work out which stored days a change reaches, and which it needs. No row is read.

    `own` are the periods that the run replaces, the `refreshed` among them. A stored one with no
    rules has no verdicts. Only dates have days around them.
    """
    if windows := [list(rules.windows) for rules in own.values() if rules.long_windows]:
        require_dates(own, f"verdicts.windows: {windows[0]}", "remove it")
    days, changed = sorted(filter(is_date, {*own, *stored})), sorted(filter(is_date, changed))
    first = bisect_left(days, changed[0]) if changed else len(days)
    fresh = {period: rules for period, rules in own.items() if period not in refreshed}
    later = {day: own.get(day) or stored[day] for day in days[first:] if day not in fresh}
    carried = {day: rules for day, rules in later.items() if rules}
    rejudged = {day: rules for day, rules in carried.items() if day in own or rules.long_windows}
    summed = {
        day
        for period, rules in {**own, **rejudged}.items()
        if rules.long_windows
        for day in _days_in_window(days, period, rules)
    }
    before = days[:first][-1:] if changed else []
    timeline = Timeline(
        own=sorted(fresh),
        days=before + days[first:],
        settled=[day for day in before if stored[day]],
        carried=list(carried),
        rejudged=list(rejudged),
        summed=sorted(summed - set(own)),
        refreshed=sorted(refreshed),
    )
    return History(timeline, {**own, **rejudged})


def days_rescaled(stored: Collection[str], changed: Collection[str], rules: Rules) -> list[str]:
    """Find the stored days whose learned scale rests on a changed day."""
    dates = sorted(filter(is_date, changed))
    later = (day for day in stored if is_date(day) and day not in changed)
    return sorted(day for day in later if _days_in_window(dates, day, rules))


def with_history(
    fits: Fits,
    history: History,
    periods: Sequence[str],
    deliveries: Sequence[Row] | None,
    waiting: Collection[str],
) -> Fits:
    """Complete the fits of the new `periods`, and of all that are judged, from the days before.

    A sample may miss a small source, so the `deliveries` that the pairing has counted are taken.
    """
    fits = dict(fits)
    for period in periods:
        fit = fits.get(period, PeriodFit())
        if deliveries is not None:
            rows = (row for row in deliveries if row["period"] == period)
            counted = {row["source"]: Delivery(*map(row.get, Delivery._fields)) for row in rows}  # type: ignore[arg-type]
            ratio = {s: counted[s].values / max(its.values, 1) for s, its in fit.deliveries.items()}
            volumes = {key: total * ratio[key[1]] for key, total in fit.volumes.items()}
            fit = replace(fit, deliveries=counted, volumes=volumes)
        is_waiting = (
            period in waiting
            if deliveries is not None
            else any(its.provisional for its in fit.deliveries.values())
        )
        fits[period] = replace(fit, is_waiting=is_waiting)
    days = sorted(filter(is_date, fits))
    for day in sorted({*periods, *history.rules}.intersection(days)):
        rules = history.rules.get(day)
        in_window = len(_days_in_window(days, day, rules)) - 1 if rules else 0
        fits[day] = fits[day].after([fits[other] for other in days[: days.index(day)]], in_window)
    return fits


def stopped_sources(fits: Fits, period: str) -> dict[str, str]:
    """Find the sources that gave values lately and give none now, each with its first day due."""
    days = (
        days_up_to(sorted(filter(is_date, fits)), period, RECENT_DAYS + 1)
        if is_date(period)
        else ()
    )
    following = {
        source: days[at + 1 : at + 2]
        for at, day in enumerate(days)
        for source, delivery in fits[day].deliveries.items()
        if delivery.values
    }
    return {
        s: day[0] for s, day in sorted(following.items()) if day and not fits[day[0]].is_waiting
    }


def least_missed(timeline: Timeline, fits: Fits) -> dict[str, float]:
    """Give each day that may change the least daily benchmark whose absence begins a stop."""
    found = {}
    for day in {*timeline.own, *timeline.carried}.intersection(timeline.days):
        fit = fits.get(day, PeriodFit())
        floors = [_FLOORS * traits.floor for traits in fit.sources.values() if traits.floor > 0]
        is_sudden = day in stopped_sources(fits, day).values()
        found[day] = (
            math.inf if fit.is_waiting else 0 if is_sudden else max([_LEAST_MISSED, *floors])
        )
    return found
