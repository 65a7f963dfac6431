"""Dropping the rows of totals from benchmarks and estimates."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._inputs import values
from bsa_spark._inputs.table import Table
from bsa_spark._text.names import NAMED_TOTAL, SUBTOTAL_LABEL, TOTAL_LABEL, is_total

_BLANK = ("--", "---")  # in a row of totals
_MOST_SEARCHED = 30  # columns of text, where the driver has seen no cell


def is_total_label(text: Column) -> Column:
    return text.rlike(TOTAL_LABEL)


def _label_columns(table: Table) -> list[int]:
    """Find the columns with no role in which a label of totals may stand."""
    raw, taken = table.raw, table.positions.values()
    texts = [at for at in range(len(raw.header)) if isinstance(table.types[at], T.StringType)]
    roleless = [at for at in texts if at not in taken]
    if not raw.samples:
        return roleless[:_MOST_SEARCHED]
    return [at for at in roleless if not at or any(map(is_total, raw.samples.get(at, ())))]


def without_totals(
    table: Table, frame: DataFrame, keys: Sequence[str], parts: Sequence[int] = ()
) -> DataFrame:
    """Drop the rows that can only be totals. `parts` are the columns of levels and breakdowns.

    A row with all its keys stays even if one is "Total", which may be a real name. It is dropped
    later, if the unit data has no such name.
    """

    def text(cell: Column) -> Column:
        found = values.as_text(cell)
        return F.when(found.isin(*_BLANK), "").otherwise(found)

    cells = {key: text(table.key(key)) for key in keys if key in table.positions}
    labels = [text(table.scalar(at)) for at in {*parts, *_label_columns(table)}]
    for label in labels:
        frame = frame.where(~label.rlike(NAMED_TOTAL))
    if "period" in cells:
        frame = frame.where(~is_total_label(cells["period"]))
    if "period" in cells and parts:  # a row of all parts and all days
        has_no_part = F.concat(*(text(table.scalar(at)) for at in parts)) == ""
        is_labelled = reduce(or_, map(is_total_label, labels))
        frame = frame.where(~((cells["period"] == "") & (has_no_part | is_labelled)))
    names = [cells[key] for key in ("advertiser", "event") if key in cells]
    if not names:
        return frame
    # Each test begins with its cheapest part, since most rows stop there.
    has_blank = reduce(or_, (cell == "" for cell in cells.values()))
    labelled = (cell.rlike(f"{TOTAL_LABEL}|{SUBTOTAL_LABEL}") for cell in cells.values())
    is_sum = has_blank & reduce(
        or_, [*labelled, *map(is_total_label, labels)], F.concat(*names) == ""
    )
    if "source" in cells:
        is_sum |= is_total_label(cells["source"])
    return frame.where(~is_sum)
