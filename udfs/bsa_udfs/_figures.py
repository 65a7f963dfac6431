"""The table `benchmark_figures`, and how a figure is read into a row of `delta_pairs`."""

from collections.abc import Collection
from datetime import date

import numpy as np
import pandas as pd

from bsa_core._kernels import Array
from bsa_udfs._groups import Groups, find_rows, found_in, take, with_columns
from bsa_udfs.tables import BENCHMARK_FIGURES, KEYS

_TYPES = {
    column.name: bool if column.type == "boolean" else float
    for column in BENCHMARK_FIGURES.columns
    if column.type != "string"
}


def is_provisional(day: str, exported_on: str | None, settles_after: float) -> bool:
    """Tell whether a day's figure may still grow, going by its age on the day of its export.

    `settles_after` is NaN for a figure that is final from the start. Format 3 did not store the
    day of the export, so there a figure that has a `settles_after` had not settled.
    """
    if np.isnan(settles_after) or exported_on is None:
        return not np.isnan(settles_after)
    return (date.fromisoformat(exported_on) - date.fromisoformat(day)).days <= settles_after


def provisional_rows(figures: pd.DataFrame) -> Array:
    ages = Groups(figures, keys := ["period", "exported_on", "settles_after"])
    found = [is_provisional(*row) for row in figures[keys].iloc[ages.first].to_numpy()]
    return np.array(found, bool)[ages.ids]


def _as_figures(rows: pd.DataFrame) -> pd.DataFrame:
    return with_columns(rows, BENCHMARK_FIGURES.names).astype(_TYPES)


def new_figures(reconciled: pd.DataFrame, exported_on: str) -> pd.DataFrame:
    """Make the figures of this run's export. One whose rows are bad, or clash, has no value."""
    rows = reconciled[reconciled["is_first"]]
    return _as_figures(
        rows.assign(
            value=rows["value"].where(rows["is_trusted"]),
            floor_is_total=rows["floor_is_total"] | rows["is_total"],
            exported_on=exported_on,
            superseded=False,
        )
    )


def earlier_figures(
    stored: pd.DataFrame,
    exported_on: str,
    scanned: Collection[str],
    delivered: Collection[tuple[str, str]],
) -> pd.DataFrame:
    """Mark the stored figures that this run's export supersedes.

    Those are all figures of the `scanned` periods, and elsewhere those of the periods and sources
    that the export has `delivered`. A second export on one day takes the place of the first.
    """
    rows, keys = _as_figures(stored), ["period", "source"]
    is_replaced = rows["period"].isin(scanned) | found_in(
        rows, pd.DataFrame(list(delivered), columns=keys), keys
    )
    is_dropped = is_replaced & (rows["exported_on"].isna() | (rows["exported_on"] == exported_on))
    return rows.assign(superseded=rows["superseded"] | is_replaced)[~is_dropped]


def to_pairs(figures: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    """Put figures on the scale of means, beside their estimates, and say which are provisional.

    A figure with no estimate stays, so that its event does not vanish. A total that has no units to
    be divided by stays a total, and is marked by an estimate of 0.
    """
    at = find_rows(figures, estimates, KEYS)
    units, estimate, se = (take(estimates, name, at) for name in ("units", "mean", "se"))
    divisor = np.where(figures["is_total"] & (units > 0), units, 1)
    benchmark = figures["value"] / divisor
    floor = figures["suppressed_below"] * np.where(figures["floor_is_total"], 1, units)
    return figures.assign(
        has_units=at >= 0,
        estimate=np.where(figures["is_total"] & ~(units > 0), 0, estimate),
        se=se,
        benchmark=benchmark,
        benchmark_se=(figures["noise_sd"] / divisor).where(benchmark.notna()),
        delta=estimate - benchmark,
        suppressed_below=floor,
        provisional=provisional_rows(figures),
    )
