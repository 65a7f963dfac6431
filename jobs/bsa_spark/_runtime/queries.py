"""Questions about the results, written once and answered by Spark or by DuckDB.

They are Spark's SQL, kept to what both engines take. `_store/duck.py` teaches DuckDB the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from secrets import token_hex
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

Row = dict[str, Any]


class Engine(ABC):
    @abstractmethod
    def stream(self, sql: str) -> Iterator[Row]:
        """Yield the rows as they come, for an answer of any size."""

    def rows(self, sql: str) -> list[Row]:
        return list(self.stream(sql))

    def kept(self, sql: str) -> str:
        """Keep a query's few rows, where that makes them cheaper to ask for again."""
        return sql


@dataclass(frozen=True)
class Query:
    """Rows that have not been asked for yet. In an f-string it is a subquery."""

    engine: Engine
    sql: str

    def __str__(self) -> str:
        return f"({self.sql})"

    def select(self, columns: str, rest: str = "") -> "Query":
        """Select from this query, as the table `t`. `rest` is all that follows that table."""
        return Query(self.engine, f"SELECT {columns} FROM {self} AS t {rest}")

    def where(self, condition: str) -> "Query":
        return self.select("*", f"WHERE {condition}")

    def union(self, other: "Query") -> "Query":
        """Append another query's rows. Columns are matched by position."""
        return Query(self.engine, f"{self} UNION ALL {other}")

    def kept(self) -> "Query":
        return Query(self.engine, self.engine.kept(self.sql))

    def rows(self) -> list[Row]:
        return self.engine.rows(self.sql)

    def stream(self) -> Iterator[Row]:
        return self.engine.stream(self.sql)

    def count(self) -> int:
        return int(self.select("count(*) AS n").rows()[0]["n"])


class SparkEngine(Engine):
    def __init__(self, spark: "SparkSession") -> None:
        self._spark = spark
        self._frames: dict[str, DataFrame] = {}

    def query(self, frame: "DataFrame") -> Query:
        self._frames[name := f"bsa_{token_hex(8)}"] = frame
        return Query(self, f"SELECT * FROM {name}")

    @contextmanager
    def _asked(self, sql: str) -> Iterator["DataFrame"]:
        """Run a query on temporary views, of which none stays in the caller's session."""
        views = {name: f"{name}_{token_hex(4)}" for name in list(self._frames) if name in sql}
        try:
            for name, view in views.items():
                self._frames[name].createTempView(view)
                sql = sql.replace(name, view)
            yield self._spark.sql(sql)
        finally:
            for view in views.values():
                self._spark.catalog.dropTempView(view)

    def stream(self, sql: str) -> Iterator[Row]:
        with self._asked(sql) as answer:
            yield from (row.asDict() for row in answer.toLocalIterator())

    def rows(self, sql: str) -> list[Row]:
        with self._asked(sql) as answer:
            return [row.asDict() for row in answer.collect()]
