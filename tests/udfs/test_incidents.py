"""Incidents over several nights, on totals that are exact unless a test says otherwise."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from pytest import approx

import passes
from bsa_core._ipw.sums import sums_of
from bsa_core._kernels import Criteria, Daily, advance, is_worth_a_look
from bsa_spark._cli.population import read_purchases
from bsa_spark._reporting import incidents
from bsa_udfs import to_arrow, total_bucket

DAYS = [f"2026-11-{day:02}" for day in range(1, 29)]
SUMS = {
    y: vars(
        sums_of(
            np.repeat([y, 0.0, 0], [500, 500, 1000]), np.full(2000, 0.5), np.arange(2000) < 1000
        )
    )
    for y in (0, 0.3, 0.6, 1, 2)
}


def nights(
    recorded, benchmark=1000, window=28, lag=0, together=False, earlier=None, days=None, **settings
):
    """`recorded` has each day's share of 1,000 conversions, by advertiser and perhaps event."""
    keyed = {key if isinstance(key, tuple) else (key, "Purchase"): x for key, x in recorded.items()}
    rows = [
        {
            "period": day,
            "advertiser": a,
            "segment": "all",
            "event": e,
            **{k: float(v) for k, v in SUMS[y].items()},
        }
        for (a, e), shares in keyed.items()
        for day, y in zip(DAYS, shares, strict=False)
    ]
    sums = pd.DataFrame(rows).assign(clipped=0.0, is_bad=False)
    export, runs = sums[passes.KEYS].assign(total=benchmark, noise_sd=0.0), [earlier]
    days = days or sorted(set(sums.period))
    settings |= {
        "windows": [1, window],
        "methods": ["direct"],
        "benchmarks": {"settles_after": lag},
    }
    for some in [days] if together else [[day] for day in days]:
        own, today = sums[sums.period.isin(some)], DAYS[DAYS.index(some[-1]) + 1]
        runs.append(passes.Run(own, export, runs[-1], as_of=today, **settings))
    return runs[1:]


def alerts(runs):
    return [sum(row["count"] for row in run.summaries["incident_alarms"]) for run in runs]


def latest(run, *columns):
    rows = {row["incident_id"]: row for row in run.incidents}.values()
    return sorted((tuple(row[name] for name in columns) for row in rows), key=str)


def test_a_tag_that_fires_twice_is_one_surge_and_blames_no_hidden_users():
    *_, run = nights({"a": [1, 1, 1, 2, 2, 2], "b": [1] * 6}, np.repeat([1125, 1000], 6))
    [row] = [
        row for row in run.findings["incidents"]["open"]["incidents"] if row["kind"] == "surge"
    ]
    assert (row["advertiser"], row["began"], row["ended"]) == ("a", DAYS[3], None)
    assert (row["bias"], row["at_stake"]) == approx((2000 / 1125 - 1, 3 * 875))
    assert "fires twice" in incidents.describe(row).cause
    off = run.verdicts.query("period == @DAYS[5] and advertiser == 'a'")
    assert set(off.likely_cause) == {"incident"}
    assert off.ratio_evalue.isna().all()


@pytest.mark.parametrize("window", [1, 28])
def test_an_outage_trips_the_gate_though_the_event_was_flagged_and_acknowledged(window):
    known = [
        {"advertiser": "a", "event": "purchase", "until": DAYS[-1]},
        {"advertiser": "b", "until": DAYS[-1]},
    ]
    runs = nights({"a": [1] * 5 + [0, 0], "b": [1] * 7}, 1250, window, acknowledged=known)
    assert alerts(runs) == [0] * 5 + [1, 0]
    assert latest(runs[-1], "advertiser", "kind", "began", "acknowledged_until") == [
        ("a", "lasting_bias", DAYS[0], DAYS[-1]),
        ("a", "outage", DAYS[5], None),
        ("b", "lasting_bias", DAYS[0], DAYS[-1]),
    ]
    assert runs[0].incidents == []  # one day's flag opens none


