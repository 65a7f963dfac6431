"""Best totals over any range of stored days, from the stored sums alone."""

from collections.abc import Iterator, Sequence
from functools import partial

import bsa_udfs as udfs
from bsa_spark._chain.runner import Frame
from bsa_spark._config.periods import require_dates
from bsa_spark._config.settings import Settings
from bsa_spark._reporting.view import require_advertisers
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Row
from bsa_spark._store import Snapshot
from bsa_udfs import KEYS, OF_INTERVAL, RANGE_TOTALS, Fits, PeriodFit, tables

_MARGIN = "sqrt(sum(own_square) + sum(shared) * sum(shared))"
BY_ADVERTISER = [name for name in RANGE_TOTALS.names if name not in ("period", *OF_INTERVAL)]
BY_EVENT = {
    "advertisers": "count(DISTINCT advertiser)",
    "days": "max(days)",
    "settled_days": "max(settled_days)",
    **{name: f"sum({name})" for name in ("ipw_total", "benchmark_total", "best_total")},
    "best_total_lower": f"least(sum(best_total), sum(anchor) - {_MARGIN})",
    "best_total_upper": f"greatest(sum(best_total), sum(anchor) + {_MARGIN})",
}


def _choose_model(fits: Fits, periods: Sequence[str]) -> tuple[str, int]:
    """Choose the latest period with a fitted model, and its window nearest the range in length."""

    def merit(choice: tuple[str, int]) -> tuple:
        period, window = choice
        is_fitted = fits[period].priors[window].is_fitted
        is_usable = is_fitted or not fits[period].is_waiting
        return is_fitted, is_usable, period, -abs(window - len(periods)), window

    choices = ((period, window) for period, fit in fits.items() for window in fit.priors)
    return max(choices, key=merit, default=(periods[-1], 1))


def range_totals(
    results: Snapshot, periods: Sequence[str], chosen: str, settings: Settings
) -> Frame:
    """Run the pass `totals` on the advertisers that meet the condition `chosen`."""
    if len(periods) > 1:
        require_dates(periods, "A total over several periods", "give one --period")
    store, fits = results.store, results.fits(periods)
    period, window = _choose_model(fits, periods)
    # The incidents that have a bias, each as it last stood.
    incidents = results.frame(tables.INCIDENTS, periods).where(
        f"direction IS NOT NULL AND (ended IS NOT NULL OR period = {sql.text(periods[-1])})"
    )
    function = partial(
        udfs.total_bucket,
        fits=fits,
        fit=fits.get(period, PeriodFit()),
        window=window,
        criteria=(results.rules[period] or settings.rules).criteria,
        fleet=store.as_query(incidents.where("advertiser IS NULL")).rows(),
    )
    given = {table.name: results.frame(table, periods).where(chosen) for table in tables.PAIRED}
    buckets = store.runner.bucket_count(
        sum(
            results.estimate_rows(t, periods) if chosen == "true" else given[t.name].count()
            for t in tables.PAIRED
        )
    )
    given["incidents"] = incidents.where(f"advertiser IS NOT NULL AND {chosen}")
    packed = [store.runner.pack(name, rows, buckets) for name, rows in given.items()]
    return store.runner.unpack(store.runner.by_bucket(function, packed, buckets), RANGE_TOTALS)


def totals_of(
    results: Snapshot, periods: Sequence[str], advertisers: Sequence[str], settings: Settings
) -> Frame:
    """Total the named advertisers, or else all."""
    chosen = sql.among("advertiser", advertisers) if advertisers else "true"
    if advertisers:
        every = results.query(tables.ESTIMATES, periods)
        require_advertisers(every, every.where(chosen), advertisers)
    return range_totals(results, periods, chosen, settings)


def stream(
    results: Snapshot,
    periods: Sequence[str],
    advertisers: Sequence[str],
    by_event: bool,
    settings: Settings,
) -> Iterator[Row]:
    """Yield the rows of `bsa totals`, in order."""
    rows = results.store.as_query(totals_of(results, periods, advertisers, settings))
    if by_event:
        columns = ", ".join(f"{value} AS {name}" for name, value in BY_EVENT.items())
        return rows.select(f"event, {columns}", "GROUP BY event ORDER BY event").stream()
    return rows.select(", ".join(BY_ADVERTISER), f"ORDER BY {', '.join(KEYS[1:])}").stream()
