"""The ad platforms' exports, and what a row of one covers. All are generated."""

import csv
import io
import re

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import bsa_spark
from bsa_spark import InputError
from bsa_spark._config.inputs import Conversions
from bsa_spark._inputs import SEPARATOR, Context, Input, log_rows
from cases import APP, CASES, DAY, PIXEL, TOTALS, case, insights, recipes
from support import bsa


def test_cases_that_need_no_setting(beside, checked):
    files = {}
    for name in ("ads-manager-export", "meta-action-twins", "labelled-total-rows"):
        written, settings, _ = CASES[name]()
        [path] = written.keys() - {"observations.csv"}
        files[f"{name}-{path}"] = written[path], settings | {"source": f"{name}-{path}"}
    found = checked(beside(files, units="ads-manager-export"))
    assert {name: found.totals(source=name) for name in files} == dict.fromkeys(files, TOTALS)
    assert set(found.pairs.advertiser) == set(found.estimates.advertiser)
    assert found.summary["unmatched"] == []


def test_an_id_that_is_grouped_by_points(tmp_path, only_read):
    found = only_read(case("id-thousands-point", tmp_path))
    assert found.sums("event", advertiser="1234567") == TOTALS


def as_a_spreadsheet_saves_it(text):
    """A workbook with typed cells, and a padded CSV file in a German locale."""
    rows = list(csv.reader(io.StringIO(text)))
    book, german, width = openpyxl.Workbook(), io.StringIO(), max(map(len, rows))

    def typed(cell):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
            return pd.Timestamp(cell).to_pydatetime()
        return float(cell.replace(",", "")) if re.fullmatch(r"[\d,]+(\.\d+)?", cell) else cell

    def spelled(cell):
        if isinstance(cell, float):
            return f"{cell:.10g}".replace(".", ",")
        return cell if isinstance(cell, str) else f"{cell:%d.%m.%Y}"

    for row in rows:
        book.active.append(cells := list(map(typed, row)))
        csv.writer(german, delimiter=";").writerow([*map(spelled, cells), *[""] * width][:width])
    book.save(stream := io.BytesIO())
    return stream.getvalue(), german.getvalue().encode("cp1252")


def test_the_manuals_recipes_as_exported_and_as_saved_again(beside, checked):
    files = {}
    for sample, entry in recipes():
        name = entry.pop("path")
        files[name] = sample, entry
        if name.endswith(".csv"):
            book, german = as_a_spreadsheet_saves_it(sample)
            files |= {f"{name}.xlsx": (book, entry), f"{name}.de.csv": (german, entry)}
    assert len(files) == 13
    found = checked(beside(files))
    assert {name: found.totals(source=name) for name in files} == dict.fromkeys(files, TOTALS)
    assert set(found.pairs.advertiser) == {"1001"}


def test_parts_add_up_and_views_do_not(beside, checked):
    one, two = {"campaign_id": "71"}, {"campaign_id": "72"}
    by_device = [
        {"action_type": PIXEL, "action_device": device, "value": value}
        for device, value in (("iphone", "70"), ("desktop", "40"))
    ]
    long = "advertiser,event,{},total\n1001,Purchase,a,{}\n1001,Purchase,b,50\n"
    files = {
        "campaigns.json": (
            insights({PIXEL: 60, "+": one}, {PIXEL: 50, "+": two}),
            {"noise": {"sd": 3}},
        ),
        "with_total.json": insights({PIXEL: 60, "+": one}, {PIXEL: 50, "+": two}, {PIXEL: 110}),
        "devices.json": insights({"+": {"actions": by_device}}),
        "pages/1.json": insights({PIXEL: 60, "+": one}, paging={"next": "https://example.invalid"}),
        "pages/2.json": insights({PIXEL: 50, "+": two}, paging={"next": "https://example.invalid"}),
        "pages/3.json": insights(),
        "shops.json": insights({PIXEL: 110, "onsite_web_purchase": 3}),
        "preferred.json": insights({"purchase": 110, "omni_purchase": 130, PIXEL: 90}),
        "both.json": (
            insights({PIXEL: 55, APP: 55}),
            {"channels": {"app": "all", "website": "all"}},
        ),
        "own.csv": (long.format("store", 60), {"sum_over": "store"}),
        "marks.csv": "advertiser,event,total\n1.001,Purchase,110\n",
        "hidden.csv": long.format("country", "<50"),
    }
    found = checked(beside(files, events={"prefer": ["purchase"]}))
    totals = found.totals("source", event="Purchase")
    assert pd.isna(totals.pop("hidden.csv"))
    assert totals == dict.fromkeys({name.split("/")[0] for name in files} - {"hidden.csv"}, 110)
    assert found.pairs.set_index("source").noise["campaigns.json"] == approx(3 * 2**0.5)
    assert "1 benchmark could not be added up" in found.notes


