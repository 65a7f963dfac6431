import dataclasses
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bsa_core as core
from bsa_core import Flag, Status

N = 2000
BAYESIAN = ["subjective", "objective", "direct", "hierarchical"]
NAN = np.nan


@pytest.fixture(scope="module")
def pool():
    """Estimates of six events, and two benchmarks for each."""
    rng = np.random.default_rng(0)
    score = rng.uniform(0.4, 0.9, N)
    y = rng.poisson(np.linspace(0.5, 2, 6)[:, None], (6, N))
    estimates = core.ipw_estimates(y, score, rng.random(N) < score)
    return estimates, y.mean(1)[:, None] + rng.normal(0, 0.01, (6, 2))


def test_the_core_never_imports_spark():
    code = "import sys, bsa_core; print({'pyspark', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_importing_the_core_loads_no_slow_part_of_scipy():
    """`bsa show` imports the core for its labels, and must start quickly."""
    slow = {"scipy.special", "scipy.stats", "scipy.sparse", "scipy.linalg"}
    code = f"import sys, bsa_core; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_direct_merges_sources_by_precision(pool):
    e, b = pool
    r = core.analyze(e, b, [0.01, 0.02], level=0.9)["direct"]
    gap, sd = e.mean - b @ [0.8, 0.2], np.sqrt(e.se**2 + 0.00008)
    assert (r.delta, r.gap) == (approx(gap), approx(gap))
    assert r.delta_upper == approx(gap + 1.644853627 * sd)
    factor = 0.91 * e.missing_rate / e.outcome_sd
    assert np.log(r.rr_lower) == approx(factor * (gap - 1.644853627 * sd))
    ratio = np.exp(np.abs(factor * np.random.default_rng(0).normal(gap, sd, (200_000, 6))))
    above = core.analyze(e, b, [0.01, 0.02], threshold=1.1)["direct"].prob_above
    assert above == approx((ratio + np.sqrt(ratio * (ratio - 1)) > 1.1).mean(0), abs=0.004)


def test_a_noiseless_source_stands_alone(pool):
    e, b = pool
    results = core.analyze(e, b, [0, 0.02])
    assert results["direct"].delta == approx(e.mean - b[:, 0])
    assert results["hierarchical"].adjusted_mean_upper == approx(b[:, 0])


def test_undeclared_noise_comes_from_disagreement(pool):
    e, b = pool
    b = b.copy()
    b[0, 1] = NAN
    own = np.array([0, *b[1:].var(1, ddof=1)])
    guess = np.sqrt(np.maximum(own, own[1:].mean()))
    mixed = core.analyze(e, b, [NAN, 0.02])["direct"]
    declared = core.analyze(e, b, np.c_[guess, np.full(6, 0.02)])["direct"]
    assert mixed.delta_upper == approx(declared.delta_upper)
    assert (mixed.flags == Flag.noise_estimated).all()
    assert (declared.flags == 0).all()
    alone = core.analyze(e, b[:, :1])["direct"]
    assert (alone.flags == Flag.noise_unknown).all()
    assert alone.delta_upper - alone.delta == approx(1.959963985 * e.se)


def test_scales(pool):
    e, b = pool
    raw, standardized, mixture = (
        core.analyze(e, b, 0.01, delta_scale=scale)
        for scale in ("raw", "standardized", "pattern_mixture")
    )
    for method in ("taylor", "poisson", "direct", "hierarchical"):
        assert standardized[method].rr_lower == approx(raw[method].rr_lower)
        assert -e.missing_rate * np.log(mixture[method].rr_lower) == approx(
            np.log(raw[method].rr_upper)
        )
        assert mixture[method].gap == approx(raw[method].gap)
    posterior = core.objective_posterior((e.mean[:, None] - b) / e.outcome_sd[:, None])
    assert np.log(standardized["objective"].rr) == approx(
        0.91 * e.missing_rate * posterior.location
    )


def test_an_event_without_every_source_takes_the_pooled_delta(pool):
    e, b = pool
    b = b.copy()
    b[0, 0] = b[1, 0] = b[1, 1] = NAN
    results = core.analyze(e, b, 0.01)
    assert results["objective"].delta == approx(
        core.objective_posterior(e.mean[2:, None] - b[2:]).location
    )
    assert list(results["objective"].flags) == [Flag.not_in_fit] * 2 + [0] * 4
    assert list(results["direct"].status[:2]) == [Status.ok, Status.no_benchmark]
    b[2:4] = NAN
    statuses = core.analyze(e, b)["subjective"].status
    assert (statuses[1], statuses[5]) == (Status.no_benchmark, Status.too_few_events)


