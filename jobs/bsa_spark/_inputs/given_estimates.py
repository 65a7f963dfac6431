"""Rows of `estimates` that were computed elsewhere."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._inputs.aggregates import without_totals
from bsa_spark._inputs.opened import Input
from bsa_spark._inputs.table import Table
from bsa_udfs import GIVEN, KEYS


def estimate_rows(opened: Input) -> DataFrame:
    """Read clean keys, the five numbers, and `fault`."""
    keys = opened.present(*KEYS)

    def build(table: Table, frame: DataFrame) -> DataFrame:
        table.require("event", *GIVEN)
        cells = table.role_numbers(*GIVEN)
        n, q, mean = cells["units"], cells["missing_rate"], cells["mean"]
        whole = (n.value >= 0) & (n.value < 2**53) & (n.value == F.rint(n.value))
        checks = [
            *n.checks(
                ~whole, "it is not a whole number of 0 or more", "Count observed and missing units."
            ),
            *q.checks(
                ~q.value.between(0, 1),
                "it is not between 0 and 1",
                "Give the share of units that are missing, as 0.4 or 40%.",
                where=n.value > 0,
            ),
        ]
        # With fewer than two observed units there is nothing to estimate, and that is no error.
        needed = F.rint(n.value * (1 - q.value)) >= 2
        checks += mean.checks(
            ~mean.finite, "it is not a finite number", "Give the IPW mean.", needed
        )
        for cell in (cells["se"], cells["outcome_sd"]):
            cause = "it is not a finite number of 0 or more"
            fix = "Give it on the scale of the mean."
            checks += cell.checks(~(cell.finite & (cell.value >= 0)), cause, fix, needed)
        return without_totals(table, frame, keys).select(
            *(table.key(key).alias(key) for key in keys),
            *(cell.value.alias(name) for name, cell in cells.items()),
            opened.mark(table, checks),
        )

    return opened.cleaned(opened.rows(build), keys)
