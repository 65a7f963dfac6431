"""An input: its tables as one frame, and its keys."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property, partial

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_core._kernels import LOOK_BACK, WEEK
from bsa_spark._config.inputs import Benchmarks, Conversions, InputSpec
from bsa_spark._config.periods import ALL, Periods, days_before, is_date, is_within, period_name
from bsa_spark._errors import InputError
from bsa_spark._inputs import formats, pruning, values
from bsa_spark._inputs.faults import Check, Faults
from bsa_spark._inputs.period_column import PeriodColumn, is_time
from bsa_spark._inputs.stability import Listings
from bsa_spark._inputs.table import RawTable, Table
from bsa_spark._runtime.frames import union
from bsa_spark._text import dates
from bsa_spark._text.names import is_total
from bsa_spark._text.titles import Mention, dates_in

_REACH = 2 * LOOK_BACK + WEEK  # days
_CELLS_SPLIT = 200


@dataclass(frozen=True)
class Context:
    """What the inputs of one run share."""

    periods: Periods = field(default_factory=Periods)
    faults: Faults = field(default_factory=Faults)
    time_zone: str | None = None
    today: date = field(default_factory=date.today)
    settles_after: Mapping[str, int] = field(default_factory=dict)  # by input that may be late
    compared_days: Sequence[str] = ()  # the stored days whose benchmarks are read again
    reread_days: Sequence[str] = ()  # those whose unit rows are too
    listings: Listings = field(default_factory=Listings)

    def is_waiting(self, period: str, *inputs: str) -> bool:
        """Tell whether one of these inputs, or of all, still has time to deliver a period."""
        waits = (days for name, days in self.settles_after.items() if name in (inputs or [name]))
        return any(is_within(period, self.today, days) for days in waits)


class Input:
    """One input of a run. It has a table for each layout among its files."""

    def __init__(
        self, name: str, spec: InputSpec, raws: Sequence[RawTable], context: Context
    ) -> None:
        self.name, self.spec, self.context = name, spec, context
        self.tables = [Table(name, spec, raw, context.time_zone) for raw in raws]
        self.names_advertiser = any(table.has("advertiser") for table in self.tables)
        if not (self.names_advertiser or isinstance(spec, Benchmarks)):
            spec = spec.model_copy(update={"constants": {**spec.constants, "advertiser": ALL}})
            self.tables = [Table(name, spec, raw, context.time_zone) for raw in raws]
        self.files = [file.path for file in raws[0].files]
        self.size = sum(file.size for file in raws[0].files) if self.files else None
        self.place = self.tables[0].place if len(raws) == 1 else f"{name} ({spec.path})"
        self.notes = [note for table in self.tables for note in table.notes()]  # on how it is read
        self.omits_zeros = False  # known once its layout is
        self.is_export = False  # likewise
        self.unused_days: list[Mention] = []  # likewise
        self.partial_days: list[str] = []  # which it leaves out, since it has only some hours

    @classmethod
    def open(cls, spark: SparkSession, name: str, spec: InputSpec, context: Context) -> "Input":
        """Open the files or the table that the settings name."""
        listed = partial(context.listings.add, spark, name, spec.path or "")
        opened = cls(name, spec, formats.read(spark, name, spec, listed), context)
        if "period" in opened.tables[0].positions:
            context.listings.narrow(name, opened.tables[0].heading("period"), opened.wanted)
        return opened

    @classmethod
    def of(cls, frame: DataFrame, name: str, spec: InputSpec, context: Context) -> "Input":
        """Take a session's DataFrame as an input."""
        if not isinstance(frame, DataFrame):
            raise InputError(
                f"{name} must be a Spark DataFrame, not {type(frame).__name__}. "
                "Make one with spark.createDataFrame."
            )
        return cls(name, spec, [RawTable.of(frame, "")], context)

    @property
    def spark(self) -> SparkSession:
        return self.tables[0].raw.frame.sparkSession

    @property
    def wanted(self) -> list[str]:
        """List the periods to read, or none for all."""
        context, asked = self.context, self.context.periods.wanted
        also = context.compared_days if isinstance(self.spec, Benchmarks) else context.reread_days
        return sorted({*asked, *also}) if asked else []

    def whole(self) -> "Input":
        """Open it again for all its periods, without reporting their bad rows."""
        context = replace(self.context, periods=Periods(), faults=Faults())
        return Input(self.name, self.spec, [table.raw for table in self.tables], context)

    def has(self, role: str) -> bool:
        """Tell whether its tables have a role. It is an error if only some do."""
        having = [table for table in self.tables if table.has(role)]
        if lacking := having and [table for table in self.tables if not table.has(role)]:
            raise InputError(
                f"{lacking[0].place} has no column for {role}, though {having[0].raw.place} has. "
                "Give all files the same columns."
            )
        return bool(having)

    def rows(self, build: Callable[[Table, DataFrame], DataFrame]) -> DataFrame:
        """Apply `build` to each table's rows of about the wanted periods, and unite the results."""
        periods = self.context.periods
        if len(periods.wanted) > 1 and not self.has("period"):
            raise InputError(
                f"{self.place} has no period column, so it cannot serve several periods. Give one "
                "--period, or name the column with `columns: {period: THEIRS}`."
            )
        frames, wanted = [], self.wanted
        if isinstance(self.spec, Benchmarks) and wanted and all(map(is_date, wanted)):
            # A range goes by its first day, and the last that has come may have ended long ago.
            wanted = sorted(
                {*wanted, *(days_before(day, age) for day in wanted for age in range(_REACH))}
            )
        for table in self.tables:
            frame, at = table.raw.frame, table.positions.get("period")
            if periods.wanted and at is not None and not getattr(self.spec, "covers", None):
                frame = frame.where(
                    pruning.may_be_in(table.scalar(at), table.types[at], wanted, bool(table.zone))
                )
            frames.append(build(table, frame))
        return union(frames)

    def mark(self, table: Table, checks: list[Check], in_scan: bool = False) -> Column:
        """Make the column `fault` from these checks, and from those of the table's shape."""
        unit = table.key("unit") if table.has("unit") else None
        checks = table.shape_checks() + checks
        return self.context.faults.mark(
            self.name, table.place, checks, unit, in_scan=in_scan
        ).alias("fault")

    @cached_property
    def date_order(self) -> str | None:
        """The order of day and month: the setting, or else what the periods' cells show."""
        cells = [
            c for t in self.tables for c in t.raw.samples.get(t.positions.get("period", -1), ())
        ]
        if isinstance(self.spec, Benchmarks):  # a cell may have both ends of a range
            cells += [day for cell in cells[:_CELLS_SPLIT] for day in dates_in(cell)]
        return self.spec.date_order or dates.order_shown(cells)

    @property
    def period_columns(self) -> list[PeriodColumn]:
        return [table.period for table in self.tables if "period" in table.positions]

    @property
    def period_labels(self) -> list[str]:
        """Some of its periods if none that has been seen is a date or a time, and else nothing."""
        given = self.spec.constants.get("period")
        cells = [given] if given else [x for column in self.period_columns for x in column.cells]
        return [] if any(map(is_time, cells)) else sorted(x for x in cells if not is_total(x))

    @property
    def has_dates(self) -> bool:
        return self.has("period") and not self.period_labels

    def _key(self, role: str, frame: DataFrame) -> tuple[Column, list[Check]]:
        """Give a key's clean text, and the checks on it."""
        raw, kind, heading = F.col(role), frame.schema[role].dataType, self.tables[0].heading(role)
        is_typed = role == "period" and isinstance(kind, values.DATE_TYPES)
        text = raw if is_typed else values.key(raw, kind)
        empty = (text if role == "period" else F.col(f"clean_{role}")).isNull()
        checks = [
            Check(empty, heading, f"the {role} is empty", f"Give every row its {role}.", raw),
            check_digits(raw, kind, heading),
        ]
        if role == "unit" and isinstance(self.spec, Conversions):
            del checks[0]  # such a row is a hidden unit's
        if self.tables[0].raw.delimiter:
            fix = "Save the file as UTF-8, or set `encoding`."
            checks.append(
                Check(raw.contains("\ufffd"), heading, "the text is garbled", fix, raw, True)
            )
        if role != "period":
            return text, [replace(each, bad=each.bad & _needs(role, frame)) for each in checks]
        if constant := self.spec.constants.get(role):
            return F.lit(period_name(constant)), []
        day = values.period(raw, kind, self.date_order)
        cause = "the date can be read two ways, or none"
        fix = "Set `date_order` on this input to dmy or mdy, or write dates as 2026-01-31."
        return day, [*checks, Check(F.col("clean_period").isNull(), heading, cause, fix, raw, True)]

    def clean_key(self, role: str, frame: DataFrame) -> Column:
        return self._key(role, frame)[0]

    def has_bad_key(self, frame: DataFrame, keys: Sequence[str]) -> Column:
        """Tell whether `cleaned` would refuse one of these keys, of which none is the period."""
        found = F.lit(False)
        for key in keys:
            raw, kind = F.col(key), frame.schema[key].dataType
            is_bad = values.is_blank(raw, kind) | values.lost_digits(raw, kind)
            if self.tables[0].raw.delimiter:
                is_bad |= raw.contains("\ufffd")
            found |= is_bad & _needs(key, frame)
        return found

    def cleaned(self, frame: DataFrame, keys: Sequence[str], every: bool = False) -> DataFrame:
        """Clean and check a frame's keys as text. Keep the wanted periods, or else `every` one."""
        found = {role: self._key(role, frame) for role in keys}
        checks = [check for _, of_role in found.values() for check in of_role]
        unit = F.col("clean_unit") if "unit" in keys else None
        fault = self.context.faults.mark(self.name, self.place, checks, unit, F.col("fault"))
        others = [name for name in frame.columns if name not in (*keys, "fault")]
        frame = frame.select(
            "*", *(text.alias(f"clean_{role}") for role, (text, _) in found.items())
        )
        frame = frame.select(
            *(F.col(f"clean_{k}").alias(k) for k in keys), fault.alias("fault"), *others
        )
        if "period" in keys and not every and (wanted := self.wanted):
            return frame.where(F.coalesce(F.col("period").isin(wanted), F.lit(True)))
        return frame

    def present(self, *roles: str) -> list[str]:
        return [role for role in roles if self.has(role)]


def _needs(role: str, frame: DataFrame) -> Column:
    """Tell whether a row needs a key. A hidden unit cannot be tracked, and so needs no id."""
    is_optional = role == "unit" and "observed" in frame.columns
    return F.coalesce("observed", F.lit(True)) if is_optional else F.lit(True)


def check_digits(raw: Column, kind: T.DataType, heading: str) -> Check:
    """Make the check that an id has not been rounded."""
    cause, fix = "the id was stored as a number, and has lost digits", "Export the column as text."
    return Check(values.lost_digits(raw, kind), heading, cause, fix, raw, fatal=True)


def with_default_keys(frame: DataFrame, context: Context) -> DataFrame:
    """Add the period and the segment where a frame has none."""
    defaults = {"period": context.periods.label or ALL, "segment": ALL}
    return frame.withColumns({k: F.lit(v) for k, v in defaults.items() if k not in frame.columns})
