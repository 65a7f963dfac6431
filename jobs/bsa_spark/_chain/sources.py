"""Sources that have stopped, from the days' fits."""

import math

from bsa_spark._config.periods import days_up_to, is_date
from bsa_udfs import Fits, PeriodFit

RECENT_DAYS = 28  # for which a source is missed, and its earlier days are compared
# A daily benchmark under this total, or under so many times its floor, may be absent by chance.
_LEAST_MISSED, _FLOORS = 50, 3


def stopped_sources(fits: Fits, period: str) -> dict[str, str]:
    """Find the sources that gave values lately and give none now, each with its first day due."""
    if not is_date(period):
        return {}
    days = days_up_to(sorted(filter(is_date, fits)), period, RECENT_DAYS + 1)
    day_after_last = {
        source: following
        for day, following in zip(days, [*days[1:], None], strict=False)
        for source, delivery in fits[day].deliveries.items()
        if delivery.values
    }
    return {s: day for s, day in sorted(day_after_last.items()) if day and not fits[day].is_waiting}


def stop_threshold(fits: Fits, day: str) -> float:
    """Give the least daily benchmark whose absence on this day means that it has stopped."""
    fit = fits.get(day, PeriodFit())
    if fit.is_waiting:
        return math.inf
    if day in stopped_sources(fits, day).values():
        return 0
    floors = [_FLOORS * traits.floor for traits in fit.sources.values() if traits.floor > 0]
    return max([_LEAST_MISSED, *floors])
