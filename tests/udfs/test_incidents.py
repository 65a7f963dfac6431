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
from bsa_core._kernels import WIDE_PRIOR, Daily, Known, fit_levels
from bsa_spark._cli.population import read_purchases
from bsa_spark._reporting import incidents
from bsa_udfs import split_by_period, tables, to_arrow

DAYS = [str(np.datetime64("2026-11-01") + day) for day in range(60)]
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
    *_, run = nights({"a": [1] * 7 + [2] * 3, "b": [1] * 10}, np.repeat([1125, 1000], 10))
    [row] = [
        row for row in run.findings["incidents"]["open"]["incidents"] if row["kind"] == "surge"
    ]
    assert (row["advertiser"], row["began"], row["ended"]) == ("a", DAYS[7], None)
    assert (row["bias"], row["at_stake"]) == approx((2000 / 1125 - 1, 3 * 875))
    assert "fires twice" in incidents.describe(row).cause
    off = run.verdicts.query("period == @DAYS[9] and advertiser == 'a'")
    assert set(off.likely_cause) == {"incident"}
    assert off.ratio_evalue.isna().all()


@pytest.mark.parametrize("window", [1, 28])
def test_an_outage_trips_the_gate_though_the_event_was_flagged_and_acknowledged(window):
    known = [
        {"advertiser": "a", "event": "purchase", "until": DAYS[-1]},
        {"advertiser": "b", "until": DAYS[-1]},
    ]
    runs = nights({"a": [1] * 8 + [0, 0], "b": [1] * 10}, 1250, window, acknowledged=known)
    assert alerts(runs) == [0] * 8 + [1, 0]
    assert latest(runs[-1], "advertiser", "kind", "began", "acknowledged_until") == [
        ("a", "lasting_bias", DAYS[0], DAYS[-1]),
        ("a", "outage", DAYS[8], None),
        ("b", "lasting_bias", DAYS[0], DAYS[-1]),
    ]
    assert runs[5].incidents == []  # a lasting bias needs a week


def test_a_mended_pixel_is_one_closed_outage_and_sets_no_prior_after_it():
    runs = nights({("a", e): [1, 1, 0, 0, 1, 1, 1, 1] for e in "xy"}, lag=2)
    assert latest(runs[-1], "kind", "events", "began", "ended") == [
        ("outage", ["x", "y"], DAYS[2], DAYS[3])
    ]
    assert alerts(runs) == [0, 0, 1, 0, 0, 0, 0, 0]
    closed = [run.findings["incidents"]["news"]["closed"]["count"] for run in runs]
    assert closed == [0, 0, 0, 0, 1, 0, 0, 0]  # on the first day that IPW is back
    today = runs[-1].verdicts.query("period == @DAYS[7] and window == 1")
    assert list(today.best_total) == approx([1000] * 2, rel=0.04)


@pytest.mark.parametrize(
    ("shares", "advertisers"),
    [
        ([1, 1, 0, 0, 1, 1, 1, 1], 1),
        ([0, 0, 0, 1, 1, 1, 1, 1], 1),
        ([0, 0, 0, 0, 0, 0, 1, 1], 1),
        ([1] * 6 + [2] * 4, 1),
        ([1, 1, 0, 0, 1, 1, 1, 1], 25),
        ([0, 0, 0, 1, 1, 1, 1, 1], 25),
        ([1] * 6 + [2] * 4, 25),
    ],
)
def test_a_total_corrects_provisional_days_by_the_days_that_are_like_them(shares, advertisers):
    late = np.tile([1000] * (len(shares) - 2) + [850, 600], advertisers)
    [run] = nights({f"a{at}": shares for at in range(advertisers)}, late, lag=2, together=True)
    totals = run.range_totals(DAYS[: len(shares)]).best_total
    assert list(totals) == approx([1000 * len(shares)] * advertisers, abs=100)


def test_a_drop_that_deepens_worsens_and_a_later_fault_in_another_event_is_another():
    shares = {("a", "x"): [1] * 7 + [0.6] * 5 + [0] * 3, ("b", "x"): [1] * 7 + [0.6] * 8}
    [run] = nights(shares | {("b", "y"): [1] * 13 + [0] * 2}, together=True)
    news = [(row["period"], row["advertiser"], row["state"]) for row in run.incidents]
    assert [row for row in news if row[2] != "ongoing"][2:] == [
        (DAYS[12], "a", "worsened"),
        (DAYS[13], "b", "opened"),
    ]
    assert latest(run, "advertiser", "kind", "began", "worsened_on", "events") == [
        ("a", "outage", DAYS[7], DAYS[12], ["x"]),
        ("b", "drop", DAYS[7], None, ["x"]),
        ("b", "outage", DAYS[13], None, ["y"]),
    ]


