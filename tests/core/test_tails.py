"""The tails behind the verdicts, against slow quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from bsa_core._verdicts.tails import gamma_tails, normal_tails


def by_quadrature(x, total, sd, gaussian):
    """P(total + noise < x) and its complement, by the trapezoid rule over the total's quantiles."""
    noise = stats.norm(scale=sd) if gaussian else stats.laplace(scale=sd / np.sqrt(2))
    if sd < total.std():
        # Integrate over whichever is the narrower, so that the integrand is smooth.
        total, noise = noise, total
    z = np.linspace(-12, 12, 6_001)
    at = np.where(z < 0, total.ppf(stats.norm.cdf(z)), total.isf(stats.norm.sf(z)))
    weight = stats.norm.pdf(z) * (z[1] - z[0])
    return weight @ noise.cdf(x - at), weight @ noise.sf(x - at)


@pytest.mark.parametrize(("gaussian", "tolerance"), [(False, 0.003), (True, 0.02)])
def test_a_gamma_with_noise_over_a_range_of_sizes(gaussian, tolerance):
    rng = np.random.default_rng(0)
    shape, scale = 10 ** rng.uniform(-2, 6, 250), 10 ** rng.uniform(-1, 3, 250)
    sd = scale * 10 ** rng.uniform(-1.5, 3, 250)
    x = shape * scale + rng.uniform(-5, 8, 250) * np.sqrt(shape * scale**2 + sd**2)
    found = np.exp(gamma_tails(x, shape, scale, sd, np.full(250, gaussian)))
    expected = np.transpose(
        [
            by_quadrature(x[i], stats.gamma(shape[i], scale=scale[i]), sd[i], gaussian)
            for i in range(250)
        ]
    )
    assert found == approx(expected, rel=tolerance, abs=1e-14)


@pytest.mark.parametrize("gaussian", [False, True])
def test_a_normal_with_noise(gaussian):
    rng = np.random.default_rng(0)
    spread, sd = 10 ** rng.uniform(-2, 3, (2, 60))
    x = rng.uniform(-7, 7, 60) * np.hypot(spread, sd)
    found = np.exp(normal_tails(x, spread, sd, np.full(60, gaussian)))
    expected = [
        by_quadrature(x[i], stats.norm(scale=spread[i]), sd[i], gaussian) for i in range(60)
    ]
    assert found == approx(np.transpose(expected), rel=1e-3)


def test_without_noise_it_is_scipys_gamma_far_into_the_tails():
    rng = np.random.default_rng(0)
    shape = 10 ** rng.uniform(-3, 5, 2000)
    x = np.abs(shape + rng.uniform(-25, 25, 2000) * np.sqrt(shape + 1))
    below, above = gamma_tails(x, shape, np.ones(2000), np.zeros(2000), np.zeros(2000, bool))
    assert np.exp(below) == approx(stats.gamma.cdf(x, shape), rel=1e-5, abs=1e-290)
    assert np.exp(above) == approx(stats.gamma.sf(x, shape), rel=1e-5, abs=1e-290)


sizes = st.one_of(st.just(0.0), st.floats(-6, 9).map(lambda power: 10**power))


@given(sizes, sizes, st.booleans())
def test_the_tails_are_a_distribution(shape, sd, gaussian):
    x = shape + np.linspace(-60, 60, 241) * np.sqrt(shape + sd**2 + 1e-6)
    below, above = gamma_tails(*np.broadcast_arrays(x, shape, 1.0, sd, gaussian))
    assert np.exp(below) + np.exp(above) == approx(1, abs=1e-5)
    assert (np.diff(np.exp(below)) > -1e-5).all()
