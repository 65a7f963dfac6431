"""Numbers such as −9999 that a file uses as codes for a missing value, and that are no data.

The limits of a machine's types are always codes: see `Number.checks`. These may also be prices.
"""

from collections.abc import Iterator

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from bsa_spark._inputs import values
from bsa_spark._inputs.faults import Check, is_good
from bsa_spark._inputs.opened import Input
from bsa_spark._inputs.table import CODE_CAUSE, CODE_FIX
from bsa_udfs import AMOUNT_NAME

_NINES = [10**digits - 1 for digits in range(2, 13)]
_CODES = [*(-x for x in _NINES), *_NINES[1:], -32_768, 32_767, 65_535]
# How many times all its event's other values a code must be. An order may be far above the rest.
_APART, _APART_FROM_AMOUNTS = 30, 1_000
_MOST_EVENTS = 1_000


def is_candidate(x: Column) -> Column:
    """Test for a number that may be a code. Parquet's statistics can rule out its bounds."""
    return ((x <= -99) | (x >= 999)) & x.isin(_CODES)


def _codes_of(event: Row) -> Iterator[float]:
    """Choose the candidates that lie far from an event's other values. A refund has its sale."""
    largest, most_negative = max(event.most or 0, 1), max(-(event.least or 0), 1)
    for code in event.candidates:
        if code > 0 and code > largest * (_APART_FROM_AMOUNTS if event.is_amount else _APART):
            yield from [code] * (event.most is not None)
        elif -code > _APART * max(most_negative, largest * event.is_amount):
            yield from [code] * (-code not in event.candidates)


def with_codes_bad(
    opened: Input,
    rows: DataFrame,
    column: str,
    roles: tuple[str, ...],
    is_used: Column | None = None,
) -> DataFrame:
    """Mark the rows whose `column` holds a code. It is read from a column of one of the `roles`.

    Spark pushes no test of a cast column down to a file. So large inputs bring `is_candidate` of
    the column as stored, under that name.
    """
    x, event = F.col(column), values.as_text(F.col("event"))
    is_used = is_good() if is_used is None else is_good() & is_used
    is_suspect = is_candidate(x)
    suspects = rows.where("is_candidate" if "is_candidate" in rows.columns else is_suspect)
    rows = rows.drop("is_candidate")
    if suspects.isEmpty():  # with no test of `fault`, which would take every column
        return rows
    heading = next((opened.tables[0].heading(r) for r in roles if opened.has(r)), "each event's")
    other, is_named = F.when(~is_suspect, x), event.rlike(AMOUNT_NAME)
    events = (
        rows.where(is_used)
        .groupBy(event.alias("name"))
        .agg(
            F.collect_set(F.when(is_suspect, x)).alias("candidates"),
            F.max(other).alias("most"),
            F.min(other).alias("least"),
            F.bool_or(is_named | F.lit(heading).rlike(AMOUNT_NAME) | (x != F.rint(x))).alias(
                "is_amount"
            ),
        )
    )
    found = events.where(F.size("candidates") > 0).limit(_MOST_EVENTS).collect()
    if not (codes := [f"{code:.0f} {each.name}" for each in found for code in _codes_of(each)]):
        return rows
    spelled = F.when(is_suspect, F.concat_ws(" ", x.cast("bigint"), event))
    check = Check(is_used & spelled.isin(codes), heading, CODE_CAUSE, CODE_FIX, x)
    unit = F.col("unit") if "unit" in rows.columns else None
    fault = opened.context.faults.mark(opened.name, opened.place, [check], unit, F.col("fault"))
    return rows.withColumn("fault", fault)
