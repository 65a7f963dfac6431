"""What the inputs hold: rows, bad rows, periods, segments, events and sources."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from bsa_spark._inputs import rule_number
from bsa_spark._runtime.frames import union
from bsa_spark._stages.align.advertisers import is_marked

_BY = ("input", "period", "segment", "event", "source", "covers", "copy_day")


class Census:
    """Counts of the inputs' rows. It holds no advertisers, so it does not grow with them."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows

    @classmethod
    def of(cls, frames: Sequence[DataFrame]) -> "Census":
        def narrowed(frame: DataFrame) -> DataFrame:
            keys = (
                F.col(k) if k in frame.columns else F.lit(None).cast("string").alias(k) for k in _BY
            )
            return frame.select(
                *keys, rule_number().alias("rule"), "rows", is_marked().alias("marked")
            )

        found = (
            F.sum("rows").alias("rows"),
            F.bool_or("marked").alias("marked"),
            F.count("*").alias("size"),
        )
        return cls(union(map(narrowed, frames)).groupBy(*_BY, "rule").agg(*found).collect())

    def __add__(self, other: "Census") -> "Census":
        return Census([*self._rows, *other._rows])

    def within(self, periods: Collection[str]) -> "Census":
        """Keep the rows of these periods, and those that have none."""
        kept = {*periods, None}
        return Census([row for row in self._rows if row.period in kept])

    def refiled(self, periods: Mapping[tuple[str, str], str]) -> "Census":
        """Give some rows another period, by their input and their `covers`."""
        moved = ((row, periods.get((row.input, row.covers))) for row in self._rows)
        return Census([Row(**row.asDict() | {"period": to}) if to else row for row, to in moved])

    def where(self, name: str, periods: Collection[str]) -> "Census":
        """Leave out one input's rows of any other period."""
        kept = {*periods, None}
        return Census([row for row in self._rows if row.input != name or row.period in kept])

    def pairs(self, first: str, second: str) -> set[tuple[str, str]]:
        """Find the combinations of two columns' values, other than null."""
        found = ((row[first], row[second]) for row in self._rows)
        return {pair for pair in found if None not in pair}

    def copies(self, name: str) -> set[tuple[str, str | None]]:
        """Find one input's periods, each with the days that its copies name."""
        return {(r.period, r.copy_day) for r in self._rows if r.input == name and r.period}

    def without_input(self, name: str) -> "Census":
        return Census([row for row in self._rows if row.input != name])

    def without_events(self, events: Collection[tuple[str, str]]) -> "Census":
        """Leave out the rows of these inputs and event names."""
        return Census([row for row in self._rows if (row.input, row.event) not in events])

    @property
    def has_marked_advertisers(self) -> bool:
        return any(row.marked for row in self._rows)

    @property
    def size(self) -> int:
        """Count the good rows that the scan has left, and the benchmarks' rows."""
        return sum(row.size for row in self._rows if row.rule is None)

    def rows_by(self, column: str, *inputs: str) -> Counter[Any]:
        """Count rows by the column's values other than null, in the named inputs or in all."""
        counts: Counter[Any] = Counter()
        for row in self._rows:
            if row[column] is not None and (not inputs or row.input in inputs):
                counts[row[column]] += row.rows
        return counts

    def has_bad_rows_without_period(self) -> bool:
        return any(row.rule is not None and row.period is None for row in self._rows)
