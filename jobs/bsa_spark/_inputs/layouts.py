"""How a table of benchmarks is laid out: its days and breakdowns, and whether it is long or wide.

A breakdown is a column such as the campaign or the country, whose rows add up to the benchmark.
A platform describes its export by a subclass of `Export`. Nothing here knows any platform.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks, Wide
from bsa_spark._errors import InputError
from bsa_spark._inputs import values
from bsa_spark._inputs.currencies import CURRENCY_COLUMNS
from bsa_spark._inputs.days import day_columns, longer_columns, range_columns
from bsa_spark._inputs.faults import SEPARATOR, Check
from bsa_spark._inputs.table import Number, Table
from bsa_spark._text import numbers
from bsa_spark._text.headings import ALL_DAY_RANGES, id_column, is_breakdown
from bsa_spark._text.names import TOTAL_LABEL, WHOLE_LABEL, fold_header, is_total

_SCALARS = (T.StringType, T.NumericType, T.BooleanType, T.NullType, *values.DATE_TYPES)
# Any period but one ISO date, with or without a time. The driver reads the distinct ones.
_MAY_BE_RANGE = r"^(?!\d{4}-\d\d-\d\d([ T][\d:.]+ ?(Z|UTC|[+-]\d\d(:?\d\d)?)?)?$)."
_ACCOUNT_NAMES = ("Account name", "Ad account name", "Account", "Customer name", "Advertiser")


@dataclass(frozen=True)
class LongTable:
    """A table with one benchmark in each row. `keys` holds those that came from no column."""

    frame: DataFrame
    value: Number
    is_total: bool | Column
    keys: dict[str, Column]
    noise: Number | None = None
    checks: tuple[Check, ...] = ()
    parts: Mapping[str, Column] = field(default_factory=dict)  # breakdowns within a row


class Export:
    """One kind of export of an ad platform. A subclass overrides what is peculiar to it."""

    name: ClassVar[str]
    source: ClassVar[str]  # what its benchmarks are called unless the settings say
    signature: ClassVar[str]  # a pattern that its folded headings match, joined by spaces
    columns: ClassVar[Mapping[str, Sequence[str]]]  # the headings for each role, the best first
    has_lists: ClassVar[bool] = False  # whether its figures stand in lists, for `read_lists`
    omits_zeros: ClassVar[bool] = False  # so that an absent row or an empty cell is a 0
    non_benchmark_types: ClassVar[tuple[type, ...]] = ()

    def roles(self, table: Table) -> Mapping[str, Sequence[str]]:
        """Give the headings that may serve each role in this table."""
        return self.columns

    def delay(self, table: Table) -> int:
        """Give the days for which the platform says that this table's figures may still move."""
        return 3

    def require_whole(self, table: Table, spec: Benchmarks) -> None:
        """Refuse a table from which the platform is known to leave conversions out."""

    def claim_breakdowns(self, table: Table, spec: Benchmarks) -> list[int]:
        """Find the breakdowns whose headings look like our roles, and take those roles away."""
        return []

    def read_lists(self, table: Table, frame: DataFrame, spec: Benchmarks) -> LongTable:
        """Make a row of each figure in the lists."""
        raise NotImplementedError

    def without_totals(self, frame: DataFrame, layout: "Layout") -> DataFrame:
        """Drop the rows of totals that it marks in a way of its own."""
        return frame

    def notes(self, table: Table) -> list[str]:
        """Say what the choice of its columns means."""
        return []

    def is_extra(self, name: str, table: Table, spec: Benchmarks) -> bool:
        """Tell whether a name is a benchmark only where the unit data has it, as clicks are."""
        return False


