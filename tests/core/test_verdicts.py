import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

import bsa_core as core
from bsa_core import Cause, Flag, Status, Verdict
from bsa_core._studies.scenarios import resampled
from bsa_core._verdicts.interval import bias_limits
from bsa_core._verdicts.prediction import Prediction

NAN, N = np.nan, 1000


def estimates_of(seen, missing, variance, nonzero, **more):
    """Events of 1,000 units, half of them observed, with these totals."""
    seen, missing, variance, nonzero = np.broadcast_arrays(
        *map(np.atleast_1d, (seen, missing, variance, nonzero))
    )
    values = dict.fromkeys((f.name for f in dataclasses.fields(core.Estimates)), NAN) | {
        "flags": 0,
        "units": N,
        "observed": N / 2,
        "missing_rate": 0.5,
        "mean": (seen + missing) / N,
        "se": np.sqrt(variance) / N,
        "complete_case_mean": seen / (N / 2),
        "nonzero": nonzero,
        **more,
    }
    return core.Estimates(**{name: np.broadcast_to(v, seen.shape) for name, v in values.items()})


def judged(estimates, totals, sd, **settings):
    totals = np.reshape(totals, (*estimates.mean.shape, -1))
    return core.verdicts(estimates, totals / N, np.asarray(sd) / N, **settings)


@pytest.mark.parametrize(
    ("sums", "total", "sd", "floor", "p", "verdict"),
    [
        ((300, 240, 450, 280), 700, 20, NAN, 0.0004292, Verdict.too_low),
        ((300, 240, 450, 280), 420, 20, NAN, 0.003755, Verdict.too_high),
        ((300, 240, 450, 280), 620, 0, NAN, 0.03602, Verdict.too_low),
        ((20, 16, 30, 20), 95, 20, 50, 0.08551, Verdict.too_low),
        ((0, 0, 0, 0), 150, 20, NAN, 0.00002908, Verdict.too_low),
    ],
)
def test_worked_values(sums, total, sd, floor, p, verdict):
    found = judged(estimates_of(*sums), total, sd, suppressed_below=floor, false_discovery_rate=0.1)
    assert (found.p_value[0], found.verdict[0]) == (approx(p, rel=1e-9), verdict)
    assert found.bias == approx((sums[0] + sums[1]) / total - 1)


def test_few_conversions_take_the_typical_size():
    # The last advertiser's three orders happen to be small. Alone, they make its gap look certain.
    estimates = estimates_of(
        [[5000], [6000], [30]], [[5000], [6000], [30]], [[5e5], [6e5], [600]], [[100], [120], [3]]
    )
    size = 20 * 5 ** (20 / 23)
    expected = 2 * stats.gamma.sf(0.95 * 400 - 30, 30 / size + 1, scale=size)
    assert judged(estimates, [10_000, 12_000, 400], 0).p_value[2] == approx(expected, rel=1e-3)
    assert judged(estimates_of(30, 30, 600, 3), 400, 0).p_value < expected / 10


@pytest.mark.parametrize("sign", [1, -1])
def test_outcomes_of_both_signs_take_a_normal(sign):
    estimates = estimates_of(sign * 300, sign * 200, 900, 250, min_outcome=-5)
    found = judged(estimates, sign * 500 + 125, 40, gaussian=True)
    assert found.p_value == approx(2 * stats.norm.sf((125 - 25) / 50), rel=1e-3)
    assert found.verdict == Verdict.too_low
    limits = (-125 + np.array([-1, 1]) * 1.959964 * 50) / abs(sign * 500 + 125)
    assert np.r_[found.bias_lower, found.bias_upper] == approx(limits, rel=1e-4)
    assert np.isnan(found.missing_ratio)


def random_predictions(count, seed):
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(0, 2, count)
    seen = size * np.floor(10 ** rng.uniform(-0.5, 5, count)) * rng.uniform(0.2, 1, count)
    missing = seen * 10 ** rng.uniform(-2, 0.7, count) * (rng.random(count) > 0.05)
    sd = size * 10 ** rng.uniform(-1, 2, count) * (rng.random(count) > 0.2)
    total = (seen + missing) * np.exp(rng.normal(0, 0.5, count)) + rng.laplace(0, sd)
    floor = np.where(rng.random(count) < 0.3, total * rng.uniform(0, 1, count), NAN)
    is_normal, gaussian = rng.random(count) < 0.1, rng.random(count) < 0.3
    floor[total <= 0] = NAN
    variance = np.where(is_normal, size + missing, missing) * size
    return Prediction(
        seen,
        missing,
        variance,
        size,
        is_normal,
        abs(total),
        total,
        sd,
        floor,
        gaussian,
        np.zeros((count, 0)),
    )


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_limits_are_where_the_tails_reach_the_level(level):
    p, tail = random_predictions(5000, 0), (1 - level) / 2
    lower, upper = bias_limits(p, level)
    at = np.isfinite(upper)
    assert at.mean() > 0.6
    # With little missing and no noise a tail is nearly a step, so look just to each side.
    assert (p[at].p_too_low(1 + upper[at] - 1e-6) > 0.96 * tail).all()
    assert (p[at].p_too_low(1 + upper[at] + 1e-6) < 1.04 * tail).all()
    at = np.isinf(upper) & ~p.is_normal
    assert (p[at].p_too_low(1e9) >= tail * 0.99).all()
    at = lower > -1
    assert (p[at].p_too_high(1 + lower[at] - 1e-6) < 1.04 * tail).all()
    assert (p[at].p_too_high(1 + lower[at] + 1e-6) > 0.96 * tail).all()
    assert not (lower > upper).any()


