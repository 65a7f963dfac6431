"""Stored results as Spark's DataFrames."""

from collections.abc import Iterator, Mapping, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._errors import listed
from bsa_spark._store.backend import Part
from bsa_spark._store.ledger import Entry
from bsa_spark._store.snapshot import Recorded
from bsa_spark._store.spark import Store
from bsa_spark._store.tables import RUNS, TABLES, TableSchema
from bsa_spark._store.writer import RunRecord


class Results(Recorded):
    store: Store

    @classmethod
    def of_run(cls, store: Store, run: RunRecord) -> "Results":
        results = cls(store)
        results.recorded = [Entry(run.run_id, run.periods, (), run.row_counts, run.table_versions)]
        return results

    def read(self, table: TableSchema, periods: Sequence[str]) -> DataFrame:
        if table is RUNS:
            every = self.store.gather(RUNS, [Part()])
            return every.where(F.col("run_id").isin(self.run_ids(periods)))
        return self.store.gather(table, self.locate(table, periods))

    def read_surviving(
        self, table: TableSchema, periods: Sequence[str]
    ) -> tuple[DataFrame, list[str]]:
        parts, gone = self.locate_surviving(table, periods)
        return self.store.gather(table, parts), gone


class Snapshot(Mapping[str, DataFrame]):
    """Each table's rows for some periods, by the table's name. A table is opened on first use."""

    def __init__(self, results: Results, periods: Sequence[str]) -> None:
        self._results, self._periods = results, periods
        self._tables = {table.name: table for table in TABLES}
        self._frames: dict[str, DataFrame] = {}

    def __getitem__(self, name: str) -> DataFrame:
        if name not in self._frames:
            self._frames[name] = self._results.read(self._tables[name], self._periods)
        return self._frames[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<the tables {', '.join(self)} for {listed(self._periods, 3)}>"
