"""One benchmark for each event and source, from however many rows the source has.

Rows with one spelling of the event, at one level, are a *view* of its conversions. A view's parts,
such as campaigns, add up. Different views show the same conversions, so they never do: they must
agree, or a setting must choose.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, members
from bsa_udfs._batches import lengths_of
from bsa_udfs._groups import Groups, concat, find_rows, group_ids, matches, with_columns
from bsa_udfs.tables import KEYS, POOL

# The columns that the alignment gives a row of benchmarks, each with its value in a plain total.
BENCHMARK_COLUMNS: dict[str, object] = {
    **dict.fromkeys([*KEYS, "source", "input", "first_day", "last_day", "advertiser_name"]),
    **dict.fromkeys(["value", "noise_sd", "declared_noise_sd", "suppressed_below"], np.nan),
    **dict.fromkeys(["scale", "settles_after", "default_settles_after"], np.nan),
    **dict.fromkeys(["gaussian_noise", "floor_is_total", "learns_scale", "omits_zeros"], False),
    "is_total": True,
    "is_bad": False,
    "is_nothing": False,  # whether its cell is empty, in a source where that means 0
    "regrouped": np.nan,  # its value, were its point a thousands separator
    "name": None,  # the event as the source spells it
    "spelling": None,  # the same for names that differ only in case, spaces and underscores
    "rank": 0,  # among an event's spellings, of which the lowest is taken
    "channel": None,
    "level": "",  # the breakdowns that the row has, such as the campaign
    "part": "",  # their values
    "copy": np.nan,  # among an input's copies, of which the largest is taken
    "is_whole_copy": False,  # whether a copy is all of an event's rows, and not one row
    "copy_day": None,  # the day that its copy names
}
FIGURE = [*KEYS, "source"]
# What makes a row of a source's into the zero that it has omitted.
ZERO = {
    "value": 0.0,
    "regrouped": np.nan,
    "is_bad": False,
    "level": "",
    "part": "",
    "channel": None,
}
_DASHES = "^[-–—][-–—\x1f]*$"
_ROUNDING = 0.005  # of a part that is given to two decimals


def as_benchmarks(rows: pd.DataFrame) -> pd.DataFrame:
    """Give benchmarks their columns and types, which a bucket that has none does not bring."""
    types = {k: type(v) for k, v in BENCHMARK_COLUMNS.items() if isinstance(v, bool | float)}
    return with_columns(rows, list(BENCHMARK_COLUMNS)).astype(types)


def _add_parts(rows: pd.DataFrame, view: Groups) -> pd.DataFrame:
    """Give each row its view's sums. One part that is hidden leaves the whole unknown."""
    value, regrouped, sd = (rows[k].to_numpy(float) for k in ("value", "regrouped", "noise_sd"))
    has_value = ~np.isnan(value)
    has_any = view.over(np.logical_or, has_value)
    is_known = view.over(np.logical_and, has_value | rows["is_nothing"].to_numpy(bool))
    parts = view.over(np.add, np.ones(len(rows), int))

    def total(values: Array) -> Array:
        sums = view.over(np.add, np.where(has_value, values, 0))
        return np.where(is_known & has_any, sums, np.nan)

    return rows.assign(
        own=value,
        parts=parts,
        is_partial=has_any & ~is_known,
        value=total(value),
        regrouped=total(np.where(np.isnan(regrouped), value, regrouped)),
        noise_sd=np.sqrt(total(sd**2)),
        suppressed_below=np.where(parts == 1, rows["suppressed_below"].to_numpy(float), np.nan),
    )


def _clashes(rows: pd.DataFrame, source: Groups) -> Array:
    """Name what keeps a source's views of an event apart, or give "" where they agree."""
    value = rows["value"].to_numpy()
    has_value = ~np.isnan(value)

    def varies(name: str) -> Array:
        codes = np.where(has_value & rows[name].notna(), group_ids(rows, [name]), np.nan)
        return source.over(np.fmin, codes) < source.over(np.fmax, codes)

    most, least = source.over(np.fmax, value), source.over(np.fmin, value)
    slack = _ROUNDING * (source.over(np.maximum, rows["parts"].to_numpy()) - 1)
    differ = most - least > slack + 1e-9 * np.abs(most)
    has_all_channels = source.over(np.logical_or, has_value & rows["channel"].isna().to_numpy())
    cases = [varies("channel") & ~(has_all_channels & differ), differ & varies("spelling"), differ]
    length = lengths_of(rows)
    is_uneven = source.over(np.minimum, length) < source.over(np.maximum, length)
    return np.select([is_uneven, *cases], ["ranges", "channels", "spellings", "levels"], "")


def _as_exported(rows: pd.DataFrame) -> pd.DataFrame:
    """Give each export of a figure the latest copies of its rows that there were by then."""
    copy = rows["copy"].to_numpy(float)
    if np.isnan(copy).all():
        return rows
    own = {k: rows[k].where(~rows["is_whole_copy"], "") for k in ("spelling", "level", "part")}
    figure = group_ids(rows, FIGURE)
    part = group_ids(rows.assign(**own), ["input", *own], figure)
    copies = Groups(rows, ["exported_on"], part)
    exports = Groups(rows, ["exported_on"], figure)
    # A copy holds until the next of its part, or else through its figure's last export.
    end = Groups(rows, [], figure).over(np.maximum, exports.ids) + 1
    following = copies.first[np.minimum(copies.ids + 1, len(copies.first) - 1)]
    is_replaced = (part[following] == part) & (copies.ids[following] > copies.ids)
    end = np.where(is_replaced, exports.ids[following], end)
    times = (end - exports.ids) * ~(copy < copies.over(np.fmax, copy))
    export = np.arange(times.sum()) + np.repeat(end - np.cumsum(times), times)
    days = rows["exported_on"].to_numpy()[exports.first[export]]
    return rows.iloc[np.repeat(np.arange(len(rows)), times)].assign(exported_on=days)


