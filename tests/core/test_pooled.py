import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize, stats

import bsa_core as core

DELTAS = np.array(
    [(0.02, 0.05), (-0.01, 0.03), (0.06, 0.04), (0.03, -0.02), (0.04, 0.07), (0, 0.01)]
)


def draw(m, sources, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(0.3, 1, (m, sources)) + rng.normal(0, 1, (m, 1))


def test_worked_values():
    objective, subjective = core.objective_posterior(DELTAS), core.subjective_posterior(DELTAS)
    assert tuple(vars(objective).values()) == approx((0.025760870, 0.009362476, 5))
    assert tuple(vars(subjective).values()) == approx((0.025760870, 0.008019757, 17))
    prior = core.empirical_prior(DELTAS)
    assert prior.nu == 12
    assert prior.psi == approx(np.array([[0.006676769, 0.002182359], [0.002182359, 0.010030806]]))


@pytest.mark.parametrize(("m", "nu"), [(5, 11), (14, 23), (15, 24), (30, 41)])
def test_the_knee(m, nu):
    assert core.empirical_prior(draw(m, 2)).nu == nu


def assert_density(posterior, unnormalised):
    total = integrate.quad(unnormalised, -np.inf, np.inf, epsabs=0)[0]
    for x in posterior.location + posterior.scale * np.array([-6, -1, 0, 0.5, 3]):
        assert posterior.pdf(x) == approx(unnormalised(x) / total)
    lower, upper = posterior.interval(0.9)
    assert integrate.quad(unnormalised, lower, upper, epsabs=0)[0] / total == approx(0.9)


@pytest.mark.parametrize("sources", [1, 2, 3])
def test_the_objective_posterior_is_the_determinant_form(sources):
    d = draw(7, sources)
    assert_density(
        core.objective_posterior(d), lambda x: np.linalg.det((d - x).T @ (d - x)) ** -3.5
    )


@pytest.mark.parametrize("sources", [1, 2, 3])
@pytest.mark.parametrize("empirical", [True, False])
def test_the_subjective_posterior_is_the_determinant_form(sources, empirical):
    d = draw(7, sources)
    prior = core.empirical_prior(d) if empirical else core.Prior(-1, np.eye(sources) + 0.5, 4.5)

    def density(x):
        matrix = (x - prior.location) ** 2 + prior.psi + (d - x).T @ (d - x)
        return np.linalg.det(matrix) ** (-(7 + prior.nu) / 2)

    assert_density(core.subjective_posterior(d, prior), density)


@pytest.mark.parametrize("nu", [None, 5])
def test_the_closed_form_prior_is_what_a_minimiser_finds(nu):
    d = draw(9, 2)
    prior = core.empirical_prior(d, nu)

    def psi(p):
        root = np.array([[np.exp(p[1]), 0], [p[2], np.exp(p[3])]])
        return root @ root.T

    def objective(p):
        offset = d.mean(0) - p[0]
        updated = psi(p) + 8 * np.cov(d.T) + 0.9 * np.outer(offset, offset)
        det = np.linalg.det
        return -prior.nu / 2 * np.log(det(psi(p))) + (prior.nu + 9) / 2 * np.log(det(updated))

    best = optimize.minimize(objective, np.zeros(4), method="BFGS", jac="3-point", tol=1e-8).x
    assert prior.location == approx(best[0], rel=1e-5)
    assert prior.psi == approx(psi(best), rel=1e-5)


def test_the_marginal_likelihood_is_the_papers_up_to_its_dropped_constant():
    # With one source the model is conjugate, and the true marginal is a multivariate t. The paper
    # leaves out the factor (m + 1)^-½, which no hyperparameter changes.
    d, prior = draw(5, 1), core.Prior(0.2, [[3.0]], 4)
    true = stats.multivariate_t(np.full(5, 0.2), 3 / 4 * (np.eye(5) + 1), df=4).logpdf(d[:, 0])
    assert core.log_marginal_likelihood(d, prior) == approx(true + np.log(6) / 2)


def test_the_empirical_prior_has_the_highest_marginal_likelihood():
    best = core.empirical_prior(DELTAS)
    top = core.log_marginal_likelihood(DELTAS, best)
    for shift, factor in [(0.001, 1), (-0.001, 1), (0, 1.05), (0, 0.95)]:
        other = core.Prior(best.location + shift, best.psi * factor, best.nu)
        assert core.log_marginal_likelihood(DELTAS, other) < top


def test_proposition_one_marks_where_the_curvature_turns():
    d = draw(8, 1)

    def loss(x):
        return np.log(7 * d.var(ddof=1) + 8 / 9 * (d.mean() - x) ** 2)

    grid = np.linspace(-12, 12, 97)
    curved_up = loss(grid + 1e-3) + loss(grid - 1e-3) > 2 * loss(grid)
    assert 0 < curved_up.sum() < len(grid)
    assert (core.is_convex_at(d, grid) == curved_up).all()


@given(st.integers(0, 999), st.floats(-5, 5), st.floats(1e-6, 1e6))
def test_posteriors_follow_a_change_of_units(seed, shift, factor):
    d = draw(6, 2, seed)
    for posterior in (core.objective_posterior, core.subjective_posterior):
        both = posterior([d, (d[::-1, ::-1] + shift) * factor])
        assert both.location[1] / factor == approx(both.location[0] + shift, abs=1e-9)
        assert both.scale[1] / factor == approx(both.scale[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.objective_posterior(DELTAS[:2]), "number of events"),
        (lambda: core.objective_posterior(DELTAS[:, [0, 0]]), "singular"),
        (lambda: core.objective_posterior(np.full((7, 1), 0.1)), "singular"),
        (lambda: core.Prior(0, [[1, 2], [2, 1]], 3), "positive definite"),
        (lambda: core.Prior(0, [[1, 0.5], [0, 1]], 3), "symmetric"),
        (lambda: core.Prior(0, [[1, 0], [1]], 3), "square"),
        (lambda: core.Prior(0, np.eye(2), 1), "nu must be above 1"),
        (lambda: core.subjective_posterior(DELTAS, core.Prior(0, np.eye(3), 5)), "2 source"),
        (lambda: core.objective_posterior(DELTAS).interval(95), "level"),
    ],
)
def test_impossible_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
