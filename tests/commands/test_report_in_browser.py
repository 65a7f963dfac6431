"""The report as an analyst uses it, on a pooled fleet and on one shop. They need no Spark."""

import io
import re
from urllib.parse import parse_qs

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from pytest import approx

import passes
import series
from browsing import SCREENS, chromium, downloaded, opened, row_of
from bsa_spark._reporting.page import gather
from bsa_spark._studies import shop_sums
from bsa_spark._studies.levels import DAYS, inputs
from bsa_spark._studies.shop_data import BREAK, Shop
from bsa_spark._studies.shop_data import DAYS as SHOP_DAYS
from stores import store
from support import bsa, stored

SURGE, OVER, LIVE, LASTING = map(series.name, range(4))
COUNT, LAST = 110, DAYS[9]  # the last two days are provisional
REPORTS = {"day": (LAST, f"{DAYS[3]}..{LAST}"), "range": (f"{DAYS[1]}..{LAST}",) * 2}
TOTALS = ["ipw_total", "best_total", "best_total_lower", "best_total_upper"]


def report(config, name, *options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gather, "MOST_IN_DETAIL", 1)
        bsa("report", config, "--out", file := config.with_name(f"{name}.html"), *options)
    return file


def totals(config, days, *options):
    text = bsa("totals", config, "--period", days, "--format", "csv", *options).out
    return pd.read_csv(io.StringIO(text))


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A pooled fleet with four faults. The event e2 has no benchmark."""
    recorded = np.ones((10, COUNT, 3))
    recorded[6:, 0, 0], recorded[4:6, 1, 0], recorded[8:, 2, 1], recorded[:, 3, :2] = 2, 0, 0, 0.8
    size = np.r_[[3000] * 4, np.geomspace(30, 3000, COUNT - 4)][:, None]
    sums, export = inputs(series.still_arriving(series.generate(recorded, size=size), 10))
    export = export.query("event != 'e2'").assign(noise_sd=5.0)
    export["advertiser_name"] = "Shop " + export.advertiser.str[1:].str.translate(
        str.maketrans("0123456789", "ABCDEFGHIJ")
    )
    night = series.run(sums, export, windows=(1, 7), **series.on_morning(10))
    assert night.findings["fleet"]["pooling"][-1]["is_fitted"]
    config = store(night, tmp_path_factory.mktemp("fleet"))
    for name, (period, _) in REPORTS.items():
        report(config, name, "--period", period)
    return config


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Exact daily orders, weekly add-to-carts and a tag that fails on Safari, up to a Wednesday."""
    shop, days = Shop.generate(1, 6_000), SHOP_DAYS[BREAK - 14 : BREAK + 10]
    score = shop_sums.fit_scores(shop)[0]
    sums, by_value, export = (
        rows[rows.period.isin(days)]
        for rows in (
            shop_sums.unit_sums(shop, score),
            shop_sums.breakdown_sums(shop, score),
            shop_sums.benchmarks(shop).assign(noise_sd=0.0),
        )
    )
    night = passes.Run(sums, export, methods=["direct"], breakdown_sums=by_value)
    return store(night, tmp_path_factory.mktemp("shop"))


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, fleet):
    with opened(browser, fleet.with_name("day.html")) as page:
        yield page


def event_of(page, advertiser, event):
    page.evaluate("address => location.hash = address", f"advertiser={advertiser}&event={event}")
    target = page.locator(f".advertiser[data-id='{advertiser}'] .event.target")
    expect(target.locator("h4")).to_contain_text(event)
    return target


def incident_of(config, advertiser):
    rows = stored(config.parent / "out", "incidents").query("advertiser == @advertiser")
    return rows.sort_values("period").iloc[-1]


def listed(page):
    return page.locator(".advertiser").evaluate_all("rows => rows.map(row => row.dataset.id)")


@pytest.mark.parametrize("name", REPORTS)
def test_the_page_the_download_and_bsa_totals_agree_with_provisional_days(browser, fleet, name):
    days, keys = REPORTS[name][1], ["advertiser", "event"]
    expected, span = totals(fleet, days).set_index(keys), days.replace("..", " to ")
    assert (expected.days - expected.settled_days).min() == 2
    with opened(browser, fleet.with_name(f"{name}.html")) as page:
        rows = downloaded(page).set_index(keys).sort_index()
        assert set(rows.first_period + ".." + rows.last_period) == {days}
        assert rows[TOTALS].to_numpy(float) == approx(expected[TOTALS].to_numpy(), abs=0.5)
        for key in ((SURGE, "e0"), (LIVE, "e1"), (LASTING, "e2")):
            ipw, best, lower, upper = (f"{x:,.0f}" for x in expected.loc[key, TOTALS])
            said = f"{best} ({lower} to {upper})\nfor {span}, where IPW gives {ipw}\n"
            assert said in event_of(page, *key).inner_text()
        table = page.inner_text("#totals")
    assert span in table
    for row in totals(fleet, days, "--by", "event").itertuples():
        assert f"{row.event}\t{row.ipw_total:,.0f}\t{row.best_total:,.0f}\t" in table


