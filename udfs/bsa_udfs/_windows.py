"""The pass `windows`: a bucket's days, summed over each window that is longer than one."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core._kernels import SLOTS, Days, sum_window
from bsa_udfs._arrow import to_table
from bsa_udfs._batches import TOTALS, Bucket, to_bucket, totals_columns
from bsa_udfs._groups import EMPTY, with_columns
from bsa_udfs._learn import Fits, apply_sources, source_traits
from bsa_udfs._packing import Output
from bsa_udfs.tables import KEYS


def _to_days(bucket: Bucket, estimates: pd.DataFrame, fits: Fits) -> Days:
    count, width = bucket.batch.size, len(bucket.sources)
    codes = [bucket.codes[key] for key in KEYS[1:]]
    series = pd.factorize(np.ravel_multi_index(codes, [code.max() + 1 for code in codes]))[0]
    kept = with_columns(estimates, ["sketch"])["sketch"]
    sketches = np.full((len(kept) + 1, SLOTS), np.nan)  # the last serves events with no estimate
    cells = np.concatenate([np.zeros(0), *kept.dropna()])
    sketches[np.flatnonzero(kept.notna())] = cells.reshape(-1, SLOTS)
    event, source = np.indices((count, width)).reshape(2, -1)
    floor = source_traits(bucket, fits, event, source)[1].reshape(count, width)
    return Days.of(bucket.batch, series, sketches[bucket.rows], floor)


def sum_windows(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    windows: Mapping[str, Sequence[int]],
) -> Output:
    """Sum each period's `windows`, for the events that have a row in that period."""
    bucket = apply_sources(to_bucket(estimates, delta_pairs), fits)
    days, periods = _to_days(bucket, estimates, fits), bucket.distinct["period"]
    dates = np.array(periods, "datetime64[D]")
    # The events are in the order of their periods, so a window is one stretch of them.
    starts = np.searchsorted(bucket.codes["period"], np.arange(len(periods) + 1))
    tables, count = [], days.series.max() + 1
    for at, period in enumerate(periods):
        own = slice(starts[at], starts[at + 1])
        for window in windows.get(period, ()):
            first = starts[np.searchsorted(dates, dates[at] - (window - 1))]
            totals, counted = sum_window(days[first : own.stop], count)
            values = {
                **{key: text[own] for key, text in bucket.keys.items()},
                **totals_columns(totals[days.series[own]]),
                "window": window,
                "days": counted[days.series[own]],
            }
            tables.append(to_table(values, TOTALS.columns))
    return {TOTALS.name: pa.concat_tables(tables)} if tables else {}
