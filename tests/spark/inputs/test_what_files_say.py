"""Exports whose totals, titles and conventions decide how they are read. All are generated."""

import io
import re

import pandas as pd
import pytest

from bsa_spark import InputError
from bsa_spark._errors import Caution
from cases import DAY, PIXEL, insights

ONE = {
    "constants": {"advertiser": "1001", "event": "Purchase"},
    "columns": {"total": "Conversions"},
}
NAMED = {"constants": {"advertiser": "1001"}}
CAMPAIGNS = "Status,Campaign,Type,Conversions\nEnabled,Brand,Search,80\nPaused,Doors,Search,30\n"
STACKED = """# Reports snapshot
# Start date: 20260201
# End date: 20260228
Nth day,Active users
0000,500

# Start date: 20260302
# End date: 20260302
Event name,Key events
purchase,96

# Start date: 20260302
# End date: 20260302
Event name,Event count
page_view,8200
purchase,110
view_item,564

#
Platform,Key events
web,96
"""
RESULTS = f"""Reporting starts,Reporting ends,Account ID,Campaign name,Results,Result indicator
46083,46083,1001,Shop,90,actions:{PIXEL}
46083,46083,1001,Shop again,20,actions:{PIXEL}
46083,46083,1001,Traffic,930,actions:link_click
46083,46083,1001,New,,
"""


def parquet(text):
    pd.read_csv(io.StringIO(text)).to_parquet(stream := io.BytesIO())
    return stream.getvalue()


def warnings_in(read):
    return [note for note in read.notes if isinstance(note, Caution)]


def test_rows_of_totals_count_once_however_they_are_filled(beside, checked, only_read):
    rows = {
        "dashes.csv": "Total: Campaigns, --, --,110\nTotal: Search,,Search,110\n",
        "filled.csv": "Итого: аккаунт,Все,Search,110\n",
        "plain.csv": "Total,2 campaigns,Search,110\n",
        "unnamed.csv": " --, --, --,110\n",
    }
    files = {name: (CAMPAIGNS + total, ONE) for name, total in rows.items()}
    files["typed.parquet"] = parquet(CAMPAIGNS + rows["dashes.csv"]), ONE
    files["part.csv"] = CAMPAIGNS.replace("Doors", "--"), ONE
    # The reader drops a labelled total. The others are left for the pairing to compare.
    labelled = {name: files.pop(name) for name in ("dashes.csv", "filled.csv", "typed.parquet")}
    read = only_read(beside(labelled))
    assert read.sums() == dict.fromkeys(labelled, 110)
    assert warnings_in(read) == []
    found = checked(beside(files))
    assert found.totals("source") == dict.fromkeys(files, 110)
    assert found.summary["warnings"] == []


def test_ordinary_conventions(beside, only_read):
    daily = '"{0} March 2026 - {0} March 2026"\nCampaign,Conversions\nBrand,{1}\n'
    windows = {"action_type": PIXEL, "7d_click": "80", "1d_ev": "10", "1d_view": "20"}
    files = {
        "spark.csv": 'advertiser,campaign,event,total\n1001,"55\\", 65\\" TVs",Purchase,100\n'
        '1001,"55\\"",Purchase,10\n',
        "german.csv": ("Tag;Conversions\n1. März 2026;7\n2. März 2026;110\n", ONE),
        "joined.csv": (daily.format(1, 7) + daily.format(2, 110), ONE),
        "engaged.json": (
            insights({"+": {"actions": [windows]}}),
            {"attribution_window": ["7d_click", "1d_ev", "1d_view"]},
        ),
    }
    read = only_read(beside(files))
    read.rows["period"] = read.rows.period.fillna(DAY)  # spark.csv names no day
    assert read.sums(period=DAY) == dict.fromkeys(files, 110)
    assert read.sums(period="2026-03-01") == {"german.csv": 7, "joined.csv": 7}
    assert set(read.rows.event) == {"Purchase", PIXEL}
    assert warnings_in(read) == []


def test_a_snapshot_of_several_tables_and_a_column_of_results(beside, checked):
    files = {"stacked.csv": (STACKED, NAMED), "results.csv": RESULTS}
    found = checked(beside(files))
    assert found.totals("source", event="Purchase") == dict.fromkeys(files, 110)
    assert found.totals(source="stacked.csv")["View Content"] == 564
    assert [item["value"] for item in found.summary["unmatched"]] == ["Add To Cart"]
    assert found.summary["warnings"] == []


def test_what_contradicts_the_figures_is_said_first(beside, checked):
    both = "Conversion action,Conversions,All conv.\nPurchase,110,110\nAdd to cart,0,248\n"
    files = {
        "account.csv": (CAMPAIGNS + 'Total: Campaigns,,,110\nTotal: Account,,,"1,532.00"\n', ONE),
        "secondary.csv": both,
        "unknown.csv": (CAMPAIGNS + "Jumlah,Semua,Search,110\n", ONE),
        "thai.csv": ("รายงาน\n2 มีนาคม 2569\n" + CAMPAIGNS, ONE),
        "other.csv": ("Report as of 1 Mar 2026\n" + CAMPAIGNS, ONE),
        "weeks.csv": (f"Week,Conversions\n{DAY},770\n", ONE),
    }
    said = [
        r"add up to 110 in 'Conversions', and its own row 'Total: Account' has 1,532\.",
        r"'Conversions' has 0 for 'Add to cart' and 'All conv.' has 248\.",
        r"'Jumlah'.* is the sum of all the others",
        r"the title '2 มีนาคม 2569' could not be read",
        r"the title 'Report as of 1 Mar 2026' names other days",
        r"the column 'Week' \('2026-03-02'\) could not be read",
    ]
    warnings = sorted(checked(beside(files)).summary["warnings"])
    assert len(warnings) == len(said)
    for pattern, warning in zip(said, warnings, strict=True):
        assert re.search(pattern, warning)


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("Campaign,Day,Conversions\nBrand,2026-03-01,700\n", {}, "By 'Day' it has '2026-03-01'"),
        (
            "Relatório\n2 de março de 2026 - 12 de abril de 2026\n" + CAMPAIGNS,
            {},
            r"2026-03-02 to 2026-04-12 \(42 days\)",
        ),
        (
            "ID da campanha,Campanha,Conversions\n71,Marca,110\n71,Marca nova,110\n",
            {"sum_over": ["Campanha"]},
            "more than one row",
        ),
        (CAMPAIGNS + "\nStatus,Device,Conversions\nEnabled,Mobile,110\n", {}, "several tables"),
    ],
    ids=["another day", "six weeks", "one id with two names", "two tables"],
)
def test_what_cannot_be_of_the_run_is_refused(beside, checked, text, more, message):
    with pytest.raises(InputError, match=message):
        checked(beside({"report.csv": (text, ONE | more)}))