def test_a_page_without_room_for_all_names_the_day_of_its_fleets_totals(fleet, monkeypatch):
    monkeypatch.setattr(gather, "MOST_EVENTS", 6)
    text = report(fleet, "full").read_text("utf-8")
    assert f"<caption>For {LAST}.</caption>" in text
    for row in totals(fleet, LAST, "--by", "event").itertuples():
        assert f"<td>{row.ipw_total:,.0f}</td><td>{row.best_total:,.0f}</td>" in text


@pytest.mark.parametrize("name", REPORTS)
def test_no_row_of_the_download_contradicts_itself(browser, fleet, name):
    with opened(browser, fleet.with_name(f"{name}.html")) as page:
        rows = downloaded(page)
    flagged = rows[rows.verdict.isin(["too_low", "too_high"])]
    assert {SURGE, OVER, LIVE, LASTING} <= set(flagged.advertiser)
    assert list(flagged.bias < 0) == list(flagged.verdict == "too_low")
    assert flagged[["bias_days", "at_stake", "next_step"]].notna().all(axis=None)
    compared = rows.dropna(subset=["bias", "compared_ipw"]).query("compared_total > 200")
    assert len(compared) > 100
    assert list(compared.bias) == approx(
        list(compared.compared_ipw / compared.compared_total - 1), abs=0.006
    )
    for advertiser in (SURGE, OVER, LIVE, LASTING):
        own, incident = flagged.query("advertiser == @advertiser"), incident_of(fleet, advertiser)
        assert set(own.incident_id) == {incident.incident_id}
        assert own.at_stake.sum() == approx(incident.at_stake, abs=1)


def test_a_surge_has_one_size_wherever_it_shows(page, fleet):
    incident = incident_of(fleet, SURGE)
    assert incident.bias == approx(1, abs=0.1)
    [size] = re.findall(rf"\({SURGE}\): surge.*?off by (\S+%)", page.inner_text("#incidents"))
    assert float(size[:-1]) == approx(100 * incident.bias, abs=0.5)
    text = event_of(page, SURGE, "e0").inner_text()
    assert re.findall(r"(?<![(\d.+-])(?<!, )[+-]?[\d.]+%", text) == [size]
    assert f"the incident’s settled days since {DAYS[6]}" in text


def test_an_outage_that_is_over_says_so_and_a_live_one_is_dead_tracking(page):
    assert "outage that is over" in event_of(page, OVER, "e0").inner_text()
    over = row_of(page, OVER).inner_text()
    assert "Next: Use the best total" in over
    assert "dead tracking" not in over.lower()
    assert "dead tracking" in event_of(page, LIVE, "e1").inner_text()
    assert "Next: Check that the pixel" in row_of(page, LIVE).inner_text()


def test_an_event_with_no_benchmark_has_its_own_totals_and_no_bias(page):
    text = event_of(page, SURGE, "e2").inner_text()
    assert int(re.search(r"IPW gives ([\d,]+)", text)[1].replace(",", "")) == approx(
        21_000, rel=0.1
    )
    assert "Bias" not in text
    assert re.search(r"e2\t[1-9][\d,]+\t[1-9][\d,]+\tnothing settled", page.inner_text("#totals"))


def test_the_papers_section_is_of_the_last_settled_day(page, fleet):
    page.click("#paper > summary")
    text = page.inner_text("#paper")
    assert f"for {DAYS[7]}, the last day whose benchmarks have settled" in text
    assert "larger is worse" in text
    assert f"direct\t{2 * COUNT}\t" in text
    evalues = stored(fleet.parent / "out", "evalues").query("period == @DAYS[7] and event == 'e0'")
    [row] = (row for row in evalues.itertuples() if f"({row.advertiser})" in text)
    assert f"e0\t({row.evalue_lower:.2f}, {row.evalue_upper:.2f})" in text


def test_a_series_picture_has_its_days_its_level_its_scatter_and_its_incident(page):
    picture = event_of(page, SURGE, "e0").locator("svg")

    def points(name):
        path = picture.locator(name).get_attribute("d")
        return np.array(re.findall(r"[ML]([\d.]+),([\d.]+)", path), float)

    # The axis is read from its own labels, whose baselines lie 4 under their heights.
    labels = picture.locator("text").evaluate_all(
        "all => all.slice(0, -2).map(x => [x.getAttribute('y') - 4, +x.textContent])"
    )
    ratio = np.poly1d(np.polyfit(*np.array(labels).T, 1))
    dots, level = points(".settled"), ratio(points(".level")[:, 1])
    assert ratio(dots[:, 1]) == approx([1] * 6 + [2] * 2, abs=0.12)
    assert level == approx([1] * 6 + [2] * 4, rel=0.05)
    assert len(points(".provisional")) == 2
    # Of 3,000 conversions 60% are seen, so IPW's deviation is the root of 0.4 / 0.6 / 3,000.
    assert np.mean(ratio(points(".band")[:, 1]) / level - 1) == approx(1.96 * 0.015, rel=0.4)
    assert dots[5, 0] < float(picture.locator(".during").get_attribute("x")) < dots[6, 0]


