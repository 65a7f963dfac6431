"""What a run needs of earlier runs. The job reads it from the store, and hands it to the stages."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

from pyspark.sql import DataFrame

from bsa_core._kernels import Rules
from bsa_spark._config.periods import is_date, require_dates
from bsa_udfs import Timeline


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


def _days_in_window(days: Sequence[str], period: str, rules: Rules) -> Sequence[str]:
    """Select those of the sorted days that the period's longest window holds."""
    end = date.fromisoformat(period)
    start = end - timedelta(min(max(rules.windows), end.toordinal()) - 1)
    return days[bisect_left(days, start.isoformat()) : bisect_right(days, period)]


def plan_history(
    own: Mapping[str, Rules], stored: Mapping[str, Rules | None], changed: Collection[str]
) -> History:
    """Work out which stored days a change reaches, and which it needs. No row is read.

    `own` are the periods that the run replaces. A stored one with no rules has no verdicts. Only
    dates have days around them.
    """
    if windows := [list(rules.windows) for rules in own.values() if rules.long_windows]:
        require_dates(own, f"verdicts.windows: {windows[0]}", "remove it")
    days, changed = sorted(filter(is_date, {*own, *stored})), sorted(filter(is_date, changed))
    first = bisect_left(days, changed[0]) if changed else len(days)
    carried = {day: rules for day in days[first:] if day not in own and (rules := stored[day])}
    rejudged = {
        day: replace(rules, windows=tuple(rules.long_windows))
        for day, rules in carried.items()
        if rules.long_windows and _days_in_window(changed, day, rules)
    }
    summed = {
        day
        for period, rules in {**own, **rejudged}.items()
        if rules.long_windows
        for day in _days_in_window(days, period, rules)
    }
    before = days[:first][-1:] if changed else []
    timeline = Timeline(
        own=sorted(own),
        days=before + days[first:],
        settled=[day for day in before if stored[day]],
        carried=list(carried),
        rejudged=list(rejudged),
        summed=sorted(summed - set(own)),
    )
    return History(timeline, {**own, **rejudged})