def _without_further_lines(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty rows of a part that has a value, as an order has on its first line alone."""
    is_empty = rows["value"].isna() & ~rows["is_bad"] & (rows["part"] != "")
    if not is_empty.any():
        return rows
    part = Groups(rows, [*FIGURE, "exported_on", "copy", "spelling", "level", "part"])
    return rows[~(is_empty & part.over(np.logical_or, rows["value"].notna().to_numpy()))]


def _with_unnamed_totals(rows: pd.DataFrame, source: Groups) -> pd.DataFrame:
    """Take a row with only dashes for its parts as the whole, unless it is too small to be."""
    is_unnamed = matches(rows["part"], _DASHES)
    if not is_unnamed.any():
        return rows
    value, same = rows["value"].to_numpy(float), Groups(rows, ["spelling"], source.ids)
    is_part = ~is_unnamed & (rows["level"] != "").to_numpy()
    others = same.over(np.add, np.where(is_part, np.nan_to_num(value), 0))
    is_whole = (
        is_unnamed & (others > 0) & (value >= others - _ROUNDING * same.over(np.add, 1 * is_part))
    )
    return rows.assign(**{name: rows[name].where(~is_whole, "") for name in ("level", "part")})


def with_zeros(
    rows: pd.DataFrame,
    estimates: pd.DataFrame,
    events: Mapping[str, Collection[str]],
    every: pd.DataFrame,
) -> pd.DataFrame:
    """Add the zeros that sources have omitted, in the pools that they have delivered.

    `events` has those that each input names anywhere. Of any other it says nothing. An event that
    comes by the week, in `every` row of the run, gets no zero for a day, nor the reverse.
    """
    added = []
    for name, named in events.items() if len(estimates) else ():
        given = rows[(rows["input"] == name) & rows["omits_zeros"]].dropna(subset=[*POOL, "source"])
        own, is_range = every[every["input"] == name], lengths_of(given) > 1
        for at in members(group_ids(given, ["source"], 1 * is_range)):
            delivered, is_alike = given.iloc[at], (lengths_of(own) > 1) == is_range[at[0]]
            others = set(own["event"][~is_alike]).difference(own["event"][is_alike])
            due = estimates[estimates["event"].isin(set(named) - others)][KEYS]
            pool = find_rows(due, delivered, POOL)
            lacks = (pool >= 0) & (find_rows(due, delivered, KEYS) < 0)
            spelled = dict.fromkeys(("event", "name", "spelling"), due["event"][lacks].to_numpy())
            added.append(delivered.iloc[pool[lacks]].assign(**spelled, **ZERO))
    return concat(rows, *added)


def reconcile(benchmarks: pd.DataFrame) -> pd.DataFrame:
    """Add up each source's parts, and compare its views, as of each day of export.

    The rows of the best rank all stay, for their faults: `is_repeat` and `clash`. The one with
    `is_first` has the source's benchmark, provided that it `is_trusted`. Those of a figure's
    latest export have `is_last`.
    """
    keys = [*FIGURE, "exported_on"]
    rows = _as_exported(_without_further_lines(benchmarks.dropna(subset=FIGURE)))
    rank, source = rows["rank"].to_numpy(float), Groups(rows, keys)
    is_best = rank == source.over(np.minimum, rank)
    rows = rows[is_best].reset_index(drop=True)
    source = Groups(rows, [], source.ids[is_best])
    rows = _with_unnamed_totals(rows, source)
    view = Groups(rows, ["spelling", "level"], source.ids)
    # Means do not add up, so two in one view are copies whatever their parts.
    parts = rows.assign(part=rows["part"].where(rows["is_total"], ""), length=lengths_of(rows))
    part = Groups(parts, ["part", "length"], view.ids)
    is_repeat = part.over(np.add, np.ones(len(rows), int)) > 1
    is_sound = source.over(np.logical_and, ~(rows["is_bad"].to_numpy(bool) | is_repeat))
    stated_noise = rows["noise_sd"].to_numpy(float)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = _add_parts(rows, view)
        clash = np.where(is_sound, _clashes(rows, source), "")
    is_zero = source.over(np.logical_and, (rows["is_nothing"] & rows["omits_zeros"]).to_numpy(bool))
    noise = np.where(is_zero, stated_noise, rows["noise_sd"])
    rows = rows.assign(value=np.where(is_zero, 0, rows["value"]), noise_sd=noise)
    by = ["is_empty", "parts", "name", "level", "part"]
    order = np.argsort(group_ids(rows.assign(is_empty=rows["value"].isna()), by, source.ids))
    is_first = np.zeros(len(rows), bool)
    is_first[order[np.diff(source.ids[order], prepend=-1) != 0]] = True
    is_last = source.ids == Groups(rows, FIGURE).over(np.maximum, source.ids)
    marks = {"is_trusted": is_sound & (clash == ""), "is_first": is_first, "is_last": is_last}
    return rows.assign(is_repeat=is_repeat, clash=clash, **marks)


def is_misread(rows: pd.DataFrame, ipw_total: Array) -> Array:
    """Find the totals such as 1.203 that are far too small, and fit the estimate as 1203."""
    value, regrouped = rows["value"].to_numpy(float), rows["regrouped"].to_numpy(float)
    with np.errstate(all="ignore"):
        as_read, as_grouped = np.abs(np.log([value / ipw_total, regrouped / ipw_total]))
    fits = (as_grouped < np.log(3)) & (as_grouped < as_read) & (value < ipw_total / 1.5)
    return rows["is_total"].to_numpy(bool) & (regrouped > value) & fits