def test_rows_that_cannot_be_added_say_what_would_be_right(beside, checked):
    one, two = {"campaign_id": "71"}, {"campaign_id": "72"}
    files = {
        "twice.json": insights({PIXEL: 55, "+": one}, {PIXEL: 55, "+": one}),
        "levels.json": insights({PIXEL: 60, "+": one}, {PIXEL: 50, "+": two}, {PIXEL: 200}),
        "twins.json": insights({PIXEL: 90, "omni_purchase": 130}),
        "channels.json": insights({PIXEL: 55, APP: 55}),
    }
    with pytest.raises(InputError) as raised:
        checked(beside(files))
    said = dict(zip(files, re.split(r"(?m)^benchmarks\.\d ", str(raised.value))[1:], strict=True))
    for name, fix in zip(
        files, ("sum_over", "if they are totals", "prefer", "channels:"), strict=True
    ):
        assert name in said[name]
        assert fix in said[name]


def test_a_week_beside_its_first_day_tests_nothing(beside, checked, only_read):
    end = "2026-03-08"
    files = {
        "week.json": insights({PIXEL: 770, "+": {"date_stop": end}}),
        "manager.csv": f"Reporting starts,Reporting ends,Purchases\n{DAY},{end},770\n",
        "google.csv": 'Report\n"March 2, 2026 - March 8, 2026"\n'
        "Conversion action,Conversions\nPurchase,770\n",
        "own.csv": f"advertiser,event,total,start_date,end_date\n1001,Purchase,770,{DAY},{end}\n",
    }
    rows = only_read(beside(files)).rows
    ranges = {row.source: row.covers.split(SEPARATOR)[:2] for row in rows.itertuples()}
    assert ranges == {name: [DAY, end] for name in files}
    found = checked(beside(files))
    assert found.pairs.empty
    assert len(found.summary["warnings"]) == len(files)
    for warning in found.summary["warnings"]:
        assert re.search(rf"{DAY} to {end} \(7 days\).*test nothing.*last_day: null", warning)


def test_weeks_beside_weeks_are_read(tmp_path, only_read):
    config = case("meta-date-range", tmp_path)
    found = only_read(config, "inputs.benchmarks.columns={period_end: null}")
    assert found.sums("event", period=DAY)[PIXEL] == 770
    assert found.rows.covers.isna().all()
    rows = pd.read_csv(file := config.parent / "observations.csv")
    pd.concat([rows, rows.assign(period="2026-03-09")]).to_csv(file, index=False)
    ends = {DAY: "2026-03-08", "2026-03-09": "2026-03-15"}
    weeks = ({PIXEL: 110, "+": {"date_start": a, "date_stop": b}} for a, b in ends.items())
    (config.parent / "insights.json").write_text(insights(*weeks))
    tables = bsa_spark.check(config).tables
    assert [row.benchmark for row in tables["delta_pairs"].collect()] == approx([110 / 300] * 2)
    figures = tables["benchmark_figures"].collect()
    assert {(row.period, row.first_day, row.last_day, row.value) for row in figures} == {
        (first, first, last, 110) for first, last in ends.items()
    }


def test_one_page_of_several_is_refused_without_its_link(tmp_path, beside):
    said = bsa("check", case("meta-truncated-page", tmp_path / "case"), expect=2).err
    assert "one page of several" in said
    assert "example.invalid" not in said
    more = {"next": "https://example.invalid"}
    other = {"account_id": "2002"}, {"date_start": "2026-03-01"}
    for whole in (insights({PIXEL: 5, "+": keys}) for keys in other):
        config = beside({"p/1.json": insights({PIXEL: 55}, paging=more), "p/2.json": whole})
        assert "one page of several" in bsa("check", config, expect=2).err
    last = beside({"last.json": insights({PIXEL: 55}, paging={"previous": "x"})})
    assert "no earlier page" in bsa("check", last, expect=2).err


