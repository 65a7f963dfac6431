"""Sources that have stopped, from the days' fits."""

import math
from collections.abc import Mapping

from bsa_core._kernels import ENOUGH_ADVERTISERS, LOOK_BACK, WEEK, overdue_after
from bsa_spark._config.periods import days_before, days_up_to, is_date
from bsa_udfs import Fits, PeriodFit

RECENT_DAYS = 28  # for which a source is missed, and its earlier days are compared
RECENT_RANGES = LOOK_BACK + WEEK  # the same for a source of weeks or months
# A daily benchmark under this total, or under so many times its floor, may be absent by chance.
_LEAST_MISSED, _FLOORS = 50, 3


def _may_be_suppressed(last: PeriodFit, source: str) -> bool:
    """Tell whether the values that a source last gave were so few that all may be hidden by chance.

    They were few unless they were those of a fleet, or of two advertisers well above any floor.
    """
    ratio = last.ratios.get((None, source))
    return last.deliveries[source].values < ENOUGH_ADVERTISERS and not (
        ratio and ratio.advertisers > 1
    )


def stopped_sources(fits: Fits, period: str) -> dict[str, str]:
    """Find the sources that gave values lately and give none now, each with its first day due.

    The figure that follows a range is due a week after its own last day.
    """
    if not is_date(period):
        return {}
    days = days_up_to(sorted(filter(is_date, fits)), period, RECENT_RANGES + 1)
    recent = days_before(period, RECENT_DAYS)
    with_values, day_after_last = dict[str, PeriodFit](), dict[str, str | None]()
    for day in days:
        for source, delivery in fits[day].deliveries.items():
            if day < recent and delivery.length == 1:
                continue
            if delivery.values:
                with_values[source] = fits[day]
            if source in with_values and (
                delivery.values or _may_be_suppressed(with_values[source], source)
            ):
                wait = int(overdue_after(delivery.length)) if delivery.length > 1 else 1
                due = days_before(day, -wait)
                day_after_last[source] = next((each for each in days if each >= due), None)
    stops = sorted(day_after_last.items())
    return {
        s: day for s, day in stops if day and (fits[day].is_between or not fits[day].is_waiting)
    }


def is_overdue(ranges: Mapping[str, int], day: str) -> bool:
    """Tell whether an input's ranges, as lengths by last day, all ended too long before a day."""
    due = (days_before(last, -int(overdue_after(length))) for last, length in ranges.items())
    return bool(ranges) and max(due) <= day


def stop_threshold(fits: Fits, day: str) -> float:
    """Give the least daily benchmark whose absence on this day means that it has stopped."""
    fit = fits.get(day, PeriodFit())
    if fit.is_waiting:
        return math.inf
    if day in stopped_sources(fits, day).values():
        return 0
    floors = [_FLOORS * traits.floor for traits in fit.sources.values() if traits.floor > 0]
    return max([_LEAST_MISSED, *floors])
