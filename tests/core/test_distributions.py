import itertools

import mpmath
import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

from bsa_core import StudentEValue, Theorem1, Theorem2, Theorem3

N = 100_000

# Each builds a distribution from η, and draws q·δ/σ directly under its assumptions.
CASES = {
    "student": (
        lambda eta: StudentEValue(eta, 0.4, 9, 0.4, 2),
        lambda eta, rng: 0.4 * (eta + 0.4 * rng.standard_t(9, N)) / 2,
    ),
    "theorem1": (
        lambda eta: Theorem1(eta, 0.6, 0.4, 2),
        lambda eta, rng: 0.4 * rng.normal(eta, 0.6, N) / 2,
    ),
    "theorem2": (
        lambda eta: Theorem2(eta, 0.005, 0.4, 0.004, 2),
        lambda eta, rng: rng.normal(0.4, 0.004, N) * rng.normal(eta, 0.005, N) / 2,
    ),
    "theorem3": (
        lambda eta: Theorem3(eta, 0.4, 50, 100),
        lambda eta, rng: (
            rng.normal(0.4, 0.002, N)
            * rng.normal(eta, 0.003, N)
            / stats.invgamma.rvs(50, scale=100, size=N, random_state=rng)
        ),
    ),
}
each = pytest.mark.parametrize("name", CASES)
signs = pytest.mark.parametrize("eta", [0.5, -0.5])


@each
@signs
def test_the_density_integrates_to_one_and_to_the_cdf(name, eta):
    v = CASES[name][0](eta)
    edges = [1, 1.2, 1.4, 1.6, 2, 5, 100, np.inf]
    pieces = [integrate.quad(v.pdf, a, b)[0] for a, b in itertools.pairwise(edges)]
    assert sum(pieces) == approx(1, abs=1e-7)
    assert v.cdf(edges[1:]) == approx(np.cumsum(pieces), abs=1e-7)
    assert v.cdf(edges) + v.sf(edges) == approx(1)


@each
@signs
def test_it_agrees_with_direct_simulation_and_its_own_draws(name, eta):
    build, effect = CASES[name]
    ratio = np.exp(0.91 * np.abs(effect(eta, np.random.default_rng(0))))
    assert stats.kstest(ratio + np.sqrt(ratio * (ratio - 1)), build(eta).cdf).statistic < 0.007
    assert stats.kstest(build(eta).rvs(N, random_state=1), build(eta).cdf).statistic < 0.007


@each
def test_quantiles_invert_both_tails(name):
    v, p = CASES[name][0](0.5), np.array([1e-12, 1e-4, 0.3, 0.5, 0.99])
    assert v.cdf(v.ppf(p)) == approx(p, rel=1e-7, abs=0)
    assert v.sf(v.isf(p)) == approx(p, rel=1e-7, abs=0)
    assert v.ppf([0, 1, 2]) == approx([1, np.inf, np.nan], nan_ok=True)
    assert (v.pdf(0.5), v.cdf(0.5), v.sf(0.5), v.pdf(np.inf)) == approx((0, 0, 1, 0))


@each
def test_it_broadcasts(name):
    build = CASES[name][0]
    many, points = build([0.3, -0.5, 0.7]), np.array([[0.2], [0.6]])
    for method, x in [
        ("pdf", points + 1),
        ("cdf", points + 1),
        ("sf", points + 1),
        ("ppf", points),
    ]:
        assert getattr(many, method)(x)[1, 2] == approx(getattr(build(0.7), method)(x[1, 0]))
    assert many.rvs().shape == (3,)
    assert many.rvs((4, 3)).shape == (4, 3)
    assert np.ndim(build(0.5).rvs()) == 0


@pytest.mark.parametrize("v", [1 + 1e-13, 1 + 1e-7, 1.01, 1.2, 3, 40])
@signs
def test_the_ends_keep_their_digits(v, eta):
    with mpmath.workdps(80):
        size = mpmath.log(mpmath.mpf(v) ** 2 / (2 * mpmath.mpf(v) - 1))
        mean, sd = 0.91 * 0.2 * eta, 0.91 * 0.2 * 0.6
        above = mpmath.ncdf(-size, mean, sd) + mpmath.ncdf(-size, -mean, sd)
        expected = float(1 - above), float(above)
    distribution = Theorem1(eta, 0.6, 0.4, 2)
    assert (distribution.cdf(v), distribution.sf(v)) == approx(expected, rel=1e-9, abs=0)


def test_theorem_three_has_the_corrected_rate():
    v = Theorem3(0.5, 0.4, 50, 100)
    mean = integrate.quad(lambda x: np.log(x * x / (2 * x - 1)) * v.pdf(x), 1, 3)[0]
    assert mean == approx(0.0910)


def test_impossible_parameters_are_named():
    with pytest.raises(ValueError, match="tau must be finite and above 0, not -1"):
        Theorem1(0, -1, 0.4, 1)
    with pytest.raises(ValueError, match="eta must be other than 0"):
        Theorem3(0, 0.4, 50, 100)
