"""Which stored days a change reaches, and which it needs. Only dates have days around them."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from bsa_core._kernels import Rules
from bsa_spark._config.periods import is_date


@dataclass(frozen=True)
class Timeline:
    """Each list is of periods, oldest first."""

    rejudged: list[str]  # stored days with a window that holds a changed day
    summed: list[str]  # stored days that those windows, and the run's own, hold
    anchor: list[str]  # the day before the first change, where there is one
    carried: list[str]  # stored days after it, whose stretches may now start elsewhere
    order: list[str]  # the anchor, and every day after it


def _held(days: Sequence[str], period: str, rules: Rules) -> Sequence[str]:
    """Those of the sorted days that the period's longest window holds."""
    end = date.fromisoformat(period)
    start = end - timedelta(min(max(rules.windows), end.toordinal()) - 1)
    return days[bisect_left(days, start.isoformat()) : bisect_right(days, period)]


def timeline(
    own: Mapping[str, Rules], stored: Mapping[str, Rules | None], changed: Collection[str]
) -> Timeline:
    """`own` are the periods that the run replaces. A stored one with no rules has no verdicts."""
    days, changed = sorted(filter(is_date, {*own, *stored})), sorted(filter(is_date, changed))
    first = bisect_left(days, changed[0]) if changed else len(days)
    carried = {day: rules for day in days[first:] if day not in own and (rules := stored[day])}
    rejudged = {
        day: rules
        for day, rules in carried.items()
        if rules.long_windows and _held(changed, day, rules)
    }
    summed = {
        day
        for period, rules in {**own, **rejudged}.items()
        if rules.long_windows
        for day in _held(days, period, rules)
    }
    anchor = days[:first][-1:] if changed else []
    return Timeline(
        list(rejudged),
        sorted(summed - set(own)),
        [day for day in anchor if stored[day]],
        list(carried),
        anchor + days[first:],
    )
