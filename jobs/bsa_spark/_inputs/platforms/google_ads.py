"""Google Ads."""

from typing import TYPE_CHECKING, ClassVar

from pyspark.sql import DataFrame

from bsa_spark._inputs.platforms.export import Export

if TYPE_CHECKING:
    from bsa_spark._inputs.layouts import Layout

CUSTOMER_ID = r"\d{3}-\d{3}-\d{4}"
BLANK_CELLS = ("--", "---")  # in a row of totals


class Report(Export):
    name, source = "a Google Ads report", "google_ads"
    sign = r"\bconversionaction(name)?\b"
    columns: ClassVar = {
        "advertiser": ["Customer ID", "Account ID"],
        "event": ["Conversion action", "Conversion action name"],
        "total": ["Conversions", "All conv."],
    }
    breakdowns = r"(adgroup|keyword)(id|name)?|campaigntype|country/territory|network(\(.*\))?"

    def without_totals(self, frame: DataFrame, layout: "Layout") -> DataFrame:
        at = layout.table.positions.get("event")
        return frame if at is None else frame.where(layout.text(at) != BLANK_CELLS[0])
