"""Where the tables are, and whether what is there is ours."""

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession

from bsa_spark._config.paths import is_uri
from bsa_spark._config.settings import Output
from bsa_spark._errors import InputError
from bsa_spark._runtime import storage, yarn
from bsa_spark._runtime.frames import small_frame
from bsa_spark._runtime.session import require_delta
from bsa_spark._runtime.versions import overwrite_periods, overwrites_saved_tables
from bsa_spark._store import sql
from bsa_spark._store.tables import (
    FORMAT_PROPERTY,
    FORMAT_VERSION,
    NAME_PROPERTY,
    TABLES,
    TableSchema,
)

T = TypeVar("T")
R = TypeVar("R")

_ELSEWHERE = "Nothing was written. Choose another output, or move what is there."
_DATASET_ENTRY = re.compile(r"part-.*|[^=]+=.*")


def side_by_side(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Delta's calls mostly wait, so threads overlap them. All have ended when this returns."""
    with ThreadPoolExecutor(len(TABLES)) as threads:
        return list(threads.map(function, items))


@dataclass(frozen=True)
class Commit:
    """A version of a table. A run notes its id and its periods on those that it makes."""

    version: int
    run_id: str | None = None
    periods: Sequence[str] = ()
    revised: Sequence[str] = ()

    def replaced(self, period: str) -> bool:
        return period in self.periods or period in self.revised

    @staticmethod
    def note(run_id: str, periods: Sequence[str], revised: Sequence[str]) -> str:
        return json.dumps({"run_id": run_id, "periods": periods, "revised": revised})

    @classmethod
    def of(cls, version: int, note: str | None) -> "Commit":
        try:
            fields = json.loads(note or "")
            return cls(version, fields["run_id"], fields["periods"], fields.get("revised", ()))
        except (ValueError, TypeError, KeyError):
            return cls(version)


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

    def frame(self, table: TableSchema, rows: Sequence[Sequence[Any]] = ()) -> DataFrame:
        """Rows from the driver, with the table's columns."""
        return small_frame(self.spark, rows, {column.name: column.type for column in table.columns})

    def history(self, table: TableSchema, most: int | None = None) -> list[Commit]:
        """The latest commits, newest first."""
        limit = f"LIMIT {most}" if most else ""
        rows = self.spark.sql(f"DESCRIBE HISTORY {self.name(table)} {limit}").collect()
        return [Commit.of(row.version, row.userMetadata) for row in rows]

    def save(self, table: TableSchema, writer: DataFrameWriter) -> None:
        if self._schema:
            writer.format("delta").saveAsTable(self.name(table))
        else:
            writer.format("delta").save(storage.location(self.where(table)))

    def replace(self, table: TableSchema, rows: DataFrame, periods: list[str], note: str) -> None:
        options = {"partitionOverwriteMode": "static", "userMetadata": note}
        if self._schema and not overwrites_saved_tables(self.spark):
            overwrite_periods(rows, self.name(table), periods, **options)
        else:
            where = f"period IN ({', '.join(map(sql.text, periods))})"
            self.save(table, rows.write.mode("overwrite").options(replaceWhere=where, **options))

    def properties(self, table: TableSchema) -> dict[str, str] | None:
        """None if our table is absent. Anything else in its place is refused."""
        where = self.where(table)
        if self._schema:
            if not self.spark.catalog.tableExists(self.name(table)):
                return None
        elif not storage.is_delta(self.spark, where):
            # Look again, in case a run beside this one has just created the table and filled it.
            if not storage.has_files(self.spark, where):
                return None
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
        """Tables inside someone's dataset would be read as part of it."""
        if is_uri(root):
            taken = storage.has_files(self.spark, root, "/{part-*,*=*}")
        else:
            yarn.require_lasting(self.spark, root)
            nearest = storage.nearest_existing(root)
            if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
                raise InputError(
                    f"output.path: {nearest} is not a folder that can be written to. {_ELSEWHERE}"
                )
            taken = nearest == root and any(map(_DATASET_ENTRY.fullmatch, os.listdir(root)))
        if taken or storage.is_delta(self.spark, root):
            raise InputError(f"output.path: {root} holds a dataset of its own. {_ELSEWHERE}")
