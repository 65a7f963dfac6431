"""Each event's totals over a period's windows, and the passes that `learn` needs of them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Flag
from bsa_core._kernels import (
    Array,
    Rules,
    Totals,
    flag_where,
    fleet_evidence,
    group_sum,
    scattered,
    sum_window,
    with_tempering,
)
from bsa_udfs._arrow import to_table
from bsa_udfs._batches import SHIFT_TERMS, TOTALS, Bucket, totals_columns
from bsa_udfs._fits import USUAL, Fits
from bsa_udfs._fleet import FleetLevels
from bsa_udfs._groups import EMPTY
from bsa_udfs._incidents.ledger import Ledger, from_frame
from bsa_udfs._packing import Output
from bsa_udfs._series import BucketDays, LookBack, look_backs
from bsa_udfs._summaries import summarise
from bsa_udfs._timeline import Span, Timeline


@dataclass(frozen=True)
class Window:
    """The totals of one window, for some series."""

    series: Array
    totals: Totals
    in_range: Array  # the rows of the look-back that went into them
    days: Array
    has_benchmark: Array  # on the last day
    is_stale: Array  # whether that day is due, and the whole pool has none


def _one_day(seen: LookBack) -> Window:
    today, pool = seen.today, seen.pool[seen.series_today]
    totals = with_tempering(today.by_day, pool, today.days.sketch)
    return Window(
        seen.series_today, totals, seen.is_today, 1 * totals.testable, totals.testable, pool < 0
    )


def _range_window(seen: LookBack, length: int) -> Window:
    """Take the series that have a benchmark of so many days, which ends with the period."""
    own = seen.ranges.fitted[(seen.ranges.fitted.age == 0) & (seen.ranges.length == length)]
    series, history = own.days.series, seen.history
    totals = with_tempering(own.by_day, seen.pool[series], own.days.sketch)
    in_range = np.isin(history.days.series, series) & (history.age < length)
    return Window(series, totals, in_range, length * totals.testable, totals.testable, series < 0)


def _long_window(seen: LookBack, window: int) -> Window:
    """Sum the settled days. An advertiser whose due day has no benchmark is not judged on them."""
    in_range, series, count = seen.history.age < window, seen.series_today, len(seen.pool)
    today, pool = seen.history.by_day[seen.is_today], seen.pool[series]
    totals, is_used, sketch = sum_window(seen.history.days[in_range], count)
    in_range = scattered(is_used, in_range, False)
    days = np.bincount(seen.history.days.series[in_range], minlength=count)[series]
    has_benchmark = in_range[seen.is_today] | today.testable | seen.next_range[0][series]
    is_live = (group_sum(pool, has_benchmark | today.provisional, count) > 0)[pool]
    totals, is_stale = with_tempering(totals[series], pool, sketch[series]), ~is_live & (days > 0)
    awaited = flag_where(today.provisional & (days == 0), Flag.provisional)
    totals = replace(totals, flags=totals.flags | awaited)
    return Window(series, totals, in_range, days * ~is_stale, has_benchmark, is_stale)


def windows_of(seen: LookBack, rules: Rules, has_history: bool) -> dict[int, Window]:
    """Sum a period's windows, for the series that have a row in it.

    A range that ends with the period is a window too. Every series' usual days are one more, unless
    they are only the period's own day.
    """
    sizes = rules.windows if seen.is_today.any() else ()
    found = {size: _one_day(seen) if size == 1 else _long_window(seen, size) for size in sizes}
    for length in set(seen.ranges.length[seen.ranges.fitted.age == 0].tolist()) - set(sizes):
        found[length] = _range_window(seen, length)
    if has_history or 1 not in found:
        totals, in_range = seen.usual
        days = np.bincount(seen.history.days.series[in_range], minlength=len(seen.pool))
        # A few ranges are too few to show a lasting bias, however many days they cover.
        is_few = np.isin(np.arange(len(days)), seen.ranges.fitted.days.series) & np.isnan(
            seen.scatter
        )
        days = np.where(is_few, np.minimum(days, 1), days)
        found[USUAL] = Window(np.arange(len(days)), totals, in_range, days, days > 0, days < 0)
    return found


def keys_of(bucket: Bucket, seen: LookBack, window: Window) -> dict[str, pa.Array]:
    rows = seen.first_rows[window.series]
    keys = {key: text.take(rows) for key, text in bucket.keys.items()}
    return keys | {"period": pa.repeat(seen.period, len(rows))}


def weigh_scatter_priors(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    spans: list[Span],
    fleet: FleetLevels,
) -> Output:
    """Add up the bucket's evidence for each candidate prior of scatter, in each span of days."""
    days, found = BucketDays(estimates, delta_pairs, fits, fleet), []
    for span in spans:
        series, _, learns_noise, *_ = days.lay_out(span, Ledger())
        evidence = enumerate(fleet_evidence(series.daily, series.pool, learns_noise))
        found += [(span.period, *each) for each in evidence]
    return summarise(scatter_priors=pd.DataFrame(found, columns=["period", "prior", "evidence"]))


def sum_windows(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    stored_incidents: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    timeline: Timeline,
    fleet: FleetLevels,
) -> Output:
    """Sum each period's windows."""
    days, tables = BucketDays(estimates, delta_pairs, fits, fleet), []
    bucket, ledger = days.bucket, Ledger(from_frame(stored_incidents), timeline)
    for seen, rules in look_backs(days, timeline, ledger):
        about = {"scatter": seen.scatter, **dict(zip(SHIFT_TERMS, seen.shift_terms.T, strict=True))}
        for size, window in windows_of(seen, rules, timeline.has_history(seen.period)).items():
            columns = {name: values[window.series] for name, values in about.items()}
            columns |= totals_columns(window.totals)
            tables.append(
                to_table(
                    {**keys_of(bucket, seen, window), **columns, "window": size}, TOTALS.columns
                )
            )
    return {TOTALS.name: pa.concat_tables(tables)} if tables else {}
