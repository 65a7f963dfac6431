"""The pass `windows`: a bucket's totals for each period and window that is to be judged."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Flag, Status
from bsa_core._kernels import (
    Array,
    Daily,
    Days,
    Rules,
    Totals,
    flag_where,
    group_sum,
    merge_days,
    sum_window,
    totals_of,
    with_tempering,
)
from bsa_udfs._arrow import to_table
from bsa_udfs._batches import LIKE_TODAY, TOTALS, Bucket, to_bucket, totals_columns
from bsa_udfs._fits import (
    Fits,
    PeriodFit,
    SourceTraits,
    apply_sources,
    look_up,
    scales_of,
    with_traits,
)
from bsa_udfs._groups import EMPTY, group_ids
from bsa_udfs._incidents.changes import LONGEST_SCAN, Span, follow_pools
from bsa_udfs._incidents.ledger import Incident, Ledger, from_frame, is_change, to_arrow
from bsa_udfs._packing import Output
from bsa_udfs._timeline import Timeline
from bsa_udfs.tables import KEYS


def _rows(bucket: Bucket, at: slice, totals: Totals, sketch: Array, **more: Any) -> pa.Table:
    """Make rows of `TOTALS` for a stretch of the bucket's events."""
    keys = {key: text[at] for key, text in bucket.keys.items()}
    totals = with_tempering(totals, bucket.batch.events.pool[at], sketch)
    unmarked = {"has_change": False, "is_mended": False}
    return to_table({**keys, **totals_columns(totals), **unmarked, **more}, TOTALS.columns)


def _one_day(bucket: Bucket, at: slice, totals: Totals, **marks: Array) -> pa.Table:
    more = {"days": 1 * totals.testable, "has_benchmark": totals.testable, "is_stale": False}
    return _rows(bucket, at, totals, bucket.sketch[at], window=1, **more, **marks)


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
    series = group_ids(pd.DataFrame(bucket.codes), KEYS[1:])  # so a pool's lie together

    def floor_of(period: str, event: str, source: str) -> float:
        return fits.get(period, PeriodFit()).sources.get((event, source), SourceTraits()).floor

    event, source = np.indices((count, width)).reshape(2, -1)
    floor = look_up(bucket, event, source, floor_of, 1).reshape(count, width)
    return Days.of(with_traits(bucket, fits).batch, series, bucket.sketch, floor)


def rescaled(days: Days, at: slice, bucket: Bucket, fit: PeriodFit) -> Days:
    """Select a window's days, and divide them all by the scales of the period that ends it."""
    given, series, days = bucket.batch.benchmarks, days.series, days[at]
    if not bucket.learns_scale.any() and np.isnan(bucket.scale).all():
        return days
    scale, flags = scales_of(bucket, lambda _: fit)
    if (scale == 1).all() and not flags.any():
        return days
    # A day that a source has hidden has no row, and takes the scale of the event's other days.
    inside = (at.start <= given.event) & (given.event < at.stop)
    of_series = np.ones((series.max() + 1, len(bucket.sources)))
    of_series[series[given.event[inside]], given.source[inside]] = scale[inside]
    each = of_series[days.series]
    each[given.event[inside] - at.start, given.source[inside]] = scale[inside]
    days = days.divided_by(each)
    return replace(days, totals=replace(days.totals, flags=days.totals.flags | flags[at]))


def _long_window(
    bucket: Bucket, days: Days, own: slice, today: Totals, window: int, **marks: Array
) -> pa.Table:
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
    return _rows(bucket, own, totals, sketch[series[first:]], window=window, **more, **marks)


def _daily(days: Days, by_day: Totals, column: Array, shape: tuple[int, int]) -> Daily:
    """Lay the days out by series. An event that lies near a floor is left out."""
    value, noise = merge_days(days.value, days.noise_sd)
    is_settled = ~np.isnan(value)
    value = np.where(is_settled, value, by_day.benchmark)
    noise = np.where(is_settled, noise, by_day.noise_sd**2)
    at = by_day.testable & (by_day.signed == 0) & (by_day.missing >= 0) & (column >= 0)
    margin = np.where(by_day.floor > 0, value - 1.5 * by_day.floor - 2 * np.sqrt(noise), 0)
    at &= (group_sum(days.series[at], margin[at], shape[0]) >= 0)[days.series]

    def laid_out(values: Array) -> Array:
        cells = np.zeros(shape, values.dtype)
        cells[days.series[at], column[at]] = values[at]
        return cells

    return Daily(
        *map(laid_out, (by_day.ipw, value, by_day.variance, noise, by_day.nonzero, at, is_settled))
    )


