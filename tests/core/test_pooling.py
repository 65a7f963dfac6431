"""Unseen large units, the fleet's model and the best total."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, stats

import bsa_core as core
from bsa_core import Basis, Flag, Verdict
from bsa_core._analysis import dense_batch
from bsa_core._pooling import grid
from bsa_core._pooling.evidence import Evidence
from bsa_core._pooling.model import LEAST_POOLED, with_tempering
from bsa_core._studies import pooling, purchases
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.totals import totals_of
from bsa_core._verdicts.unseen import REACHES, lone_chance
from bsa_spark._cli.population import read_purchases


def one_event(y, total, noise_sd):
    """Half of the units are observed, with these outcomes."""
    estimates, n = core.ipw_estimates([[*y, *[np.nan] * len(y)]], 0.5), 2 * len(y)
    return estimates, [[total / n]], noise_sd / n


def totals(y, total, noise_sd):
    return totals_of(dense_batch(*one_event(y, total, noise_sd))[0])


def test_the_largest_unit_is_kept():
    found = core.ipw_estimates([1, 0, 3, np.nan], [0.5, 0.5, 0.25, 0.5])
    assert (found.max_outcome, found.max_share) == approx((3, 12 * 9 / (2 + 12 * 9)))


def test_the_chance_of_a_high_benchmark_with_an_unseen_unit_is_as_simulated():
    t, chances = totals([1] * 200, 520, 10), np.zeros((1, len(REACHES)))
    chances[0, [2, 4]] = 0.1, 0.02
    p, rng = Prediction.of(t, np.array([np.nan]), chances), np.random.default_rng(0)
    size, n = p.size[0], 400_000
    unseen = rng.choice([0, *REACHES], n, p=[0.88, *chances[0]]) * np.sqrt(200 * size)
    total = 200 + rng.gamma(200 / size + 1, size, n) + unseen + rng.laplace(0, 10 / 2**0.5, n)
    assert p.p_too_low(1)[0] == approx(np.mean(total >= 520), rel=0.2)
    assert Prediction.of(t, np.array([np.nan])).p_too_low(1)[0] < 1e-4


def test_the_likelihood_and_the_total_agree_with_quadrature():
    t = totals([1] * 100, 250, 15)
    e = Evidence.of(t, np.array([np.nan]), np.zeros(1), np.zeros((1, len(REACHES))))
    shape, noise = 1 / (e.size[0] * 100 / 200**2 + 0.01**2), stats.laplace(250, 15 / 2**0.5)

    def mass(theta, upto=1_000):
        gamma = stats.gamma(shape, scale=200 * np.exp(theta) / shape)
        return integrate.quad(lambda x: gamma.pdf(x) * noise.pdf(x), 0, upto, limit=200)[0]

    cells = grid.ZERO + np.array([0, 5, 10, 20])
    expected = np.array([mass(theta) for theta in grid.THETA[cells]])
    found = e.theta_likelihood()[0, cells]
    assert found / found[2] == approx(expected / expected[2], rel=0.1)
    spike, chances = np.eye(len(grid.THETA))[[grid.ZERO]], np.array([0.025, 0.5, 0.975])
    assert [mass(0, x) / mass(0) for x in e.true_totals(spike, chances)[0]] == approx(
        chances, abs=0.02
    )


def test_tempering_counts_copies_of_an_event_once_and_separate_units_in_full():
    y = np.random.default_rng(0).poisson(0.05, 8_000).astype(float)
    apart = np.where(np.arange(8_000) // 2_000 == np.arange(4)[:, None], y, 0)
    for outcomes, expected in (([y / 4] * 4, 0.25), (apart, 1)):
        estimates = core.ipw_estimates(outcomes, 0.5, np.arange(8_000) // 32 % 2)
        t = totals_of(dense_batch(estimates, np.ones((4, 1)), 0)[0])
        found = with_tempering(t, np.zeros(4, int), np.stack(estimates.sketch)).tempering
        assert found == approx([expected] * 4, rel=0.3)


@given(
    y=st.lists(st.sampled_from([0, 0, 0, 1, 1, 0.2, 3, 250, -20]), min_size=2, max_size=60),
    total=st.sampled_from([-500, -30, -1, 0, 0.5, 12, 51, 60, 400, 1e7]),
    noise_sd=st.sampled_from([0, 1, 20, 300]),
    floor=st.sampled_from([np.nan, 50]),
)
@pytest.mark.parametrize("gaussian", [False, True])
def test_every_interval_holds_its_estimate_and_agrees_with_its_verdict(
    y, total, noise_sd, floor, gaussian
):
    found = core.verdicts(*one_event(y, total, noise_sd), suppressed_below=floor, gaussian=gaussian)
    for name in ("bias", "missing_ratio", "ratio_evalue", "best_total"):
        value, lower, upper = (getattr(found, name + end)[0] for end in ("", "_lower", "_upper"))
        assert not np.any([value < lower, upper < value]), name
    assert np.isfinite(found.best_total[0])
    assert not (found.verdict[0] == Verdict.too_high and found.bias_lower[0] <= -1)
    assert not (found.verdict[0] == Verdict.too_low and found.bias_upper[0] == np.inf)


def test_a_refund_beside_a_floor_and_a_negative_benchmark():
    refund = core.verdicts(*one_event([5] * 24 + [-5], 50, 20), suppressed_below=50)
    assert refund.bias[0] == approx(3.6)
    assert not refund.bias_lower[0] > refund.bias[0]
    negative = core.verdicts(*one_event([1, 0, 0, 0], -200, 5))
    assert (negative.verdict[0], np.isnan(negative.bias_lower[0])) == (Verdict.too_high, True)


def test_an_exact_benchmark_is_the_best_total_and_none_leaves_ipw():
    assert core.verdicts(*one_event([1] * 50, 321, 0)).best_total_lower[0] == approx(321)
    alone = core.verdicts(*one_event([1] * 500, np.nan, 0))
    assert alone.best_total_lower[0] < 900 < alone.best_total[0] == approx(1000, rel=0.01)


def fleet_of(count, **settings):
    """One large event shows that a third of the advertisers are too low. A small one cannot."""
    rng = np.random.default_rng(1)
    seen = rng.random((count, 1, 3_000)) < 0.5
    lift = np.where(np.arange(count) % 3, 1, 2)[:, None, None]
    y = rng.poisson(np.array([1, 1, 0.01])[:, None] * np.where(seen, 1, lift))
    means = y.mean(-1, keepdims=True) + rng.laplace(0, 0.005, (count, 3, 1))
    return core.verdicts(core.ipw_estimates(y, 0.5, seen), means, 0.007, **settings)


def test_pooling_settles_only_what_is_undecided():
    pooled, own = fleet_of(150), fleet_of(150, pooling=False)
    assert np.isnan(own.prob_too_low).all()
    assert (
        np.where(pooled.basis == Basis.own, pooled.verdict, Verdict.undecided) == own.verdict
    ).all()
    assert np.mean(own.verdict[::3, 2] == Verdict.too_low) < 0.3
    assert np.mean(pooled.verdict[::3, 2] == Verdict.too_low) > 0.8
    assert np.median(pooled.advertiser_bias[::3]) == approx(-1 / 3, abs=0.02)


def test_a_small_fleet_is_left_to_its_own_tests():
    found = fleet_of(LEAST_POOLED - 1)
    assert (found.basis == Basis.own).all()
    assert np.isnan(found.prob_too_low).all()
    assert np.isfinite(found.best_total).all()


def test_a_run_too_small_to_show_the_tail_warns_of_a_dominant_unit():
    flags = [core.verdicts(*one_event([1] * 30 + [y], 70, 1)).flags[0] for y in (1, 40)]
    assert [bool(bits & Flag.dominant_unit) for bits in flags] == [False, True]


def means(trials):
    return {
        key: np.nanmean([trial[key] for trial in trials])
        for key in ("false", "found", "decided", "coverage", "best_error")
    }


# What an independent implementation finds and decides at least, and the error of its best total.
@pytest.mark.parametrize(
    ("kind", "found", "decided", "error"),
    [("Planted", 0.65, 0.86, 0.052), ("Funnel", 0.63, 0.80, 0.052), ("Spread", 0.62, 0.51, 0.054)],
)
@pytest.mark.slow
def test_generated_fleets(kind, found, decided, error):
    mean = means(
        [pooling.on_generated(np.random.default_rng(seed), kind, 1_000) for seed in range(5)]
    )
    assert mean["false"] <= 0.05
    assert (mean["found"] >= 0.9 * found, mean["decided"] >= 0.9 * decided) == (True, True)
    assert (mean["coverage"] >= 0.93, mean["best_error"] <= 1.1 * error) == (True, True)


@pytest.mark.parametrize("kind", pooling.GENERATED)
def test_the_error_rates_hold_in_the_smallest_fleets(kind):
    trials = [pooling.on_generated(np.random.default_rng(seed), kind, 110) for seed in range(6)]
    assert means(trials)["false"] <= 0.05
    assert means(trials)["coverage"] >= 0.93
    assert sum(trial["decided"] - trial["own_decided"] for trial in trials) > 0  # so it was pooled


def test_before_the_benchmark_the_best_total_misplaces_a_third_of_what_ipw_does():
    found = pooling.ahead(np.random.default_rng(0), 30)
    assert found["best_misplaced"] <= found["ipw_misplaced"] / 3
    assert found["coverage"] >= 0.93


def test_a_generated_heavy_tail_raises_few_alarms():
    rng, buyers = np.random.default_rng(0), np.repeat(np.arange(600), 60)
    outcomes = np.ceil(rng.pareto(1.2, (len(buyers), 1))) * [1, 10, 20]
    heavy = purchases.Purchases(np.full(60, 0.5), buyers, np.tile(np.arange(60), 600), outcomes)
    assert np.mean([pooling.on_purchases(rng, heavy, False)["alarms"] for _ in range(3)]) <= 2


def test_one_buyer_may_explain_any_gap_where_the_fleet_has_large_lone_ones():
    """A thousandth of the events have a lone buyer of 20 conversions, and a hundredth one of 4."""
    shares = np.zeros((1, len(REACHES)))
    shares[0, np.searchsorted(REACHES, [20, 4])] = 0.001, 0.01

    def chance(buyers, gap):
        return lone_chance(totals([1] * buyers, 0, 1), shares, np.array([10]), np.array([gap]))[0]

    assert [chance(2, gap) for gap in (30, 100, 1e6)] == approx([0.011, 0.001, 0.001])
    assert chance(10, 30) == 0


@pytest.fixture(scope="module")
def real(real_data):
    return read_purchases(real_data / "retail" / "purchases.parquet", None)


def test_few_alarms_are_false_on_a_fifth_of_the_real_buyers(real):
    rng = np.random.default_rng(0)
    trials = [pooling.on_purchases(rng, real.sample(rng, None, 0.2), True, 0.2) for _ in range(10)]
    assert (means(trials)["false"] <= 0.05, means(trials)["coverage"] >= 0.93) == (True, True)
    assert np.mean([trial["alarms"] for trial in trials]) > 5


def test_real_purchases(real):
    rng = np.random.default_rng(0)
    assert np.mean([pooling.on_purchases(rng, real, False)["alarms"] for _ in range(5)]) <= 1
    mean = means([pooling.on_purchases(rng, real, True) for _ in range(5)])
    assert (mean["false"] <= 0.05, mean["found"] >= 0.09) == (True, True)
    assert (mean["coverage"] >= 0.93, mean["best_error"] <= 1.1 * 0.066) == (True, True)