def test_repeated_sources_are_singular_unless_a_prior_is_given(pool):
    e, b = pool
    twice = b[:, [0, 0]]
    assert (core.analyze(e, twice)["subjective"].status == Status.singular_sources).all()
    prior = core.Prior(0, np.eye(2) / 100, 5)
    expected = core.subjective_posterior(e.mean[:, None] - twice, prior).interval()[1]
    assert core.analyze(e, twice, prior=prior)["subjective"].delta_upper == approx(expected)


def test_a_fixed_nu(pool):
    e, b = pool
    deltas = e.mean[:, None] - b
    expected = core.subjective_posterior(deltas, core.empirical_prior(deltas, 3)).interval()[0]
    assert core.analyze(e, b, nu=3)["subjective"].delta_lower == approx(expected)


def test_mixed_scales_are_flagged_on_raw_only(pool):
    e, b = pool
    e = dataclasses.replace(e, outcome_sd=e.outcome_sd * [50, 1, 1, 1, 1, 1])
    assert (core.analyze(e, b)["objective"].flags == Flag.mixed_scales).all()
    assert (core.analyze(e, b, delta_scale="standardized")["objective"].flags == 0).all()


@pytest.mark.parametrize("delta_scale", ["raw", "standardized", "pattern_mixture"])
@pytest.mark.parametrize("inference", ["simulation", "theorem1", "theorem2", "theorem3"])
def test_every_route_serves_every_method(pool, inference, delta_scale):
    e, b = pool
    exact = core.analyze(e, b, 0.01, delta_scale=delta_scale)
    routed = core.analyze(e, b, 0.01, delta_scale=delta_scale, inference=inference)
    assert routed["taylor"].rr_lower == approx(exact["taylor"].rr_lower)
    for method in BAYESIAN:
        if inference == "theorem3":
            assert (routed[method].status == Status.assumption_not_met).all()
            assert np.isnan(routed[method].evalue).all()
        else:
            width = exact[method].rr_upper - exact[method].rr_lower
            assert (abs(routed[method].rr_lower - exact[method].rr_lower) < 0.06 * width).all()


@pytest.mark.parametrize("shift", [30, -30])
def test_routes_against_plain_draws_where_q_and_sigma_matter(pool, shift):
    e, b = pool
    e = dataclasses.replace(e, effective_units=np.full(6, 25.0))
    rng, q, sd = np.random.default_rng(3), e.missing_rate[0], e.outcome_sd[0]
    delta = rng.normal(e.mean[0] - b[0, 0] - shift, e.se[0], 400_000)
    q_draws = rng.beta(q * N + 0.5, (1 - q) * N + 0.5, 400_000)
    sd_draws = stats.invgamma.rvs(50, scale=49 * sd, size=400_000, random_state=rng)
    expected = {
        "theorem1": (q * delta / sd, 1e-4),
        "theorem2": (q_draws * delta / sd, 0.003),
        "theorem3": (q * delta / sd_draws, 0.003),
        "simulation": (q_draws * delta / sd_draws, 0.005),
    }
    for inference, (d, tolerance) in expected.items():
        r = core.analyze(
            e, b[:, :1] + shift, methods=["direct"], inference=inference, draws=200_000
        )
        limits = np.log([r["direct"].rr_lower[0], r["direct"].rr_upper[0]])
        assert limits == approx(np.quantile(0.91 * d, [0.025, 0.975]), rel=tolerance)


def test_theorems_withhold_where_their_needs_fail(pool):
    e, b = pool
    three = core.Estimates(**{name: value[:3] for name, value in vars(e).items()})
    no_variance = core.analyze(three, b[:3], inference="theorem1")["objective"]
    assert (no_variance.status == Status.assumption_not_met).all()
    few = dataclasses.replace(e, units=np.full(6, 20))
    vague = core.analyze(few, b, inference="theorem2")["direct"]
    assert (vague.status == Status.assumption_not_met).all()


def test_simulation_memory_does_not_grow_with_events(pool):
    def peak(pools):
        e = core.Estimates(**{k: np.tile(v, (pools, 1)) for k, v in vars(pool[0]).items()})
        tracemalloc.start()
        core.analyze(e, np.tile(pool[1], (pools, 1, 1)), methods=["direct"], inference="simulation")
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100) < 1.2 * peak(20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"level": 95}, "level must be between 0 and 1"),
        ({"inference": "simulation", "draws": 399}, "draws must be at least 400"),
        ({"methods": ["objectve"]}, "Did you mean 'objective'"),
        ({"threshold": 0.5}, "threshold"),
        ({"prior": core.Prior(0, [[1]], 3)}, "2 source"),
        ({"nu": 1}, "nu must be above 1"),
    ],
)
def test_impossible_settings_are_named(pool, settings, message):
    with pytest.raises(ValueError, match=message):
        core.analyze(*pool, **settings)
