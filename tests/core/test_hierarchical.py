import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from bsa_core import hierarchical_posterior
from bsa_core._paper import hierarchical as kernel


def by_matrices(x, se, noise):
    """The model as it is written down: full matrices, and a fine fixed grid in log τ²."""
    v, e, m = se**2, noise**2, len(x)
    s0 = 1 / np.mean(1 / (v + e))
    grid = np.arange(np.log(s0) - 24, np.log(s0 + np.ptp(x) ** 2 + max(v + e)) + 18, 0.08)
    tau2, logs, means, variances = np.exp(grid), [], [], []
    for rho in (0, 0.3, 0.6, 0.9):
        sigma = rho * np.outer(se, se) + np.diag((1 - rho) * v + e)
        c = sigma + tau2[:, None, None] * np.eye(m)
        inverse = np.linalg.inv(c)
        row = inverse.sum(-1)
        p = inverse - row[:, :, None] * row[:, None, :] / row.sum(-1)[:, None, None]
        px = p @ x
        likelihood = -(np.linalg.slogdet(c)[1] + np.log(row.sum(-1)) + px @ x) / 2
        logs.append(likelihood + grid - 2 * np.log(s0 + tau2))
        means.append(np.hstack([x - px @ sigma, e * px]))
        diagonals = (np.einsum("nii->ni", a) for a in (sigma - sigma @ p @ sigma, p))
        variances.append(np.hstack([next(diagonals), e - e**2 * next(diagonals)]))
    logs, means, variances = map(np.concatenate, (logs, means, variances))
    weight = np.exp(logs - logs.max())
    weight /= weight.sum()
    mean = weight @ means
    return mean, np.sqrt(weight @ (variances + (means - mean) ** 2))


def assert_agrees(x, se, noise):
    fast = hierarchical_posterior(x, se, noise)
    mean, sd = by_matrices(x, se, noise)
    assert np.hstack([fast.bias.scale, fast.correction.scale]) == approx(sd, rel=1e-4)
    assert (
        abs(np.hstack([fast.bias.location, fast.correction.location]) - mean) <= 1e-4 * sd
    ).all()


def test_worked_values():
    p = hierarchical_posterior(
        [0.01, -0.02, 0.15, 0.03], [0.02, 0.02, 0.03, 0.01], [0.01, 0.04, 0.02, 0]
    )
    assert p.bias.location == approx([0.014258, 0.009720, 0.098929, 0.028916], abs=1e-6)
    assert p.bias.scale == approx([0.021394, 0.035365, 0.042002, 0.010027], abs=1e-6)
    assert p.correction.location == approx([-0.002026, -0.028231, 0.018167, 0], abs=1e-6)
    assert p.correction.scale == approx([0.009850, 0.032757, 0.021183, 0], abs=1e-6)


@given(st.integers(0, 9999), st.integers(1, 16), st.sampled_from([0, 1, 5, 5000]), st.floats(0, 2))
def test_the_fast_kernel_agrees_with_matrices(seed, m, bias, unevenness):
    rng = np.random.default_rng(seed)
    se, noise = 0.01 * rng.lognormal(0, unevenness, (2, m))
    x = rng.normal(0, np.hypot(se, noise)) + 0.01 * bias * rng.standard_t(3, m)
    assert_agrees(x, se, noise)


def test_one_noisy_outlier_makes_two_modes():
    assert_agrees(np.array([0, 1, -1, 0.5, 9000]), np.array([1, 1, 1, 1, 900.0]), np.full(5, 0.1))


def test_one_event_is_its_own_direct_posterior():
    bias = hierarchical_posterior([0.2], [0.03], [0.04]).bias
    assert (bias.location[0], bias.scale[0]) == approx((0.2, 0.05))


@pytest.mark.parametrize(("tau", "noise_share"), [(0, 1), (0, 0.2), (0.5, 1), (3000, 1)])
def test_five_thousand_events_against_a_fine_grid(monkeypatch, tau, noise_share):
    rng = np.random.default_rng(1)
    se, noise = rng.uniform(0.5, 2, (2, 5000))
    x = 7000 + tau * rng.standard_normal(5000) + noise_share * rng.normal(0, np.hypot(se, noise))
    fast = hierarchical_posterior(x, se, noise).bias

    def by_trapezoids(cases):
        t = np.r_[0, np.geomspace(1e-6, 2, 700), np.arange(2.02, 21, 0.02)]
        log_step, rows = np.log(np.convolve(np.diff(t), [0.5, 0.5])), []
        for row in range(4):
            one = cases[[row]]
            density = np.hstack(
                [kernel._Regression(one, u[None]).log_density[0] for u in np.array_split(t, 50)]
            )
            kept = density > density.max() - 25
            fit = kernel._Regression(one, t[None, kept])
            rows.append(kernel._mix(fit.log_density + log_step[kept], fit.moments()))
        return np.hstack([mass for mass, _ in rows]), np.concatenate([m for _, m in rows], axis=2)

    monkeypatch.setattr(kernel, "_integrate", by_trapezoids)
    slow = hierarchical_posterior(x, se, noise).bias
    assert fast.scale == approx(slow.scale, rel=2e-4)
    assert (abs(fast.location - slow.location) < 2e-4 * slow.scale).all()


def test_a_pool_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(2)
    x, se = rng.normal(size=(40, 6)) * np.geomspace(1, 1e4, 40)[:, None], rng.uniform(1, 2, (40, 6))
    together = hierarchical_posterior(x, se, 0.5).bias.location
    assert together[17] == approx(
        hierarchical_posterior(x[17], se[17], 0.5).bias.location, rel=1e-12
    )


def test_an_event_known_exactly_keeps_its_gap_and_spoils_no_other():
    bias = hierarchical_posterior([0.0, 50, -50], [0, 1, 1], 0).bias
    assert (bias.location[0], bias.scale[0]) == (0, 0)
    assert bias.location[1:] == approx([50, -50], abs=0.1)
