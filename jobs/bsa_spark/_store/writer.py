"""Replacing a run's periods in every table, and recording the run."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime, timezone
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._errors import BsaError, listed
from bsa_spark._runtime.frames import small_frame
from bsa_spark._runtime.progress import stage
from bsa_spark._store import sql
from bsa_spark._store.concurrency import with_retries
from bsa_spark._store.store import Store, side_by_side
from bsa_spark._store.tables import EVALUES, RESULTS, RUNS, TableSchema

_RECENT_COMMITS = 10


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


def _frame(store: Store, table: TableSchema, rows: Sequence[Sequence[Any]] = ()) -> DataFrame:
    return small_frame(store.spark, rows, {column.name: column.type for column in table.columns})


def create_tables(store: Store, tables: Sequence[TableSchema]) -> None:
    """Tables start empty, so that a run killed at any point leaves no data file without a log."""

    def create_if_absent(table: TableSchema) -> None:
        if not store.exists(table):
            store.create(table)

    def create(table: TableSchema) -> None:
        with_retries(lambda: create_if_absent(table), store.where(table))

    with stage(store.spark, "Creating tables"):
        side_by_side(create, tables)


def replace_periods(store: Store, table: TableSchema, frame: DataFrame, run: RunRecord) -> None:
    rows = frame.withColumn("run_id", F.lit(run.run_id)).select(*(c.name for c in table.columns))
    writer = rows.write.mode("overwrite").options(
        replaceWhere=f"period IN ({', '.join(map(sql.text, run.periods))})",
        partitionOverwriteMode="static",
        userMetadata=json.dumps({"run_id": run.run_id, "periods": run.periods}),
    )
    with stage(store.spark, f"Writing {table.name}"):
        with_retries(lambda: store.save(table, writer), store.where(table))


def _commit_note(text: str | None) -> dict[str, Any]:
    try:
        note = json.loads(text or "")
    except ValueError:
        return {}
    return note if isinstance(note, dict) and "run_id" in note else {}


def _version_written(store: Store, table: TableSchema, run: RunRecord) -> int:
    """The version that holds the run's rows, provided that no other run has replaced them."""
    for limit in (f"LIMIT {_RECENT_COMMITS}", ""):
        history = store.spark.sql(f"DESCRIBE HISTORY {store.name(table)} {limit}").collect()
        rival = None
        for commit in history:
            note = _commit_note(commit.userMetadata)
            if note.get("run_id") == run.run_id and rival is None:
                return commit.version
            if note.get("run_id") == run.run_id:
                raise BsaError(
                    f"The run {rival} wrote the same period to {store.where(table)} while this "
                    f"one was writing. Run {listed(run.periods)} again, alone."
                )
            if set(note.get("periods", ())) & set(run.periods):
                rival = note["run_id"]
        if not run.row_counts[table.name]:
            return history[0].version  # Delta records no commit that changes nothing
    raise BsaError(f"This run's commit to {store.where(table)} is not in its log. Run it again.")


def write_results(store: Store, frames: Mapping[str, DataFrame], run: RunRecord) -> None:
    """No transaction spans tables, so `evalues` goes last, and `runs` then names the versions."""

    def write(table: TableSchema) -> None:
        frame = frames[table.name] if run.row_counts[table.name] else _frame(store, table)
        replace_periods(store, table, frame, run)

    side_by_side(write, [table for table in RESULTS if table is not EVALUES])
    write(EVALUES)
    with stage(store.spark, "Confirming the writes"):
        versions = side_by_side(lambda table: _version_written(store, table, run), RESULTS)
    run.table_versions = {
        table.name: version for table, version in zip(RESULTS, versions, strict=True)
    }


def record_run(store: Store, run: RunRecord) -> None:
    ending = {
        "status": "failed" if run.error else "succeeded",
        "finished_at": datetime.now(timezone.utc),
    }
    values = asdict(run) | ending
    row = _frame(store, RUNS, [[values[column.name] for column in RUNS.columns]])
    with stage(store.spark, "Recording the run"):
        with_retries(lambda: store.save(RUNS, row.write.mode("append")), store.where(RUNS))