@dataclass(frozen=True)
class Layout:
    """What a table's columns say of its rows. Columns are known by their positions."""

    table: Table
    spec: Benchmarks
    export: Export | None
    day_range: tuple[int, int] | None  # a row's first and last day
    breakdowns: list[int]
    id_columns: Mapping[int, int]  # for a column of names, the breakdown that has their ids
    non_benchmarks: set[int]  # the columns that have no role, and yet can hold no benchmark

    @property
    def has_lists(self) -> bool:
        return bool(self.export and self.export.has_lists)

    def days_covered(self) -> Column:
        """Join a row's first day, its last day and their heading. It is null for a single day."""
        if not self.day_range:
            return F.lit(None).cast("string")
        first, last = map(self.table.text, self.day_range)
        heading = F.lit(self.table.raw.header[self.day_range[1]])
        is_range = (first != last) & (first != "") & (last != "")
        return F.when(is_range, F.concat_ws(SEPARATOR, first, last, heading))

    def days_in_period(self) -> Column:
        """Give the cell of a row's period where that may stand for several days, or else null."""
        if not self.table.has("period"):
            return F.lit(None).cast("string")
        if self.spec.covers_ranges:
            cell = F.nullif(values.as_text(self.table.key("period")), F.lit(""))
            return (
                F.when(self.table.text(self.day_range[1]) == "", cell) if self.day_range else cell
            )
        at = self.table.positions.get("period")
        cell = F.lit("") if at is None or self.table.period.has_clock else self.table.text(at)
        return F.when(cell.rlike(_MAY_BE_RANGE), cell)

    def _has_totals_in_first_column(self) -> bool:
        """Tell whether a first column, such as the status, has a label of totals in some rows."""
        labels = {is_total(cell) for cell in self.table.raw.samples.get(0, ()) if cell.strip()}
        return labels == {True, False} and 0 not in self.table.positions.values()

    def level_and_part(self, more: Mapping[str, Column]) -> tuple[Column, Column]:
        """Give a row's level, such as "campaign, country", and its part: its values of those.

        Rows of one level that differ in their part add up. Rows of different levels overlap.
        """
        table, cells, is_total_row = self.table, dict(more), F.lit(False)
        if self._has_totals_in_first_column():
            is_total_row = table.text(0).rlike(TOTAL_LABEL)

        def unless_total(at: int) -> Column:
            text = values.key(table.scalar(at), table.types[at])
            return F.when(~(is_total_row | text.rlike(f"{TOTAL_LABEL}|{WHOLE_LABEL}")), text)

        for at in self.breakdowns:
            id_then_names = [at, *(name for name, ids in self.id_columns.items() if ids == at)]
            cells[fold_header(table.raw.header[at])] = F.coalesce(*map(unless_total, id_then_names))
        names = sorted(cells)
        level = F.concat_ws(", ", *(F.when(cells[name].isNotNull(), name) for name in names))
        return level, F.concat_ws(SEPARATOR, *(cells[name] for name in names))

    def _wide(self) -> Wide | None:
        """Tell how the table is wide: as the settings say, or by event if it has no long column."""
        is_wide = not any(map(self.table.has, ("event", "total", "mean")))
        return self.spec.wide or (Wide(by="event") if is_wide and not self.has_lists else None)

    def _wide_columns(self, wide: Wide) -> list[int]:
        """Find a wide table's columns of benchmarks."""
        return [self.table.require_column(name, "wide.columns") for name in wide.columns] or [
            at
            for at, name in enumerate(self.table.raw.header)
            if at not in (*self.table.positions.values(), *self.non_benchmarks)
            and name
            and not is_total(name)
        ]

    def columns_of_totals(self) -> list[int]:
        """Find the columns whose figures are taken, and add up."""
        table, spec, export = self.table, self.spec, self.export
        if not (wide := self._wide()):
            return [table.positions["total"]] if "total" in table.positions else []
        found = self._wide_columns(wide) if wide.values == "total" else []
        header = table.raw.header
        return [at for at in found if not (export and export.is_extra(header[at], table, spec))]

    def to_long(self, frame: DataFrame) -> LongTable:
        """Give each benchmark in these rows of the table a row of its own."""
        if self.export and self.has_lists:
            return self.export.read_lists(self.table, frame, self.spec)
        if wide := self._wide():
            return _from_wide(self.table, frame, wide, self._wide_columns(wide))
        return _from_long(self.table, frame, self.spec)


def _bind(table: Table, role: str, names: Sequence[str]) -> None:
    """Give a role to the first of these columns that has none, unless the role is settled."""
    if not (table.has(role) or role in table.spec.columns):
        free = (at for at in map(table.find, names) if at not in (None, *table.positions.values()))
        if (at := next(free, None)) is not None:
            table.positions[role] = at


