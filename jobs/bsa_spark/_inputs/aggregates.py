"""What the inputs of aggregates share: totals rows are not data."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_spark._inputs import values
from bsa_spark._inputs.platforms.google_ads import BLANK_CELLS
from bsa_spark._inputs.table import Table
from bsa_spark._text.names import SUBTOTAL_LABEL, TOTAL_LABEL

_NAMED_TOTAL = r"(?i)^(grand )?total ?:"


def is_total_label(text: Column) -> Column:
    return text.rlike(TOTAL_LABEL)


def without_totals(
    table: Table, frame: DataFrame, keys: Sequence[str], parts: Sequence[int] = ()
) -> DataFrame:
    """Drop the rows that can only be totals. `parts` are the columns of levels and breakdowns.

    A row with all its keys stays even if one is "Total", which may be a real name. It is dropped
    later, if the unit data has no such name.
    """

    def text(cell: Column) -> Column:
        found = F.coalesce(values.trimmed(cell.cast("string")), F.lit(""))
        return F.when(found.isin(*BLANK_CELLS), "").otherwise(found)

    cells = {key: text(table.key(key)) for key in keys if key in table.positions}
    for at in parts:
        frame = frame.where(~text(table.scalar(at)).rlike(_NAMED_TOTAL))
    if "period" in cells:
        frame = frame.where(~is_total_label(cells["period"]))
    names = [cells[key] for key in ("advertiser", "event") if key in cells]
    if not names:
        return frame
    # Each test begins with its cheapest part, since most rows stop there.
    has_blank = reduce(or_, (cell == "" for cell in cells.values()))
    labelled = (cell.rlike(f"{TOTAL_LABEL}|{SUBTOTAL_LABEL}") for cell in cells.values())
    is_total = has_blank & reduce(or_, labelled, F.concat(*names) == "")
    if "source" in cells:
        is_total |= is_total_label(cells["source"])
    return frame.where(~is_total)
