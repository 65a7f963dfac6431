"""Rows of `observations`, `units` and `conversions`, typed and checked. Keys stay as they are."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Units
from bsa_spark._config.settings import Weighting
from bsa_spark._errors import InputError
from bsa_spark._inputs import values
from bsa_spark._inputs.codes import is_candidate, with_codes_bad
from bsa_spark._inputs.currencies import currency_of
from bsa_spark._inputs.faults import Check
from bsa_spark._inputs.opened import Input, check_digits
from bsa_spark._inputs.table import Number, Table
from bsa_spark._text.names import is_conversion_id
from bsa_udfs import KEYS

ORDER_LINES = (
    "If an order has a row for each line, and its total on one of them, name the order's id with "
    "`columns: {conversion_id: THEIRS}`."
)
_MOST_IN_ROW = 10**10  # hidden units


def _score_role(table: Table, spec: Units, weighting: Weighting) -> str | None:
    """Tell whether the scores come from `propensity` or `weight`. None means a fitted model."""
    role = "weight" if spec.columns.get("weight") or not table.has("propensity") else "propensity"
    if spec.propensity_model is None and not table.has(role):
        table.require(
            "propensity", also=", or `{weight: THEIRS}`, or fit scores with `propensity_model`"
        )
    if (spec.propensity_model or role == "weight") and weighting.propensity_of == "missing":
        raise InputError(
            f"{table.place} has no scores, so propensity_of can have no effect. Remove it."
        )
    return None if spec.propensity_model else role


def _score(
    role: str, cell: Number, weighting: Weighting, observed: Column
) -> tuple[Column, list[Check]]:
    """Read and check the probability of being observed."""
    x = cell.value
    if role == "weight":
        cause = "an observed unit's weight is empty, below 1 or not a finite number"
        fix = "Give 1 over the probability of being observed, not rescaled."
        return F.try_divide(F.lit(1.0), x), cell.checks(
            ~((x >= 1) & cell.finite), cause, fix, observed
        )
    score, bounds = (
        (x, "0 or above 1") if weighting.propensity_of == "observed" else (1 - x, "1 or below 0")
    )
    cause = f"an observed unit's score is empty, not a number, {bounds}"
    fix = (
        f"Give the probability of being {weighting.propensity_of}, between 0 and 1. If it is the "
        "opposite, set analysis.propensity_of."
    )
    return score, cell.checks(~((score > 0) & (score <= 1)), cause, fix, observed)


def _count(cell: Number, observed: Column) -> tuple[Column, list[Check]]:
    """Read and check the number of units that a row stands for. An empty cell is one."""
    x = F.when(cell.empty, 1.0).otherwise(cell.value)
    is_whole = x.between(0, _MOST_IN_ROW) & (x == F.rint(x))
    ignore = "If the column counts something else, ignore it with `columns: {count: null}`."
    several = "an observed unit's count is not 1", f"Give each observed unit a row. {ignore}"
    broken = "the count is not a whole number of 0 or more", f"Count the hidden units. {ignore}"
    checks = cell.checks(x != 1, *several, observed) + cell.checks(~is_whole, *broken)
    return F.when(is_whole, x.cast("bigint")).otherwise(1), checks


def _category(opened: Input, table: Table, name: str, setting: str) -> Column:
    """Select a column of categories. Its few distinct values are cleaned later."""
    at = table.require_column(name, setting)
    cell, kind = table.scalar(at), table.types[at]
    is_raw = isinstance(kind, T.StringType) or len(opened.tables) == 1
    return cell if is_raw else values.key(cell, kind)  # several files must agree in type


def trait_columns(breakdowns: Sequence[str]) -> list[str]:
    """Name the columns in which `unit_rows` gives the values of these breakdowns."""
    return [f"trait{i}" for i in range(len(breakdowns))]


def unit_rows(
    opened: Input, spec: Units, weighting: Weighting, breakdowns: Sequence[str] = ()
) -> DataFrame:
    """Read keys, `observed`, `fault`, `score` or covariates, and an observation's outcome `y`.

    Where rows of hidden units have counts, it adds `unit_count`.
    """
    has_outcome, model = "conversions" in spec.roles, spec.propensity_model
    has_counts = any(table.has("count") for table in opened.tables)

    def build(table: Table, frame: DataFrame) -> DataFrame:
        table.require(*(("event", "conversions") if has_outcome else ("unit", "observed")))
        role = _score_role(table, spec, weighting)
        opened.notes.extend(
            f"{opened.name}: the column {table.heading(other)!r} is not used, since the scores "
            f"come from {repr(table.heading(role)) if role else 'propensity_model'}."
            for other in ("propensity", "weight")
            if other != role and table.has(other)
        )
        numeric = {
            f"x{i}": table.require_column(name, "propensity_model")
            for i, name in enumerate(model.numeric if model else ())
        }
        roles = {
            r: table.positions[r] for r in (role, "conversions", "count") if r and table.has(r)
        }
        cells = table.numbers(roles | numeric)
        if opened.has("observed"):
            observed, check = table.truth("observed")
            checks = [check]
        else:
            observed, checks = ~cells["conversions"].empty, []
        columns = {"observed": observed}
        if "count" in cells:
            columns["unit_count"], of_count = _count(cells["count"], observed)
            checks += of_count
        elif has_counts:
            columns["unit_count"] = F.lit(1)
        if role:
            columns["score"], of_score = _score(role, cells[role], weighting, observed)
            checks += of_score
        if has_outcome:
            outcome = cells["conversions"]
            columns |= {"y": outcome.value, **currency_of(table, outcome, table.key("event"))}
            is_typed = isinstance(table.types[roles["conversions"]], T.NumericType)
            columns["is_candidate"] = is_candidate(outcome.raw if is_typed else outcome.value)
            cause = "an observed unit's outcome is empty, NaN, infinite or not a number"
            fix = (
                "Write 0 for no conversions. For a unit that was not seen, leave it empty and set "
                "observed to false."
            )
            checks += outcome.checks(~outcome.finite, cause, fix, observed)
        for label in numeric:
            cell = cells[label]
            columns[label] = F.when(cell.finite, cell.value)
            cause = "a covariate is not a finite number"
            fix = "Mend it, or list it under categorical."
            checks += cell.checks(~cell.finite, cause, fix, ~cell.suppressed)
        for i, name in enumerate(model.categorical if model else ()):
            columns[f"level{i}"] = _category(opened, table, name, "propensity_model")
        for column, name in zip(trait_columns(breakdowns), breakdowns, strict=True):
            columns[column] = _category(opened, table, name, "breakdowns")
        return frame.select(
            *(table.key(key).alias(key) for key in opened.present(*KEYS, "unit")),
            *(column.alias(name) for name, column in columns.items()),
            opened.mark(table, checks, in_scan=True),
        )

    rows = opened.rows(build)
    if not has_outcome:
        return rows
    return with_codes_bad(opened, rows, "y", ("conversions",), F.col("observed"))


def _conversion_id(table: Table, checks: list[Check]) -> Column:
    """Read a conversion's id, which is null if empty, and add its check to `checks`."""
    raw, kind = table.key("conversion_id"), table.types[table.positions["conversion_id"]]
    checks.append(check_digits(raw, kind, table.heading("conversion_id")))
    text = values.key(raw, kind)
    return F.when(~values.is_no_id(text), text)


