"""From the scan's sums, or from estimates made elsewhere, to each event's row of `estimates`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Flag
from bsa_core._kernels import (
    SLOTS,
    SUMS,
    Sum,
    Sums,
    estimates_from_sums,
    event_status,
    flag_where,
)
from bsa_udfs._arrow import as_lists, encode, to_table
from bsa_udfs._batches import sketches_in
from bsa_udfs._groups import EMPTY, Groups, concat, find_rows, take
from bsa_udfs.tables import ESTIMATES, KEYS, POOL

GIVEN = ["units", "missing_rate", "mean", "se", "outcome_sd"]
SKETCH_SLOTS = [f"slot{at}" for at in range(SLOTS)]
# Beside the declared sums, `clipped` counts the scores that were raised to the minimum.
OF_UNITS = [*(name for name, declared in SUMS.items() if not declared.of_outcome), "clipped"]
OF_OUTCOMES = [name for name, declared in SUMS.items() if declared.of_outcome]


def _merge_sums(sums: pd.DataFrame, keys: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    """Merge the sums of rows with the same keys. A bad row has none, but still names its event."""
    sums = sums.dropna(subset=keys)
    groups, merged = Groups(sums, keys), {}
    for name in (name for name in names if name in sums):
        declared, values = SUMS.get(name, Sum("sum")), sums[name].to_numpy(float)
        values = np.where(np.isnan(values), declared.of_nothing, values)
        with np.errstate(over="ignore", invalid="ignore"):  # an infinite sum gets a status
            merged[name] = groups.reduce(declared.operation, values)
    return pd.DataFrame({key: sums[key].to_numpy()[groups.first] for key in keys} | merged)


def sums_of_events(sums: pd.DataFrame) -> pd.DataFrame:
    return _merge_sums(sums, KEYS, OF_UNITS + OF_OUTCOMES + SKETCH_SLOTS)


def sums_of_log(
    sums: pd.DataFrame, pool_keys: Sequence[str], named: pd.DataFrame, reserved: pd.DataFrame
) -> pd.DataFrame:
    """Give each event, of the log or `named` by the benchmarks, the totals of its pool's units.

    On the `reserved` periods and segments, a pool with no event gets theirs, and `is_reserved`. Its
    units are then in the store, should its benchmarks come later.
    """
    is_logged = sums["is_logged"].to_numpy(bool)
    pools = _merge_sums(sums[~is_logged], pool_keys, OF_UNITS)
    logged = concat(sums[is_logged], named)
    spare = []
    for row in reserved.to_dict("records"):
        rows = pools[list(pool_keys)]
        for key in row.keys() & set(pool_keys):
            rows = rows[rows[key] == row[key]]
        spare.append(rows.assign(**row))
    spare = [rows[find_rows(rows, logged, POOL) < 0] for rows in spare]
    logged = concat(logged, *spare).reindex(columns=sums.columns)
    events = _merge_sums(logged, KEYS, OF_OUTCOMES + SKETCH_SLOTS)
    pool = find_rows(events, pools, pool_keys)
    is_reserved = find_rows(events, concat(EMPTY, *spare), KEYS) >= 0
    totals = {name: take(pools, name, pool) for name in OF_UNITS}
    return events.assign(**totals, is_reserved=is_reserved)[pool >= 0]


def _with_numbers(rows: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    finite = {k: np.where(np.isfinite(v), v, np.nan) for k, v in values.items() if k != "flags"}
    kept = rows[[*KEYS, *(name for name in SKETCH_SLOTS if name in rows)]]
    return kept.assign(**finite, flags=values["flags"])


def estimates_of_sums(events: pd.DataFrame, estimator: str) -> pd.DataFrame:
    sums = Sums(**{name: events[name].to_numpy(float) for name in SUMS})
    values = {k: v for k, v in vars(estimates_from_sums(sums, estimator)).items() if k != "sketch"}
    clipped = flag_where(events["clipped"].to_numpy() > 0, Flag.clipped)
    reserved = flag_where(np.asarray(events.get("is_reserved", False)), Flag.provisional)
    return _with_numbers(events, {**values, "flags": values["flags"] | clipped | reserved})


def estimates_of_given(given: pd.DataFrame) -> pd.DataFrame:
    """Complete estimates that were made elsewhere. An event has at most one good row."""
    given = given.dropna(subset=KEYS)
    groups = Groups(given, KEYS)
    values = {name: groups.reduce(np.fmax, given[name].to_numpy(float)) for name in GIVEN}
    units, q = values["units"], values["missing_rate"]
    observed = np.rint(units * (1 - q))
    status = event_status(units, observed, q, values["outcome_sd"])
    more = {"observed": observed, "status": status, "flags": np.zeros(len(units), int)}
    return _with_numbers(given.iloc[groups.first], values | more)


def estimates_of_stored(rows: pd.DataFrame) -> pd.DataFrame:
    """Turn rows of the table back into what the functions above give."""
    slots = (
        {}
        if rows["sketch"].isna().all()
        else dict(zip(SKETCH_SLOTS, sketches_in(rows).T, strict=True))
    )
    codes = {name: encode(name, rows[name]) for name in ("status", "flags")}
    return rows.drop(columns="sketch").assign(**codes, **slots)


def with_named_events(
    stored: pd.DataFrame, named: pd.DataFrame, waiting: Collection[str]
) -> pd.DataFrame:
    """Add to a log's stored estimates the events that only later benchmarks name, as all zeros.

    A reserved row goes, unless it is named or its pool still has no other and is `waiting`.
    """
    is_reserved = (stored["flags"] & int(Flag.provisional) > 0).to_numpy()
    real, named = stored[~is_reserved], named.iloc[Groups(named, KEYS).first]
    pool = find_rows(named, stored, POOL)
    lacks = (pool >= 0) & (find_rows(named, real, KEYS) < 0)
    like = stored.iloc[pool[lacks]]
    n, r, ratio = (like[name].to_numpy(float) for name in ("units", "observed", "weight_ratio"))
    w = np.nan_to_num(n * ratio)
    of_units = {"units": n, "observed": r, "w": w, "max_w": like["max_weight"].to_numpy(float)}
    of_units["ww"] = np.nan_to_num(w * w / like["effective_units"].to_numpy(float))
    nothing = {name: SUMS[name].of_nothing for name in OF_OUTCOMES}
    slots = {name: 0 * like[name].to_numpy() for name in SKETCH_SLOTS if name in like}
    clipped = like["flags"].to_numpy() & int(Flag.clipped)
    zeros = named[lacks].assign(**of_units, **nothing, **slots, clipped=clipped)
    rows = concat(real, estimates_of_sums(zeros, "ht"))
    spare = stored[is_reserved & stored["period"].isin(waiting)]
    return concat(rows, spare[find_rows(spare, rows, POOL) < 0])


def estimates_table(estimates: pd.DataFrame) -> pa.Table:
    values = dict(estimates.items())
    if SKETCH_SLOTS[0] in estimates:
        slots = estimates[SKETCH_SLOTS].to_numpy(float)
        lacks = np.isnan(slots).all(1)
        values["sketch"] = as_lists(pa.array(slots[~lacks].ravel()), SLOTS * ~lacks, lacks)
    return to_table(values, ESTIMATES.columns)
