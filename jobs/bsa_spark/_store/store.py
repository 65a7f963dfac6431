"""Where the tables are, and whether what is there is ours."""

import os
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession

from bsa_spark._config.file import is_uri
from bsa_spark._config.settings import Output
from bsa_spark._errors import InputError
from bsa_spark._inputs import storage
from bsa_spark._runtime.session import require_delta
from bsa_spark._store import sql
from bsa_spark._store.tables import (
    FORMAT_PROPERTY,
    FORMAT_VERSION,
    NAME_PROPERTY,
    RUNS,
    TABLES,
    TableSchema,
)

T = TypeVar("T")
R = TypeVar("R")

_ELSEWHERE = "Nothing was written. Choose another output, or move what is there."
_DATASET_ENTRY = re.compile(r"part-.*|[^=]+=.*")
_INDEXED_COLUMNS = 5  # the keys, which lead every table


def side_by_side(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Delta's calls mostly wait, so threads overlap them. All have ended when this returns."""
    with ThreadPoolExecutor(len(TABLES)) as threads:
        return list(threads.map(function, items))


class Store:
    def __init__(self, spark: SparkSession, output: Output) -> None:
        require_delta(spark)
        self.spark = spark
        self.root = output.path.rstrip("/") if output.path else None
        self.place = self.root or output.catalog_schema or "/"
        self._schema = sql.dotted(output.catalog_schema) if output.catalog_schema else None

    def where(self, table: TableSchema) -> str:
        return f"{self.place}{'.' if self._schema else '/'}{table.name}"

    def name(self, table: TableSchema) -> str:
        """The table in SQL."""
        if self._schema:
            return f"{self._schema}.{table.name}"
        return f"delta.{sql.identifier(storage.location(self.where(table)))}"

    def read(self, table: TableSchema, version: int | None = None) -> DataFrame:
        reader = self.spark.read.format("delta")
        if version is not None:
            reader = reader.option("versionAsOf", version)
        return (
            reader.table(self.name(table))
            if self._schema
            else reader.load(storage.location(self.where(table)))
        )

    def save(self, table: TableSchema, writer: DataFrameWriter) -> None:
        if self._schema:
            writer.format("delta").saveAsTable(self.name(table))
        else:
            writer.format("delta").save(storage.location(self.where(table)))

    def exists(self, table: TableSchema) -> bool:
        """Whether our table is there. Anything else in its place is refused."""
        where = self.where(table)
        if self._schema:
            if not self.spark.catalog.tableExists(self.name(table)):
                return False
        elif not storage.is_delta(self.spark, where):
            # Look again, in case a run beside this one has just created the table and filled it.
            if not storage.has_files(self.spark, where):
                return False
            if not storage.is_delta(self.spark, where):
                raise InputError(f"{where} holds files that are not a Delta table. {_ELSEWHERE}")
        properties: dict[str, str] = dict(
            self.spark.sql(f"SHOW TBLPROPERTIES {self.name(table)}").collect()
        )
        if properties.get(NAME_PROPERTY) != table.name:
            raise InputError(f"{where} is a table that bsa did not write. {_ELSEWHERE}")
        version = properties.get(FORMAT_PROPERTY, "")
        if not version.isdecimal() or int(version) > FORMAT_VERSION:
            raise InputError(
                f"{where} has format version {version}, and this release knows up to "
                f"{FORMAT_VERSION}. Nothing was written. Upgrade bsa-evalue."
            )
        return True

    def inspect(self) -> list[TableSchema]:
        """The tables that are yet to be created."""
        if self.root:
            self._require_free_root(self.root)
        else:
            try:
                self.spark.sql(f"DESCRIBE SCHEMA {self._schema}").collect()
            except AnalysisException:
                raise InputError(
                    f"output.schema: there is no schema {self.place}. Create it with CREATE SCHEMA."
                ) from None
        found = side_by_side(self.exists, TABLES)
        return [table for table, exists in zip(TABLES, found, strict=True) if not exists]

    def _require_free_root(self, root: str) -> None:
        """Tables inside someone's dataset would be read as part of it."""
        if is_uri(root):
            taken = storage.has_files(self.spark, root, "/{part-*,*=*}")
        else:
            nearest = storage.nearest_existing(root)
            if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
                raise InputError(
                    f"output.path: {nearest} is not a folder that can be written to. {_ELSEWHERE}"
                )
            taken = nearest == root and any(map(_DATASET_ENTRY.fullmatch, os.listdir(root)))
        if taken or storage.is_delta(self.spark, root):
            raise InputError(f"output.path: {root} holds a dataset of its own. {_ELSEWHERE}")

    def create(self, table: TableSchema) -> None:
        columns = (f"`{c.name}` {c.type} COMMENT {sql.own_text(c.comment)}" for c in table.columns)
        properties = {
            FORMAT_PROPERTY: FORMAT_VERSION,
            NAME_PROPERTY: table.name,
            # The oldest protocol, so that other engines can read the tables.
            "delta.minReaderVersion": 1,
            "delta.minWriterVersion": 2,
            # Statistics and dictionaries of the numbers take a third of a write's time. Every file
            # spans their range, and they seldom repeat, so neither would help a reader.
            "delta.dataSkippingNumIndexedCols": _INDEXED_COLUMNS,
            **{
                f"parquet.enable.dictionary#{column.name}": "false"
                for column in table.columns
                if column.type == "double"
            },
        }
        assignments = (f"'{key}' = '{value}'" for key, value in properties.items())
        self.spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self.name(table)} ({', '.join(columns)}) USING delta "
            f"{'' if table is RUNS else 'PARTITIONED BY (period)'} COMMENT "
            f"{sql.own_text(table.comment)} TBLPROPERTIES ({', '.join(assignments)})"
        )
