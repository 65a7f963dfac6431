"""A table's column of periods: whether it holds times, in which zone, and their days."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import types as T

from bsa_spark._errors import Caution
from bsa_spark._inputs import times, values
from bsa_spark._text import dates
from bsa_spark._text.titles import dates_in
from bsa_spark._text.zones import zone_in

_CELLS_TRIED = 1_000
_ROWS_TRIED = 100_000
_TIME_OF_DAY = f"{dates.CLOCK}|{dates.SERIAL_TIME}"


def is_time(cell: str) -> bool:
    """Tell whether a period is a date, a time or a range of them, and not a label."""
    return bool(dates.readings(cell) or dates.is_epoch(cell) or dates_in(cell))


@dataclass(frozen=True)
class PeriodColumn:
    frame: DataFrame
    cell: Column
    kind: T.DataType
    heading: str
    samples: Iterable[str]
    date_order: str | None
    zone: str | None  # in which instants are cut into days, where one is set
    zone_words: Sequence[str]  # what the file says of the zone that its times are written in

    @cached_property
    def cells(self) -> list[str]:
        """Some cells as text: those that the driver has seen, or the first. Dates give none."""
        if isinstance(self.kind, values.DATE_TYPES):
            return []
        if seen := sorted(cell.strip() for cell in self.samples if cell.strip()):
            return seen[:: 1 + len(seen) // _CELLS_TRIED]
        texts = self.frame.select(values.key(self.cell, self.kind).alias("text")).dropna()
        first = self._collected(texts.limit(1))
        # One label does not show that the others are labels too.
        is_enough = all(map(is_time, first))
        return first if is_enough else self._collected(texts.limit(_ROWS_TRIED).distinct())

    def _collected(self, texts: DataFrame) -> list[str]:
        found = sorted(x for [x] in texts.take(_CELLS_TRIED))
        # Spark writes a large fraction with an exponent.
        return [f"{float(x):.0f}" for x in found] if isinstance(self.kind, T.DoubleType) else found

    @property
    def written_in(self) -> str | None:
        return next(filter(None, map(zone_in, self.zone_words)), None)

    @property
    def is_in_utc(self) -> bool:
        """Whether its type or its spelling makes its times instants in UTC."""
        in_utc = rf"{dates.EPOCH}|.*\d ?(Z|UTC|\+00:?00)$"
        return isinstance(self.kind, T.TimestampType) or any(
            re.match(in_utc, x) for x in self.cells
        )

    @property
    def days_zone(self) -> str | None:
        """The zone whose days its periods are, as far as that is known."""
        if not self.has_times:
            return self.written_in
        is_instant = isinstance(self.kind, T.TimestampType) or any(map(dates.is_epoch, self.cells))
        return self.zone or ("UTC" if is_instant else self.written_in)

    @cached_property
    def has_clock(self) -> bool:
        """Whether a cell is one time, if only midnight."""
        timed = (x for x in self.cells if dates.is_epoch(x) or re.search(_TIME_OF_DAY, x))
        is_typed = isinstance(self.kind, T.TimestampType | T.TimestampNTZType)
        return is_typed or any(len(dates_in(cell)) < 2 for cell in timed)

    @cached_property
    def has_times(self) -> bool:
        """Whether its cells are times. Those that all stand at midnight are dates."""
        if any(re.search(_TIME_OF_DAY, x) and not re.search(dates.MIDNIGHT, x) for x in self.cells):
            return self.has_clock
        if not self.has_clock:
            return False
        return not self.frame.where(times.has_time_of_day(self.cell, self.kind)).isEmpty()

    def instants(self, assumed: str | None = None) -> Column:
        """Read the cells that are instants. Those that say no zone may have an `assumed` one."""
        written_in = (self.zone and self.written_in) or assumed
        order = self.date_order or (written_in and dates.order_shown(self.samples))
        return times.instant(self.cell, self.kind, bool(self.zone or assumed), written_in, order)

    def days(self) -> Column:
        """Select the periods, with the instants among them cut into days."""
        if not isinstance(self.kind, times.TIME_TYPES):
            return self.cell
        if self.zone and self.has_clock and not self.has_times:
            return times.as_days(self.cell, self.kind, times.instant(self.cell, self.kind), "UTC")
        return times.as_days(self.cell, self.kind, self.instants(), self.zone or "UTC")

    def notes(self, name: str) -> Iterator[str]:
        """Say how the times are cut into days."""
        where, zone, written_in = (
            f"{name}: the times in {self.heading!r}",
            self.zone,
            self.written_in,
        )
        if not self.has_times:
            return
        if not zone and self.days_zone == "UTC" and self.is_in_utc:
            yield (
                f"{where} were cut into days at midnight UTC. If the benchmarks' days are those of "
                "another zone, set `time_zone`."
            )
        elif zone and written_in and written_in != zone:
            yield f"{where} are in {written_in}, and were cut into the days of {zone}."
        elif zone and self.zone_words and not written_in:
            yield Caution(
                f"{where} were taken to be in {zone}, since {self.zone_words[0]!r} names no zone "
                "that is known. If they are not, name it as a place, such as Asia/Kolkata."
            )
        elif zone and isinstance(self.kind, T.TimestampNTZType) and not written_in:
            yield f"{where} have no zone of their own, so they are taken to be in {zone}."
