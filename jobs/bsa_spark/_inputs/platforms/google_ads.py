"""Google Ads."""

from typing import ClassVar

from pyspark.sql import DataFrame

from bsa_spark._inputs.layouts import Export, Layout
from bsa_spark._inputs.table import Table

CUSTOMER_ID = r"\d{3}-\d{3}-\d{4}"
_BY_CLICK, _BY_TIME = ("Conversions", "All conv."), "(by conv. time)"
_CONVERSION_WINDOW = 30  # days by default, for which a click's day gains conversions


def _is_by_click(table: Table) -> bool:
    return any(table.positions.get("total") in table.called(name) for name in _BY_CLICK)


class Report(Export):
    name, source = "a Google Ads report", "google_ads"
    signature = r"\bconversionaction(name)?\b"
    columns: ClassVar = {
        "advertiser": ["Customer ID", "Account ID"],
        "event": ["Conversion action", "Conversion action name"],
        "total": [*(f"{name} {_BY_TIME}" for name in _BY_CLICK), *_BY_CLICK],
    }
    omits_zeros = True

    def delay(self, table: Table) -> int:
        return _CONVERSION_WINDOW if _is_by_click(table) else super().delay(table)

    def notes(self, table: Table) -> list[str]:
        if not _is_by_click(table):
            return []
        taken = table.heading("total")
        return [
            f"{table.name}: {taken!r} books a conversion on the day of its click. If the unit data "
            f"has it on its own day, use the column '{taken} {_BY_TIME}'."
        ]

    def without_totals(self, frame: DataFrame, layout: Layout) -> DataFrame:
        at = layout.table.positions.get("event")
        return frame if at is None else frame.where(layout.table.text(at) != "--")
