"""From the scan's sums, or from estimates made elsewhere, to each event's row of `estimates`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Flag
from bsa_core._kernels import SLOTS, SUMS, Sum, Sums, estimates_from_sums, event_status, flag_where
from bsa_udfs._arrow import as_lists, to_table
from bsa_udfs._groups import Groups, concat, find_rows, take
from bsa_udfs.tables import ESTIMATES, KEYS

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


def sums_of_log(sums: pd.DataFrame, pool_keys: Sequence[str], named: pd.DataFrame) -> pd.DataFrame:
    """Give each event, of the log or `named` by the benchmarks, the totals of its pool's units."""
    is_logged = sums["is_logged"].to_numpy(bool)
    pools = _merge_sums(sums[~is_logged], pool_keys, OF_UNITS)
    logged = concat(sums[is_logged], named).reindex(columns=sums.columns)
    events = _merge_sums(logged, KEYS, OF_OUTCOMES + SKETCH_SLOTS)
    pool = find_rows(events, pools, pool_keys)
    return events.assign(**{name: take(pools, name, pool) for name in OF_UNITS})[pool >= 0]


def _with_numbers(rows: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    finite = {k: np.where(np.isfinite(v), v, np.nan) for k, v in values.items() if k != "flags"}
    kept = rows[[*KEYS, *(name for name in SKETCH_SLOTS if name in rows)]]
    return kept.assign(**finite, flags=values["flags"])


def estimates_of_sums(events: pd.DataFrame, estimator: str) -> pd.DataFrame:
    sums = Sums(**{name: events[name].to_numpy(float) for name in SUMS})
    values = vars(estimates_from_sums(sums, estimator))
    clipped = flag_where(events["clipped"].to_numpy() > 0, Flag.clipped)
    return _with_numbers(events, {**values, "flags": values["flags"] | clipped})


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


def estimates_table(estimates: pd.DataFrame) -> pa.Table:
    values = dict(estimates.items())
    if SKETCH_SLOTS[0] in estimates:
        slots = pa.array(estimates[SKETCH_SLOTS].to_numpy(float).ravel())
        values["sketch"] = as_lists(slots, np.full(len(estimates), SLOTS))
    return to_table(values, ESTIMATES.columns)