def test_the_limits_against_a_plain_root_finder():
    size = 450 / 240 * (1 + 4 / 280)
    low = optimize.brentq(
        lambda r: stats.gamma.cdf(620 * r - 300 + size, 240 / size, scale=size) - 0.05, 0.5, 2
    )
    high = optimize.brentq(
        lambda r: stats.gamma.sf(620 * r - 300, 240 / size + 1, scale=size) - 0.05, 0.5, 2
    )
    found = judged(estimates_of(300, 240, 450, 280), 620, 0, level=0.9)
    assert np.r_[found.bias_lower, found.bias_upper] == approx([low - 1, high - 1], abs=2e-5)
    assert found.missing_ratio_lower == approx((540 / high - 300) / 240, rel=1e-4)
    assert found.missing_ratio_upper == approx((540 / low - 300) / 240, rel=1e-4)


def test_the_literal_evalue():
    totals = [3000 + 1.8 * 2000, 3000 + 2000 / 1.8, 2900]
    found = judged(estimates_of([3000] * 3, 2000, 4000, 3000), totals, 5)
    assert found.missing_ratio == approx([1.8, 1 / 1.8, NAN], nan_ok=True)
    assert found.ratio_evalue == approx([3, 3, NAN], nan_ok=True)
    ratio = found.missing_ratio_lower[0]
    assert found.ratio_evalue_lower[0] == approx(ratio + np.sqrt(ratio * (ratio - 1)))
    # A trait of that strength, with both missingness and the outcome, gives just that ratio.
    assert core.confounder_curve(1.8, 3) == approx(3)


@given(st.integers(0, 999), st.integers(1, 60), st.sampled_from([0, 0.05, 0.2]))
def test_verdicts_follow_from_the_numbers(seed, events, tolerance):
    rng = np.random.default_rng(seed)
    k = np.floor(10 ** rng.uniform(-0.5, 5, events))
    totals = 2 * k * rng.choice([1, 1, 0.7, 1.4], events) + rng.laplace(0, 5, events)
    found = judged(estimates_of(k, k, 2 * k, k), totals, 7, tolerance=tolerance, level=0.9)
    assert found.q_value == approx(stats.false_discovery_control(found.p_value))
    low, high = found.verdict == Verdict.too_low, found.verdict == Verdict.too_high
    assert list(low | high) == list(found.q_value <= 0.05)
    assert list(low | high) == list(found.likely_cause != Cause.none)
    assert (found.bias_upper[low] < -tolerance).all()
    assert (found.bias_lower[high & (totals > 0)] > tolerance).all()
    assert not high[k == 0].any()
    reach = np.maximum(-found.bias_lower, found.bias_upper)
    assert (reach[found.verdict == Verdict.sound] < tolerance + 1e-4).all()
    assert not (reach[found.verdict == Verdict.undecided] < tolerance - 1e-4).any()


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_degenerate_events(estimator):
    half = np.arange(4000) % 2 == 0
    events = {
        "constant": (np.where(half, 1, NAN), 0.5, 4000),
        "constant, and off": (np.where(half, 1, NAN), 0.5, 3000),
        "nothing missing": (half, 1, 2001),
        "nothing missing, and off": (half, 1, 2500),
        "dead": (np.where(half, 0, NAN), 0.5, 100),
        "one observed": (np.r_[1, [NAN] * 3999], 0.5, 3),
        "none observed": (NAN, 0.5, 100),
        "no benchmark": (half, 1, NAN),
    }
    y, score, totals = (
        np.array([np.broadcast_to(event[at], size) for event in events.values()], float)
        for at, size in enumerate((4000, 4000, 1))
    )
    found = core.verdicts(core.ipw_estimates(y, score, estimator=estimator), totals / 4000)
    assert [Verdict(code).name for code in found.verdict] == [
        *("sound", "too_high", "sound", "too_low", "too_low", "undecided", "untested", "untested")
    ]
    assert list(found.status[-3:]) == [Status.ok, Status.too_few_observed, Status.no_benchmark]
    assert (found.flags[:6] & Flag.noise_unknown).all()