def test_a_mended_pixel_is_one_closed_outage_and_sets_no_prior_after_it():
    runs = nights({("a", e): [1, 1, 0, 0, 1, 1, 1, 1] for e in "xy"}, lag=2)
    assert latest(runs[-1], "kind", "events", "began", "ended") == [
        ("outage", ["x", "y"], DAYS[2], DAYS[3])
    ]
    assert alerts(runs) == [0, 0, 1, 0, 0, 0, 0, 0]
    assert [run.findings["incidents"]["news"]["closed"]["count"] for run in runs] == [0] * 6 + [
        1,
        0,
    ]
    today = runs[-1].verdicts.query("period == @DAYS[7] and window == 1")
    assert list(today.best_total) == approx([1000] * 2, rel=0.04)


@pytest.mark.parametrize(
    ("shares", "advertisers"),
    [
        ([1, 1, 0, 0, 1, 1, 1, 1], 1),
        ([0, 0, 0, 1, 1, 1, 1, 1], 1),
        ([0, 0, 0, 0, 0, 0, 1, 1], 1),
        ([1, 1, 1, 1, 2, 2, 2, 2], 1),
        ([1, 1, 0, 0, 1, 1, 1, 1], 25),
        ([0, 0, 0, 1, 1, 1, 1, 1], 25),
        ([1, 1, 1, 1, 2, 2, 2, 2], 25),
    ],
)
def test_a_total_corrects_provisional_days_by_the_days_that_are_like_them(shares, advertisers):
    late = np.tile([1000] * 6 + [850, 600], advertisers)
    [run] = nights({f"a{at}": shares for at in range(advertisers)}, late, lag=2, together=True)
    rows = {row["incident_id"]: row for row in run.incidents}.values()
    [totals] = total_bucket(
        *run.for_pass("estimates", "delta_pairs"),
        to_arrow([row for row in rows if row["advertiser"]]).to_pandas(),
        fits=run.fits,
        fit=run.fits[DAYS[5]],
        window=28,
        criteria=Criteria(),
        fleet=[row for row in rows if not row["advertiser"]],
    ).values()
    assert totals["best_total"].to_pylist() == approx([8000] * advertisers, abs=100)


def test_a_drop_that_deepens_or_spreads_worsens_and_keeps_its_id():
    shares = {("a", "x"): [1] * 4 + [0.6] * 5 + [0] * 3, ("b", "x"): [1] * 4 + [0.6] * 8}
    runs = nights(shares | {("b", "y"): [1] * 10 + [0] * 2})
    assert alerts(runs) == [0] * 5 + [2, 0, 0, 0, 1, 1, 0]
    assert latest(runs[-1], "advertiser", "began", "worsened_on", "events") == [
        ("a", DAYS[4], DAYS[9], ["x"]),
        ("b", DAYS[4], DAYS[10], ["x", "y"]),
    ]


def test_a_fault_that_outlasts_the_window_stays_open_until_it_is_mended():
    runs = nights({"a": [1] * 4 + [2] * 9 + [1]}, window=5)
    assert latest(runs[-2], "kind", "state", "began") == [("surge", "ongoing", DAYS[4])]
    assert latest(runs[-1], "state", "ended") == [("closed", DAYS[12])]


def test_an_event_that_was_dead_from_the_start_is_an_outage_and_its_mending_no_surge():
    runs = nights({"a": [0, 0, 0, 1, 1, 1]})
    assert alerts(runs) == [1, 0, 0, 0, 0, 0]
    assert latest(runs[-1], "kind", "began", "ended") == [("outage", DAYS[0], DAYS[2])]


@pytest.mark.parametrize(
    ("shares", "benchmark", "began"),
    [([1] * 4, 1250, 0), ([1, 1, 1, 0], 1000, 3), ([1, 1, 1, 2], 1000, 3), ([0] * 4, 1000, 0)],
)
def test_what_the_fleet_shares_is_one_incident(shares, benchmark, began):
    [run] = nights({f"a{at}": shares for at in range(25)}, benchmark, together=True)
    assert latest(run, "kind", "advertiser", "began") == [("fleet_wide", None, DAYS[began])]


def test_an_own_outage_shows_beside_the_fleets_change():
    fleet = {f"a{at}": [1] * 4 + [0.6] * 4 for at in range(25)}
    [run] = nights(fleet | {"b": [1] * 4 + [0.6, 0.6, 0, 0]}, together=True)
    assert latest(run, "kind", "began") == [("fleet_wide", DAYS[4]), ("outage", DAYS[6])]


