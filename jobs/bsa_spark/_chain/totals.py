"""Best totals over any range of stored days, as the last of them sees the days before it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial

import bsa_udfs as udfs
from bsa_core._kernels import Rules
from bsa_spark._chain.fleet_levels import follow_fleet
from bsa_spark._chain.history import plan_timeline
from bsa_spark._chain.runner import Frame, Runner
from bsa_spark._runtime.queries import Row
from bsa_udfs import Fits, Timeline


def timeline_of(
    periods: Sequence[str], rules: Rules, stored: Mapping[str, Rules | None]
) -> Timeline:
    """Plan to judge the last of some periods again, so that it looks back over them all."""
    first, last = periods[0], periods[-1]
    if periods[1:]:
        length = (date.fromisoformat(last) - date.fromisoformat(first)).days + 1
        rules = replace(rules, windows=(*rules.windows, length))
    return plan_timeline([last], (), rules, {p: own for p, own in stored.items() if p < last})


def range_totals(
    runner: Runner,
    frames: Mapping[str, Frame],
    rows: int,
    periods: Sequence[str],
    timeline: Timeline,
    fits: Fits,
    fleet_incidents: Sequence[Row],
) -> Frame:
    """Run the pass `totals` on its `frames`, which have so many `rows` of the timeline's days."""
    fleet, buckets = follow_fleet(fits, timeline, fleet_incidents), runner.bucket_count(rows)
    function = partial(
        udfs.total_bucket, periods=periods, fits=fits, timeline=timeline, fleet=fleet.levels
    )
    packed = [runner.pack(name, frame, buckets) for name, frame in frames.items()]
    return runner.unpack(runner.by_bucket(function, packed, buckets), udfs.RANGE_TOTALS)
