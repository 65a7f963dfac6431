"""Writing a run's facts and results, beside any runs that write at the same time."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

from bsa_spark._chain.analysis import Analysis
from bsa_spark._chain.history import read_history
from bsa_spark._chain.pair import Paired
from bsa_spark._config.periods import Periods, is_date
from bsa_spark._config.settings import Settings
from bsa_spark._errors import Caution, listed, plain_message
from bsa_spark._reporting.summary import news_record
from bsa_spark._run.prepare import Prepared
from bsa_spark._store import (
    DeltaArchive,
    Logs,
    Overtaken,
    RunRecord,
    repair,
    without_unchanged_days,
    write_run,
)
from bsa_udfs import Table


@contextmanager
def survived(notes: list[str], what: str, fix: str = "") -> Iterator[None]:
    """Note a failure after the write. The run has succeeded, and its gate must still be heard."""
    try:
        yield
    except Exception as error:
        said = f"The results are written, but {what} failed: {plain_message(error)} {fix}"
        notes.insert(0, Caution(said.strip()))


def _require_current(stored: DeltaArchive, record: RunRecord) -> None:
    """Refuse to write back rows of days that another run has replaced since they were read."""
    kept = [*record.refreshed_periods, *record.revised_periods]
    if kept and (days := stored.replaced_since(kept)):
        raise Overtaken(
            f"Another run replaced {listed(days)} while this one was working on it. Run this one "
            "again, alone."
        )


def _write(
    stored: DeltaArchive, analysis: Analysis, record: RunRecord, outdated: Sequence[Table] = ()
) -> Logs:
    """Write the changed periods, and the later days that differ. With neither, record nothing."""
    timeline, fits = analysis.timeline, analysis.fits
    rows, revised = without_unchanged_days(stored, analysis.results.tables, fits, timeline.revised)
    if not (timeline.changed or revised):
        return {}
    record.periods, record.revised_periods = timeline.changed, revised
    record.refreshed_periods = list(timeline.refreshed)
    record.reread_periods = list(timeline.reread)
    record.note_fits(fits, [*record.periods, *revised])
    require_current = partial(_require_current, stored, record)
    return write_run(stored.store, outdated, rows, record, require_current)


def compute_and_write(
    stored: DeltaArchive, prepared: Prepared, record: RunRecord, outdated: Mapping[Table, bool]
) -> None:
    """Finish a run and write it. `outdated` says of each table to upgrade whether it is there."""
    analysis, scanned = prepared.analysis, prepared.aligned.scanned
    record.periods = changed = analysis.timeline.changed
    record.news = json.dumps(news_record(analysis))
    record.provisional_periods = [day for day in prepared.provisional if day in changed]
    record.input_rows = dict(prepared.aligned.census.rows_by("input"))
    if scanned.fits:
        record.propensity_fit = json.dumps(scanned.fits, ensure_ascii=False)

    notes = scanned.opened.context.listings.require_unchanged()  # a lost task reads them again
    notes += stored.losses((table for table in outdated if not outdated[table]), changed)
    logs = _write(stored, analysis, record, list(outdated))
    with survived(notes, "looking for rows that unfinished runs have left"):
        notes += repair(stored, record, logs)
    prepared.notes[:0] = notes


def revise_after_concurrent_runs(
    seen: DeltaArchive, settings: Settings, own: RunRecord
) -> list[tuple[Analysis, RunRecord]]:
    """Judge again the days that this run and concurrent ones have judged without each other's.

    Each run looks again once it is recorded, so of any two the later sees the other.
    """
    store, revisions = seen.store, list[tuple[Analysis, RunRecord]]()
    while any(map(is_date, own.periods)) and not seen.is_followed_by(own.run_id):
        now, known = DeltaArchive(store), {own.run_id, *(run.run_id for run in seen.successes)}
        others = [p for run in now.successes if run.run_id not in known for p in run.periods]
        if not any(map(is_date, others)):
            break
        history = read_history(now, settings, first=min(filter(is_date, [*others, *own.periods])))
        analysis = Analysis(Paired.of_nothing(store.runner, history), history)
        record = RunRecord.begin(store.spark, settings, Periods())
        try:
            _write(now, analysis, record)
        except Overtaken:
            continue
        seen, revisions = now, [*revisions, (analysis, record)]
    return revisions
