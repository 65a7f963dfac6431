"""The tables as a Spark session reads and writes them, at a path or in a catalog."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._chain.spark import SparkRunner
from bsa_spark._config.settings import Output, Settings
from bsa_spark._errors import InputError
from bsa_spark._runtime import sql, storage, yarn
from bsa_spark._runtime.frames import empty_frame, from_driver, to_driver, union
from bsa_spark._runtime.progress import is_connect
from bsa_spark._runtime.queries import Query, SparkEngine
from bsa_spark._runtime.session import get_session, require_delta
from bsa_spark._runtime.versions import overwrite_periods, overwrites_saved_tables
from bsa_spark._store.backend import (
    ELSEWHERE,
    FORMAT_PROPERTY,
    Backend,
    Commit,
    Part,
    require_known,
)
from bsa_spark._store.damage import explained
from bsa_spark._store.folder import Folder
from bsa_spark._store.local import NeedsSpark
from bsa_spark._text.paths import is_uri
from bsa_udfs import Column, Table, tables

T = TypeVar("T")
R = TypeVar("R")

_MOST_ROWS_AT_HAND = 50_000
_DATASET_ENTRY = re.compile(r"part-.*|[^=]+=.*")


def definitions(columns: Sequence[Column]) -> str:
    return ", ".join(f"`{c.name}` {c.type} COMMENT {sql.literal(c.comment)}" for c in columns)


def assignments(properties: Mapping[str, object]) -> str:
    return ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map over threads, since Delta's calls mostly wait. All have ended when this returns."""
    with ThreadPoolExecutor(len(tables.TABLES)) as threads:
        return list(threads.map(function, items))


