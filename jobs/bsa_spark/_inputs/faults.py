"""Bad rows: marking them inside the scan, and then refusing them or setting them aside.

A row's `fault` is empty, or packs a rule's number with the row's unit and offending value. It is
one of the aggregation's keys, so the scan that sums the good rows also keeps the bad ones.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._errors import InputError, counted
from bsa_spark._runtime.frames import TableRows, empty_frame, union
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_udfs import KEYS, tables

SEPARATOR = "\x1f"
_LONGEST_VALUE = 200
_EXAMPLES = 3
_NOT_SET_ASIDE = "Quarantine cannot set these rows aside."
_DETAILED_PER_TASK = 1_000


@dataclass(frozen=True)
class Check:
    """A test of rows. Where `bad` holds, the message gives the `cause`, `value` and `fix`."""

    bad: Column
    column: str
    cause: str
    fix: str
    value: Column
    fatal: bool = False  # quarantine cannot set such rows aside


@dataclass(frozen=True)
class _Rule:
    """A check, with the input that it was made on."""

    input: str
    place: str
    check: Check


def is_good() -> Column:
    return F.col("fault") == ""


def rule_number() -> Column:
    """Extract a bad row's rule. `try_cast` would throw and catch an exception for each good row."""
    return F.when(~is_good(), F.substring_index("fault", SEPARATOR, 1).cast("int"))


def _part(index: int) -> Column:
    """Extract a bad row's unit, at index 1, or its offending value, at index 2."""
    return F.nullif(F.get(F.split("fault", SEPARATOR, 3), index), F.lit(""))


def _shortened(value: Column) -> Column:
    return F.substring(F.coalesce(value.cast("string"), F.lit("")), 1, _LONGEST_VALUE)


class Faults:
    """The rules of one run, and what broke them. `max_share` is None unless rows are set aside."""

    def __init__(self, max_share: float | None = None) -> None:
        self.max_share = max_share
        self.counts: Counter[str] = Counter()
        self._rules: list[_Rule] = []
        self._frames: list[DataFrame] = []

    def mark(
        self,
        name: str,
        place: str,
        checks: Sequence[Check],
        unit: Column | None = None,
        otherwise: Column | None = None,
        in_scan: bool = False,
    ) -> Column:
        """Register checks, and give the `fault` of the first that a row fails.

        A row that fails none gets `otherwise`. `in_scan` is for the unit rows, of which very many
        may be bad.
        """
        cases = F.when(F.lit(False), "")
        unit_text = F.lit("") if unit is None else _shortened(unit)
        # A scan that is to fail needs only examples. Every value would make a group of its own.
        early = F.monotonically_increasing_id() % 2**33 < _DETAILED_PER_TASK
        for check in checks:
            packed = F.concat_ws(SEPARATOR, unit_text, _shortened(check.value))
            if in_scan and self.max_share is None:
                packed = F.when(early, packed).otherwise("")
            cases = cases.when(check.bad, F.concat(F.lit(f"{len(self._rules)}{SEPARATOR}"), packed))
            self._rules.append(_Rule(name, place, check))
        return cases.otherwise("" if otherwise is None else otherwise)

    def settle(
        self,
        frame: DataFrame,
        broken: Mapping[int, int],
        rows: Mapping[str, int],
        fatal: bool = False,
    ) -> None:
        """Raise for the bad rows of `frame`, or keep them if they are few enough to set aside.

        `broken` counts rows by rule, and `rows` counts all rows by input.
        """
        if not broken:
            return
        bad = frame.where(~is_good()).select(*KEYS, "fault", "rows")
        self._frames.append(bad)
        for number, count in broken.items():
            self.counts[self._rules[number].input] += count
        fatal = fatal or any(self._rules[number].check.fatal for number in broken)
        share = self.max_share
        over = [name for name, count in self.counts.items() if count > (share or 0) * rows[name]]
        if not (fatal or over):
            return
        lines = self._describe_all(bad, broken)
        if share is not None:
            lines += [
                f"{name}: {self.counts[name]:,} of {rows[name]:,} rows are bad, which is above "
                f"max_bad_share ({share:g}). Dropping so many would bias the estimates. Mend the "
                "rows, or raise max_bad_share."
                for name in over
            ] or [_NOT_SET_ASIDE]
        raise InputError("\n".join(lines))

    def refuse_surely_bad(self, frame: DataFrame, broken: Mapping[int, int]) -> None:
        """Raise for some of the bad rows, if no other rows could let those be set aside."""
        if self.max_share is None or any(self._rules[number].check.fatal for number in broken):
            lines = self._describe_all(frame.where(~is_good()), broken)
            raise InputError("\n".join(lines + [_NOT_SET_ASIDE] * (self.max_share is not None)))

    def _describe_all(self, bad: DataFrame, broken: Mapping[int, int]) -> list[str]:
        inputs = [rule.input for rule in self._rules]
        in_order = sorted(broken, key=lambda number: (inputs.index(inputs[number]), number))
        return [self._describe(bad, number, broken[number]) for number in in_order]

    def _describe(self, bad: DataFrame, number: int, count: int) -> str:
        """Write the message for one rule, with a few of the rows that broke it."""
        rule = self._rules[number]
        detailed = bad.where(rule_number() == number).orderBy(F.length("fault") < 5, *KEYS, "fault")
        examples = []
        for row in (
            detailed.select(*KEYS, _part(1).alias("unit"), _part(2)).limit(_EXAMPLES).collect()
        ):
            *keys, value = row
            named = zip([*KEYS, "unit"], keys, strict=True)
            where = ", ".join(f"{k} {v!r}" for k, v in named if v not in (None, "all"))
            examples.append(
                "    "
                f"{'(empty)' if value is None else repr(value)}{f' at {where}' if where else ''}"
            )
        check = rule.check
        head = f"{rule.place}, column {check.column!r}: {check.cause}, in {counted(count, 'row')}."
        return "\n".join([head, *examples, f"  {check.fix}"])

    def rejected(self, spark: SparkSession) -> TableRows:
        """Make the table `rejected_rows`, with one row for each that was set aside."""
        if not self._frames:
            return TableRows(empty_frame(spark, tables.REJECTED_ROWS.columns), 0)

        def of_rule(texts: list[str]) -> Column:
            return F.lit(texts)[rule_number()]

        rows = materialize_by_period(
            union(self._frames)
            .select(
                *KEYS,
                _part(1).alias("unit"),
                of_rule([rule.input for rule in self._rules]).alias("input"),
                of_rule([rule.check.column for rule in self._rules]).alias("input_column"),
                of_rule([rule.check.cause for rule in self._rules]).alias("reason"),
                _part(2).alias("value"),
                F.explode(F.array_repeat(F.lit(0), F.col("rows").cast("int"))),
            )
            .drop("col")
        )
        return TableRows(rows, self.counts.total())
