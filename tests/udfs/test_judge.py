"""The passes `learn`, `judge` and `finish`, on one period of a fleet."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bsa_core
import cases
import passes
from bsa_spark._stages import learn
from bsa_udfs import InferencePlan
from fleets import assert_as_in_numpy, draw_fleet
from support import generate_periods, ordered


@pytest.fixture(scope="module")
def fleet():
    sums, totals, _, expected = draw_fleet()
    benchmarks = totals.assign(total=totals.total.where(totals.total >= 50))
    benchmarks["suppressed_below"] = np.where(benchmarks.total.isna(), 50, np.nan)
    paired = passes.pair(sums, passes.aligned(benchmarks), buckets=5)
    return (
        passes.judge(paired, tolerance=0.03),
        ordered(passes.table(paired, "estimates")),
        expected,
    )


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
    assert learn.sample_shares({("p", "e"): 20_000, ("p", "rare"): 900, ("q", "e"): 5_000}) == {
        ("p", "e"): 0.25
    }
    assert set(learn.sample_shares({("p", str(at)): 4_000 for at in range(100)}).values()) == {0.5}
    assert set(learn.sample_shares({("p", str(at)): 800 for at in range(9_000)}).values()) == {0.5}


def test_each_period_takes_its_prior_from_the_one_before():
    days = ["2026-01-01", "2026-01-02", "2026-01-03"]
    rows, totals = generate_periods(days, advertisers=["acme"])
    paired = passes.pair(passes.scanned(rows), passes.aligned(totals))
    plan = InferencePlan(previous=dict(zip(days[1:], days, strict=False)))
    run = passes.judge(paired, plan=plan)
    deltas = passes.table(paired, "delta_pairs").pivot(
        index="event", columns=["period", "source"], values="delta"
    )
    fits = run.posteriors.query("method == 'subjective'").set_index("period")
    for day, fitted_to in zip(days, [days[0], *days], strict=False):
        prior = bsa_core.empirical_prior(deltas[fitted_to])
        assert np.stack(fits.prior_psi[day]) == approx(prior.psi)
        assert fits.location[day] == approx(
            bsa_core.subjective_posterior(deltas[day], prior).location
        )
    refitted = run.evalues[["prior_refitted" in flags for flags in run.evalues["flags"]]]
    assert set(refitted.period) == {days[0]}
