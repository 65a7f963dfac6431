"""One table of an input, with its columns bound to the roles that we know them by."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import InputSpec
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs import values
from bsa_spark._inputs.faults import Check
from bsa_spark._inputs.period_column import PeriodColumn
from bsa_spark._runtime.storage import File
from bsa_spark._text import numbers
from bsa_spark._text.headings import is_day
from bsa_spark._text.names import fold_header
from bsa_spark._text.titles import Mention
from bsa_spark._text.zones import ZONE_WORD, zone_in

CODE_CAUSE = "the value is a code for a missing one"
CODE_FIX = "Write the true value, or leave the cell empty."
# The largest and the least that integers hold. Floats end a little above the last.
_TYPE_LIMITS, _LARGEST_FLOAT = [2.0**31 - 1, 2.0**31, 2.0**32 - 1, 2.0**63, 2.0**64], 3.4028e38


@dataclass(frozen=True)
class RawTable:
    """A table as it was read, with what the driver has seen of it. Its columns are c0, c1, …

    One that Spark has read from files also has each row's `file`.
    """

    frame: DataFrame
    header: Sequence[str]
    place: str
    samples: Mapping[int, Iterable[str]] = field(default_factory=dict)  # distinct cells by column
    delimiter: str | None = None
    notes: Sequence[str] = ()
    files: Sequence[File] = ()  # all its input's, where they are known
    mentions: Sequence[Mention] = ()  # what its titles say of days
    small_files: Sequence[tuple[str, Sequence[Sequence[str]]]] = ()  # each one's name and rows
    zone_words: Sequence[str] = ()  # what its titles say of the time zone

    @classmethod
    def of(cls, frame: DataFrame, place: str) -> "RawTable":
        header = frame.columns
        return cls(frame.toDF(*(f"c{i}" for i in range(len(header)))), header, place)


@dataclass(frozen=True)
class Number:
    """A numeric column. `value` is null where the cell is empty or cannot be read."""

    name: str
    value: Column
    raw: Column
    empty: Column
    suppressed: Column
    ambiguous: Column
    regrouped: Column  # its value if its point grouped thousands, where nothing rules that out

    def checks(self, bad: Column, cause: str, fix: str, where: Column | None = None) -> list[Check]:
        """Make this column's checks. A null `bad` counts as bad, so a bound catches empty cells."""
        failed = F.coalesce(bad, F.lit(True))
        failed = failed if where is None else where & failed
        two_ways = "the number can be read two ways"
        decide = "Set `decimal` on this input to '.' or ',': whichever marks decimals in it."
        size = F.abs(self.value)
        is_limit = size.isin(_TYPE_LIMITS) | size.between(_LARGEST_FLOAT, 1.0001 * _LARGEST_FLOAT)
        is_code = (size >= _TYPE_LIMITS[0]) & (is_limit | (size == sys.float_info.max))
        return [
            Check(
                is_code if where is None else where & is_code,
                self.name,
                CODE_CAUSE,
                CODE_FIX,
                self.raw,
            ),
            Check(failed & self.ambiguous, self.name, two_ways, decide, self.raw, fatal=True),
            Check(failed, self.name, cause, fix, self.raw),
        ]

    @property
    def finite(self) -> Column:
        return F.abs(self.value) < float("inf")  # false for NaN, which Spark sorts above all


