"""Each series' daily ratio of IPW to its benchmark, as a look-back has fitted it, for a picture."""

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core._kernels import Array, FittedDays
from bsa_udfs._arrow import as_lists
from bsa_udfs.tables import Column

DAILY_RATIOS = (
    Column("ratios", "array<double>", "IPW over the benchmark on each day; NaN with no benchmark."),
    Column("levels", "array<double>", "The level that was fitted to those ratios."),
    Column("first_provisional", "int", "The place of the first provisional day, or past the last."),
    Column("deviation", "double", "A usual day's deviation about its level, as a share of it."),
)


def daily_ratios(history: FittedDays, place: Array, shape: tuple[int, int]) -> dict[str, Array]:
    """Give the columns `DAILY_RATIOS`. The `shape` is that of the series by the days.

    `place` is each row's among the days, and is negative for a row that is left out. The deviation
    holds sampling, the benchmark's noise and the scatter.
    """
    by_day, series = history.by_day, history.days.series
    has_ratio = by_day.testable & (by_day.benchmark > 0)
    is_drawn = has_ratio & (place >= 0)

    def by_series(values: Array) -> pa.Array:
        cells = np.full(shape, np.nan)
        cells[series[is_drawn], place[is_drawn]] = values[is_drawn]
        return as_lists(pa.array(cells.ravel()), np.full(shape[0], shape[1]))

    with np.errstate(all="ignore"):
        ratio = by_day.ipw / by_day.benchmark
        error = np.sqrt(by_day.variance / history.level**2 + by_day.noise_sd**2) / by_day.benchmark
    is_usual = has_ratio & ~by_day.provisional & ~history.is_off
    deviation = pd.Series(error[is_usual]).groupby(series[is_usual]).median()
    first, is_waiting = np.full(shape[0], shape[1]), is_drawn & by_day.provisional
    np.minimum.at(first, series[is_waiting], place[is_waiting])
    return {
        "ratios": by_series(ratio),
        "levels": by_series(history.level),
        "first_provisional": first,
        "deviation": deviation.reindex(range(shape[0])).to_numpy(),
    }
