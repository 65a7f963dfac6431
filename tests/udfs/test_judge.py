"""The passes `learn`, `judge` and `finish`, on one period of a fleet."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bsa_core
import bsa_udfs as udfs
import cases
import passes
from bsa_core._ipw.sums import sums_of
from bsa_spark._cli.brief import print_brief
from bsa_udfs import _learn
from fleets import assert_as_in_numpy, draw_fleet
from support import generate, generate_periods, ordered


@cache
def hidden_under_50():
    sums, totals, _, expected = draw_fleet()
    benchmarks = totals.assign(total=totals.total.where(totals.total >= 50))
    benchmarks["suppressed_below"] = np.where(benchmarks.total.isna(), 50, np.nan)
    return sums, benchmarks, expected


@pytest.fixture(scope="module")
def fleet():
    sums, benchmarks, expected = hidden_under_50()
    run = passes.Run(sums, benchmarks, buckets=5, verdicts={"tolerance": 0.03})
    return run, run.estimates, expected


def test_buckets_give_what_numpy_gives(fleet):
    run, _, expected = fleet
    assert_as_in_numpy(ordered(run.verdicts), expected)


def test_q_values_are_those_of_all_buckets_together(fleet):
    tested = fleet[0].verdicts.dropna(subset="p_value")
    assert tested.q_value.to_numpy() == approx(stats.false_discovery_control(tested.p_value))


def test_direct_takes_the_learned_noise(fleet):
    run, given, expected = fleet
    direct = ordered(run.evalues.query("method == 'direct'"))
    ok, sd = direct.status == "ok", np.hypot(given.se, expected.noise_sd.ravel() / given.units)
    assert (direct.delta_upper - direct.delta)[ok].to_numpy() == approx(1.959964 * sd[ok], rel=1e-6)
    assert all("noise_learned" in flags for flags in direct["flags"][ok])


def test_the_summary_has_all_counts_and_only_the_worst_rows(fleet):
    run, counts = fleet[0], fleet[0].verdicts.verdict.value_counts()
    assert run.findings["counts"] == {name: counts[name] for name in bsa_core.Verdict.__members__}
    off = run.verdicts[run.verdicts.verdict.isin(["too_low", "too_high"])]
    stakes = sorted((off.ipw_total - off.benchmark_total).abs(), reverse=True)
    assert len(stakes) > 50
    assert [row["at_stake"] for row in run.findings["worst"]] == stakes[:15]
    assert len(run.summaries["largest"]) == 15 * 6


def test_a_large_event_hides_no_bias():
    ipw = {"Purchase": 168, "Add To Cart": 469, "View Content": 1195, "Revenue": 5_355}
    rows = cases.observations(ipw, 600)
    rows.loc[rows.event == "Revenue", "conversions"] *= 1000
    totals = {"a": (176, 853, 1230, 5_505_757), "b": (172, 859, 1222, 5_289_757)}
    benchmarks = pd.concat(
        cases.benchmarks(dict(zip(ipw, values, strict=True)), source=source)
        for source, values in totals.items()
    )
    for events in (list(ipw), list(ipw)[:3]):
        run = passes.run(*(side[side.event.isin(events)] for side in (rows, benchmarks)))
        assert run.verdicts.query("event == 'Add To Cart'").verdict.item() == "too_low"
        assert run.evalues.query(
            "event == 'Add To Cart' and method == 'direct'"
        ).excludes_one.item()


def test_a_sample_takes_fewer_pools_where_events_are_many():
    assert udfs.sample_shares({("p", "e"): 20_000, ("p", "rare"): 900, ("q", "e"): 5_000}) == {
        ("p", "e"): 0.25
    }
    assert set(udfs.sample_shares({("p", str(at)): 4_000 for at in range(100)}).values()) == {0.5}
    assert set(udfs.sample_shares({("p", str(at)): 800 for at in range(9_000)}).values()) == {0.5}


@pytest.fixture
def samples_of(monkeypatch):
    def samples_of(most, least):
        monkeypatch.setattr(udfs, "MOST_POOLS", most)
        monkeypatch.setattr(_learn, "MOST_POOLS", most)
        monkeypatch.setattr(_learn, "_LEAST_POOLS", least)

    return samples_of


def test_a_sample_of_the_pools_teaches_much_the_same(samples_of):
    sums, benchmarks, expected = hidden_under_50()
    samples_of(400, 400)
    found = passes.Run(sums, benchmarks, methods=["direct"], verdicts={"tolerance": 0.03}).verdicts
    noise = found.noise_sd.to_numpy() / expected.noise_sd.ravel()
    assert 0.7 < np.nanmedian(noise) < 1.4
    assert np.nanmax(abs(noise - 1)) > 0.001
    names = np.array(list(bsa_core.Verdict.__members__))[expected.verdict.ravel()]
    own = np.where(expected.basis.ravel() == bsa_core.Basis.pooled, "undecided", names)
    assert (found.verdict.mask(found.basis == "pooled", "undecided") == own).mean() > 0.98
    # Another sample moves events across the model's bars, but hardly ever to another verdict.
    is_decided = (found.verdict != "undecided") & (names != "undecided")
    assert (found.verdict == names)[is_decided].mean() > 0.98


def test_a_windows_baselines_come_from_the_same_sample_whatever_the_buckets(samples_of):
    """Each advertiser's conversions have a size of their own, so the median tells the sample."""
    days, size = ["2026-03-01", "2026-03-02"], 1 + np.arange(60) / 100
    keys = pd.MultiIndex.from_product([days, map(str, range(60))], names=["period", "advertiser"])
    y = np.tile(size, 2)[:, None] * (np.arange(400) < 100)
    sums = vars(sums_of(y, np.full(y.shape, 0.5), np.tile(np.arange(400) < 200, (120, 1))))
    rows = keys.to_frame(index=False).assign(segment="all", event="Lead")
    sides = rows.assign(**sums, clipped=0.0, is_bad=False), rows.assign(total=2 * y.sum(1))
    samples_of(20, 10)
    draws = pd.util.hash_array(np.array([f"all\x1f{at}" for at in range(60)], object)) / 2**64
    for buckets in (1, 3):
        run = passes.Run(*sides, buckets=buckets, windows=(1, 2), methods=["direct"])
        assert len(run.verdicts) == 240
        # With no sketch, two days have four times the variance, and twice the missing total.
        typical = run.fits[days[1]].baselines["Lead", 2].typical
        assert typical == approx(4 * np.median(size[draws < 20 / 60]))
        assert typical != approx(4 * np.median(size), rel=1e-3)