class Table:
    """A raw table, and the position of the column that has each role."""

    def __init__(self, name: str, spec: InputSpec, raw: RawTable, zone: str | None = None) -> None:
        self.name, self.spec, self.raw = name, spec, raw
        self.zone = spec.time_zone or zone
        self.place = f"{name} ({raw.place})" if raw.place else name
        self.types = [column.dataType for column in raw.frame.schema]
        self.positions: dict[str, int] = {}
        self._decimals: dict[int, str] = {}
        self.day_spellings: Mapping[str, str] = {}  # for the periods that Spark cannot read
        for role, heading in spec.columns.items():
            if heading is not None:
                self.positions[role] = self.require_column(heading, f"columns.{role}")
        for role in spec.roles:
            if role not in spec.columns and role not in spec.constants:
                at = self.find(role)
                if at is not None and at not in self.positions.values():
                    self.positions[role] = at
        for role in spec.constants:
            if role not in spec.columns and self.find(role) is not None:
                raise InputError(
                    f"{self.place} has a column {role!r}, and constants gives one too. Remove the "
                    f"constant, or ignore the column with `columns: {{{role}: null}}`."
                )

    def notes(self) -> Iterator[str]:
        """Yield notes on the columns that are ignored."""
        yield from self.raw.notes
        for role, heading in self.spec.columns.items():
            for at in self.called(role) if heading else ():
                if at not in self.positions.values():
                    yield (
                        f"{self.name}: the column {self.raw.header[at]!r} is not used, since "
                        f"columns.{role} names {heading!r}."
                    )
        if not (self.has("period") or "period" in self.spec.columns or "total" in self.spec.roles):
            for name in filter(is_day, self.raw.header):
                yield (
                    f"{self.name}: the column {name!r} is not used, so all its days count as one "
                    "period. If it is the rows' day, name it as `columns: {period: HEADING}`."
                )

    @cached_property
    def period(self) -> PeriodColumn:
        """Its column of periods. Ask for it only once the table has one."""
        at, samples = self.positions["period"], self.raw.samples
        # The zone may stand in that column's heading, in a column of its own, or in the title.
        columns = (at for at, name in enumerate(self.raw.header) if ZONE_WORD.search(name))
        cells = sorted({cell for at in columns for cell in samples.get(at, ()) if cell.strip()})
        words = [*filter(zone_in, [heading := self.heading("period")])]
        words += [*cells[: len(set(map(zone_in, cells))) == 1], *self.raw.zone_words]
        column = self.scalar(at), self.types[at], heading, samples.get(at, ())
        return PeriodColumn(self.raw.frame, *column, self.spec.date_order, self.zone, words)

    def called(self, name: str) -> list[int]:
        """Find the columns of this name, whatever their case and spacing."""
        return [at for at, heading in enumerate(self._folded) if heading == fold_header(name)]

    @cached_property
    def _folded(self) -> list[str]:
        return list(map(fold_header, self.raw.header))

    def find(self, name: str, chosen: bool = False) -> int | None:
        """Find the one column of a name. If a setting has `chosen` it, exact spelling wins."""
        header, found = self.raw.header, self.called(name)
        found = [at for at in found if chosen and header[at] == name] or found
        if len(found) > 1:
            spellings = [header[at] for at in found]
            fix = (
                "Name the right one, as it is spelled, under `columns`."
                if len(set(spellings)) == len(found)
                else "Rename all but the right one."
            )
            raise InputError(
                f"{self.place} has {len(found)} columns called {name!r}: {listed(spellings)}. {fix}"
            )
        return found[0] if found else None

    def require_column(self, name: str, setting: str) -> int:
        """Find the column that a setting names, or raise."""
        if (at := self.find(name, chosen=True)) is None:
            raise InputError(
                f"{self.place} has no column {name!r}, which {setting} names. Its columns are "
                f"{listed(self.raw.header, 20)}.{did_you_mean(name, self.raw.header)}"
            )
        return at

    @property
    def ignores_last_day(self) -> bool:
        """Whether the settings say that its rows cover just what the unit data's periods do."""
        named = {self.spec.columns.get(role, "") for role in ("last_day", "period_end")}
        return None in named and not any(named)

    def has(self, role: str) -> bool:
        return role in self.positions or role in self.spec.constants

    def require(self, *roles: str, also: str = "") -> None:
        """Raise unless it has these roles. `also` is added to the advice."""
        if missing := [role for role in roles if not self.has(role)]:
            unused = [h for i, h in enumerate(self.raw.header) if i not in self.positions.values()]
            raise InputError(
                f"{self.place} has no column for {' or '.join(missing)}. Its columns are "
                f"{listed(self.raw.header, 20)}.{did_you_mean(missing[0], unused)} "
                f"Name yours with `columns: {{{missing[0]}: THEIRS}}`{also}."
            )

    def heading(self, role: str) -> str:
        return self.raw.header[self.positions[role]] if role in self.positions else role

    def cell(self, at: int, kinds: tuple[type[T.DataType], ...], wanted: str) -> Column:
        """Select a column, which must be text or of these types. `wanted` names them in words."""
        kind = self.types[at]
        if not isinstance(kind, (*kinds, T.StringType, T.NullType)):
            raise InputError(
                f"{self.place}, column {self.raw.header[at]!r}: its type is {kind.simpleString()}, "
                f"and it must hold {wanted}. Cast it, or name another under `columns`."
            )
        return F.col(f"c{at}").cast("string") if isinstance(kind, T.NullType) else F.col(f"c{at}")

    def key(self, role: str) -> Column:
        """Select a key as it stands. Cleaning is left until there are fewer rows."""
        if role in self.spec.constants:
            return F.lit(self.spec.constants[role])
        if role != "period":
            return self.scalar(self.positions[role])
        cell = self.period.days()
        if self.day_spellings:
            known = F.create_map(*(F.lit(x) for pair in self.day_spellings.items() for x in pair))
            cell = F.coalesce(F.try_element_at(known, values.trimmed(cell)), cell)
        return cell

    def scalar(self, at: int) -> Column:
        return self.cell(
            at, (T.NumericType, T.BooleanType, *values.DATE_TYPES), "text, numbers or dates"
        )

    def text(self, at: int) -> Column:
        """Select a column as trimmed text, which is "" where the cell is empty."""
        return values.as_text(self.scalar(at))

    def truth(self, role: str) -> tuple[Column, Check]:
        """Read a column of true and false, and make its check."""
        at = self.positions[role]
        raw = self.cell(at, (T.BooleanType, T.NumericType), "true or false")
        value = raw if isinstance(self.types[at], T.BooleanType) else values.truth(raw)
        fix = "Write true or false, yes or no, or 1 or 0."
        return value, Check(
            value.isNull(), self.heading(role), "it is neither true nor false", fix, raw
        )

    def numbers(self, positions: Mapping[str, int]) -> dict[str, Number]:
        """Read numeric columns, by their labels."""
        found = {}
        for label, at in positions.items():
            raw = self.cell(at, (T.NumericType, T.BooleanType), "numbers")
            name = self.raw.header[at]
            if isinstance(self.types[at], T.StringType | T.NullType):
                found[label] = self.text_number(name, raw, self.marks_shown(at))
            else:
                value = raw.cast("double")
                empty, unknown = raw.isNull(), F.lit(None).cast("double")
                hidden = empty | F.isnan(value)
                found[label] = Number(name, value, raw, empty, hidden, F.lit(False), unknown)
        return found

    def marks_shown(self, *positions: int) -> set[str]:
        """Find the decimal marks that these columns' sampled cells prove, or else the file's."""
        cells = (cell for at in positions for cell in self.raw.samples.get(at, ()))
        return numbers.marks_shown(cells) or self._marks_of_file

    @cached_property
    def _marks_of_file(self) -> set[str]:
        """Find the marks in its columns of numbers. An id, or a version among words, shows none."""
        keys = {self.positions.get(key) for key in ("period", "advertiser", "segment", "unit")}
        columns = (cells for at, cells in self.raw.samples.items() if at not in keys)
        return set().union(*map(numbers.marks_shown, filter(numbers.are_numbers, columns)))

    def decimal_of(self, at: int) -> str:
        """Choose a column's decimal mark."""
        if at not in self._decimals:
            marks = self.marks_shown(at)
            self._decimals[at] = self.spec.decimal or numbers.convention(marks, None)[0]
        return self._decimals[at]

    def number_as_text(self, at: int) -> Column:
        """Spell a numeric column so that no convention can misread it: 1.234 becomes 1.234e0."""
        cell = self.cell(at, (T.NumericType,), "numbers")
        if not isinstance(self.types[at], T.NumericType):
            return cell
        return F.regexp_replace(cell.cast("double").cast("string"), r"^([-\d.]+)$", "$1e0")

    def role_numbers(self, *roles: str) -> dict[str, Number]:
        return self.numbers({role: self.positions[role] for role in roles if self.has(role)})

    def text_number(self, name: str, raw: Column, shown: set[str]) -> Number:
        """Read text as numbers. `shown` has the decimal marks that the file's cells prove."""
        marks: set[str] = {self.spec.decimal} if self.spec.decimal else shown
        decimal, unresolved = numbers.convention(marks, self.raw.delimiter)
        value = values.number(raw, decimal, unresolved)
        empty, hidden = values.is_empty(raw), values.is_suppressed(raw)
        regrouped = F.when(values.is_ambiguous(raw, "" if marks else "."), 1000 * value)
        return Number(
            name, value, raw, empty, hidden, values.is_ambiguous(raw, unresolved), regrouped
        )

    def shape_checks(self) -> list[Check]:
        """Check for delimited rows that were split wrongly."""
        last, columns = self.raw.header[-1], self.raw.frame.columns
        checks = []
        if "misquoted" in columns:
            cause = "a quote follows a backslash, far into the file"
            fix = "If Spark wrote the file, set `escape: backslash`, and otherwise `escape: quote`."
            line = F.col("misquoted")
            checks.append(Check(line.isNotNull(), last, cause, fix, line, fatal=True))
        if "overflow" in columns:
            cause = "the row has more cells than the header"
            fix = f"Put quotes around cells that hold {self.raw.delimiter!r}."
            checks.append(Check(F.col("overflow") != "", last, cause, fix, F.col("overflow")))
        return checks