def find_layout(table: Table, spec: Benchmarks, export: Export | None) -> Layout:
    """Find a table's layout, and give roles to the columns of its platform's `export`."""
    header, breakdowns = table.raw.header, set[int]()
    if export:
        breakdowns.update(export.claim_breakdowns(table, spec))
        for role, names in export.roles(table).items():
            if role == "advertiser" or not (spec.wide or table.has("mean")):
                _bind(table, role, names)
    if table.has("advertiser") and "advertiser" not in spec.constants:
        _bind(table, "advertiser_name", _ACCOUNT_NAMES)
    wide = spec.wide.columns if spec.wide else ()
    taken = {*table.positions.values(), *(table.require_column(x, "wide.columns") for x in wide)}
    kinds = list(enumerate(table.types[: len(header)]))
    nested = {at for at, kind in kinds if not isinstance(kind, _SCALARS)}
    breakdowns |= {at for at, name in enumerate(header) if is_breakdown(name)} - taken - nested
    breakdowns |= {table.require_column(name, "sum_over") for name in spec.sum_over}
    # Ids replace names, since a campaign that has been renamed is still one campaign.
    pairs = ((at, id_column(header[at], header)) for at in sorted(breakdowns))
    id_columns = {at: ids for at, ids in pairs if ids is not None and ids not in taken | nested}
    others = {
        *breakdowns,
        *id_columns.values(),
        *day_columns(table, spec),
        *longer_columns(table, spec),
    }
    breakdowns = (breakdowns - id_columns.keys()) | set(id_columns.values())
    others |= {at for pair in ALL_DAY_RANGES for name in pair for at in table.called(name)}
    others |= {at for name in CURRENCY_COLUMNS for at in table.called(name)}
    if spec.copies and spec.copies.largest:
        others.add(table.require_column(spec.copies.largest, "copies.largest"))
    if export:
        others |= {at for at, kind in kinds if isinstance(kind, export.non_benchmark_types)}
        others |= nested
    return Layout(table, spec, export, range_columns(table), sorted(breakdowns), id_columns, others)


def _from_wide(table: Table, frame: DataFrame, wide: Wide, positions: Sequence[int]) -> LongTable:
    """Unpivot these columns of a wide table."""
    header = table.raw.header
    if table.has(wide.by):
        raise InputError(
            f"{table.place} has a column for {wide.by}, so it is not wide by it. Remove `wide`."
        )
    if not positions:
        table.require("total")
    # Stack the cells first, so that the plan holds the reading of numbers once.
    cells = (
        F.struct(F.lit(header[at]).alias("heading"), table.number_as_text(at).alias("cell"))
        for at in positions
    )
    marks = table.marks_shown(*positions)
    convention = numbers.convention(marks, table.raw.delimiter)

    def is_unread(at: int) -> bool:
        samples = (cell for cell in table.raw.samples.get(at, ()) if not numbers.is_hidden(cell))
        return any(numbers.parse(cell, *convention) is None for cell in samples)

    # A message about a cell names the columns that may hold it.
    names = [header[at] for at in list(filter(is_unread, positions)) or positions]
    value = table.text_number(" or ".join(names[:5]), F.col("cell"), marks)
    stacked = frame.select("*", F.inline(F.array(*cells)))
    noise = table.role_numbers("noise_sd").get("noise_sd")
    return LongTable(stacked, value, wide.values == "total", {wide.by: F.col("heading")}, noise)


def _from_long(table: Table, frame: DataFrame, spec: Benchmarks) -> LongTable:
    """Read a long table, each of whose rows has either a total or a mean."""
    roles = [role for role in ("total", "mean") if table.has(role)]
    roles = [role for role in roles if spec.columns.get(role)] or roles
    if not roles:
        table.require(
            "total",
            also=", or `{mean: THEIRS}`. With a column for each source, set `wide: {by: source}`",
        )
    cells = table.role_numbers(*roles, "noise_sd")
    if len(roles) == 1:
        return LongTable(frame, cells[roles[0]], roles == ["total"], {}, cells.get("noise_sd"))
    total, mean = cells["total"], cells["mean"]
    cause = "the row has both a total and a mean"
    fix = "Name the one that the source gave, as in `columns: {total: total}`."
    both = Check(~total.suppressed & ~mean.suppressed, total.name, cause, fix, total.raw, True)
    parts = ("value", "empty", "suppressed", "ambiguous", "regrouped")
    either = {
        p: F.when(total.suppressed, getattr(mean, p)).otherwise(getattr(total, p)) for p in parts
    }
    raw = F.when(total.suppressed, mean.raw.cast("string")).otherwise(total.raw.cast("string"))
    value = Number(f"{total.name} or {mean.name}", raw=raw, **either)
    return LongTable(frame, value, ~total.suppressed, {}, cells.get("noise_sd"), (both,))