def log_rows(opened: Input) -> DataFrame:
    """Read keys, `y` and `fault`, and `conversion_id` and `amount` where they are named."""

    def build(table: Table, frame: DataFrame) -> DataFrame:
        table.require("unit", "event")
        y, checks, cells = F.lit(1.0), [], table.role_numbers("conversions", "value")
        if opened.has("conversions"):
            cell = cells["conversions"]
            cause = "a logged amount is empty, NaN, infinite or not a number"
            fix = (
                "Give every row its amount, or count rows with `columns: {conversions: null}`. "
                f"{ORDER_LINES}"
            )
            y, checks = cell.value, cell.checks(~cell.finite, cause, fix)
        keys = [table.key(key).alias(key) for key in opened.present(*KEYS, "unit")]
        if cell_of_value := cells.get("value"):
            cause = "a conversion's value is not a finite number"
            fix = "Write a number, or leave it empty for an event that has no value."
            checks += cell_of_value.checks(~cell_of_value.finite, cause, fix, ~cell_of_value.empty)
            keys.append(cell_of_value.value.alias("amount"))
        if money := cells.get("value") or cells.get("conversions"):
            more = {"lacks_amount": money.empty, **currency_of(table, money, table.key("event"))}
            keys += (column.alias(name) for name, column in more.items())
        if table.has("conversion_id"):
            keys.append((ids := _conversion_id(table, checks)).alias("conversion_id"))
            if money and "period" in table.positions:  # a further line may lack its order's time
                lacks_time = table.text(table.positions["period"]) == ""
                frame = frame.where(~(ids.isNotNull() & money.empty & lacks_time))
        elif "conversion_id" not in opened.spec.columns:
            opened.notes.extend(
                f"{opened.name}: each row counts as a conversion. If {heading!r} identifies one, "
                f"count repeats once with `columns: {{conversion_id: {heading}}}`."
                for heading in table.raw.header
                if is_conversion_id(heading)
            )
        return frame.select(*keys, y.alias("y"), opened.mark(table, checks))

    rows = opened.rows(build)
    for column, role in (("y", "conversions"), ("amount", "value")):
        rows = with_codes_bad(opened, rows, column, (role,)) if opened.has(role) else rows
    return rows