def test_each_period_takes_its_prior_from_the_one_before_and_follows_a_correction():
    days = ["2026-01-01", "2026-01-02", "2026-01-03"]
    rows, totals = generate_periods(days, advertisers=["acme"])
    analysis = {"prior": {"period": "previous"}}
    run = passes.run(rows, totals.assign(total=totals.total + 9), analysis=analysis)
    for day in days[::-1]:
        run = passes.run(rows[rows.period == day], totals, run, analysis=analysis)
    assert run.timeline.refreshed == days[1:2]
    deltas = run.delta_pairs.pivot(index="event", columns=["period", "source"], values="delta")
    fits = run.posteriors.query("method == 'subjective'").set_index("period")
    for day, fitted_to in zip(days, [days[0], *days], strict=False):
        prior = bsa_core.empirical_prior(deltas[fitted_to])
        assert np.stack(fits.prior_psi[day]) == approx(prior.psi)
        assert fits.location[day] == approx(
            bsa_core.subjective_posterior(deltas[day], prior).location
        )
    refitted = run.evalues[["prior_refitted" in flags for flags in run.evalues["flags"]]]
    assert set(refitted.period) == {days[0]}


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("floor", [50, np.nan])
def test_floors_and_gaussian_noise_reach_the_test(floor, gaussian):
    y = np.r_[[1] * 20, [0] * 480, [np.nan] * 500]
    keys = pd.DataFrame({"advertiser": ["a", "b"], "event": "e"})
    rows = keys.merge(pd.DataFrame({"conversions": y, "propensity": 0.5}), how="cross")
    declared = {"noise_sd": 20, "suppressed_below": [np.nan, floor], "gaussian_noise": gaussian}
    found = passes.run(rows, keys.assign(total=[95, np.nan], **declared)).verdicts
    expected = bsa_core.verdicts(
        bsa_core.ipw_estimates([y], 0.5), [[0.095]], 0.02, suppressed_below=floor, gaussian=gaussian
    )
    assert list(found.status) == ["ok", "no_benchmark"]
    assert found.p_value[0] == approx(expected.p_value[0])


def printed(run, capsys):
    """The lines of a run's summary on one screen, for inputs of which there is nothing to say."""
    of_inputs = {"periods": ["all"], "run_id": "1", "output": "out"}
    nothing = [
        "notes",
        "warnings",
        "unmatched",
        "rejected_rows",
        "refreshed_periods",
        "revised_periods",
    ]
    print_brief(run.summary | of_inputs | {name: [] for name in nothing})
    return capsys.readouterr().out.splitlines()


def test_a_run_that_tested_nothing_says_so_first_and_fails_the_gate(capsys):
    rows, benchmarks = generate()
    run = passes.run(rows, benchmarks.assign(total=np.nan), gate={"verdicts": True})
    said = "No event could be tested. 10 events, no_benchmark: No source"
    assert printed(run, capsys)[0].startswith(said)
    assert run.reasons[0].startswith(said)


def test_unknown_noise_is_said_first_and_a_calm_run_passes(capsys):
    rows, benchmarks = generate()
    benchmarks = benchmarks.query("source == 'a'").drop(columns="noise_sd")
    run = passes.run(rows, benchmarks, verdicts={"tolerance": "90%"}, gate={"verdicts": True})
    lines = printed(run, capsys)
    assert lines[0].startswith("The benchmarks' noise is unknown for 10 of 10 tested events")
    assert "at a tolerance of 90%: 0 too low, 0 too high, 10 sound" in lines[1]
    assert run.reasons == []


def test_the_benchmark_that_is_shown_is_the_sources_own():
    ipw = {"Purchase": 130, "Add To Cart": 312, "View Content": 792, "Search": 407, "Lead": 221}
    totals = dict(zip(ipw, (136, 667, 780, 409, 203), strict=True))
    sides = cases.observations(ipw, 400), cases.benchmarks(totals, noise_sd=60)
    found = passes.run(*sides, methods=["hierarchical"]).findings["flagged"]
    assert found
    for event in found:
        assert event["benchmark"] == approx(totals[event["event"]] / 400)
        assert event["model_mean"] != approx(event["benchmark"], rel=0.001)
