"""Running passes in this process, one bucket after another, on Arrow tables."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

import bsa_udfs as udfs
from bsa_spark._chain.runner import Frame, Runner
from bsa_spark._runtime.frames import TableRows
from bsa_spark._runtime.queries import Row
from bsa_udfs import Pass, Table


class Part(NamedTuple):
    """One bucket's rows of one table, which are loaded when a pass needs them."""

    name: str
    bucket: int
    period: str | None
    load: Callable[[], pa.Table]

    @classmethod
    def of(cls, name: str, bucket: int, period: str | None, rows: pa.Table) -> "Part":
        return cls(name, bucket, period, lambda: rows)


def _stacked(parts: Iterable[Part]) -> dict[str, pa.Table]:
    by_name = defaultdict(list)
    for part in parts:
        by_name[part.name].append(part.load())
    return {name: udfs.stack(tables) for name, tables in by_name.items()}


def _grouped(
    function: Pass, inputs: Sequence[list[Part]], group_of: Callable[[Part], object]
) -> Iterator[Part]:
    groups = defaultdict(list)
    for part in (part for packed in inputs for part in packed):
        groups[group_of(part)].append(part)
    for parts in groups.values():
        for name, period, rows in udfs.call_pass(function, _stacked(parts)):
            yield Part.of(name, parts[0].bucket, period, rows)


class LocalRunner(Runner):
    def __init__(self, rows_per_bucket: int = 400_000) -> None:
        self.rows_per_bucket = rows_per_bucket

    def stage(self, name: str) -> AbstractContextManager[object]:
        return nullcontext()

    def pack(self, name: str, rows: Frame, buckets: int, columns: Sequence[str] = ()) -> list[Part]:
        rows = rows.select(columns) if columns else rows
        if buckets == 1:
            return [Part.of(name, 0, period, part) for period, part in udfs.split_by_period(rows)]
        advertisers = rows["advertiser"].cast(pa.string()).fill_null("").to_numpy()
        of_row = pd.util.hash_array(advertisers, categorize=False) % buckets
        return [
            Part.of(name, int(bucket), period, part)
            for bucket in pd.unique(of_row)
            for period, part in udfs.split_by_period(rows.filter(of_row == bucket))
        ]

    def unpack(self, packed: list[Part], table: Table) -> Frame:
        nothing = udfs.arrow_schema(table.columns).empty_table()
        return udfs.stack([nothing, *(part.load() for part in self.select(packed, table.name))])

    def with_rows(self, rows: TableRows | None, table: Table, more: Sequence[Row]) -> TableRows:
        added = pa.Table.from_pylist(list(more), udfs.arrow_schema(table.columns))
        every = udfs.stack([rows.frame, added]) if rows else added
        return TableRows(every, len(every))

    def stacked(self, table: Table, frames: Sequence[Frame]) -> TableRows:
        rows = udfs.stack([udfs.arrow_schema(table.columns).empty_table(), *frames])
        return TableRows(rows, len(rows))

    def of_advertisers(self, rows: Frame, others: Frame) -> Frame:
        return rows.filter(pc.is_in(rows["advertiser"], others["advertiser"]))

    def select(
        self, packed: list[Part], *names: str, periods: Collection[str] | None = None
    ) -> list[Part]:
        return [p for p in packed if p.name in names and (periods is None or p.period in periods)]

    def by_bucket(self, function: Pass, inputs: Sequence[list[Part]], buckets: int) -> list[Part]:
        return list(_grouped(function, inputs, lambda part: part.bucket % buckets))

    def by_period(
        self, function: Pass, inputs: Sequence[list[Part]], tasks: int
    ) -> dict[str, pa.Table]:
        return _stacked(_grouped(function, inputs, lambda part: part.period))
