"""A run without Spark, stored as Delta tables that the commands can read."""

import json
from datetime import datetime, timezone

import pyarrow as pa
import yaml
from deltalake import CommitProperties, DeltaTable, write_deltalake

import bsa_udfs as udfs
from bsa_spark._store.backend import FORMAT_PROPERTY, NAME_PROPERTY, Commit
from bsa_udfs import tables

RUN = "the-run"


def _write(out, table, rows, periods):
    """Make a table, whose version 1 has the rows."""
    schema, where = udfs.arrow_schema(table.stored_columns), str(out / table.name)
    DeltaTable.create(
        where,
        schema,
        partition_by=["period"] if periods else None,
        configuration={NAME_PROPERTY: table.name, FORMAT_PROPERTY: str(tables.FORMAT_VERSION)},
        raise_if_key_not_exists=False,
    )
    note = CommitProperties(custom_metadata={"userMetadata": Commit.note(RUN, periods, ())})
    rows = rows.select(schema.names).cast(schema)
    write_deltalake(where, rows, mode="append", commit_properties=note)


def store(night, folder):
    """Write a backfill's tables, and return the path of a configuration that reads them."""
    out, periods, counts = folder / "out", sorted(night.archive.rules), {}
    for table in night.archive.stored:
        if rows := night.table(table):
            _write(out, table, rows.append_column("run_id", pa.repeat(RUN, len(rows))), periods)
            counts[table.name] = len(rows)
    now = datetime.now(timezone.utc)
    run = {
        **{"run_id": RUN, "status": "succeeded", "started_at": now, "finished_at": now},
        "periods": periods,
        "settings": night.settings.model_dump_json(by_alias=True),
        "row_counts": list(counts.items()),
        "table_versions": [(name, 1) for name in counts],
        "provisional_periods": night.archive.provisional,
        "learned": json.dumps({day: fit.to_json() for day, fit in night.archive.learned.items()}),
    }
    schema = udfs.arrow_schema(tables.RUNS.stored_columns)
    _write(out, tables.RUNS, pa.Table.from_pylist([run], schema), ())
    inputs = {"observations": {"path": "none.csv"}, "benchmarks": {"path": "none.csv"}}
    (config := folder / "config.yaml").write_text(
        yaml.safe_dump({"inputs": inputs, "output": {"path": "out"}})
    )
    return config
