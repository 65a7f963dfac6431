"""The tables as Spark reads and writes them, at a path or in a catalog."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F

from bsa_spark._chain.spark import SparkRunner
from bsa_spark._config.settings import Output, Settings
from bsa_spark._errors import InputError
from bsa_spark._runtime import sql, storage, yarn
from bsa_spark._runtime.frames import empty_frame, union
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
from bsa_spark._text.paths import is_uri
from bsa_udfs import Table, tables

T = TypeVar("T")
R = TypeVar("R")

_DATASET_ENTRY = re.compile(r"part-.*|[^=]+=.*")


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
        frames = [empty_frame(self.spark, table.stored_columns)]
        for part in parts:
            rows = self.read(table, part.version)
            if part.periods is not None:
                rows = rows.where(F.col("period").isin(*part.periods))
            frames.append(rows.where(part.condition) if part.without else rows)
        return union(frames).select(*(column.name for column in table.stored_columns))

    def as_query(self, rows: DataFrame) -> Query:
        return self._engine.query(rows)

    def history(self, table: Table, most: int | None = None) -> list[Commit]:
        limit = f"LIMIT {most}" if most else ""
        with explained(self, table):
            rows = self.spark.sql(f"DESCRIBE HISTORY {self.name(table)} {limit}").collect()
        return [Commit.of(r.version, r.asDict(), r.timestamp.timestamp()) for r in rows]

    def save(self, table: Table, writer: DataFrameWriter) -> None:
        if self._schema:
            writer.format("delta").saveAsTable(self.name(table))
        else:
            writer.format("delta").save(storage.location(self.where(table)))

    def replace(self, table: Table, rows: DataFrame, periods: list[str], note: str) -> None:
        options = {"partitionOverwriteMode": "static", "userMetadata": note}
        if self._schema and not overwrites_saved_tables(self.spark):
            overwrite_periods(rows, self.name(table), periods, **options)
        else:
            where = sql.among("period", periods)
            self.save(table, rows.write.mode("overwrite").options(replaceWhere=where, **options))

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
        with explained(self, table):
            rows = self.spark.sql(f"SHOW TBLPROPERTIES {self.name(table)}").collect()
        properties = require_known(where, table, dict(rows))
        if int(properties[FORMAT_PROPERTY]) == tables.FORMAT_VERSION:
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
