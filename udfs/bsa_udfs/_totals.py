"""The pass `totals`: each event's best total over a range of stored days."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy

from bsa_core._kernels import (
    Array,
    BestTotals,
    Criteria,
    Model,
    Pooled,
    best_totals,
    group_sum,
    sum_window,
)
from bsa_udfs._arrow import to_table
from bsa_udfs._batches import Bucket
from bsa_udfs._daily_ratios import DAILY_RATIOS, daily_ratios
from bsa_udfs._fits import Fits, PeriodFit
from bsa_udfs._fleet import FleetLevels
from bsa_udfs._groups import EMPTY
from bsa_udfs._incidents.ledger import Incident, Ledger, from_frame
from bsa_udfs._packing import Output
from bsa_udfs._series import BucketDays, LookBack
from bsa_udfs._timeline import Timeline
from bsa_udfs._value_totals import VALUE_TOTALS, RangeDays, value_totals
from bsa_udfs.tables import IS_AMOUNT, KEY_COLUMNS, KEYS, Column, Table, with_limits

_LEAST_SHARED = 0.02  # the error that all advertisers' totals share, where there is no benchmark
_BEST_TOTAL = with_limits("best_total", "The number to use for all the days.")
# From these, any set of rows gives its own interval: about the sum of `anchor`, the root of the
# summed `own_square` plus the square of the summed `shared`.
OF_INTERVAL = ("anchor", "own_square", "shared")
RANGE_TOTALS = Table(
    "range_totals",
    "Each event's totals over a range of days. The period is the range's name.",
    tuple(KEYS),
    (
        *KEY_COLUMNS,
        Column("days", "int", "The days that have an IPW total."),
        Column("settled_days", "int", "Those that have a settled benchmark."),
        Column("ipw_total", "double", "The IPW total over all the days."),
        Column("benchmark_total", "double", "The benchmark over the settled days."),
        *_BEST_TOTAL,
        Column("outage_days", "int", "The days of an outage that rest on the days before them."),
        IS_AMOUNT,
        *(Column(name, "double", "") for name in OF_INTERVAL),
    ),
)
DRAWN_TOTALS = replace(RANGE_TOTALS, columns=(*RANGE_TOTALS.columns, *DAILY_RATIOS))


class Estimator(NamedTuple):
    """A period's look-back with the fleet's model of its usual days, which totals any range."""

    seen: LookBack
    name: Array  # this and the next two are by series
    pooled: Pooled
    prior: Array
    usual: Model

    @classmethod
    def of(cls, bucket: Bucket, seen: LookBack, fit: PeriodFit, criteria: Criteria) -> "Estimator":
        name = bucket.codes["event"][seen.first_rows]
        model = fit.model(bucket.distinct["event"], fit.usual_window, criteria)
        return cls(seen, name, *model.apply(seen.usual[0], name, seen.pool), model)

    def best_totals(self, in_range: Array, model: Model) -> BestTotals:
        best = best_totals(self.seen.history, in_range, self.name, self.prior, self.usual, model)
        if not (margin := self.margin_of_cuts(in_range, model.level)[:, None]).any():
            return best
        middle, (_, lower, _) = best.whole[:, :1], best.whole.T
        whole = middle + np.hypot(best.whole - middle, margin) * [0, -1, 1]
        whole[:, 1] = np.maximum(whole[:, 1], np.where(lower >= 0, 0, -np.inf))
        return best._replace(whole=whole)

    def margin_of_cuts(self, in_range: Array, level: float) -> Array:
        """Give the margin of error that comes from taking only some days of a range's figure."""
        variance = self.seen.shares.variance_of(
            in_range, self.seen.history.days.series, len(self.name)
        )
        return scipy.special.ndtri((1 + level) / 2) * np.sqrt(variance)


class DayRange(NamedTuple):
    """Some periods to total, with the timeline of the day that looks back over them."""

    name: str
    periods: Sequence[str]
    timeline: Timeline
    drawn: Sequence[str] = ()  # with any, the rows are `DRAWN_TOTALS`, with these days' ratios


