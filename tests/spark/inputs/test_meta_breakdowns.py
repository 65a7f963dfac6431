"""The breakdowns under which Meta leaves out the conversions from outside Meta."""

import pytest

from bsa_spark import InputError
from cases import DAY, insights


def ads_manager(heading, cells):
    rows = (f"{DAY},{DAY},{at},{cell},{at}\n" for at, cell in enumerate(cells, 1))
    return f"Reporting starts,Reporting ends,Campaign ID,{heading},Purchases\n{''.join(rows)}"


@pytest.mark.parametrize(
    "heading", ["region", "dma", "hourly_stats_aggregated_by_advertiser_time_zone"]
)
def test_insights_with_such_a_breakdown_are_refused(beside, only_read, heading):
    text = insights({"link_click": 50, "+": {heading: "x"}}, {"lead": 2, "+": {heading: "y"}})
    with pytest.raises(InputError, match=f"broken down by '{heading}'.*without that breakdown"):
        only_read(beside({"insights.json": text}))


@pytest.mark.parametrize("heading", ["Region", "DMA region", "Time of day (ad account time zone)"])
def test_an_ads_manager_export_with_one_is_refused(beside, only_read, heading):
    with pytest.raises(InputError, match="Meta leaves out the conversions on your website"):
        only_read(beside({"export.csv": ads_manager(heading, "xy")}))


def test_other_breakdowns_an_empty_column_and_other_platforms_still_add_up(beside, only_read):
    google = f"Day,Region,Conversion action,Conversions\n{DAY},x,Purchase,1\n{DAY},y,Purchase,2\n"
    files = {
        "country.csv": ads_manager("Country", "xy"),
        "empty.csv": ads_manager("Region", ["", ""]),
        "own.csv": (ads_manager("Region", "xy"), {"sum_over": ["Region"]}),
        "google.csv": google,
    }
    assert only_read(beside(files)).sums() == dict.fromkeys(files, 3)
