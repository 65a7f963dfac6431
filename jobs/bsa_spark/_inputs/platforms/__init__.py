"""The ad platforms, with a module for each. A new one is a subclass of `Export`, listed here."""

import re

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._inputs.layouts import Export
from bsa_spark._inputs.platforms import analytics, campaign_manager, google_ads, meta
from bsa_spark._inputs.table import Table
from bsa_spark._text.names import fold_header

# The exports that are flat tables, and are recognised by their headings.
REPORTS = (meta.AdsManager(), google_ads.Report(), analytics.Report(), campaign_manager.Report())


def export_of(table: Table, spec: Benchmarks) -> Export | None:
    """Recognise a platform's export by its columns."""
    if meta.action_columns(table, spec):
        return meta.Insights()
    names = " ".join(map(fold_header, table.raw.header))
    return next((report for report in REPORTS if re.search(report.signature, names)), None)
