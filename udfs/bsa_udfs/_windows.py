"""The pass `windows`: a bucket's totals for each period and window that is to be judged."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Flag, Status
from bsa_core._kernels import (
    Array,
    Days,
    Totals,
    flag_where,
    group_sum,
    sum_window,
    totals_of,
    with_tempering,
)
from bsa_udfs._arrow import to_table
from bsa_udfs._batches import TOTALS, Bucket, to_bucket, totals_columns
from bsa_udfs._fits import (
    Fits,
    PeriodFit,
    SourceTraits,
    apply_sources,
    look_up,
    scales_of,
    with_traits,
)
from bsa_udfs._groups import EMPTY
from bsa_udfs._packing import Output
from bsa_udfs.tables import KEYS


def _rows(bucket: Bucket, at: slice, totals: Totals, sketch: Array, **more: Any) -> pa.Table:
    keys = {key: text[at] for key, text in bucket.keys.items()}
    totals = with_tempering(totals, bucket.batch.events.pool[at], sketch)
    return to_table({**keys, **totals_columns(totals), **more}, TOTALS.columns)


def _one_day(bucket: Bucket, at: slice, totals: Totals) -> pa.Table:
    more = {"days": 1 * totals.testable, "has_benchmark": totals.testable, "is_stale": False}
    return _rows(bucket, at, totals, bucket.sketch[at], window=1, **more)


def totals_by_day(bucket: Bucket, fits: Fits) -> Totals:
    """Total each day alone. One that still waits for its benchmark has the warning too."""
    totals = totals_of(bucket.batch)
    is_waiting = np.array([fits.get(p, PeriodFit()).is_waiting for p in bucket.distinct["period"]])
    awaited = is_waiting[bucket.codes["period"]] & (totals.status == Status.no_benchmark)
    return replace(totals, flags=totals.flags | flag_where(awaited, Flag.provisional))


def day_totals(bucket: Bucket, fits: Fits) -> pa.Table:
    """Make the rows of the window 1, for a bucket to which the fits have been applied."""
    return _one_day(bucket, slice(None), totals_by_day(bucket, fits))


def to_days(bucket: Bucket, fits: Fits) -> Days:
    """Lay out the days as their sources gave them, with no scale."""
    count, width = bucket.batch.size, len(bucket.sources)
    codes = [bucket.codes[key] for key in KEYS[1:]]
    series = pd.factorize(np.ravel_multi_index(codes, [code.max() + 1 for code in codes]))[0]

    def floor_of(period: str, event: str, source: str) -> float:
        return fits.get(period, PeriodFit()).sources.get((event, source), SourceTraits()).floor

    event, source = np.indices((count, width)).reshape(2, -1)
    floor = look_up(bucket, event, source, floor_of, 1).reshape(count, width)
    return Days.of(with_traits(bucket, fits).batch, series, bucket.sketch, floor)


def rescaled(days: Days, at: slice, bucket: Bucket, fit: PeriodFit) -> Days:
    """Select a window's days, and divide them all by the scales of the period that ends it."""
    b, series, days = bucket.batch.benchmarks, days.series, days[at]
    scale, flags = scales_of(bucket, lambda _: fit)
    if (scale == 1).all() and not flags.any():
        return days
    # A day that a source has hidden has no row, and takes the scale of the event's other days.
    inside = (at.start <= b.event) & (b.event < at.stop)
    of_series = np.ones((series.max() + 1, len(bucket.sources)))
    of_series[series[b.event[inside]], b.source[inside]] = scale[inside]
    each = of_series[days.series]
    each[b.event[inside] - at.start, b.source[inside]] = scale[inside]
    days = days.divided_by(each)
    return replace(days, totals=replace(days.totals, flags=days.totals.flags | flags[at]))


def _long_window(bucket: Bucket, days: Days, own: slice, today: Totals, window: int) -> pa.Table:
    """Sum the days, of which the last are the period's `own`.

    An advertiser whose own day is due, and has no benchmark at all, is not judged on old days.
    """
    series, first = days.series, len(days.series) - (own.stop - own.start)
    totals, kept, sketch = sum_window(days, series.max() + 1)
    counted = np.bincount(series[kept], minlength=series.max() + 1)[series[first:]]
    totals, has_benchmark = totals[series[first:]], kept[first:] | today.testable
    pool = bucket.batch.events.pool[own]
    is_live = (group_sum(pool, has_benchmark | today.provisional, bucket.batch.pools) > 0)[pool]
    awaited = flag_where(today.provisional & (counted == 0), Flag.provisional)
    totals, is_stale = replace(totals, flags=totals.flags | awaited), ~is_live & (counted > 0)
    more = {"days": counted * ~is_stale, "has_benchmark": has_benchmark, "is_stale": is_stale}
    return _rows(bucket, own, totals, sketch[series[first:]], window=window, **more)


def sum_windows(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    windows: Mapping[str, Sequence[int]],
) -> Output:
    """Sum each period's `windows`, for the events that have a row in that period."""
    bucket = to_bucket(estimates, delta_pairs)
    singly, days = totals_by_day(apply_sources(bucket, fits), fits), to_days(bucket, fits)
    periods, tables = bucket.distinct["period"], []
    # The events are in the order of their periods, so a window is one stretch of them.
    starts = np.searchsorted(bucket.codes["period"], np.arange(len(periods) + 1))
    for at, period in enumerate(periods):
        today = singly[own := slice(starts[at], starts[at + 1])]
        for window in windows.get(period, ()):
            if window == 1:
                tables.append(_one_day(bucket, own, today))
                continue
            first = starts[np.searchsorted(periods, str(np.datetime64(period) - (window - 1)))]
            held = rescaled(days, slice(first, own.stop), bucket, fits.get(period, PeriodFit()))
            tables.append(_long_window(bucket, held, own, today, window))
    return {TOTALS.name: pa.concat_tables(tables)} if tables else {}
