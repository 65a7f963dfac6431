"""Campaign Manager 360."""

from typing import ClassVar

from bsa_spark._inputs.platforms.export import Export


class Report(Export):
    name, source = "a Campaign Manager report", "campaign_manager"
    sign = r"(?=.*\bactivity\b).*\btotalconversions\b"
    columns: ClassVar = {
        "advertiser": ["Advertiser ID"],
        "event": ["Activity"],
        "total": ["Total Conversions"],
    }
    settles_after = 2
    breakdowns = r"(site|lineitem)(id|name)?|site\(.*\)|activity(group)?id|activitygroup"
