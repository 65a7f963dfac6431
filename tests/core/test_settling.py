"""The data that would settle an event, against events that are then given that much."""

import numpy as np
import pytest

import bsa_core as core
from bsa_core._ipw.sums import Sums
from bsa_core._kernels import Criteria, estimates_from_sums, needed_to_clear, needed_to_flag

NOISE_SD, TRIALS = 10, 1000


def judged(seen, truth, days):
    """Units convert once at most, and half of them are observed."""
    seen, units = np.reshape(seen, (-1, 1)).astype(float), 100_000.0 * days
    per_conversion = {"nonzero": 1, "y": 1, "wy": 2, "wyy": 2, "wwy": 4, "wwyy": 4}
    fixed = {"units": units, "observed": units / 2, "w": units, "ww": 2 * units, "max_w": 2}
    sums = Sums(
        **{name: seen * factor for name, factor in per_conversion.items()},
        **{
            name: 0 * seen + value
            for name, value in (fixed | {"min_y": 1, "max_y": 1, "max_uyy": 2}).items()
        },
    )
    means = np.reshape(truth, (-1, 1, 1)) / units
    return core.verdicts(
        estimates_from_sums(sums), means, NOISE_SD * days**0.5 / units, gaussian=True, pooling=False
    )


def after(days, daily, ratio):
    rng, total = np.random.default_rng(0), round(daily * days)
    noise = rng.normal(0, NOISE_SD * days**0.5, TRIALS)
    return judged(rng.binomial(total, ratio / 2, TRIALS), total + noise, days)


@pytest.mark.parametrize(("daily", "ratio"), [(400, 0.85), (1000, 0.9), (400, 1.2), (100, 0.7)])
def test_a_real_gap_is_then_usually_flagged(daily, ratio):
    today, share = judged(daily * ratio / 2, daily, 1), 0.02
    days = needed_to_flag(today.p_value, share, Criteria()).item()
    assert days > 1
    assert 0.75 < (after(days, daily, ratio).p_value <= 0.05 * share).mean() < 0.99
    assert (after(days / 3, daily, ratio).p_value <= 0.05 * share).mean() < 0.5


@pytest.mark.parametrize("daily", [40, 200, 2000])
def test_a_right_total_is_then_usually_sound(daily):
    today = judged(daily / 2, daily, 1)
    days = needed_to_clear(today.bias_lower, today.bias_upper, Criteria()).item()
    assert 0.75 < (after(days, daily, 1).verdict == core.Verdict.sound).mean() < 0.99
    assert (after(days / 3, daily, 1).verdict == core.Verdict.sound).mean() < 0.5


def test_where_nothing_can_be_said():
    assert np.isnan(needed_to_flag(np.array([1, np.nan]), 0.1, Criteria())).all()
    lower, upper = np.array([[-1, np.nan], [np.inf, np.nan]])
    assert np.isnan(needed_to_clear(lower, upper, Criteria())).all()
    assert np.isnan(needed_to_clear(np.array(-0.1), np.array(0.1), Criteria(tolerance=0)))