class Store(Backend):
    def __init__(self, spark: SparkSession, output: Output) -> None:
        require_delta(spark)
        self.spark, self.runner, self._engine = spark, SparkRunner(spark), SparkEngine(spark)
        self.root = output.path.rstrip("/") if output.path else None
        self.place = self.root or output.catalog_schema or "/"
        self._current: dict[Table, dict[str, str]] = {}  # the properties of those in this format
        self._schema = sql.dotted(output.catalog_schema) if output.catalog_schema else None
        is_local = not is_connect(spark) and str(spark.sparkContext.master).startswith("local")
        self._is_at_hand = is_local and self.root is not None and not is_uri(self.root)

    def _folder(self) -> Folder:
        """Open the tables without Spark, which one machine can where they are in a local folder."""
        if not (self._is_at_hand and all(map(find_spec, ("deltalake", "duckdb")))):
            raise NeedsSpark(Path(self.place), "it is not at hand")
        return Folder(self.place)

    @classmethod
    def open(cls, settings: Settings, spark: SparkSession | None = None) -> "Store":
        return cls(spark or get_session(settings.spark, settings.uses_catalog), settings.output)

    def where(self, table: Table) -> str:
        return f"{self.place}{'.' if self._schema else '/'}{table.name}"

    def name(self, table: Table) -> str:
        """Spell the table in SQL."""
        if self._schema:
            return f"{self._schema}.{table.name}"
        return f"delta.{sql.identifier(storage.location(self.where(table)))}"

    def read(self, table: Table, version: int | None = None) -> DataFrame:
        reader = self.spark.read.format("delta")
        if version is not None:
            reader = reader.option("versionAsOf", version)
        return (
            reader.table(self.name(table))
            if self._schema
            else reader.load(storage.location(self.where(table)))
        )

    def read_parts(self, table: Table, parts: Sequence[Part]) -> DataFrame:
        with suppress(NeedsSpark), explained(self, table):
            return from_driver(self.spark, self._folder().few_rows(table, parts))
        frames = [empty_frame(self.spark, table.stored_columns)]
        for part in parts:
            rows = self.read(table, part.version)
            if part.periods is not None:
                rows = rows.where(F.col("period").isin(*part.periods))
            frames.append(rows.where(part.condition) if part.without else rows)
        return union(frames).select(*(column.name for column in table.stored_columns))

    def as_query(self, rows: DataFrame) -> Query:
        return self._engine.query(rows)

    def runs(self) -> Query:
        with suppress(NeedsSpark, FileNotFoundError):
            return self._folder().runs()
        return super().runs()

    def history(self, table: Table, most: int | None = None) -> list[Commit]:
        with suppress(NeedsSpark):
            return self._folder().history(table, most)
        limit = f"LIMIT {most}" if most else ""
        with explained(self, table):
            rows = self.spark.sql(f"DESCRIBE HISTORY {self.name(table)} {limit}").collect()
        return [Commit.of(r.version, r.asDict(), r.timestamp.timestamp()) for r in rows]

    def create(self, table: Table, properties: Mapping[str, object]) -> None:
        with suppress(NeedsSpark):
            return self._folder().create(table, properties)
        self.spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self.name(table)} ({definitions(table.stored_columns)}) "
            f"USING delta {'' if table is tables.RUNS else 'PARTITIONED BY (period)'} "
            f"COMMENT {sql.literal(table.comment)} TBLPROPERTIES ({assignments(properties)})"
        )

    def save(
        self,
        table: Table,
        rows: DataFrame,
        note: str,
        periods: list[str] | None = None,
        count: int | None = None,
    ) -> None:
        """Replace some periods by the rows in one commit, or else append them."""
        if count is not None and count <= _MOST_ROWS_AT_HAND:
            with suppress(NeedsSpark):
                (folder := self._folder()).require_writable(table, periods or ())
                return folder.save(table, to_driver(rows), note, periods)
        options = {"partitionOverwriteMode": "static", "userMetadata": note}
        if periods is not None and self._schema and not overwrites_saved_tables(self.spark):
            return overwrite_periods(rows, self.name(table), periods, **options)
        writer = rows.write.format("delta").mode("append").options(**options)
        if periods is not None:
            writer = writer.mode("overwrite").option("replaceWhere", sql.among("period", periods))
        if self._schema:
            return writer.saveAsTable(self.name(table))
        return writer.save(storage.location(self.where(table)))

    def properties(self, table: Table) -> dict[str, str] | None:
        if table in self._current:
            return self._current[table]
        where = self.where(table)
        if self._schema:
            if not self.spark.catalog.tableExists(self.name(table)):
                return None
        elif not storage.is_delta(self.spark, where):
            # Look again, in case a run beside this one has just created the table and filled it.
            if not storage.has_files(self.spark, where):
                return None
            if not storage.is_delta(self.spark, where):
                raise InputError(
                    f"{where} holds files that are not a Delta table. {ELSEWHERE} If it was one of "
                    "bsa's, restore its folder _delta_log."
                )
        try:
            properties = self._folder().properties(table)
        except NeedsSpark:
            with explained(self, table):
                rows = self.spark.sql(f"SHOW TBLPROPERTIES {self.name(table)}").collect()
            properties = require_known(where, table, dict(rows))
        if properties and int(properties[FORMAT_PROPERTY]) == tables.FORMAT_VERSION:
            self._current[table] = properties
        return properties

    def require_writable(self) -> None:
        if self.root:
            self._require_free_root(self.root)
        else:
            try:
                self.spark.sql(f"DESCRIBE SCHEMA {self._schema}").collect()
            except AnalysisException:
                raise InputError(
                    f"output.schema: there is no schema {self.place}. Create it with CREATE SCHEMA."
                ) from None

    def _require_free_root(self, root: str) -> None:
        """Refuse an output inside someone's dataset, as part of which the tables would be read."""
        if is_uri(root):
            taken = storage.has_match(self.spark, root, "/{part-*,*=*}")
        else:
            yarn.require_lasting(self.spark, root)
            nearest = storage.nearest_existing(root)
            if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
                raise InputError(
                    f"output.path: {nearest} is not a folder that can be written to. {ELSEWHERE}"
                )
            taken = nearest == root and any(map(_DATASET_ENTRY.fullmatch, os.listdir(root)))
        if taken or storage.is_delta(self.spark, root):
            raise InputError(f"output.path: {root} holds a dataset of its own. {ELSEWHERE}")
