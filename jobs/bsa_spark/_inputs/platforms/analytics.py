"""Google Analytics 4."""

import re
from typing import ClassVar

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._inputs.layouts import Export
from bsa_spark._inputs.table import Table
from bsa_spark._text.names import fold

# Its recommended events that are the paper's under another name.
_STANDARD = {
    "viewitem": "View Content",
    "begincheckout": "Initiate Checkout",
    "signup": "Complete Registration",
    "generatelead": "Lead",
}
# The events that it collects without being asked.
_AUTOMATIC = re.compile(
    r"(page|screen)view|sessionstart|first(visit|open)|userengagement|scroll|click|filedownload"
    r"|form(start|submit)|video(start|progress|complete)|viewsearchresults|(os|app)update"
    r"|app(remove|exception|cleardata)|notification.*|ad(click|impression|exposure|query|reward)"
)


def standard_event(name: str) -> str | None:
    """Find the standard event that Analytics calls by this name."""
    return _STANDARD.get(fold(name))


class Report(Export):
    name, source = "a Google Analytics report", "ga4"
    signature = r"(?=.*\beventname\b).*\b(eventcount|keyevents)\b"
    columns: ClassVar = {
        "advertiser": ["Property ID"],
        "event": ["Event name"],
        "total": ["Event count", "Key events"],
    }

    def claim_breakdowns(self, table: Table, spec: Benchmarks) -> list[int]:
        """Take the column `Source` for the traffic's source, which is a breakdown."""
        is_traffic = "source" not in spec.columns and table.has("source")
        return [table.positions.pop("source")] if is_traffic else []

    def is_extra(self, name: str, table: Table, spec: Benchmarks) -> bool:
        return bool(_AUTOMATIC.fullmatch(fold(name)))
