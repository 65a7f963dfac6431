"""How a table of benchmarks is laid out: its platform, days and breakdowns, and long or wide."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks, Wide
from bsa_spark._errors import InputError
from bsa_spark._inputs import values
from bsa_spark._inputs.faults import SEPARATOR, Check
from bsa_spark._inputs.platforms import DAY_RANGES, DAYS, Export, export_of, is_breakdown
from bsa_spark._inputs.table import LongTable, Number, Table
from bsa_spark._text.names import TOTAL_LABEL, fold_header, is_total

_SCALARS = (T.StringType, T.NumericType, T.BooleanType, T.NullType, *values.DATE_TYPES)
_ACCOUNT_NAMES = ("Account name", "Ad account name", "Account", "Customer name", "Advertiser")
# The headings of a row's first and last day. The platforms' own come first.
_RANGES = (
    *DAY_RANGES,
    ("period_start", "period_end"),
    ("start_date", "end_date"),
    ("date_start", "date_end"),
    ("date_from", "date_to"),
    ("week_start", "week_end"),
    ("start", "end"),
    ("from", "to"),
)


@dataclass(frozen=True)
class Layout:
    """What a table's columns say of its rows. Columns are known by their positions."""

    table: Table
    export: Export | None
    days: tuple[int, int] | None  # a row's first and last day
    breakdowns: list[int]
    others: set[int]  # all that can hold no benchmark

    def text(self, at: int) -> Column:
        return F.coalesce(values.trimmed(self.table.scalar(at).cast("string")), F.lit(""))

    def days_covered(self) -> Column:
        """Join a row's first day, its last day and their heading. It is null for a single day."""
        if not self.days:
            return F.lit(None).cast("string")
        first, last = map(self.text, self.days)
        spelled = F.concat_ws(SEPARATOR, first, last, F.lit(self.table.raw.header[self.days[1]]))
        return F.when((first != last) & (first != "") & (last != ""), spelled)

    def level_and_part(self, more: Mapping[str, Column]) -> tuple[Column, Column]:
        """Name the breakdowns that a row has, which are its level, and its values, its part.

        Rows of one level that differ in their part add up. Rows of different levels overlap.
        """
        table, cells = self.table, dict(more)
        for at in self.breakdowns:
            text = F.coalesce(values.key(table.scalar(at), table.types[at]), F.lit(""))
            is_whole = (text == "") | (text == "All") | text.rlike(TOTAL_LABEL)
            cells[fold_header(table.raw.header[at])] = F.when(~is_whole, text)
        names = sorted(cells)
        level = F.concat_ws(", ", *(F.when(cells[name].isNotNull(), name) for name in names))
        return level, F.concat_ws(SEPARATOR, *(cells[name] for name in names))


def _bind(table: Table, role: str, names: list[str]) -> None:
    if not (table.has(role) or role in table.spec.columns):
        free = (at for at in map(table.find, names) if at not in (None, *table.positions.values()))
        if (at := next(free, None)) is not None:
            table.positions[role] = at


def _days(table: Table) -> tuple[int, int] | None:
    """Find a row's first and last day. Other dates count only where no column says better."""
    period, end = table.positions.get("period"), table.positions.get("period_end")
    if "period_end" in table.spec.columns and end is None:
        return None
    is_day = period is not None and period in (at for n in DAYS for at in table.called(n))
    for pair in _RANGES:
        first, last = (next(iter(table.called(name)), None) for name in pair)
        last = last if end is None else end
        fits = period in (None, first) or (pair in DAY_RANGES and not is_day)
        if first is not None and last is not None and fits:
            return first, last
    end = next(iter(table.called("date_stop")), None) if end is None else end
    return None if period is None or end is None else (period, end)


def find_layout(table: Table, spec: Benchmarks, dated: bool) -> Layout:
    """Find the layout, and give roles to a platform's columns. `dated` says if periods may be."""
    header, breakdowns = table.raw.header, set[int]()
    if export := export_of(table, spec):
        breakdowns.update(export.claim_breakdowns(table, spec))
        for role, names in export.columns.items():
            if role == "advertiser" or not (spec.wide or table.has("mean")):
                _bind(table, role, list(names))
        if dated:
            _bind(table, "period", [*DAYS, *(first for first, _ in DAY_RANGES)])
    if table.has("advertiser") and "advertiser" not in spec.constants:
        _bind(table, "advertiser_name", list(_ACCOUNT_NAMES))
    wide = (
        [table.require_column(name, "wide.columns") for name in spec.wide.columns]
        if spec.wide
        else []
    )
    kinds, taken = list(enumerate(table.types[: len(header)])), {*table.positions.values(), *wide}
    nested = {at for at, kind in kinds if not isinstance(kind, _SCALARS)}
    breakdowns |= {at for at, name in enumerate(header) if is_breakdown(name)} - taken - nested
    others = set(breakdowns)
    # A campaign that has been renamed is still one campaign.
    ids = {fold_header(header[at]) for at in breakdowns}
    breakdowns = {
        at for at in breakdowns if fold_header(header[at]).removesuffix("name") + "id" not in ids
    }
    breakdowns |= {table.require_column(name, "sum_over") for name in spec.sum_over}
    if spec.copies and spec.copies.largest:
        others.add(table.require_column(spec.copies.largest, "copies.largest"))
    others |= breakdowns | {at for name in (*DAYS, *sum(_RANGES, ())) for at in table.called(name)}
    if export:
        others |= nested | {at for at, kind in kinds if isinstance(kind, export.other_types)}
    return Layout(table, export, _days(table), sorted(breakdowns), others)


def from_wide(table: Table, frame: DataFrame, wide: Wide, others: Collection[int]) -> LongTable:
    """Unpivot a wide table. `others` hold no benchmark, like the columns that have a role."""
    header = table.raw.header
    if table.has(wide.by):
        raise InputError(
            f"{table.place} has a column for {wide.by}, so it is not wide by it. Remove `wide`."
        )
    positions = [table.require_column(name, "wide.columns") for name in wide.columns] or [
        at
        for at, name in enumerate(header)
        if at not in (*table.positions.values(), *others) and name and not is_total(name)
    ]
    if not positions:
        table.require("total")
    # Stack the cells first, so that the plan holds the reading of numbers once.
    cells = (
        F.struct(F.lit(header[at]).alias("heading"), table.number_as_text(at).alias("cell"))
        for at in positions
    )
    value = table.text_number(
        f"one for each {wide.by}", F.col("cell"), table.marks_shown(*positions)
    )
    stacked = frame.select("*", F.inline(F.array(*cells)))
    noise = table.role_numbers("noise_sd").get("noise_sd")
    return LongTable(stacked, value, wide.values == "total", {wide.by: F.col("heading")}, noise)


def from_long(table: Table, frame: DataFrame, spec: Benchmarks) -> LongTable:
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
