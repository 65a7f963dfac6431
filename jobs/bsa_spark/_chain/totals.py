"""Best totals over any range of stored days, as the last of them sees the days before it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial

import bsa_udfs as udfs
from bsa_core._kernels import LOOK_BACK, Rules
from bsa_spark._chain.fleet_levels import follow_fleet
from bsa_spark._chain.history import Fitted, ends_of_ranges, plan_timeline, ranges_in
from bsa_spark._chain.runner import Frame, Runner
from bsa_spark._config.periods import days_before, is_date
from bsa_spark._runtime.queries import Row
from bsa_udfs import DayRange, Fits


def plan_range(name: str, periods: Sequence[str], rules: Rules, stored: Fitted) -> DayRange:
    """Plan to judge the last of some periods again, so that it looks back over them all.

    Where they end within a week or a month that has a figure, that range's last day is judged.
    `rules` stand in where the day was stored without any.
    """
    first, last = periods[0], periods[-1]
    if is_date(last):
        end = days_before(last, -LOOK_BACK)
        later = stored.fits([day for day in stored.rules if is_date(day) and last < day < end])
        last = max(ends_of_ranges(ranges_in(later), [last]), default=last)
    rules = stored.rules[last] or rules
    if first < last:
        length = (date.fromisoformat(last) - date.fromisoformat(first)).days + 1
        rules = replace(rules, windows=(*rules.windows, length))
    before = {period: own for period, own in stored.rules.items() if period < last}
    return DayRange(name, periods, plan_timeline([last], (), rules, before))


def range_totals(
    runner: Runner,
    frames: Mapping[str, Frame],
    rows: int,
    ranges: Sequence[DayRange],
    fits: Fits,
    fleet_incidents: Sequence[Row],
    breakdown: str | None = None,
) -> Frame:
    """Run the pass `totals` on its `frames`, which have so many `rows` of the ranges' timelines."""
    levels = (follow_fleet(fits, each.timeline, fleet_incidents).levels for each in ranges)
    fleet = {day: by_name for each in levels for day, by_name in each.items()}
    function = partial(
        udfs.total_bucket, ranges=ranges, fits=fits, fleet=fleet, breakdown=breakdown
    )
    buckets = runner.bucket_count(rows)
    packed = [runner.pack(name, frame, buckets) for name, frame in frames.items()]
    made = runner.by_bucket(function, packed, buckets)
    whole = udfs.DRAWN_TOTALS if ranges[0].drawn else udfs.RANGE_TOTALS
    return runner.unpack(made, udfs.VALUE_TOTALS if breakdown else whole)