def test_attribution_windows_and_revenue(tmp_path, beside, checked, only_read):
    text = (
        case("meta-attribution-windows", tmp_path / "case").parent / "insights.json"
    ).read_text()
    settings = {
        "default.json": {},
        "click.json": {"attribution_window": "7d_click"},
        "view.json": {"attribution_window": "1d_view"},
        "both.json": {"attribution_window": ["7d_click", "1d_view"]},
        "values.json": {"arrays": "action_values"},
    }
    read = only_read(beside({name: (text, more) for name, more in settings.items()}))
    assert read.sums(event=PIXEL) == dict(zip(settings, (165, 110, 55, 165, 4210.5), strict=True))
    assert read.sums(event=f"{PIXEL} value")["view.json"] == 0
    assert "took each action's `value`" in "\n".join(read.notes)

    config = beside({"click.json": (text, settings["click.json"])})
    rows = pd.read_csv(file := config.parent / "observations.csv")
    revenue = rows[rows.event == "Purchase"].assign(event="Revenue")
    pd.concat([rows, revenue]).to_csv(file, index=False)
    found = checked(config)
    assert found.totals() == TOTALS | {"Revenue": 2807}
    assert "took the attribution window 7d_click." in found.notes
    with pytest.raises(InputError, match=r"no figures for .*'28d_click'.*'7d_click'"):
        only_read(beside({"a.json": (text, {"attribution_window": "28d_click"})}))


def test_an_action_type_chooses_its_segment(tmp_path, checked):
    config = case("app-paired-with-website", tmp_path)
    (config.parent / "insights.json").write_text(
        insights({APP: 40, PIXEL: 90, "omni_purchase": 130})
    )
    assert checked(config).totals("segment") == {"app": 40, "website": 90}
    rows = pd.read_csv(file := config.parent / "observations.csv")
    rows[rows.segment == "app"].assign(segment="ios").to_csv(file, index=False)
    assert checked(config, "inputs.benchmarks.channels.app=ios").totals("segment") == {"ios": 40}


def test_a_log_counts_a_transaction_once_and_clicks_are_no_dead_event(tmp_path, spark, checked):
    config = case("repeated-transactions", tmp_path)
    log = pd.read_csv(file := config.parent / "log.csv")
    unnamed = Input.open(spark, "conversions", Conversions(path=str(file)), Context())
    rows = log_rows(unnamed).toPandas()
    assert (rows.y.sum(), "conversion_id" in rows) == (len(log), False)
    assert "`columns: {conversion_id: transaction_id}`" in unnamed.notes[0]

    no_id = log[:1].assign(transaction_id=None)
    pd.concat([log, no_id, no_id]).assign(advertiser="act_1001").to_csv(file, index=False)
    (config.parent / "meta.json").write_text(insights({PIXEL: 110, "link_click": 5120}))
    named = "inputs.conversions.columns.conversion_id=transaction_id"
    found = checked(config, named, "inputs.benchmarks.path=meta.json")
    [row] = found.estimates.itertuples()
    assert row.complete_case_mean * row.observed == approx(64 + 2)
    assert f"{len(log) - 64} of {len(log) + 2} rows repeat" in found.notes
    assert found.totals(["advertiser", "event", "source"]) == {("1001", "Purchase", "meta"): 110}


@pytest.mark.slow
def test_a_source_that_is_off_by_one_factor_is_named_first(beside):
    def times(factor):
        rows = (f"1001,{event},{total * factor:.5f}" for event, total in TOTALS.items())
        return "\n".join(["advertiser,event,total", *rows])

    factors = {"week.csv": 7, "cents.csv": 100, "point.csv": 1e-3, "micros.csv": 1e6}
    files = {name: times(factor) for name, factor in factors.items()} | {"biased.csv": times(1.3)}
    first = bsa("run", beside(files)).out.split("Verdicts on")[0]
    said = dict(re.findall(r"The source '(.*?)' probably counts something else(.*)", first))
    assert said.keys() == factors.keys()
    for name, cause in zip(factors, ("a week", "cents", "separator", "micros"), strict=True):
        assert cause in said[name]
