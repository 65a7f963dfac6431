"""The table `benchmark_figures`, and how a figure is read into a row of `delta_pairs`."""

import numpy as np
import pandas as pd

from bsa_udfs._batches import lengths_of
from bsa_udfs._benchmarks import FIGURE
from bsa_udfs._delays import Delays
from bsa_udfs._exports import ExportPlan, is_among
from bsa_udfs._groups import Groups, concat, find_rows, found_in, group_ids, take, with_columns
from bsa_udfs.tables import BENCHMARK_FIGURES

_TYPES = {
    column.name: bool if column.type == "boolean" else float
    for column in BENCHMARK_FIGURES.columns
    if column.type != "string"
}


def as_figures(rows: pd.DataFrame) -> pd.DataFrame:
    return with_columns(rows, BENCHMARK_FIGURES.names).astype(_TYPES)


def new_figures(reconciled: pd.DataFrame) -> pd.DataFrame:
    """Make the figures of this run's exports. One whose rows are bad, or clash, has no value.

    A figure that later exports have left as it was is given again, with the day of the last.
    """
    rows = reconciled[reconciled["is_first"]]
    rows = rows.assign(
        value=rows["value"].where(rows["is_trusted"]),
        floor_is_total=rows["floor_is_total"] | rows["is_total"],
        superseded=False,
    )
    again = rows[rows["is_last"] & (rows["exported_on"] < rows["latest_export"])]
    return as_figures(concat(rows, again.assign(exported_on=again["latest_export"])))


def with_present_settings(stored: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Give stored figures the scale, the noise and the delay that their source now declares.

    `rows` are the run's benchmarks. An advertiser's event that has none keeps what it had.
    """
    at = find_rows(stored, rows, FIGURE[1:])
    is_set = (at >= 0) & ~stored["superseded"].to_numpy()
    now = {k: take(rows, k, at) for k in ("scale", "settles_after", "declared_noise_sd")}
    now["learns_scale"] = take(rows, "learns_scale", at) > 0
    noise, before = stored["noise_sd"], stored["declared_noise_sd"]
    # Noise that no setting gave came from a column. That of a sum of parts stays in proportion.
    keeps_noise = (before.isna() & noise.notna()) | stored["value"].isna()
    parts = np.where(before > 0, noise / before, 1)
    now["noise_sd"] = np.where(keeps_noise, noise, parts * now["declared_noise_sd"])
    now["declared_noise_sd"] = np.where(keeps_noise, before, now["declared_noise_sd"])
    has_age = stored["exported_on"].notna()
    now["settles_after"] = np.where(has_age, now["settles_after"], stored["settles_after"])
    return stored.assign(**{name: np.where(is_set, now[name], stored[name]) for name in now})


def without_replaced(stored: pd.DataFrame, rows: pd.DataFrame, plan: ExportPlan) -> pd.DataFrame:
    """Supersede the stored figures that go, whether or not the `rows` have new ones for them.

    Those are all of a scanned period, and the provisional ones that their source gives no more.
    """
    is_gone = is_among(stored, plan.provisional & plan.delivered) & ~found_in(stored, rows, FIGURE)
    is_gone |= stored["period"].isin(plan.scanned)
    return stored.assign(superseded=stored["superseded"] | is_gone)


def merge_figures(stored: pd.DataFrame, new: pd.DataFrame, today: str) -> pd.DataFrame:
    """Merge a run's figures into the stored ones, in the order of their exports. The last stands.

    A second export of one day takes the place of the first. Of the exports that gave a figure
    unchanged, only the first and the last are kept. `is_new` marks those of the run.
    """
    keys = [*FIGURE, "exported_on"]
    is_undated = stored["exported_on"].isna() & found_in(stored, new, FIGURE)
    is_withdrawn = stored["superseded"] & (stored["exported_on"].fillna(today) == today)
    kept = stored[~(found_in(stored, new, keys) | is_undated | is_withdrawn)]
    rows = concat(kept.assign(is_new=False), new.assign(is_new=True))
    rows = rows.iloc[np.argsort(group_ids(rows, keys))]
    figures, place = Groups(rows, FIGURE), np.where(rows["superseded"], -1, np.arange(len(rows)))
    stands = (place >= 0) & (place == figures.over(np.maximum, place))
    is_same = (np.diff(figures.ids) == 0) & (np.diff(rows["value"].to_numpy()) == 0)
    is_between = np.r_[False, is_same][: len(rows)] & np.r_[is_same, False][: len(rows)]
    return rows.assign(superseded=~stands)[stands | ~is_between]


def to_pairs(figures: pd.DataFrame, estimates: pd.DataFrame, delays: Delays) -> pd.DataFrame:
    """Put figures on the scale of means, beside their estimates, and give provisional ones a range.

    `estimates` are those of `estimates_for`. A figure that has none stays, so that its event does
    not vanish.
    """
    units, estimate, se, spread = estimates[["units", "mean", "se", "outcome_sd"]].to_numpy(float).T
    marks = {k: estimates[k].to_numpy() for k in ("has_units", "is_incomplete", "range_estimate")}
    divisor = np.where(figures["is_total"], np.where(units > 0, units, np.nan), 1)
    benchmark = figures["value"] / divisor
    is_unmatched = np.isnan(divisor) & figures["value"].notna()
    floor = figures["suppressed_below"] * np.where(figures["floor_is_total"], 1, units)
    with np.errstate(all="ignore"):
        size = np.where(estimate > 0, estimate + spread**2 / estimate, 1)  # of a conversion
        ranges = delays.ranges(figures, benchmark.to_numpy(), np.nan_to_num(size, nan=1) / units)
    return figures.assign(
        **marks,
        length=(length := lengths_of(figures)),
        first_day=figures["first_day"].where(length > 1, None),
        estimate=estimate,
        se=se,
        benchmark=benchmark,
        benchmark_se=(figures["noise_sd"] / divisor).where(benchmark.notna()),
        delta=estimate - benchmark,
        suppressed_below=floor,
        unmatched_total=figures["value"].where(is_unmatched),
        unmatched_total_sd=figures["noise_sd"].where(is_unmatched),
        **ranges,
    )