def _total_range(
    days: BucketDays,
    day_range: DayRange,
    incidents: Sequence[Incident],
    breakdown: str | None,
    breakdown_sums: pd.DataFrame,
) -> pa.Table | None:
    (range_name, periods, timeline, drawn), bucket = day_range, days.bucket
    span = timeline.span(timeline.last_period)
    fit, criteria = days.fits.get(span.period, PeriodFit()), timeline.rules[span.period].criteria
    seen = days.look_back(span, Ledger(incidents, timeline), criteria.level)
    by_day, series, count = seen.history.by_day, seen.history.days.series, len(seen.pool)
    in_range = np.isin(bucket.distinct["period"], periods)[bucket.codes["period"][seen.rows]]
    if not (in_range := in_range & np.isfinite(by_day.ipw + by_day.variance)).any():
        return None
    windows = fit.priors.keys() - {x.length for x in fit.deliveries.values() if x.length > 1}
    window = min(windows, key=lambda days: (not days, abs(days - len(periods)), -days), default=1)
    estimator = Estimator.of(bucket, seen, fit, criteria)
    model = fit.model(bucket.distinct["event"], window, criteria)
    best = estimator.best_totals(in_range, model)

    settled, is_settled, _ = sum_window(seen.history.days[in_range], count)
    is_tested, z = ~np.isnan(settled.benchmark), scipy.special.ndtri((1 + criteria.level) / 2)
    middle, lower, upper = np.where(is_tested[:, None], best.unsettled, best.whole).T
    reach, usual = np.maximum(middle - lower, upper - middle), estimator.usual
    shared = z * np.fmax(usual.baselines.shift_se[estimator.name], _LEAST_SHARED) * np.abs(middle)
    cuts = estimator.margin_of_cuts(in_range, criteria.level)
    values = {
        **{key: text.take(seen.first_rows) for key, text in bucket.keys.items()},
        "period": range_name,
        "days": (day_count := np.bincount(series[in_range], minlength=count)),
        "settled_days": group_sum(series[in_range], is_settled, count) * is_tested,
        "ipw_total": group_sum(series[in_range], by_day.ipw[in_range], count),
        "benchmark_total": settled.benchmark,
        **{column.name: each for column, each in zip(_BEST_TOTAL, best.whole.T, strict=True)},
        "outage_days": best.outage_days,
        "is_amount": seen.is_amount,
        "anchor": np.nan_to_num(settled.benchmark) + middle,
        "own_square": np.nan_to_num(z * settled.noise_sd) ** 2
        + cuts**2
        + reach**2 * usual.prior.is_fitted,
        "shared": shared if usual.prior.is_fitted else reach,
    }
    if drawn:
        place = pd.Index(drawn).get_indexer(bucket.distinct["period"])[bucket.codes["period"]]
        values |= daily_ratios(seen.history, place[seen.rows], (count, len(drawn)))
    totals = to_table(values, (DRAWN_TOTALS if drawn else RANGE_TOTALS).columns)
    if not breakdown:
        return totals.filter(day_count > 0)
    keys = pa.table({key: text.take(seen.rows) for key, text in bucket.keys.items()}).to_pandas()
    of_range = RangeDays(
        keys, seen.history, in_range, lambda rows: estimator.best_totals(rows, model).whole
    )
    return value_totals(totals, breakdown_sums, breakdown, of_range, incidents, z)


def total_bucket(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    stored_incidents: pd.DataFrame = EMPTY,
    breakdown_sums: pd.DataFrame = EMPTY,
    *,
    ranges: Sequence[DayRange],
    fits: Fits,
    fleet: FleetLevels,
    breakdown: str | None = None,
) -> Output:
    """Total each of the `ranges`, whole or by the values of the `breakdown` whose sums it has."""
    days = BucketDays(estimates, delta_pairs, fits, fleet)
    incidents, table = from_frame(stored_incidents), VALUE_TOTALS if breakdown else RANGE_TOTALS
    found = (_total_range(days, each, incidents, breakdown, breakdown_sums) for each in ranges)
    parts = [part for part in found if part is not None]
    return {table.name: pa.concat_tables(parts)} if parts else {}
