"""From the scan's sums to the table `unit_sums`, and from that to the table `estimates`.

Here a frame holds the sketch as one column for each slot. The tables hold it as one list.
"""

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
from bsa_udfs._arrow import as_lists, to_table
from bsa_udfs._batches import sketches_in
from bsa_udfs._groups import Groups, concat, distinct, find_rows, found_in, take
from bsa_udfs.tables import KEYS, POOL, Table

GIVEN = ["units", "missing_rate", "mean", "se", "outcome_sd"]
SKETCH_SLOTS = [f"slot{at}" for at in range(SLOTS)]
# Beside the declared sums, `clipped` counts the scores that were raised to the minimum.
OF_UNITS = [*(name for name, declared in SUMS.items() if not declared.of_outcome), "clipped"]
OF_OUTCOMES = [name for name, declared in SUMS.items() if declared.of_outcome]


def with_slots(rows: pd.DataFrame) -> pd.DataFrame:
    """Spread the sketch of stored rows over a column for each slot."""
    if "sketch" not in rows or rows["sketch"].isna().all():
        return rows.drop(columns="sketch", errors="ignore")
    slots = dict(zip(SKETCH_SLOTS, sketches_in(rows).T, strict=True))
    return rows.drop(columns="sketch").assign(**slots)


def with_sketch(rows: pd.DataFrame, table: Table) -> pa.Table:
    """Build a table's rows, with the slots gathered into the column `sketch`."""
    values = dict(rows.items())
    if SKETCH_SLOTS[0] in rows:
        slots = rows[SKETCH_SLOTS].to_numpy(float)
        is_null = np.isnan(slots).all(1)
        values["sketch"] = as_lists(pa.array(slots[~is_null].ravel()), SLOTS * ~is_null, is_null)
    return to_table(values, table.columns)


def merge_sums(sums: pd.DataFrame, keys: Sequence[str] = KEYS) -> pd.DataFrame:
    """Merge the sums of rows with the same keys. A bad row has none, but still names its event."""
    sums = sums.dropna(subset=keys)
    groups, merged = Groups(sums, keys), {}
    for name in (name for name in (*OF_UNITS, *OF_OUTCOMES, *SKETCH_SLOTS) if name in sums):
        declared, values = SUMS.get(name, Sum("sum")), sums[name].to_numpy(float)
        if declared.merge == "sum":
            with np.errstate(over="ignore", invalid="ignore"):  # an infinite sum gets a status
                merged[name] = groups.reduce(np.add, np.where(np.isnan(values), 0, values))
        else:
            merged[name] = groups.reduce(np.fmin if declared.merge == "min" else np.fmax, values)
    return pd.DataFrame({key: sums[key].to_numpy()[groups.first] for key in keys} | merged)


def sums_of_log(
    sums: pd.DataFrame, pool_keys: Sequence[str], periods: Collection[str]
) -> pd.DataFrame:
    """Give each event of a log the sums of its pool's units, which it meets on `pool_keys`.

    Each pool also keeps a row with no event, for the events that only a benchmark names. Units
    that have no period get that row in each of the `periods`.
    """
    pools = merge_sums(sums[~sums["is_logged"]], pool_keys)
    events = merge_sums(sums[sums["is_logged"]])
    pool = find_rows(events, pools, pool_keys)
    events = events.assign(**{name: take(pools, name, pool) for name in OF_UNITS})[pool >= 0]
    copies = [pools] if "period" in pool_keys else [pools.assign(period=p) for p in sorted(periods)]
    return concat(events, *copies).reindex(columns=events.columns)


def migrate_log(estimates: pd.DataFrame, stored_sums: pd.DataFrame) -> tuple[pd.DataFrame, ...]:
    """Split a log's estimates of format 3 into those to keep, and the pools' rows of sums.

    That format had no `unit_sums`. It kept the units of a pool that had no event in an estimate
    with the warning `provisional`, which is dropped here.
    """
    first = distinct(estimates[~found_in(estimates, stored_sums, POOL)], POOL)
    w = np.nan_to_num(first["units"] * first["weight_ratio"])
    pools = first[[*POOL, "units", "observed"]].assign(
        w=w,
        ww=np.nan_to_num(w * w / first["effective_units"]),
        max_w=first["max_weight"],
        clipped=1 * (first["flags"] & int(Flag.clipped) > 0),
        **dict.fromkeys(OF_OUTCOMES, np.nan),
        **{name: 0 * first[name] for name in SKETCH_SLOTS if name in first},
    )
    is_placeholder = estimates["flags"] & int(Flag.provisional) > 0
    return estimates[~is_placeholder], merge_sums(pools, POOL).assign(event=None)


def sums_of_events(sums: pd.DataFrame, named: pd.DataFrame) -> pd.DataFrame:
    """Select the events' rows of `unit_sums`, and add one for each `named` event that they lack.

    An event that a log lacks has its pool's units and no conversion. Other shapes of unit data
    have no rows of pools, so there it gets no row.
    """
    events, pools = sums[sums["event"].notna()], sums[sums["event"].isna()]
    if not len(pools):
        return events
    named = distinct(named[~found_in(named, events, KEYS)], KEYS)
    in_segment = find_rows(named, pools, POOL)
    in_any = find_rows(named.assign(segment=None), pools, POOL)
    pool = np.where(in_segment >= 0, in_segment, in_any)
    keys = {key: named[key].to_numpy()[pool >= 0] for key in KEYS}
    return distinct(concat(events, pools.iloc[pool[pool >= 0]].assign(**keys)), KEYS)  # in order


def _with_numbers(rows: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    finite = {k: np.where(np.isfinite(v), v, np.nan) for k, v in values.items() if k != "flags"}
    kept = rows[[*KEYS, *(name for name in SKETCH_SLOTS if name in rows)]]
    return kept.assign(**finite, flags=values["flags"])


def estimates_of_sums(events: pd.DataFrame, estimator: str) -> pd.DataFrame:
    sums = Sums(**{name: events[name].to_numpy(float) for name in SUMS})
    values = {k: v for k, v in vars(estimates_from_sums(sums, estimator)).items() if k != "sketch"}
    clipped = flag_where(events["clipped"].to_numpy() > 0, Flag.clipped)
    return _with_numbers(events, {**values, "flags": values["flags"] | clipped})


def estimates_of_given(given: pd.DataFrame) -> pd.DataFrame:
    """Complete estimates that were made elsewhere. An event has at most one good row."""
    given = given.dropna(subset=KEYS)
    groups = Groups(given, KEYS)
    values = {name: groups.reduce(np.fmax, given[name].to_numpy(float)) for name in GIVEN}
    units, missing_rate = values["units"], values["missing_rate"]
    observed = np.rint(units * (1 - missing_rate))
    status = event_status(units, observed, missing_rate, values["outcome_sd"])
    more = {"observed": observed, "status": status, "flags": np.zeros(len(units), int)}
    return _with_numbers(given.iloc[groups.first], values | more)
