"""The report's queries and sentences, on tables that need no Spark."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bsa_core as core
from bsa_core._kernels import Criteria, Rules
from bsa_spark._reporting import wording
from bsa_spark._reporting.page import advertisers, events, explanations, gap, sizes
from bsa_spark._reporting.page.weights import weights
from bsa_spark._reporting.sources import about_sources
from bsa_spark._runtime.queries import Query
from bsa_spark._store.duck import DuckEngine, parquet

EVENT = {
    "basis": "own",
    **dict.fromkeys(["best_total", "best_total_lower", "best_total_upper"], np.nan),
    "period": "2026-01-31",
    "advertiser": "acme",
    "segment": "all",
    "event": "Purchase",
    "window": 1,
    "days": 1,
    "verdict": "too_low",
    "status": "ok",
    "flags": [],
    "likely_cause": "not_at_random",
    "ipw_total": 800.0,
    "benchmark_total": 1000.0,
    "bias": -0.2,
    "bias_lower": -0.25,
    "bias_upper": -0.15,
    "missing_ratio": 1.5,
    "p_value": 1e-5,
    "since": "2026-01-29",
    "is_amount": False,
}


@pytest.fixture
def query(tmp_path):
    def of(rows):
        (rows := pd.DataFrame(rows)).to_parquet(file := tmp_path / "rows.parquet")
        # Empty lists have no type of their own, where a stored table declares one.
        typed = "REPLACE (flags::VARCHAR[] AS flags)" if "flags" in rows else ""
        return Query(DuckEngine(), f"SELECT * {typed} FROM {parquet([str(file)])}")

    return of


def test_the_funnel_holds_most_events_whose_ipw_is_right(query):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.geomspace(0.03, 3, 1500)[:, None, None], (1500, 1, 2000))
    total = y.sum(-1) + rng.laplace(0, 10 / np.sqrt(2), (1500, 1))
    estimates = core.ipw_estimates(y, 0.5, rng.random(y.shape) < 0.5)
    found = core.verdicts(estimates, total[..., None] / 2000, 10 / 2000)
    rows = pd.DataFrame({name: value.ravel() for name, value in vars(found).items()})
    funnel = pd.DataFrame(events.funnel(query(rows)))
    low, high = (
        np.interp(np.log10(rows.benchmark_total), funnel.log_size, funnel[side])
        for side in ("low", "high")
    )
    assert 0.93 < rows.bias.between(low, high).mean() < 0.98


def test_an_event_is_told_by_its_most_telling_window(query):
    month = EVENT | {"window": 28, "days": 28, "benchmark_total": 28_000.0}
    rows = [
        *(row | {"event": "sudden"} for row in (EVENT, month | {"ipw_total": 26_000.0})),
        EVENT | {"event": "slow", "verdict": "undecided"},
        month | {"event": "slow", "ipw_total": 25_200.0},
        EVENT | {"event": "fine", "verdict": "sound"},
        month | {"event": "fine", "verdict": "undecided"},
        *(row | {"event": "small", "verdict": "undecided"} for row in (EVENT, month)),
    ]
    rows = [row | {"best_total": 1000.0 * row["days"]} for row in rows]
    listed = events.listed(events.shown_verdicts(query(rows), False), "true").select(
        "*", "ORDER BY nth"
    )
    assert [(row["event"], row["window"], row["stake"]) for row in listed.rows()] == [
        ("sudden", 1, 200),
        ("slow", 28, 100),
        ("fine", 1, None),
        ("small", 28, None),
    ]
    assert events.by_kind(query(rows), False) == (
        {"flagged": 2, "sound": 1, "undecided": 1, "untested": 0},
        {"conversions": {"flagged": 0.5, "sound": 0.25, "undecided": 0.25, "untested": 0}},
    )


def test_in_a_range_a_day_takes_the_verdict_of_a_week_that_covers_it(query):
    days = [EVENT | {"period": f"2026-01-{day}", "verdict": "untested"} for day in range(11, 21)]
    week = EVENT | {"period": "2026-01-18", "window": 7, "verdict": "sound"}
    days[3] |= {"verdict": "too_low"}
    counts, _ = events.by_kind(query([row | {"best_total": 1.0} for row in (*days, week)]), True)
    assert counts == {"flagged": 1, "sound": 6, "undecided": 0, "untested": 3}


def test_a_pooled_alarm_is_set_against_the_best_total_and_not_its_noisy_benchmark():
    best = {"best_total": 1000.0, "best_total_lower": 900.0, "best_total_upper": 1600.0}
    size = sizes.of_verdict(EVENT | best | {"basis": "pooled", "benchmark_total": 700.0})
    assert [size[name] for name in sizes.BIAS] == pytest.approx([-0.2, -0.5, -1 / 9])
    assert (size["compared_total"], size["at_stake"]) == (1000, 200)


def test_the_events_of_an_incident_share_what_it_has_at_stake():
    incident = {"began": "2026-01-29", "ended": None, "is_amount": False, "at_stake": 400.0}
    incident |= {"amount_at_stake": 9000.0, "days_sized": ""}
    rows = [
        {"is_amount": is_amount, "totals": {"ipw_total": 100, "best_total": best}}
        for is_amount, best in ((False, 130), (False, 110), (True, 5000))
    ]
    assert [sizes.share_of_stake(incident, row, rows)["at_stake"] for row in rows] == [
        300,
        100,
        9000,
    ]


@pytest.mark.parametrize(
    ("kind", "began", "ended", "days"),
    [
        ("surge", "2026-01-26", None, "settled days"),
        ("surge", "2026-01-30", None, ""),
        ("surge", "2026-01-26", "2026-01-29", ""),
        ("outage", "2026-01-26", None, ""),
        ("outage", "2025-12-28", None, ""),
        ("outage", "2025-12-27", None, "days among the last 35"),
    ],
)
def test_an_incident_says_which_of_its_days_give_its_size(kind, began, ended, days):
    row = {"period": "2026-01-31", "direction": "too_low", "kind": kind}
    assert sizes.days_sized(row | {"began": began, "ended": ended}, "2026-01-29", 35) == days


def said(**changes):
    return explanations.about_events([EVENT | changes], 0.02, Criteria())[0]


def test_events_that_are_off_alike_are_one_finding():
    rows = [EVENT | {"event": name, "bias": -0.2 + at / 100} for at, name in enumerate("abcde")]
    state, [finding] = advertisers._findings(rows, [])
    assert (state, finding.text) == (
        "flagged",
        "All 5 events are about 18% too low for 2026-01-31.",
    )
    assert finding.cause.endswith("about 1.5 times as much as IPW assumes.")
    rows[4] |= {"verdict": "undecided", "bias_upper": 0.1}
    assert advertisers._findings(rows, [])[1][0].text.endswith(
        "The same gap would fit 1 more event, too small to tell."
    )
    assert set(wording.ADVICE) == set(wording.CAUSE_MEANINGS) == set(wording.CAUSE_LABELS)


def test_no_sentence_contradicts_its_interval():
    assert said() == "IPW is about 20% too low. It has been flagged since 2026-01-29."
    assert said(verdict="too_high", bias=None).startswith("IPW is too high.")
    assert "Alone it raises no alarm" in said(basis="pooled", best_total=1600, bias_upper=0.3)
    assert said(verdict="undecided").startswith("Alone it looks too low")
    assert "perhaps by less than the tolerance" in said(verdict="undecided", bias_upper=-0.01)
    assert "within 5%" in said(verdict="sound", bias_lower=-0.04, bias_upper=0.04)
    assert "within 5%" not in said(verdict="sound", bias_lower=-0.06, bias_upper=0.04)
    assert "within 5%" not in said(verdict="sound", basis="pooled")


def test_an_undecided_event_is_told_how_long_to_wait():
    # 1 − p/2 is Φ(1), and an alarm needs p ≤ 0.001, or Φ(3.29): (3.29 + 0.84)² is 17.1.
    undecided = {"verdict": "undecided", "p_value": 0.3173}
    assert "If this gap is real, about 18 days of data would show it." in said(**undecided)
    assert "about 18 times as much data" in said(**undecided, period="wave 1")
    assert "over a year of data would show it" in said(**undecided, window=28, days=28)
    assert "hidden on too many days" in said(verdict="undecided", benchmark_total=None)


def test_the_fleets_gap_weighs_each_event_by_its_benchmark():
    day = {"period": "2026-01-31", "window": 1, "ipw_total": 1.0, "best_total": 1.0}
    rows = [
        day | {"event": name, "benchmark_total": size, "bias": b, "bias_lower": b, "bias_upper": b}
        for name, size, b in (("a", 300, -0.2), ("b", 100, 0.2), ("waiting", None, None))
    ]
    assert gap.gap_of(rows).whole["bias"] == pytest.approx((240 + 120) / 400 - 1)


@pytest.mark.parametrize(("off", "widely"), [(1, False), (5, True)])
def test_weights_that_are_off_by_chance_raise_no_alarm(query, off, widely):
    rows = [
        {"advertiser": str(at), "flags": ["weights_off"] * (at < off), "weight_ratio": 0.7}
        | {"max_weight": 3.0, "units": 100}
        for at in range(200)
    ]
    levels = [("a", 0.5, 0.01), ("b", -0.2, -0.15)]
    balance = [{"covariate": "os", "level": x, "before": b, "after": a} for x, b, a in levels]
    found = weights(query(rows), {"balance": balance})
    assert (found.widely_off, len(found.worst)) == (widely, off)
    assert (found.balance, found.unbalanced) == (balance[1:], ["os"])


@pytest.mark.parametrize(
    ("flagged", "sound", "undecided", "answer"),
    [
        (0, 0, 0, "Unknown: nothing was tested."),
        (0, 0, 5, "Too little data to tell."),
        (0, 1, 4, "None is shown to be wrong."),
        (0, 5, 0, "Yes."),
        (1, 4, 0, "Not all of them."),
        (5, 0, 0, "No."),
    ],
)
def test_only_sound_events_earn_trust(flagged, sound, undecided, answer):
    counts = {"flagged": flagged, "sound": sound, "undecided": undecided, "untested": 0}
    found = {"counts": counts, "untested": {}, "no_new_evidence": False, "common_factors": []}
    found |= {"sources": about_sources({}, "all", Rules(Criteria())), "stopped": {"count": 0}}
    found |= {"incidents": {"open": {"count": 0}}, "scope": {"periods": 1}}
    assert explanations.trust(SimpleNamespace(findings=found, counts=counts)) == answer