def test_rows_sort_by_bias_and_by_what_is_at_stake(page):
    rows = downloaded(page).set_index("advertiser")
    ranks = {
        "bias": rows.bias.abs().groupby("advertiser").max(),
        "stake": rows.at_stake.groupby("advertiser").sum(),
    }
    for order, values in ranks.items():
        page.select_option("[name=sort]", order)
        assert list(values[listed(page)]) == sorted(values, reverse=True)[:25]
    assert ranks["bias"].nlargest(4).index[-1] == ranks["stake"].idxmax() == LASTING


def test_search_finds_the_pages_own_words_and_closed_incidents_can_be_listed(page, fleet):
    searches = {
        f"Shop AAAB ({OVER})": {OVER},
        f"Shop AAAA ({SURGE}): surge in e0": {SURGE},
        "lasting bias": {LASTING},
        "outage": {OVER, LIVE},
        f"{incident_of(fleet, LIVE).incident_id}.": {LIVE},
        "closed": {OVER},
    }
    for words, expected in searches.items():
        page.fill("[name=q]", words)
        assert set(listed(page)) == expected, words
    page.fill("[name=q]", "")
    page.select_option("[name=verdict]", "closed")
    assert listed(page) == [OVER]


@pytest.mark.parametrize("screen", SCREENS)
def test_a_click_opens_the_nearest_point(browser, fleet, screen):
    with opened(browser, fleet.with_name("day.html"), screen) as page:
        picture, rng = page.locator("#scatter svg"), np.random.default_rng(0)
        for _ in range(12):
            picture.evaluate("x => x.scrollIntoView({block: 'center'})")
            *centres, links = zip(
                *picture.locator("[data-link]").evaluate_all(
                    """all => all.map(x => [x.getBoundingClientRect(), x.dataset.link]).map(
                    ([box, link]) => [box.x + box.width / 2, box.y + box.height / 2, link])"""
                ),
                strict=True,
            )
            at = rng.choice(centres := np.transpose(centres)) + rng.uniform(-5, 5, 2)
            page.mouse.click(*at)
            wanted = parse_qs(links[np.hypot(*(centres - at).T).argmin()][1:])
            target = row_of(page, wanted["advertiser"][0]).locator(".event.target")
            expect(target.locator("h4")).to_contain_text(wanted["event"][0])
            expect(target).to_be_in_viewport()


def test_a_phones_first_screen_has_a_cause_and_a_next_step(browser, fleet):
    with opened(browser, fleet.with_name("day.html"), "phone") as page:
        first = page.locator("#incidents li:visible")
        expect(first).to_be_in_viewport(ratio=1)
        assert re.search("probably .* Next: (Check|Look)", first.inner_text())
        page.click("#incidents summary:visible >> nth=0")
        assert ["Next:" in text for text in first.all_inner_texts()] == [True] * 3


@pytest.mark.parametrize("screen", SCREENS)
def test_a_shops_headline_is_its_open_incident(browser, shop, screen):
    with opened(browser, report(shop, "day"), screen) as page:
        incident = incident_of(shop, "all")
        assert incident.located_in == "browser=Safari"
        expect(page.locator("#gap")).to_contain_text(f"{incident.bias:+.1%}")
        expect(page.locator("#incidents li")).to_be_in_viewport(ratio=1)
        assert "no clear gap" not in page.inner_text("body")
        page.fill("[name=q]", "Where browser is Safari,")
        rows = downloaded(page).set_index("event")
    assert dict(rows.at_stake) == {
        "purchase": round(incident.at_stake),
        "purchase value": round(incident.amount_at_stake),
    }


def test_a_weekly_benchmark_shows_its_own_weeks_verdict(browser, shop):
    sunday = SHOP_DAYS[BREAK + 6]
    [week] = stored(shop.parent / "out", "verdicts").query("window == 7 and period == @sunday").iloc
    for options in ((), ("--period", f"{SHOP_DAYS[BREAK]}..{sunday}")):
        with opened(browser, report(shop, "week", *options)) as page:
            row = downloaded(page).set_index("event").loc["add_to_cart"]
            assert "untested" not in page.inner_text("#trust") or not options
        assert (row.verdict, row.bias_days) == (week.verdict, f"the 7 days to {sunday}")
        assert (row.compared_total, row.bias) == (week.benchmark_total, round(week.bias, 3))