class _BucketDays:
    """A bucket's days, which are in the order of their periods, so a window is one stretch."""

    def __init__(self, bucket: Bucket, fits: Fits) -> None:
        self.bucket, self.fits, self.days = bucket, fits, to_days(bucket, fits)
        self.by_day = totals_by_day(apply_sources(bucket, fits), fits)
        self.periods = np.array(bucket.distinct["period"])
        self._starts = np.searchsorted(bucket.codes["period"], np.arange(len(self.periods) + 1))
        first = np.unique(self.days.series, return_index=True)[1]
        self.names = np.array(bucket.keys["event"].take(first).to_pylist(), object)
        pools = group_ids(pd.DataFrame(bucket.codes).iloc[first], KEYS[1:3])
        self.pool_starts = np.unique(pools, return_index=True)[1]
        owners = (bucket.keys[key].take(first[self.pool_starts]).to_pylist() for key in KEYS[1:3])
        self.owners = list(zip(*owners, strict=True))

    def rows(self, period: str, window: int) -> slice:
        first = period if window == 1 else str(np.datetime64(period) - (window - 1))
        ends = np.searchsorted(self.periods, first), np.searchsorted(self.periods, period, "right")
        return slice(*self._starts[list(ends)])

    def totals(
        self, period: str, rules: Rules, ledger: Ledger, fleet: Sequence[Incident]
    ) -> Iterator[pa.Table]:
        """Follow the changes up to a period, and then sum its windows."""
        bucket, own, held = self.bucket, self.rows(period, 1), self.rows(period, max(rules.windows))
        if not rules.long_windows:
            yield _one_day(bucket, own, self.by_day[own])
            return
        span = Span(period, min(max(rules.windows), LONGEST_SCAN))
        days = rescaled(self.days, held, bucket, self.fits.get(period, PeriodFit()))
        codes, at = np.unique(bucket.codes["period"][held], return_inverse=True)
        column = np.array([span.column(day) for day in self.periods[codes]], int)[at]
        daily = _daily(days, self.by_day[held], column, (len(self.names), span.length))
        marks = follow_pools(
            ledger,
            self.owners,
            self.pool_starts,
            self.names,
            daily,
            span,
            rules.criteria.level,
            fleet,
        )
        if own.start == own.stop:
            return
        is_broken, is_unlike = (
            each[days.series, np.maximum(column, 0)] & (column >= 0) for each in marks[:2]
        )
        broken = flag_where(is_broken, Flag.in_incident)
        days = replace(days, totals=replace(days.totals, flags=days.totals.flags | broken))
        today, series = self.by_day[own], self.days.series[own]
        today = replace(today, flags=today.flags | broken[own.start - held.start :])
        more = {"has_change": marks.has_change[series], "is_mended": marks.is_mended[series]}
        for window in rules.windows:
            if window == 1:
                yield _one_day(bucket, own, today, **more)
            else:
                yield _long_window(
                    bucket,
                    days[self.rows(period, window).start - held.start :],
                    own,
                    today,
                    window,
                    **more,
                )
        if (
            1 in rules.windows
            and (more["has_change"] & (~today.testable | today.provisional)).any()
        ):
            is_kept = marks.has_change[days.series] | (
                np.arange(len(column)) >= own.start - held.start
            )
            alike = replace(
                days,
                value=np.where(is_unlike[:, None], np.nan, days.value),
                floor=days.floor * np.nan,
            )
            yield _long_window(bucket, alike[is_kept], own, today, LIKE_TODAY, **more).filter(
                more["has_change"]
            )


def sum_windows(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    stored_incidents: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    timeline: Timeline,
    fleet: Mapping[str, Sequence[Incident]],
) -> Output:
    """Sum each period's windows, for the events that have a row in it, and follow the `changes`.

    `fleet` has each day's changes that all advertisers share.
    """
    rules, previous = timeline.rules, timeline.previous
    ledger = Ledger(filter(is_change, from_frame(stored_incidents)), min(rules), previous)
    tables = list[pa.Table]()
    has_rows = len(estimates) or len(delta_pairs)
    days = _BucketDays(to_bucket(estimates, delta_pairs), fits) if has_rows else None
    for period in sorted(rules):
        if days:
            tables += days.totals(period, rules[period], ledger, fleet.get(period, ()))
        else:
            ledger.update(period, {}, previous or period)
    output = {TOTALS.name: pa.concat_tables(tables)} if tables else {}
    return output | ({"changes_found": to_arrow(ledger.rows)} if ledger.rows else {})
