"""From a bucket of advertisers' days to their totals over windows."""

from collections.abc import Mapping, Sequence
from dataclasses import fields

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core._kernels import SLOTS, Days, Totals, sum_window
from bsa_udfs._batches import Bucket, Lessons, Plan, to_bucket
from bsa_udfs._columns import KEY_COLUMNS, KEYS, Column, to_frame, to_table
from bsa_udfs._estimates import SKETCH_SLOTS

_CODES = ("status", "flags")
TOTALS = (
    *KEY_COLUMNS,
    Column("window", "int", "The window."),
    Column("days", "int", "The days that went into it."),
    *(Column(f.name, "int" if f.name in _CODES else "double", "") for f in fields(Totals)),
)


def totals_in(frame: pd.DataFrame) -> Totals:
    """From rows of `TOTALS`."""
    return Totals(
        *(frame[f.name].to_numpy(int if f.name in _CODES else float) for f in fields(Totals))
    )


def _days(bucket: Bucket, estimates: pd.DataFrame, sources: Lessons) -> Days:
    count, width = bucket.batch.size, len(bucket.sources)
    codes = [bucket.codes[key] for key in KEYS[1:]]
    series = pd.factorize(np.ravel_multi_index(codes, [code.max() + 1 for code in codes]))[0]
    sketch, has_row = np.full((count, SLOTS), np.nan), bucket.rows >= 0
    slots = estimates[[column.name for column in SKETCH_SLOTS]].to_numpy(float)
    sketch[has_row] = slots[bucket.rows[has_row]]
    event, source = np.indices((count, width)).reshape(2, -1)
    floor = bucket.look_up(sources, event, source, bucket.sources)[1].reshape(count, width)
    return Days.of(bucket.batch, series, sketch, floor)


def sum_windows(
    estimates: pd.DataFrame,
    pairs: pd.DataFrame,
    sources: Lessons,
    windows: Mapping[str, Sequence[int]],
) -> pd.DataFrame:
    """`windows` has the lengths that each period wants. An event needs a row in that period."""
    bucket = to_bucket(estimates, pairs, Plan(sources=sources))
    days, periods = _days(bucket, estimates, sources), bucket.distinct["period"]
    dates = np.array(periods, "datetime64[D]")
    # The events are in the order of their periods, so a window is one stretch of them.
    starts = np.searchsorted(bucket.codes["period"], np.arange(len(periods) + 1))
    tables, count = [to_table({}, TOTALS, 0)], days.series.max() + 1
    for at, period in enumerate(periods):
        own = slice(starts[at], starts[at + 1])
        for window in windows.get(period, ()):
            first = starts[np.searchsorted(dates, dates[at] - (window - 1))]
            totals, counted = sum_window(days[first : own.stop], count)
            values = {
                **{key: text[own] for key, text in bucket.keys.items()},
                **vars(totals[days.series[own]]),
                "window": window,
                "days": counted[days.series[own]],
            }
            tables.append(to_table(values, TOTALS, own.stop - own.start))
    return to_frame(pa.concat_tables(tables))
