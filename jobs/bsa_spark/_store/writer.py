"""Replacing a run's periods in every table, and recording the run."""

import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime, timezone
from importlib import metadata
from secrets import token_hex

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._config import secrets
from bsa_spark._config.periods import Periods
from bsa_spark._config.settings import Settings
from bsa_spark._errors import BsaError, listed, plain_message
from bsa_spark._runtime.progress import log, stage
from bsa_spark._store.backend import Commit
from bsa_spark._store.concurrency import file_lock, with_retries
from bsa_spark._store.spark import Store, parallel_map
from bsa_spark._store.tables import EVALUES, RESULTS, RUNS, VERDICTS, TableSchema
from bsa_spark._store.upgrade import upgrade

_RECENT_COMMITS = 10
_PACKAGES = ("bsa-evalue", "delta-spark", "numpy", "scipy", "pandas", "pyarrow")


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


def replace_periods(store: Store, table: TableSchema, frame: DataFrame, run: RunRecord) -> None:
    rows = frame.withColumn("run_id", F.lit(run.run_id)).select(*(c.name for c in table.columns))
    revised = run.revised_periods if table is VERDICTS else []
    periods, note = run.periods + revised, Commit.note(run.run_id, run.periods, revised)
    with stage(store.spark, f"Writing {table.name}"):
        with_retries(lambda: store.replace(table, rows, periods, note), store.where(table))


def _version_written(store: Store, table: TableSchema, run: RunRecord) -> int:
    """The version that holds the run's rows, provided that no other run has replaced them."""
    for most in (_RECENT_COMMITS, None):
        history, rival = store.history(table, most), None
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


def _write_results(store: Store, frames: Mapping[str, DataFrame], run: RunRecord) -> None:
    """No transaction spans tables, so `evalues` goes last, and `runs` then names the versions."""

    def write(table: TableSchema) -> None:
        frame = frames[table.name] if run.row_counts[table.name] else store.frame(table)
        replace_periods(store, table, frame, run)

    parallel_map(write, [table for table in RESULTS if table is not EVALUES])
    write(EVALUES)
    with stage(store.spark, "Confirming the writes"):
        versions = parallel_map(lambda table: _version_written(store, table, run), RESULTS)
    run.table_versions = {
        table.name: version for table, version in zip(RESULTS, versions, strict=True)
    }


def _record(store: Store, run: RunRecord) -> None:
    ending = {
        "status": "failed" if run.error else "succeeded",
        "finished_at": datetime.now(timezone.utc),
    }
    values = asdict(run) | ending
    row = store.frame(RUNS, [[values[column.name] for column in RUNS.columns]])
    with stage(store.spark, "Recording the run"):
        with_retries(lambda: store.save(RUNS, row.write.mode("append")), store.where(RUNS))


def write_run(
    store: Store, outdated: Sequence[TableSchema], frames: Mapping[str, DataFrame], run: RunRecord
) -> None:
    with file_lock(store.root):
        if outdated:
            upgrade(store, outdated)
        _write_results(store, frames, run)
        _record(store, run)


def write_revision(store: Store, verdicts: DataFrame, run: RunRecord) -> None:
    """For a record that has `revised_periods`, and no periods of its own."""
    with file_lock(store.root):
        run.row_counts = {VERDICTS.name: verdicts.count()}
        replace_periods(store, VERDICTS, verdicts, run)
        run.table_versions = {VERDICTS.name: _version_written(store, VERDICTS, run)}
        _record(store, run)


def record_failure(store: Store, run: RunRecord, error: Exception) -> None:
    run.error = secrets.redact(plain_message(error))
    try:
        with file_lock(store.root):
            upgrade(store, [RUNS])
            _record(store, run)
    except Exception as second:
        log.warning("Could not record the failure in runs: %s", plain_message(second))