def test_a_source_that_stops_is_one_incident_and_so_is_one_advertisers():
    totals = np.repeat([[1000.0] * 6], 3, axis=0)
    totals[0, 1:], totals[1:, 3:5] = np.nan, np.nan
    runs = nights(dict.fromkeys("abc", [1] * 6), totals.ravel())
    assert alerts(runs) == [0, 1, 0, 1, 0, 0]
    assert latest(runs[-1], "advertiser", "source", "began", "ended") == [
        ("a", None, DAYS[1], None),
        (None, "a", DAYS[3], DAYS[4]),
    ]


def test_a_backfill_a_correction_and_single_nights_agree():
    shares = {"a": [1, 1, 0, 1, 1, 1, 0, 0], "b": [0.6] * 8, "c": [1] * 4 + [2] * 4}
    [backfill], nightly = nights(shares, together=True), nights(shares)
    assert nightly[-1].incidents == backfill.incidents
    assert len({row["incident_id"] for row in backfill.incidents}) == 4
    shares["a"][2] = 1
    [corrected] = nights(shares, earlier=backfill, days=[DAYS[2]])
    assert corrected.incidents == nights(shares, together=True)[0].incidents != backfill.incidents


def test_periods_that_are_not_dates_have_only_lasting_biases():
    sums = pd.DataFrame(
        [
            {"period": "wave 2", "advertiser": "a", "segment": "all", "event": "x"}
            | {k: float(v) for k, v in SUMS[0].items()}
        ]
    )
    export = sums[passes.KEYS].assign(total=1000, noise_sd=0.0)
    run = passes.Run(sums.assign(clipped=0.0, is_bad=False), export)
    assert latest(run, "kind", "state", "began", "likely_cause") == [
        ("lasting_bias", "opened", None, "nothing_seen")
    ]


def count_changes(ipw, benchmark, variance, nonzero, noise):
    valid = np.ones(ipw.shape, bool)
    d = Daily(ipw, benchmark, variance, noise * valid, nonzero, valid, valid)
    return sum(len(advance(d[[at]], [])[0]) for at in np.flatnonzero(is_worth_a_look(d)))


def test_demand_and_noise_alone_are_seldom_a_change():
    rng = np.random.default_rng(0)
    mean = rng.lognormal(3, 1.5, (4_000, 1)) * np.where(rng.random((4_000, 28)) < 0.03, 3, 1)
    seen, hidden = rng.poisson(mean, (2, *mean.shape))
    benchmark = 1.12 * (seen + hidden) + rng.laplace(0, 5 / 2**0.5, mean.shape)
    assert count_changes(2.0 * seen, benchmark, 2.0 * seen, seen, 25) <= 4


def test_real_purchases_alone_are_seldom_a_change(real_data):
    """Each buyer of each item is put on one of 28 days, and is observed at random."""
    real = read_purchases(real_data / "retail" / "purchases.parquet", None)
    rng = np.random.default_rng(0)
    score = real.score[real.customer]
    cell = real.advertiser * 28 + rng.integers(0, 28, len(real.customer))
    w = (rng.random(len(cell)) < score) / score
    for y in real.outcomes.T:
        sums = (
            np.bincount(cell, x, 2_000 * 28).reshape(-1, 28)
            for x in (w * y, y, (w * w - w) * y * y, w > 0)
        )
        assert count_changes(*sums, 0) <= 2_000 / 100 / 3


@pytest.fixture(scope="module")
def news():
    return nights({"a": [0]})[0].findings["incidents"]


@given(
    st.text()
    | st.sampled_from(
        ["@channel", "<!here>", "<@U1>", "`x` *y*", "a\n\n# b", "[a](https://b.c)", "\\"]
    )
)
def test_users_text_stays_text_in_a_message_and_mentions_nobody(news, text):
    [row] = news["news"]["opened"]["incidents"]
    row = row | {"advertiser": text, "events": [text], "segment": text}
    said = incidents.message(
        text, news | {"news": {"opened": {"count": 1, "incidents": [row]}}}, []
    )
    assert not set(said) & set("@<>")
    inline = [child.type for token in MarkdownIt().parse(said) for child in token.children or ()]
    assert (inline.count("code_inline"), set(inline) - {"text", "code_inline"}) == (
        4,
        {"strong_open", "strong_close"},
    )