def test_a_fault_that_outlasts_the_look_back_stays_open_until_it_is_mended():
    """The two events have unlike usual levels, and the incident keeps each."""
    shares = [1] * 7 + [2] * 40 + [1] * 2
    benchmarks = np.repeat([700, 1400], len(shares))
    [run] = nights({("a", e): shares for e in "xy"}, benchmarks, together=True)
    rows = [row for row in run.incidents if row["kind"] == "surge"]
    assert {(row["began"], *row["events"]) for row in rows} == {(DAYS[7], "x", "y")}
    assert len({row["incident_id"] for row in rows}) == 1
    assert (rows[-1]["state"], rows[-1]["ended"]) == ("closed", DAYS[46])
    assert rows[-1]["usual_ratios"] == approx([1000 / 700, 1000 / 1400])


def test_mending_a_lasting_bias_leaves_nothing_open_for_good():
    """The step is a surge at first, since nothing says which side is right."""
    [run] = nights({"a": [0.6] * 10 + [1] * 40}, together=True)
    assert latest(run, "kind", "state") == [("lasting_bias", "closed"), ("surge", "closed")]


@pytest.mark.slow
def test_mending_the_fleets_bias_leaves_its_advertisers_their_usual_levels():
    shares = {f"a{at}": [0.6] * 8 + [1] * 40 for at in range(21)}
    shares["a0"][20:23] = [0] * 3
    [run] = nights(shares, together=True)
    assert {row[1:] for row in latest(run, "incident_id", "kind", "state")} == {
        ("fleet_wide", "closed"),
        ("outage", "closed"),
    }


@pytest.mark.parametrize(
    ("share", "advertisers", "stored"),
    [
        (0, 1, {"kind": "outage", "usual_bias": None, "factor": None}),
        (0.6, 1, {"kind": "lasting_bias", "usual_bias": None, "factor": None}),
        (0, 25, {"usual_bias": None, "factor": None}),
        (0.6, 1, {}),
        (2, 25, {}),
    ],
    ids=["outage by verdicts", "drop by verdicts", "fleet by verdicts", "drop", "fleet"],
)
def test_an_incident_that_format_3_left_open_keeps_its_id(share, advertisers, stored):
    """Without a long window, that format knew a step only by its verdicts."""
    shares = {f"a{at}": [1] * 8 + [share] * 5 + [1] * 2 for at in range(advertisers)}
    [before] = nights(shares, together=True, days=DAYS[:11])
    old = {"incident_id": "0123456789ab-1", "usual_ratios": None, **stored}
    rows = to_arrow([row | old for row in before.incidents])
    before.archive.stored[tables.INCIDENTS] = dict(split_by_period(rows))
    runs = nights(shares, earlier=before, days=DAYS[11:15])
    assert alerts(runs) == [0] * 4
    assert latest(runs[-1], "incident_id", "began", "ended") == [
        ("0123456789ab-1", DAYS[8], DAYS[12])
    ]
    days = [row["period"] for row in runs[-1].incidents]
    assert len(days) == len(set(days))


def test_an_event_that_was_dead_from_the_start_is_an_outage_and_its_mending_no_surge():
    runs = nights({"a": [0, 0, 0, 1, 1, 1]})
    assert alerts(runs) == [1, 0, 0, 0, 0, 0]
    assert latest(runs[-1], "kind", "began", "ended") == [("outage", DAYS[0], DAYS[2])]


@pytest.mark.parametrize(
    ("shares", "benchmark", "began"),
    [([1] * 7, 1250, 0), ([1, 1, 1, 0], 1000, 3), ([1] * 7 + [2], 1000, 7), ([0] * 4, 1000, 0)],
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


def count_changes(ipw, benchmark, variance, noise):
    valid = np.ones(ipw.shape, bool)
    daily = Daily.settled(ipw, variance, benchmark, noise * valid, valid)
    return fit_levels(daily, Known.nothing(*ipw.shape), WIDE_PRIOR).side.any(1).sum()


def test_demand_and_noise_alone_are_seldom_a_change():
    rng = np.random.default_rng(0)
    mean = rng.lognormal(3, 1.5, (4_000, 1)) * np.where(rng.random((4_000, 28)) < 0.03, 3, 1)
    seen, hidden = rng.poisson(mean, (2, *mean.shape))
    benchmark = 1.12 * (seen + hidden) + rng.laplace(0, 5 / 2**0.5, mean.shape)
    assert count_changes(2.0 * seen, benchmark, 2.0 * seen, 25.0) <= 4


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
            for x in (w * y, y, (w * w - w) * y * y)
        )
        assert count_changes(*sums, 0.0) <= 2_000 / 100 / 3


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
        {"em_open", "em_close"},
    )
