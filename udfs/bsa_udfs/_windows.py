"""The pass `windows`: a bucket's totals for each period and window that is to be judged."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Flag, Status
from bsa_core._kernels import (
    SLOTS,
    Array,
    Days,
    Totals,
    flag_where,
    group_sum,
    sum_window,
    totals_of,
)
from bsa_udfs._arrow import to_table
from bsa_udfs._batches import TOTALS, Bucket, to_bucket, totals_columns
from bsa_udfs._estimates import sketches_in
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


def _rows(
    bucket: Bucket, at: slice, totals: Totals, window: int, days: Array, has_benchmark: Array
) -> pa.Table:
    keys = {key: text[at] for key, text in bucket.keys.items()}
    more = {"window": window, "days": days, "has_benchmark": has_benchmark}
    return to_table({**keys, **totals_columns(totals), **more}, TOTALS.columns)


def _day_totals(bucket: Bucket, fits: Fits) -> Totals:
    """Total each day alone. One that still waits for its benchmark has the warning too."""
    totals = totals_of(bucket.batch)
    is_waiting = np.array([fits.get(p, PeriodFit()).is_waiting for p in bucket.distinct["period"]])
    awaited = is_waiting[bucket.codes["period"]] & (totals.status == Status.no_benchmark)
    return replace(totals, flags=totals.flags | flag_where(awaited, Flag.provisional))


def day_totals(bucket: Bucket, fits: Fits) -> pa.Table:
    """Make the rows of the window 1, for a bucket to which the fits have been applied."""
    totals = _day_totals(bucket, fits)
    return _rows(bucket, slice(None), totals, 1, 1 * totals.testable, totals.testable)


def _to_days(bucket: Bucket, estimates: pd.DataFrame, fits: Fits) -> Days:
    """Lay out the days as their sources gave them, with no scale."""
    count, width = bucket.batch.size, len(bucket.sources)
    codes = [bucket.codes[key] for key in KEYS[1:]]
    series = pd.factorize(np.ravel_multi_index(codes, [code.max() + 1 for code in codes]))[0]
    sketches = np.r_[sketches_in(estimates), np.full((1, SLOTS), np.nan)]  # for no estimate

    def floor_of(period: str, event: str, source: str) -> float:
        return fits.get(period, PeriodFit()).sources.get((event, source), SourceTraits()).floor

    event, source = np.indices((count, width)).reshape(2, -1)
    floor = look_up(bucket, event, source, floor_of, 1).reshape(count, width)
    return Days.of(with_traits(bucket, fits).batch, series, sketches[bucket.rows], floor)


def _rescaled(days: Days, at: slice, bucket: Bucket, fit: PeriodFit) -> Days:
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
    totals, kept = sum_window(days, series.max() + 1)
    counted = np.bincount(series[kept], minlength=series.max() + 1)[series[first:]]
    totals, has_benchmark = totals[series[first:]], kept[first:] | today.testable
    pool = bucket.batch.events.pool[own]
    is_live = (group_sum(pool, has_benchmark | today.provisional, bucket.batch.pools) > 0)[pool]
    stale = ~is_live & (totals.status == Status.ok)
    totals = replace(
        totals,
        status=np.where(stale, Status.no_benchmark, totals.status),
        benchmark=np.where(stale, np.nan, totals.benchmark),
        noise_sd=np.where(stale, np.nan, totals.noise_sd),
        flags=totals.flags | flag_where(today.provisional & (counted == 0), Flag.provisional),
    )
    return _rows(bucket, own, totals, window, counted * ~stale, has_benchmark)


def sum_windows(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    windows: Mapping[str, Sequence[int]],
) -> Output:
    """Sum each period's `windows`, for the events that have a row in that period."""
    bucket = to_bucket(estimates, delta_pairs)
    singly, days = _day_totals(apply_sources(bucket, fits), fits), _to_days(bucket, estimates, fits)
    periods, tables = bucket.distinct["period"], []
    # The events are in the order of their periods, so a window is one stretch of them.
    starts = np.searchsorted(bucket.codes["period"], np.arange(len(periods) + 1))
    for at, period in enumerate(periods):
        today = singly[own := slice(starts[at], starts[at + 1])]
        for window in windows.get(period, ()):
            if window == 1:
                tables.append(_rows(bucket, own, today, 1, 1 * today.testable, today.testable))
                continue
            first = starts[np.searchsorted(periods, str(np.datetime64(period) - (window - 1)))]
            held = _rescaled(days, slice(first, own.stop), bucket, fits.get(period, PeriodFit()))
            tables.append(_long_window(bucket, held, own, today, window))
    return {TOTALS.name: pa.concat_tables(tables)} if tables else {}
