"""Warning where a file's own totals, or its other columns, contradict the figures taken.

It works on the rows that the driver holds, so on all of a small file and none of a large one.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

from bsa_spark._errors import Caution, listed
from bsa_spark._inputs.layouts import Layout
from bsa_spark._text import dates, headings, numbers
from bsa_spark._text.grid import Row, filled
from bsa_spark._text.names import NAMED_TOTAL, WHOLE_LABEL, is_total
from bsa_udfs import KEYS

_TOLERANCE = 0.01  # of a total, beyond which the rows contradict it
_ROUNDING = 0.5
_LARGER = 1.05  # times as many conversions, in another column
_LEAST_SUM_ROW = 100  # under this, a row may well equal the sum of the others
_MOST_COLUMNS = 50


def _figure(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00")


class _File:
    """One file's rows, told apart into data and totals."""

    def __init__(self, layout: Layout, name: str, rows: Sequence[Row]) -> None:
        self.layout, self.table, self.name = layout, layout.table, name
        self.header, positions = layout.table.raw.header, layout.table.positions
        width = len(self.header)
        self._rows = [[*(cell.strip() for cell in row), *[""] * (width - len(row))] for row in rows]
        used = [at for at in range(width) if any(row[at] for row in self._rows)]
        self._keys = [at for key in (*KEYS, "source") if (at := positions.get(key)) in used]
        self._breakdowns = [at for at in layout.breakdowns if at in used]
        self._names = [at for at in self._keys if at != positions.get("period")] + self._breakdowns

    def _is_total(self, at: int, row: Row) -> bool:
        """Tell whether a row is of totals. A name such as Total is one only first or last."""
        blank = [numbers.is_hidden(row[column]) for column in self._names]
        if blank and all(blank):
            return True
        if self._labels.isdisjoint(row):
            return False
        may_be_label = any(blank) or at in (0, len(self._rows) - 1)
        return any(
            re.match(NAMED_TOTAL, cell)
            or (column in self._breakdowns and re.match(WHOLE_LABEL, cell))
            or (may_be_label and is_total(cell) and cell not in self._names_like_labels)
            for column, cell in enumerate(row)
        )

    @cached_property
    def _labels(self) -> set[str]:
        """Find the distinct cells that read as labels of totals."""
        words = (cell for cell in set().union(*self._rows) if not cell[:1].isdigit())
        return {cell for cell in words if is_total(cell) or re.match(WHOLE_LABEL, cell)}

    @cached_property
    def _names_like_labels(self) -> set[str]:
        """Find the labels that most rows have, which makes them names, such as a firm's."""
        counts = Counter(cell for row in self._rows for cell in self._labels.intersection(row))
        return {cell for cell, count in counts.items() if count > max(len(self._rows) / 2, 1)}

    @cached_property
    def data_and_totals(self) -> tuple[list[Row], list[Row]]:
        found: tuple[list[Row], list[Row]] = [], []
        for at, row in enumerate(self._rows):
            found[self._is_total(at, row)].append(row)
        return found

    def values(self, rows: Sequence[Row], at: int) -> list[float]:
        decimal = self.table.decimal_of(at)
        return [numbers.parse(row[at], decimal, "") or 0 for row in rows]

    def is_wanted(self, periods: Sequence[str]) -> bool:
        """Tell whether the file may have rows of these periods."""
        if not periods or (at := self.table.positions.get("period")) is None:
            return True
        cells = {row[at] for row in self._rows if row[at]} or self.table.raw.samples.get(at, ())
        days = {str(day) for cell in cells for day in dates.readings(cell)}
        return not days or bool(self.layout.spec.covers) or bool(days.intersection(periods))

    def compare_with_totals(self, at: int) -> Iterator[str]:
        """Warn if a column's sum differs from its row of totals, or includes such a row."""
        data, totals = self.data_and_totals
        if self._breakdowns and any(
            all(numbers.is_hidden(row[x]) for x in self._breakdowns) for row in data
        ):
            return  # it has rows of several levels, which the pairing compares
        if not (totals or self._breakdowns):
            return
        values, stated = self.values(data, at), self.values(totals, at)
        total, heading = sum(values), self.header[at]
        slack = _TOLERANCE * abs(total) + _ROUNDING
        has_no_bounds = not any(row[at].startswith(("<", "≤")) for row in data)
        # A row with no label, and less than the others, may be a part that has no name.
        is_labelled = any(is_total(cell) for row in totals for cell in row)
        is_less = is_labelled and sum(stated) < total - slack
        if any(stated) and has_no_bounds and (is_less or max(stated) > total + slack):
            cells = filled(totals[stated.index(max(stated))])
            label = next((repr(cell) for cell in cells if is_total(cell)), "of totals")
            yield Caution(
                f"the rows of {self.name} add up to {_figure(total)} in {heading!r}, and its own "
                f"row {label} has {_figure(max(stated))}. The rows were taken, so a gap may be the "
                "file's. Export it again without filters, with paused and removed campaigns too."
            )
        for end in (0, -1) if self._breakdowns and sum(map(bool, values)) > 2 else ():
            if values[end] >= _LEAST_SUM_ROW and abs(2 * values[end] - total) <= _ROUNDING / 10:
                yield Caution(
                    f"in {self.name} the row {listed(filled(data[end]), 3)} has "
                    f"{_figure(values[end])} in {heading!r}, which is the sum of all the others. "
                    "It was counted beside them. If it is a row of totals, remove it."
                )

    def compare_with_column(self, taken: int, other: int) -> Iterator[str]:
        """Say if another column of conversions has more, or fewer, than the one that is taken."""
        first, second = self._sums_by_event(taken), self._sums_by_event(other)
        more = [name for name in first if second[name] > _LARGER * first[name] + _ROUNDING]
        fewer = [name for name in first if 0 < _LARGER * second[name] < first[name] - _ROUNDING]
        is_chosen = "total" in self.table.spec.columns
        if names := more or ([] if is_chosen else fewer):
            name = max(names, key=lambda name: (not first[name], abs(second[name] - first[name])))
            kind = Caution if more and not (is_chosen and first[name]) else str
            yield kind(
                f"in {self.name}, {self.header[taken]!r} has {_figure(first[name])}"
                f"{f' for {name!r}' if name else ''} and {self.header[other]!r} has "
                f"{_figure(second[name])}. The first was taken. Name the one that counts what the "
                "unit data counts, as `columns: {total: HEADING}`."
            )

    def _sums_by_event(self, at: int) -> dict[str, float]:
        data, event = self.data_and_totals[0], self.table.positions.get("event")
        sums = defaultdict[str, float](float)
        for row, value in zip(data, self.values(data, at), strict=True):
            sums["" if event is None else row[event]] += value
        return sums


def _notes_on(file: _File, columns: Sequence[int]) -> Iterator[str]:
    for at in columns[:_MOST_COLUMNS]:
        yield from file.compare_with_totals(at)
    if (taken := file.table.positions.get("total")) is not None:
        for other in headings.other_counts(file.header[taken], file.header):
            yield from file.compare_with_column(taken, other)


def contradictions(layout: Layout, columns: Sequence[int], periods: Sequence[str]) -> list[str]:
    """Compare the `columns` of totals with the rest. Give at most one warning and one note."""
    table, found = layout.table, dict[type, str]()
    for name, rows in table.raw.small_files:
        if (file := _File(layout, name, rows)).is_wanted(periods):
            for note in _notes_on(file, columns):
                found.setdefault(type(note), type(note)(f"{table.name}: {note}"))
    is_default = "total" in table.positions and "total" not in table.spec.columns
    if is_default and not table.raw.small_files:
        header, taken = table.raw.header, table.heading("total")
        if others := [header[at] for at in headings.other_counts(taken, header)]:
            return [f"{table.name}: took {taken!r}, and did not compare it with {listed(others)}."]
    return list(found.values())
