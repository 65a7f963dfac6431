"""Reading what a run needs of earlier runs."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from bsa_spark._config.periods import earlier_than, is_date, period_name
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._history import History, plan_history
from bsa_spark._store.snapshot import Snapshot
from bsa_spark._store.spark import Store, parallel_map
from bsa_udfs import Table, tables


def _read_daily(stored: Snapshot[Store], periods: Sequence[str]) -> dict[str, DataFrame]:
    def read(table: Table) -> DataFrame:
        return stored.frame(table, periods).drop("run_id")

    frames = parallel_map(read, tables.PAIRED) if periods else []
    return {table.name: frame for table, frame in zip(tables.PAIRED, frames, strict=False)}


def read_rows(stored: Snapshot[Store], history: History, reported: Sequence[str] = ()) -> History:
    """Add the stored rows that a planned history needs, and the verdicts of the `reported` days."""
    line, table = history.timeline, tables.VERDICTS
    compared = [day for day in (*line.settled, *reported) if day in stored.runs]
    parts = stored.locate(table, line.carried) + stored.locate_surviving(table, compared)[0]
    return replace(
        history,
        summed=_read_daily(stored, line.summed),
        summed_rows=sum(stored.estimate_rows(each, line.summed) for each in tables.PAIRED),
        verdicts=stored.store.read_parts(table, parts).drop("run_id") if parts else None,
        verdict_rows=stored.estimate_rows(table, [*line.carried, *compared]),
        displaced=stored.displaced[table],
    )


def read_history(stored: Snapshot[Store], periods: Sequence[str], settings: Settings) -> History:
    """Read all that a run of these periods needs of the store."""
    own, has_dates = dict.fromkeys(periods, settings.rules), any(map(is_date, periods))
    history = plan_history(own, stored.rules if has_dates else {}, periods)
    if has_dates:
        gates_news = settings.gate and settings.gate.verdicts == "new"
        history = read_rows(stored, history, history.timeline.own[:-1] if gates_news else ())
    if not (period := settings.analysis.prior and settings.analysis.prior.period):
        return history
    if period == "previous":
        known = {*periods, *stored.periods}
        previous = {new: old for new in periods for old in earlier_than(new, known)[-1:]}
        rows = _read_daily(stored, [old for old in previous.values() if old not in own])
        return replace(history, previous=previous, previous_rows=rows)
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
