"""DuckDB, as an engine for the queries that are written for Spark."""

import glob
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from secrets import token_hex
from typing import TYPE_CHECKING

import pyarrow as pa

from bsa_spark._chain.local import LocalRunner, Part
from bsa_spark._runtime import sql as spelled
from bsa_spark._runtime.queries import Engine, Query, Row
from bsa_udfs import Table

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_SPARKS_FUNCTIONS = """
    CREATE MACRO string(bytes) AS decode(bytes);
    CREATE MACRO unix_micros(moment) AS epoch_us(moment);
    CREATE MACRO collect_list(value) AS list(value);
    CREATE MACRO try_divide(a, b) AS a / nullif(b, 0)
"""
_BATCH = 10_000


def _translated(sql: str) -> str:
    return sql.replace("`", '"')  # no backtick is a user's: such text goes in hex


class DuckEngine(Engine):
    def __init__(self) -> None:
        import duckdb  # a cluster's job never comes here

        self._database = duckdb.connect(
            config={
                "autoinstall_known_extensions": False,
                "memory_limit": "2GB",
                # It is made only if a sort spills, and removed afterwards.
                "temp_directory": str(Path(tempfile.gettempdir(), f"bsa-{token_hex(8)}")),
            }
        )
        self._database.execute(_SPARKS_FUNCTIONS)

    def _cursor(self) -> "DuckDBPyConnection":
        return self._database.cursor().execute("SET enable_progress_bar = false")  # for one thread

    def _run(self, sql: str) -> "DuckDBPyConnection":
        return self._cursor().execute(_translated(sql))

    def stream(self, sql: str) -> Iterator[Row]:
        with self._run(sql) as cursor:
            names = [column[0] for column in cursor.description or ()]
            while batch := cursor.fetchmany(_BATCH):
                yield from (dict(zip(names, values, strict=True)) for values in batch)

    def arrow(self, sql: str) -> pa.Table:
        with self._cursor() as cursor:
            return pa.table(cursor.sql(_translated(sql)))

    def query(self, rows: pa.Table) -> Query:
        name = f"kept_{token_hex(8)}"
        with self._cursor() as cursor:
            cursor.register("given", rows).execute(f"CREATE TABLE {name} AS SELECT * FROM given")
        return Query(self, f"SELECT * FROM {name}")

    def kept(self, sql: str) -> str:
        name = f"kept_{token_hex(8)}"
        self._run(f"CREATE TABLE {name} AS {sql}").close()
        return f"SELECT * FROM {name}"


class DuckRunner(LocalRunner):
    """Runs passes on queries, and holds only one bucket of their rows in memory."""

    def __init__(self, engine: DuckEngine) -> None:
        super().__init__()
        self._engine = engine

    def pack(self, name: str, rows: Query, buckets: int, columns: Sequence[str] = ()) -> list[Part]:
        rows = rows.select(", ".join(f"`{column}`" for column in columns) or "*")
        each = [rows]
        if buckets > 1:  # once they are sorted, a bucket's query skips the other rows
            bucket = f"*, hash(advertiser) % {buckets} AS bucket"
            rows = rows.select(bucket, "ORDER BY bucket").kept()
            each = [rows.select("* EXCLUDE bucket", f"WHERE bucket = {k}") for k in range(buckets)]
        loads = (partial(self._engine.arrow, query.sql) for query in each)
        return [Part(name, at, None, load) for at, load in enumerate(loads)]

    def unpack(self, packed: list[Part], table: Table) -> Query:
        return self._engine.query(super().unpack(packed, table))


def type_of(name: str) -> str:
    """Translate a type from Spark's spelling."""
    kind, _, inner = name.removesuffix(">").partition("<")
    return f"{type_of(inner)}[]" if kind == "array" else f"map({inner})" if inner else kind


def parquet(files: Sequence[str]) -> str:
    """Spell files as a table. Their paths stay text, whatever they say of globs and partitions."""
    paths = ", ".join(spelled.text(glob.escape(file)) for file in files)
    return f"read_parquet([{paths}], union_by_name = true, hive_partitioning = false)"
