"""Replacing a run's periods in every table, and recording the run."""

import json
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime, timezone
from importlib import metadata
from secrets import token_hex

from pyspark.sql import DataFrame, SparkSession

from bsa_spark._config.periods import Periods
from bsa_spark._config.settings import Settings
from bsa_spark._errors import BsaError, listed, plain_message
from bsa_spark._runtime.frames import TableRows, selected, small_frame
from bsa_spark._runtime.progress import log, stage
from bsa_spark._store.backend import RECENT_COMMITS, Commit
from bsa_spark._store.concurrency import file_lock, with_retries
from bsa_spark._store.spark import Store, parallel_map
from bsa_spark._store.upgrade import upgrade
from bsa_spark._text import secrets
from bsa_udfs import Fits, Table, tables

_PACKAGES = ("bsa-evalue", "delta-spark", "numpy", "scipy", "pandas", "pyarrow")
Logs = Mapping[Table, Sequence[Commit]]  # the latest commits of the tables that a run has written


@dataclass
class RunRecord:
    """A row of `runs`, filled in as the run goes."""

    run_id: str
    started_at: datetime
    settings: str
    versions: dict[str, str]
    periods: list[str] = field(default_factory=list)
    input_rows: dict[str, int] = field(default_factory=dict)
    row_counts: dict[str, int] = field(default_factory=dict)
    table_versions: dict[str, int] = field(default_factory=dict)
    propensity_fit: str | None = None
    error: str | None = None
    revised_periods: list[str] = field(default_factory=list)
    refreshed_periods: list[str] = field(default_factory=list)
    provisional_periods: list[str] = field(default_factory=list)
    learned: str | None = None
    news: str | None = None
    reread_periods: list[str] = field(default_factory=list)

    def note_fits(self, fits: Fits, periods: Iterable[str]) -> None:
        plain = {period: fits[period].to_json() for period in sorted(periods) if period in fits}
        self.learned = json.dumps(plain, ensure_ascii=False, separators=(",", ":"))

    @classmethod
    def begin(cls, spark: SparkSession, settings: Settings, periods: Periods) -> "RunRecord":
        now = datetime.now(timezone.utc)
        resolved = secrets.redact_settings(settings.model_dump(mode="json", by_alias=True))
        run_id = f"{now:%Y%m%dT%H%M%SZ}-{token_hex(4)}"
        return cls(
            run_id, now, json.dumps(resolved, ensure_ascii=False), _versions(spark), periods.wanted
        )


def _versions(spark: SparkSession) -> dict[str, str]:
    found = {"python": platform.python_version(), "spark": spark.version}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def _periods_replaced(table: Table, run: RunRecord) -> tuple[list[str], list[str]]:
    return run.periods, run.revised_periods if table.revisable else []


def replace_periods(store: Store, table: Table, frame: DataFrame, run: RunRecord) -> None:
    columns = [column.name for column in table.stored_columns]
    rows, count = selected(frame, columns, run_id=run.run_id), run.row_counts.get(table.name)
    own, revised = _periods_replaced(table, run)
    note = Commit.note(run.run_id, own, revised)
    with stage(store.spark, f"Writing {table.name}"):
        with_retries(
            lambda: store.save(table, rows, note, own + revised, count), store.where(table)
        )


def _version_written(store: Store, table: Table, run: RunRecord, recent: Sequence[Commit]) -> int:
    """Find the version that holds the run's rows, and fail if another run has replaced them."""
    for is_recent in (True, False):
        history, rival = recent if is_recent else store.history(table), None
        for commit in history:
            if commit.run_id == run.run_id and rival is None:
                return commit.version
            if commit.run_id == run.run_id:
                raise BsaError(
                    f"The run {rival} wrote the same period to {store.where(table)} while this "
                    f"one was writing. Run {listed(run.periods)} again, alone."
                )
            if set(commit.periods) & set(run.periods):
                rival = commit.run_id
        if not run.row_counts[table.name]:
            return history[0].version  # Delta records no commit that changes nothing
    raise BsaError(f"This run's commit to {store.where(table)} is not in its log. Run it again.")


def _write_results(store: Store, results: Mapping[str, TableRows], run: RunRecord) -> Logs:
    """Replace the run's periods. A run with none of its own only revises the revisable tables."""
    written = [table for table in tables.BY_PERIOD if run.periods or table.revisable]
    run.row_counts = {table.name: results[table.name].count for table in written}

    def write(table: Table) -> None:
        is_empty = not (run.row_counts[table.name] or _periods_replaced(table, run)[1])
        if is_empty and store.history(table, 1)[0].version == 0:
            run.table_versions[table.name] = 0  # it has never had a row
        else:
            replace_periods(store, table, results[table.name].frame, run)

    parallel_map(write, written[:-1])
    write(written[-1])
    with stage(store.spark, "Confirming the writes"):
        left = [table for table in written if table.name not in run.table_versions]
        recent = parallel_map(lambda table: store.history(table, RECENT_COMMITS), left)
        logs = dict(zip(left, recent, strict=True))
        run.table_versions |= {t.name: _version_written(store, t, run, logs[t]) for t in left}
    return logs


def _record(store: Store, run: RunRecord) -> None:
    ending = {
        "status": "failed" if run.error else "succeeded",
        "finished_at": datetime.now(timezone.utc),
    }
    values = asdict(run) | ending
    types = {column.name: column.type for column in tables.RUNS.columns}
    row = small_frame(store.spark, [[values[name] for name in types]], types)
    note = Commit.note(run.run_id, (), ())
    with stage(store.spark, "Recording the run"):
        with_retries(lambda: store.save(tables.RUNS, row, note, count=1), store.where(tables.RUNS))


def write_run(
    store: Store,
    outdated: Sequence[Table],
    results: Mapping[str, TableRows],
    run: RunRecord,
    require_current: Callable[[], None] = lambda: None,
) -> Logs:
    """Write and record a run. `require_current` raises if rows that it has read are outdated."""
    with file_lock(store.root) as is_alone:
        require_current()
        if outdated:
            upgrade(store, outdated)
        logs = _write_results(store, results, run)
        if not is_alone:
            require_current()
        _record(store, run)
    return logs


def record_failure(store: Store, run: RunRecord, error: Exception) -> None:
    run.error = secrets.redact(plain_message(error))
    try:
        with file_lock(store.root):
            upgrade(store, [tables.RUNS])
            _record(store, run)
    except Exception as second:
        log.warning("Could not record the failure in runs: %s", plain_message(second))
