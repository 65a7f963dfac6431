"""Reading what a run needs of earlier runs."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from bsa_spark._config.periods import days_before, earlier_than, is_date, period_name
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._history import RECENT_DAYS, History, days_rescaled, plan_history
from bsa_spark._runtime import sql
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._store.snapshot import Snapshot
from bsa_spark._store.spark import Store, parallel_map
from bsa_udfs import Acknowledgement, Fits, Table, tables


def _read_daily(stored: Snapshot[Store], periods: Sequence[str]) -> dict[str, DataFrame]:
    def read(table: Table) -> DataFrame:
        return stored.frame(table, periods).drop("run_id")

    frames = parallel_map(read, tables.PAIRED) if periods else []
    return {table.name: frame for table, frame in zip(tables.PAIRED, frames, strict=False)}


def recent_fits(stored: Snapshot, first: str, settings: Settings, last: str = "9999") -> Fits:
    """Read the fits of the days from `first` to `last`, and of those that they may rest on."""
    waits = (spec.settles_after or 0 for spec in settings.inputs.benchmarks)
    windows = (max(rules.windows) for rules in (settings.rules, *stored.rules.values()) if rules)
    start = days_before(first, max(RECENT_DAYS, *windows) + max(waits))
    return stored.fits(day for day in stored.runs if is_date(day) and start <= day <= last)


def _with_refreshed(stored: Snapshot[Store], history: History) -> History:
    if not (days := history.timeline.refreshed):
        return history
    rows, rejected = _read_daily(stored, days), tables.REJECTED_ROWS
    if any(stored.runs[day].row_counts.get(rejected.name) for day in days):
        rows[rejected.name] = stored.frame(rejected, days).drop("run_id")
    count = sum(stored.estimate_rows(table, days) for table in tables.PAIRED)
    return replace(history, refreshed_rows=rows, refreshed_count=count)


def with_incidents(stored: Snapshot[Store], history: History, settings: Settings) -> History:
    """Add the acknowledgements, and the stored incidents that the days ahead go on from."""
    known = [Acknowledgement(str(each.until), **each.keys) for each in settings.acknowledged]
    history, line = (
        replace(history, today=str(settings.today), acknowledged=known),
        history.timeline,
    )
    days = sorted(filter(is_date, stored.runs)) if line.followed else []
    if not (parts := stored.locate_surviving(tables.INCIDENTS, days)[0]):
        return history
    is_recent = f"period >= {sql.text(line.previous or line.followed[0])}"
    rows = stored.store.read_parts(tables.INCIDENTS, parts).drop("run_id")
    rows = materialize_by_period(rows.where(f"state != 'ongoing' OR {is_recent}"))
    news = stored.news(max(filter(is_date, line.own), default="")) or {}
    return replace(
        history,
        incidents=rows.where("advertiser IS NOT NULL"),
        fleet_incidents=[row.asDict() for row in rows.where("advertiser IS NULL").collect()],
        told={row["incident_id"] for group in news.values() for row in group["incidents"]},
        displaced=history.displaced | stored.displaced[tables.INCIDENTS],
    )


def read_rows(stored: Snapshot[Store], history: History, reported: Sequence[str] = ()) -> History:
    """Add the stored rows that a planned history needs, and the verdicts of the `reported` days."""
    line, table = history.timeline, tables.VERDICTS
    compared = [day for day in (*line.settled, *reported) if day in stored.runs]
    parts = stored.locate(table, line.carried) + stored.locate_surviving(table, compared)[0]
    unjudged = [day for day in (*line.own, *line.carried) if day not in history.rules]
    kept = stored.locate(tables.FLEET, unjudged)
    fleet = stored.store.query(tables.FLEET, kept).rows() if kept else []
    return replace(
        history,
        summed=_read_daily(stored, line.summed),
        summed_rows=sum(stored.estimate_rows(each, line.summed) for each in tables.PAIRED),
        verdicts=stored.store.read_parts(table, parts).drop("run_id") if parts else None,
        verdict_rows=stored.estimate_rows(table, [*line.carried, *compared]),
        fleet=[{c.name: row[c.name] for c in tables.FLEET.columns} for row in fleet],
        displaced=stored.displaced[table] | stored.displaced[tables.FLEET],
    )


def read_history(
    stored: Snapshot[Store], periods: Sequence[str], refreshed: Sequence[str], settings: Settings
) -> History:
    """Read all that a run of these periods needs of the store."""
    if any(spec.scale == "learn" for spec in settings.inputs.benchmarks):
        refreshed = [
            *refreshed,
            *days_rescaled(stored.runs, [*periods, *refreshed], settings.rules),
        ]
    own = dict.fromkeys([*periods, *refreshed], settings.rules)
    dates = sorted(filter(is_date, own))
    history = plan_history(own, stored.rules if dates else {}, own, refreshed)
    if dates:
        gates_news = settings.gate and settings.gate.verdicts == "new"
        history = read_rows(stored, history, history.timeline.own[:-1] if gates_news else ())
        fits = recent_fits(stored, dates[0], settings)
        history = replace(history, fits={day: fit for day, fit in fits.items() if day not in own})
        history = _with_refreshed(stored, history)
    history = with_incidents(stored, history, settings)
    if not (period := settings.analysis.prior and settings.analysis.prior.period):
        return history
    if period == "previous":
        known = {*periods, *stored.periods}
        previous = {new: old for new in own for old in earlier_than(new, known)[-1:]}
        earlier = [old for old in previous.values() if old not in own]
        fits = {**stored.fits(earlier), **history.fits}
        return replace(
            history, previous=previous, previous_rows=_read_daily(stored, earlier), fits=fits
        )
    if (period := period_name(period)) not in stored.periods:
        raise InputError(
            f"analysis.prior.period: {stored.store.place} has no results for {period}. Run that "
            "period first, or remove `prior`."
        )
    return replace(history, posteriors=stored.frame(tables.POSTERIORS, [period]))


def read_as_stored(stored: Snapshot[Store], periods: Sequence[str]) -> History:
    """Read these periods' verdicts and those of the days before them, to be summarised again."""
    line = plan_history({}, stored.rules, periods).timeline
    last = max(filter(is_date, periods), default="")
    settled = [*line.settled, *(day for day in line.carried if day <= last)]
    settled += [period for period in periods if not is_date(period)]
    line = replace(line, own=periods, settled=settled, carried=(), rejudged=(), summed=())
    return read_rows(stored, History(line))
