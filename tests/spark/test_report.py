import base64
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from pytest import approx

from bsa_spark import InputError, plots
from bsa_spark._reporting.page import gather
from bsa_spark._reporting.wording import FLAG_MEANINGS, STATUS_MEANINGS
from support import bsa, generate_periods, stored, write_project

MARKUP = "<script>alert(1)</script> & {{ 7*7 }} " + "long" * 20
EVENTS = {"Purchase": "$5 off $x^_ <b>", "Lead": "購入 شراء", "Search": "_search"}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    rows, benchmarks = (
        side.replace(EVENTS)
        for side in generate_periods(
            ["2026-01-30", "2026-01-31"], advertisers=["one", "two", MARKUP]
        )
    )
    benchmarks = pd.concat([benchmarks, benchmarks[-1:].assign(advertiser="nobody")])
    config = write_project(
        folder, rows, benchmarks[benchmarks.event != "Add To Cart"].replace({"a": "$a$"})
    )
    bsa("run", config)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gather, "MOST_IN_DETAIL", 1)
        patch.setattr(gather, "MOST_IN_OVERVIEW", 2)
        bsa("report", config, "--out", folder / "report.html")
    return folder / "report.html"


def test_it_answers_explains_and_says_what_it_left_out(report):
    html = report.read_text(encoding="utf-8")
    direct = stored(report.parent / "out", "evalues").query(
        "method == 'direct' and period == '2026-01-31' and status == 'ok'"
    )
    assert f"excludes 1 for {direct.excludes_one.sum()} of 12 events" in html
    worst = direct.loc[direct.evalue.idxmax()]
    assert f"so IPW is about {-worst.gap / (worst.estimate - worst.gap):.0%} too low." in html
    assert "some hidden trait would have to" not in html
    assert STATUS_MEANINGS["no_benchmark"] in html
    assert FLAG_MEANINGS["not_in_fit"] in html
    assert "lists 2 of 4 advertisers" in html
    assert "other 3 are left out" in html
    assert html.count('<section class="pool"') == 1


def test_names_stay_text_in_the_plots(report):
    images = re.findall(r'base64,([^"]+)"', report.read_text(encoding="utf-8"))
    assert len(images) == 10
    texts = {
        text
        for image in images
        for text in ElementTree.fromstring(base64.b64decode(image)).itertext()
    }
    assert {*EVENTS.values(), "$a$"} <= texts


def test_advertisers_without_results_can_be_picked(report, tmp_path):
    bsa(
        "report",
        report.parent / "config.yaml",
        "--out",
        tmp_path / "r.html",
        "--advertiser",
        "nobody",
    )
    assert "No event could be tested" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_in_a_browser(report):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests, dialogs = browser.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("dialog", lambda dialog: (dialogs.append(dialog), dialog.dismiss()))
        for width in (1280, 760, 360):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(report.as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.set_viewport_size({"width": 1280, "height": 800})
        for part in ("#trust", "#wrong", "#news", ".fleet img >> nth=0", ".fleet img >> nth=1"):
            box = page.locator(part).bounding_box()
            assert box["y"] + box["height"] <= 800
        assert MARKUP in page.inner_text("#wrong")

        def column(number):
            return page.locator(f"#table td:nth-child({number})").all_inner_texts()

        assert (len(column(1)), column(1)[0], column(3)[0]) == (16, MARKUP, "too low")
        page.fill("#search", "TWO 購入")
        assert (column(1), page.inner_text("#shown")) == (["two"], "Showing 1 of 1.")
        page.fill("#search", "")
        page.select_option("#kind", "untested")
        assert column(3) == ["untested"] * 4
        page.select_option("#kind", "")
        for falling in (False, True):
            page.click("#table th:nth-child(4) button")
            biases = [float(text.split("%")[0]) for text in column(4)[:12]]
            assert biases == sorted(biases, reverse=falling)

        assert not page.is_visible(".pool h2")
        page.click("#paper summary")
        page.set_viewport_size({"width": 360, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.inner_text(".pool h2") == MARKUP
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert {url for url in requests if not url.startswith("data:")} == {report.as_uri()}
        assert not dialogs
        browser.close()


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
