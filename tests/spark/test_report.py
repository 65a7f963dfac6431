import base64
import io
import json
import re
from urllib.parse import urlencode
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from pytest import approx

from browsing import SCREENS, chromium, downloaded, opened, row_of
from bsa_spark import InputError, plots
from bsa_spark._reporting import wording
from bsa_spark._reporting.page import gather
from support import bsa, generate_periods, stored, write_project

MARKUP = "<script>alert(1)</script> & {{ 7*7 }} " + "long" * 20
FORMULA = '=HYPERLINK("x"),1'
EVENTS = {"Purchase": "$5 off $x^_ <b>", "Lead": "購入 شراء", "Search": "_search"}
DAYS = [f"2026-01-{day}" for day in range(27, 32)]
EARLIER = ["2026-01-25", "2026-01-26"]  # which make up the week that a lasting bias needs
LAST = f"period == '{DAYS[-1]}'"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Cedar's five events are a fifth too low, and FORMULA's cart is dead on the last two days.

    Willow is right, but has an event that is too rare to tell, with a benchmark under zero.
    """
    folder, names = tmp_path_factory.mktemp("report"), ["Willow", "Cedar", FORMULA, MARKUP]
    week = generate_periods([*EARLIER, *DAYS], advertisers=names, units=1500)
    rows, given = (x.replace(EVENTS) for x in week)
    given.loc[given.advertiser == "Cedar", "total"] *= 1.25
    is_dead = (rows.advertiser == FORMULA) & (rows.event == "Add To Cart") & (rows.period > DAYS[2])
    rows.loc[is_dead, "conversions"] *= 0
    rare, its = (x.query("advertiser == 'Willow' and event == '_search'") for x in (rows, given))
    rows = pd.concat([rows, rare.assign(event="Rare", conversions=rare.conversions * 0)])
    given = pd.concat(
        [given, its.assign(event="Rare", total=-2.0), given[-1:].assign(advertiser="nobody")]
    )
    config = write_project(folder, rows, given.replace({"a": "$a$"}), verdicts={"windows": [1, 7]})
    summary = bsa("run", config).out
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gather, "MOST_IN_DETAIL", 1)
        bsa("report", config, "--out", folder / "report.html")
        patch.setattr(gather, "MOST_EVENTS", 6)
        bsa("report", config, "--out", folder / "range.html", "--period", f"{DAYS[1]}..{DAYS[3]}")
    return config, summary


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(params=SCREENS)
def page(request, browser, project):
    with opened(browser, project[0].with_name("report.html"), request.param) as page:
        yield page


def test_the_first_screen_has_the_incidents_the_trust_and_the_gap(page, project):
    for part in ("#incidents", "#trust", "#gap"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] <= page.viewport_size["height"]
    assert "3 open incidents" in page.inner_text("#incidents")
    fleet = stored(project[0].parent / "out", "fleet").query(f"window == 7 and {LAST}")
    fleet = fleet.dropna(subset="bias")
    gap = np.average(fleet.bias, weights=fleet.benchmark_total)
    assert page.inner_text("#gap .answer").startswith(f"{gap:+.1%}")


def test_an_advertiser_is_one_finding_with_a_link_and_each_events_figures(page, project):
    assert row_of(page, "Cedar").locator(".finding").count() == 1
    if not (link := page.locator("#incidents a:visible", has_text="Cedar")).count():
        page.click("#incidents summary:visible")
    link.click()
    assert page.url.endswith("#advertiser=Cedar")
    page.reload()
    events = row_of(page, "Cedar").locator(".event")
    expect(events).to_have_count(5)
    expect(events.first).to_be_in_viewport()
    own = f"advertiser == 'Cedar' and event == 'View Content' and {LAST}"
    [verdict] = stored(project[0].parent / "out", "verdicts").query(own).query("window == 1").iloc
    evalue = stored(project[0].parent / "out", "evalues").query(own).set_index("method")
    text = events.filter(has_text="View Content").inner_text()
    assert wording.best_total(verdict) in text
    assert wording.evalue_with_interval(evalue.loc["direct"]) in text
    assert events.first.locator("path.settled").get_attribute("d").count("M") == len(EARLIER + DAYS)
    page.goto(page.url.replace("Cedar", "Gone"))
    expect(page.locator("#shown")).to_contain_text("does not hold the advertiser Gone")


def test_a_point_names_itself_and_leads_to_its_row(page):
    address = urlencode({"advertiser": MARKUP, "event": EVENTS["Purchase"]}, safe="*")
    point = page.locator(f"#scatter [data-link='#{address}']")
    point.hover(force=True)
    assert page.inner_text("#pointed").startswith(f"{MARKUP}, {EVENTS['Purchase']}: too low")
    point.click(force=True)
    target = row_of(page, MARKUP).locator(".event.target")
    expect(target).to_contain_text(EVENTS["Purchase"])
    expect(target).to_be_in_viewport()


def test_filters_take_plain_words_and_live_in_the_address(page):
    names = page.locator(".advertiser .who")
    page.fill("[name=q]", "dead")
    expect(names).to_have_text([FORMULA])
    page.fill("[name=q]", "too low")
    assert set(names.all_inner_texts()) == {"Cedar", FORMULA, MARKUP}
    page.select_option("[name=cause]", "Dead tracking")
    page.reload()
    expect(names).to_have_text([FORMULA])
    page.go_back()
    expect(names).to_have_count(3)
    assert (page.input_value("[name=q]"), page.input_value("[name=cause]")) == ("too low", "")
    page.select_option("[name=verdict]", "too_high")
    expect(page.locator("#shown")).to_have_text("Nothing matches.")


def test_the_filtered_rows_download_as_numbers_and_safe_text(page, project):
    page.fill("[name=q]", "hyperlink")
    rows = downloaded(page).set_index("event").sort_index()
    verdicts = stored(project[0].parent / "out", "verdicts").set_index("event").sort_index()
    own = verdicts.query(f"advertiser == @FORMULA and window == 7 and {LAST}")
    assert list(rows.advertiser) == [f"'{FORMULA}"] * 5
    assert list(rows.best_total) == approx(list(own.best_total), abs=0.5)
    assert rows.bias["Add To Cart"] == -1


def test_undecided_events_are_folded_and_no_code_or_negative_count_shows(page):
    row_of(page, "Willow").locator("summary").click()
    expect(row_of(page, "Willow").locator(".event").first).to_be_visible()
    assert "Rare" not in row_of(page, "Willow").locator(".inside").inner_text()
    while (closed := page.locator("details:not([open]) > summary:visible")).count():
        closed.first.click()
        page.evaluate("new Promise(requestAnimationFrame)")
    text = page.inner_text("body")
    assert "benchmark about 0, within its noise" in text
    assert not re.search(r"(IPW|benchmark|use)\s+-\d", text)
    assert not re.findall(r"\b[a-z]+_[a-z_]+", text)
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")


def test_a_range_is_covered_and_a_full_page_says_what_it_leaves_out(page, project):
    page.goto(project[0].with_name("range.html").as_uri())
    expect(page.locator("#left-out")).to_contain_text("room for 2 of 4 advertisers")
    rows = downloaded(page).query("advertiser == 'Cedar'").set_index("event").sort_index()
    verdicts = stored(project[0].parent / "out", "verdicts")
    own = verdicts.query(f"advertiser == 'Cedar' and window == 1 and period in {DAYS[1:4]}")
    assert list(rows.ipw_total) == approx(list(own.groupby("event").ipw_total.sum()), abs=0.5)
    assert {*rows.first_period, *rows.last_period} == {DAYS[1], DAYS[3]}


def test_names_stay_text_in_the_plots(project, tmp_path):
    chosen = "--advertiser", "Cedar", "--advertiser", "nobody"
    bsa("report", project[0], "--out", tmp_path / "r.html", *chosen)
    images = re.findall(r'base64,([^"]+)"', (tmp_path / "r.html").read_text(encoding="utf-8"))
    texts = {
        text
        for image in images
        for text in ElementTree.fromstring(base64.b64decode(image)).itertext()
    }
    assert {*EVENTS.values(), "$a$"} <= texts


def test_an_advertiser_without_results_can_be_picked(project, tmp_path):
    bsa("report", project[0], "--out", tmp_path / "r.html", "--advertiser", "nobody")
    assert "No event could be tested" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_runs_summary_fits_one_screen(project):
    lines = project[1].splitlines()
    assert len(lines) <= 24
    assert lines[0].startswith("3 incidents are open.")
    assert "hierarchical" not in project[1]
    evalues = stored(project[0].parent / "out", "evalues").query("method == 'direct'")
    day = next(line for line in lines if re.match(rf"2026\S+ +{re.escape(MARKUP)}", line))[:10]
    worst = evalues.query(f"advertiser == @MARKUP and period == '{day}'").set_index("event")
    assert wording.evalue_with_interval(worst.loc[EVENTS["Purchase"]]) in project[1]


def test_show_lists_each_event_once_and_the_incidents(project):
    config, keys = project[0], ["advertiser", "event"]
    text = bsa("show", config, "--rows", "events", "--format", "csv", "--advertiser", "Cedar").out
    rows = pd.read_csv(io.StringIO(text)).set_index(keys)
    evalues = stored(config.parent / "out", "evalues").set_index(keys).sort_index()
    own = evalues.query(f"advertiser == 'Cedar' and method == 'direct' and {LAST}")
    assert list(rows.index) == list(own.index)
    assert list(rows.evalue) == approx(list(own.evalue))
    incidents = json.loads(bsa("show", config, "--rows", "incidents", "--format", "json").out)
    assert {(row["advertiser"], row["kind"], row["began"]) for row in incidents} == {
        ("Cedar", "lasting_bias", EARLIER[0]),
        (MARKUP, "lasting_bias", EARLIER[0]),
        (FORMULA, "outage", DAYS[3]),
    }
    assert f"{FORMULA}: outage in Add To Cart" in bsa("show", config, "--rows", "incidents").out
    assert "Willow" in bsa("show", config, "--rows", "events").out
    refused = bsa("show", config, "--rows", "events", "--format", "markdown", expect=2)
    assert "Leave out --rows" in refused.err


def test_plots_draw_the_stored_numbers(finished, spark):
    evalues = spark.read.format("delta").load(str(finished[0] / "out" / "evalues"))
    with pytest.raises(InputError, match="Filter the table first"):
        plots.forest(evalues)
    rows = evalues.where("advertiser = 'zenith' and method = 'direct'")
    expected = rows.toPandas().set_index("event")
    [bars] = plots.forest(rows).axes[0].collections
    assert np.array(bars.get_segments())[:, :, 0] == approx(
        expected[["evalue_lower", "evalue_upper"]].to_numpy()
    )
    v, density = plots.evalue_density(rows, "Purchase").axes[0].lines[0].get_data()
    below = np.cumsum(np.r_[0, np.diff(v) * (density[1:] + density[:-1]) / 2])
    assert np.interp([0.025, 0.975], below, v) == approx(
        list(expected.loc["Purchase", ["evalue_lower", "evalue_upper"]]), rel=0.002
    )


def test_the_confounder_curve_is_the_literal_one(finished):
    verdicts, evalues = (
        stored(finished[0] / "out", name).query("advertiser == 'zenith' and event == 'Purchase'")
        for name in ("verdicts", "evalues")
    )
    [found] = verdicts.itertuples()
    whole = found.benchmark_total / found.ipw_total
    for rows, ratio in ((verdicts, found.missing_ratio), (evalues, whole)):
        a, b = plots.confounders(rows, ["Purchase"]).axes[0].lines[0].get_data()
        assert a * b / (a + b - 1) == approx(ratio)
