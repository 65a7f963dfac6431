"""Best totals over any range of stored days, from the stored sums alone."""

from collections.abc import Iterator, Sequence

from bsa_spark._chain import totals
from bsa_spark._chain.runner import Frame
from bsa_spark._config.periods import require_dates
from bsa_spark._config.settings import Settings
from bsa_spark._reporting.view import require_advertisers
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Row
from bsa_spark._store import Snapshot
from bsa_udfs import KEYS, OF_INTERVAL, RANGE_TOTALS, tables

_MARGIN = "sqrt(sum(own_square) + sum(shared) * sum(shared))"
BY_ADVERTISER = [name for name in RANGE_TOTALS.names if name not in ("period", *OF_INTERVAL)]
BY_EVENT = {
    "advertisers": "count(DISTINCT advertiser)",
    "days": "max(days)",
    "settled_days": "max(settled_days)",
    **{name: f"sum({name})" for name in ("ipw_total", "benchmark_total", "best_total")},
    "best_total_lower": f"least(sum(best_total), sum(anchor) - {_MARGIN})",
    "best_total_upper": f"greatest(sum(best_total), sum(anchor) + {_MARGIN})",
    "outage_days": "max(outage_days)",
}


def range_totals(
    results: Snapshot, periods: Sequence[str], chosen: str, settings: Settings
) -> Frame:
    """Total the advertisers that meet the condition `chosen`."""
    if len(periods) > 1:
        require_dates(periods, "A total over several periods", "give one --period")
    timeline = totals.timeline_of(
        periods, results.rules[periods[-1]] or settings.rules, results.rules
    )
    # A day that only guides the total may be done without, if it can no longer be read.
    lost = {p for t in tables.PAIRED for p in results.locate_surviving(t, timeline.earlier)[1]}
    days, store = sorted({*timeline.earlier} - lost | {*periods}), results.store
    frames = {table.name: results.frame(table, days).where(chosen) for table in tables.PAIRED}
    rows = sum(
        results.estimate_rows(t, days) if chosen == "true" else frames[t.name].count()
        for t in tables.PAIRED
    )
    before = sorted({*timeline.earlier, *filter(None, [timeline.previous])})
    stands = f"ended IS NOT NULL OR period = {sql.text(timeline.previous or '')}"
    changes = results.frame(tables.INCIDENTS, before, required=False).where(stands)
    frames["stored_incidents"] = changes.where(f"advertiser IS NOT NULL AND {chosen}")
    of_fleet = store.as_query(changes.where("advertiser IS NULL")).rows()
    return totals.range_totals(
        store.runner, frames, rows, periods, timeline, results.fits(days), of_fleet
    )


def totals_of(
    results: Snapshot, periods: Sequence[str], advertisers: Sequence[str], settings: Settings
) -> Frame:
    """Total the named advertisers, or else all."""
    chosen = sql.among("advertiser", advertisers) if advertisers else "true"
    if advertisers:
        every = results.query(tables.EVALUES, periods)  # which has those with no unit rows too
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