@pytest.mark.parametrize(
    ("estimates", "totals", "cause"),
    [
        (estimates_of(0, 0, 0, 0), [300], Cause.nothing_seen),
        (estimates_of(900, 900, 1800, 900), [700], Cause.benchmark_below_seen),
        (estimates_of(900, 900, 1800, 900), [1800, 3000], Cause.sources_disagree),
        (
            estimates_of(900, 900, 1800, 900, flags=Flag.weights_off, hajek_mean=2.3),
            [2400],
            Cause.scores,
        ),
        (
            estimates_of(900, 900, 1800, 900, flags=Flag.weights_off, hajek_mean=1.9),
            [2400],
            Cause.not_at_random,
        ),
        (estimates_of(900, 900, 1800, 900), [2390, 2410], Cause.not_at_random),
    ],
)
def test_causes(estimates, totals, cause):
    assert judged(estimates, totals, 10).likely_cause == cause


@pytest.mark.parametrize(
    ("advertisers", "cause"), [(20, Cause.run_wide), (19, Cause.not_at_random)]
)
def test_a_fault_that_all_advertisers_share(advertisers, cause):
    totals = np.tile([2400, 1800], (advertisers, 1))
    totals[0, 1] = 2400
    found = judged(estimates_of(np.full(totals.shape, 900), 900, 1800, 900), totals, 10)
    assert (found.likely_cause[:, 0] == cause).all()
    assert list(found.likely_cause[:2, 1]) == [Cause.not_at_random, Cause.none]


def small_events(advertisers, noise, seed=0, events=3, factor=1):
    """Estimates, and the totals of a source for each of these deviations."""
    rng = np.random.default_rng(seed)
    rate = 15 * np.exp(rng.normal(0, 1.5, (advertisers, events)))
    k, hidden = rng.poisson(rate), rng.poisson(rate)
    errors = rng.laplace(0, np.divide(noise, np.sqrt(2)), (*k.shape, len(noise)))
    return estimates_of(k, k, 2 * k, k), factor * (k + hidden)[..., None] + errors


@pytest.mark.parametrize(("sd", "factor"), [(20, 1), (200, 1), (20, 1.5)])
def test_undeclared_noise_is_learned(sd, factor):
    found = judged(*small_events(2000, [sd], factor=factor), NAN)
    assert (found.flags == Flag.noise_learned).all()
    assert 0.9 * sd < found.noise_sd.min() <= found.noise_sd.max() < 1.25 * sd


def test_learning_needs_200_values():
    assert (judged(*small_events(67, [20]), NAN).flags == Flag.noise_learned).all()
    few = judged(*small_events(66, [20]), NAN)
    assert (few.flags == Flag.noise_unknown).all()
    assert (few.noise_sd == 0).all()


def test_two_sources_that_agree_bound_each_others_noise():
    estimates, totals = small_events(500, [1, 1])
    shared = np.random.default_rng(1).laplace(0, 30, (500, 3, 1))
    assert judged(estimates, totals + shared, NAN).noise_sd.max() < 1.5


def test_a_source_that_lacks_its_small_values_is_taken_to_hide_them():
    estimates, totals = small_events(1000, [20])
    totals[totals < 50] = NAN
    told = judged(estimates, totals, 20, suppressed_below=50)
    inferred = judged(estimates, totals, 20)
    assert inferred.p_value == approx(told.p_value, rel=0.05, nan_ok=True)
    unconditioned = judged(estimates, totals, 20, suppressed_below=-1e9)
    assert np.sum(unconditioned.p_value < 0.1) > 1.5 * np.sum(told.p_value < 0.1)


def test_revenue_does_not_drown_the_counts_in_a_small_run():
    estimates = estimates_of([300, 300, 300, 3e6], [240, 240, 240, 2e6], [450, 450, 450, 2e9], 280)
    totals = [[538, 542], [537, 543], [858, 850], [5.1e6, 4.9e6]]
    found = judged(estimates, totals, NAN)
    pooled = (8 + 18 + 32) / 3
    assert found.noise_sd == approx(np.sqrt(np.array([pooled, pooled, 32, 2e10]) / 2))
    assert found.verdict[2] == Verdict.too_low


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tolerance": 5}, "tolerance must be"),
        ({"false_discovery_rate": 0}, "above 0"),
        ({"level": 95}, "level"),
    ],
)
def test_impossible_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        judged(estimates_of(1, 1, 1, 1), 1, 1, **settings)


@pytest.mark.parametrize("units", [1000, 2000, 4000, 8000, 16_000, 32_000])
def test_real_spend_with_dropout_at_random_raises_few_alarms(real_data, units):
    people = pd.read_csv(real_data / "hillstrom" / "customers.csv.gz")
    scenario = resampled("spend", people.spend.to_numpy(), people.history.to_numpy(), units)
    rng, parts, truth = np.random.default_rng(0), [], []
    for _ in range(10):
        sample = scenario.draw(rng, 100)
        parts.append(vars(core.ipw_estimates(sample.y, sample.score, sample.observed)))
        truth.append(sample.y.mean(-1, keepdims=True))
    estimates = core.Estimates(
        **{name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
    )
    # Each p-value counts, before the control of false discoveries and with no tolerance to help.
    found = core.verdicts(estimates, np.concatenate(truth), 0, tolerance=0)
    assert np.mean(found.p_value <= 0.05) < 0.05
