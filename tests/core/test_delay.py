"""The chain ladder, and the ranges of provisional figures."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from bsa_core._kernels import chain_ladder, fit_delay, growth_terms

NONE = np.nan


def learn(figures, declared=NONE, default=NONE, noise_sd=0):
    """Fit figures of the shape (days, series, ages from 1), as they stand after the last day."""
    days, _, ages = figures.shape
    steps = [(day, age) for day in range(days) for age in range(1, min(ages, days - day))]
    terms = [
        growth_terms(figures[day, :, age - 1], figures[day, :, age], noise_sd, True).sum(1)
        for day, age in steps
    ]
    seen = chain_ladder(np.array([age for _, age in steps], int), np.reshape(terms, (-1, 5)).T)
    return fit_delay(seen, declared, default, tolerance=0.05)


def arriving(shares, days=30, ages=14):
    return np.tile(10_000 * np.r_[shares, np.ones(ages - len(shares))], (days, 1, 1))


def test_the_growth_to_come_is_that_of_the_worked_figures():
    delay = learn(arriving([0.6, 0.85, 0.97]))
    assert delay.growth[1:] == approx(-np.log([0.6, 0.85, 0.97]))
    assert (delay.settles_after, delay.is_open, delay.is_overruled) == (3, False, False)
    assert delay.least[1] == approx(0.75 * -np.log(0.6), abs=0.05)
    assert delay.most[1] == approx(1.25 * -np.log(0.6), abs=0.05)


@pytest.mark.parametrize("shares", [(0.45, 0.7, 0.9), (1.3, 1.1, 1.05), (0.8, 1.1)])
@pytest.mark.parametrize("size", [8, 2_000])
def test_ranges_hold_the_final_counts(shares, size):
    """Each conversion comes, and may be cancelled, on a day of its own."""
    rng, shares = np.random.default_rng(0), np.r_[0, shares, 1]
    counts = [np.zeros((30, 200), int)]
    for before, after in pairwise(shares):
        come = rng.poisson(size * max(after - before, 0), counts[0].shape)
        counts.append(come + rng.binomial(counts[-1], min(after / max(before, 1e-9), 1)))
    figures = np.stack([*counts[1:], *counts[-1:] * 8], -1).astype(float)
    delay, final = learn(figures), figures[..., -1].ravel()
    least, most = delay.final_range(figures[..., 0].ravel(), np.ones(len(final)), 1)
    assert np.mean((least <= final) & (final <= most)) > 0.95
    assert np.median(most - least) < (4 if size < 10 else 1) * size


def test_a_range_has_no_top_while_the_oldest_ages_still_move():
    delay = learn(arriving(np.linspace(0.3, 1, 8), ages=8))
    assert delay.is_open
    assert np.isinf(delay.most).all()
    assert delay.least[1] > 0.5


def test_a_source_that_gives_nothing_on_the_first_night_says_nothing_then():
    delay = learn(arriving([0]))
    assert (delay.settles_after, delay.least[1], delay.most[1]) == (1, 0, np.inf)


def test_a_declared_delay_stands_unless_figures_move_later():
    figures = arriving([0.6, 0.85, 0.97])
    found = [learn(figures, declared=days) for days in (1, 3, 20)]
    assert [(x.settles_after, x.is_overruled) for x in found] == [
        (3, True),
        (3, False),
        (20, False),
    ]


def test_a_platforms_delay_holds_until_a_week_has_shown_another():
    found = [learn(arriving([0.6], days), default=30).settles_after for days in (1, 4, 10)]
    assert found == [30, 30, 1]


def test_with_nothing_learned_a_figure_may_halve_or_grow_without_limit():
    delay = learn(arriving([], days=1), declared=2)
    assert np.ravel(delay.final_range(np.array([1300.0]), np.ones(1), 1)) == approx([650, np.inf])


@given(factor=st.floats(0.01, 100), declared=st.sampled_from([NONE, 0]))
def test_one_correction_of_a_whole_export_is_no_delay(factor, declared):
    figures = arriving([], ages=30)
    for day in range(25):
        figures[day, :, 25 - day :] *= factor
    assert learn(figures, declared).settles_after <= 0


def test_noise_that_each_export_draws_afresh_is_no_delay():
    figures = np.random.default_rng(0).normal(200, 14, (30, 50, 14))
    assert learn(figures, noise_sd=14).settles_after == -1
