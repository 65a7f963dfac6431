"""The pass `totals`: each event's best total over a range of stored days."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy

from bsa_core import Flag
from bsa_core._kernels import (
    Array,
    Criteria,
    Days,
    Totals,
    flag_where,
    group_sum,
    sum_unit_side,
    sum_window,
    with_tempering,
)
from bsa_udfs._arrow import to_table
from bsa_udfs._batches import Bucket, to_bucket
from bsa_udfs._fits import Fits, PeriodFit, apply_sources
from bsa_udfs._groups import EMPTY, find_rows, group_ids
from bsa_udfs._incidents.ledger import FLEET, Incident, from_frame, is_change, owner_of
from bsa_udfs._packing import Output
from bsa_udfs._windows import rescaled, to_days, totals_by_day
from bsa_udfs.tables import KEY_COLUMNS, KEYS, Column, Table, with_limits

_LEAST_SHARED = 0.02  # the error that all advertisers' totals share, where there is no benchmark
# From these, any set of rows gives its own interval: about the sum of `anchor`, the root of the
# summed `own_square` plus the square of the summed `shared`.
OF_INTERVAL = ("anchor", "own_square", "shared")
RANGE_TOTALS = Table(
    "range_totals",
    "Each event's totals over a range of days. The period is the last of them.",
    tuple(KEYS),
    (
        *KEY_COLUMNS,
        Column("days", "int", "The days that have an IPW total."),
        Column("settled_days", "int", "Those that have a settled benchmark."),
        Column("ipw_total", "double", "The IPW total over all the days."),
        Column("benchmark_total", "double", "The benchmark over the settled days."),
        *with_limits("best_total", "The number to use for all the days."),
        *(Column(name, "double", "") for name in OF_INTERVAL),
    ),
)


def _unsettled(days: Days, by_day: Totals, settled: Totals) -> Totals:
    """Sum the days that have no settled benchmark. Their provisional ones bound that from below."""
    count, has_value = len(settled.seen), by_day.testable & by_day.provisional
    numbers, flags, _ = sum_unit_side(days, count)

    def add(values: Array) -> Array:
        return group_sum(days.series[has_value], values[has_value], count)

    is_bounded = add(has_value) > 0
    return replace(
        settled,
        **numbers,
        flags=flags | flag_where(is_bounded, Flag.provisional),
        benchmark=np.where(is_bounded, add(by_day.benchmark), np.nan),
        noise_sd=np.sqrt(add(by_day.noise_sd**2)),
    )


def _set_apart(bucket: Bucket, incidents: Iterable[Incident]) -> Array:
    """Find the rows that lie in a closed incident, or before an open one."""
    rows, found = pa.table(bucket.keys).to_pandas(), np.zeros(bucket.batch.size, bool)
    own, shared = list[tuple](), list[tuple]()
    for row in (row for row in incidents if row["began"]):
        (shared if owner_of(row) == FLEET else own).extend(
            (day, *owner_of(row), event)
            for day in bucket.distinct["period"]
            if (row["began"] <= day <= row["ended"] if row["ended"] else day < row["began"])
            for event in row["events"]
        )
    for days, keys in ((own, KEYS), (shared, ["period", "event"])):
        if days:
            found |= find_rows(rows, pd.DataFrame(days, columns=KEYS), keys) >= 0
    return found


def _no_guide(bucket: Bucket, incidents: Sequence[Incident], series: Array, kept: Array) -> Array:
    """Find the rows that say nothing of the bias on the last days."""
    is_over = _set_apart(bucket, (row for row in incidents if row["ended"]))
    is_before = _set_apart(bucket, (r for r in incidents if is_change(r) and not r["ended"]))
    # Until one of its own days has settled, an open change leaves the earlier ones to go by.
    has_settled = np.bincount(series, kept & ~is_before) > 0
    return is_over | (is_before & has_settled[series])


def total_bucket(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    incidents: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    fit: PeriodFit,
    window: int,
    criteria: Criteria,
    fleet: Sequence[Incident] = (),
) -> Output:
    """Apply one `window` of the `fit` to the sum of the settled days, and carry it to the rest.

    `incidents` are the advertisers' own, and `fleet` the shared ones, each as it last stood.
    """
    if not len(estimates):
        return {}
    bucket = to_bucket(estimates, delta_pairs)
    by_day = totals_by_day(apply_sources(bucket, fits), fits)
    days = rescaled(to_days(bucket, fits), slice(0, bucket.batch.size), bucket, fit)
    first = np.unique(days.series, return_index=True)[1]
    name, count = bucket.codes["event"][first], len(first)
    pool = group_ids(pd.DataFrame(bucket.codes).iloc[first], KEYS[1:3])
    settled, kept, sketch = sum_window(days, count)
    model = fit.model(bucket.distinct["event"], window, criteria)
    others = ~kept & np.isfinite(by_day.ipw + by_day.variance)
    rest = _unsettled(days[others], by_day[others], settled)
    counts = [np.bincount(days.series[at], minlength=count) for at in (kept, others)]
    at = np.flatnonzero(counts[1])
    pooled, earlier = model.apply(with_tempering(settled, pool, sketch), name, pool, at)
    is_unlike = _no_guide(bucket, [*from_frame(incidents), *fleet], days.series, kept)
    if is_unlike.any():
        calm, _, sketch = sum_window(days[~is_unlike], count)
        earlier = model.apply(with_tempering(calm, pool, sketch), name, pool, at)[1]
    forecast, best = model.forecast(rest[at], name[at], earlier), np.zeros((2, 3, count))
    names = [column.name for column in with_limits("best_total", "")]
    best[0] = np.nan_to_num([getattr(pooled, each) for each in names])
    best[1][:, at] = [getattr(forecast, each) for each in names]

    z, is_tested = scipy.special.ndtri((1 + criteria.level) / 2), ~np.isnan(settled.benchmark)
    untested = best[1] + best[0] * ~is_tested
    reach = np.maximum(untested[0] - untested[1], untested[2] - untested[0])
    shared = z * np.fmax(model.baselines.shift_se[name], _LEAST_SHARED) * np.abs(untested[0])
    values = {
        **{key: text.take(first) for key, text in bucket.keys.items()},
        "period": bucket.distinct["period"][-1],
        "days": sum(counts),
        "settled_days": counts[0] * is_tested,
        "ipw_total": np.nan_to_num(settled.ipw) + rest.ipw,
        "benchmark_total": settled.benchmark,
        **dict(zip(names, best.sum(0), strict=True)),
        "anchor": np.nan_to_num(settled.benchmark) + untested[0],
        "own_square": np.nan_to_num(z * settled.noise_sd) ** 2 + reach**2 * model.prior.is_fitted,
        "shared": shared if model.prior.is_fitted else reach,
    }
    return {RANGE_TOTALS.name: to_table(values, RANGE_TOTALS.columns).filter(sum(counts) > 0)}
