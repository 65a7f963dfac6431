"""Campaign Manager 360."""

from typing import ClassVar

from bsa_spark._inputs.layouts import Export
from bsa_spark._inputs.table import Table


class Report(Export):
    name, source = "a Campaign Manager report", "campaign_manager"
    signature = r"(?=.*\bactivity\b).*\btotalconversions\b"
    columns: ClassVar = {
        "advertiser": ["Advertiser ID"],
        "event": ["Activity"],
        "total": ["Total Conversions"],
    }

    def delay(self, table: Table) -> int:
        return 2
