import math
from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from bsa_core import Flag, Status, ipw_estimates
from bsa_core._ipw.sums import sums_of

NAN = math.nan
Y = [2, 0, 1, 5, 0, NAN, NAN, NAN]
SCORES = [0.5, 0.8, 0.25, 0.4, 0.9, NAN, 0, 7]

units = st.lists(st.tuples(st.integers(-50, 50), st.floats(0.01, 1)), min_size=2, max_size=30)


def test_worked_values():
    e = ipw_estimates(Y, SCORES)
    assert (e.units, e.observed, e.missing_rate, e.status) == (8, 5, 3 / 8, Status.ok)
    assert (e.ht_mean, e.ht_se) == approx((2.5625, 1.333170563))
    assert (e.hajek_mean, e.hajek_se) == approx((1.887468031, 0.938757985))
    assert (e.hajek_design_se, e.outcome_sd) == approx((0.633617869, 1.815709082))
    assert (e.effective_units, e.complete_case_mean, e.max_weight) == approx((4.061123655, 1.6, 4))
    assert (e.mean, e.se) == (e.ht_mean, e.ht_se)
    hajek = ipw_estimates(Y, SCORES, estimator="hajek")
    assert (hajek.mean, hajek.se) == (e.hajek_mean, e.hajek_design_se)


@given(units, st.integers(1, 9))
def test_sums_agree_with_the_definitions(rows, missing):
    y, p = np.array(rows).T
    w, n, r = 1 / p, len(y) + missing, len(y)
    h = (w * y).sum() / w.sum()
    e = ipw_estimates([*y, *[NAN] * missing], [*p, *[NAN] * missing])
    assert e.ht_se == approx(math.sqrt(((1 - p) * w**2 * y**2).sum()) / n, abs=1e-5)
    squares = w**2 * (y - h) ** 2
    assert e.hajek_se == approx(math.sqrt(r / (r - 1) * squares.sum()) / w.sum(), abs=1e-6)
    assert e.hajek_design_se == approx(math.sqrt(((1 - p) * squares).sum()) / w.sum(), abs=1e-5)
    assert e.outcome_sd == approx(math.sqrt((squares / w).sum() / w.sum()), abs=1e-9)


@given(units)
def test_sums_add_up_across_partitions(rows):
    y, p = np.array(rows).T
    seen = np.arange(len(y)) % 3 < 2
    parts = sums_of(y[:1], p[:1], seen[:1]) + sums_of(y[1:], p[1:], seen[1:])
    assert np.array(astuple(parts)) == approx(np.array(astuple(sums_of(y, p, seen))), abs=1e-5)


@pytest.mark.parametrize(
    ("y", "status"),
    [
        ([], Status.no_units),
        ([NAN, NAN], Status.too_few_observed),
        ([1, NAN], Status.too_few_observed),
        ([3, 3], Status.nothing_missing),
        ([0.1, 0.1, 0.1, NAN], Status.constant_outcome),
        ([1e9, 1e9 + 1, 1e9, NAN], Status.assumption_not_met),
        ([1e200, 0, 1, NAN], Status.assumption_not_met),
    ],
)
def test_degenerate_events_get_a_status(y, status):
    assert ipw_estimates(y, 0.3).status == status


@pytest.mark.parametrize(
    ("nonzero", "flagged"),
    [([1] * 9, True), ([1] * 10, False), ([5, 5, 200] * 20, True), ([5, 5, 200] * 60, False)],
)
def test_uneven_conversions_are_few_for_longer(nonzero, flagged):
    y = [*nonzero, *[0] * (500 - len(nonzero)), *[NAN] * 500]
    assert ipw_estimates(y, 0.5).flags == Flag.few_conversions * flagged


def test_inverted_scores_are_flagged():
    rng = np.random.default_rng(0)
    score = rng.uniform(0.5, 0.9, 5000)
    y, seen = rng.poisson(1, 5000), rng.random(5000) < score
    assert ipw_estimates(y, score, seen).flags == 0
    assert ipw_estimates(y, 1 - score, seen).flags == Flag.weights_off
    score[seen.argmax()] = 1e-3
    assert ipw_estimates(y, score, seen).flags & Flag.extreme_weights


@pytest.mark.parametrize(("y", "score"), [(1, 0), (1, 1.5), (1, NAN), (math.inf, 0.5), (NAN, 0.5)])
def test_a_bad_observed_unit_is_refused(y, score):
    with pytest.raises(ValueError, match="an observed unit's"):
        ipw_estimates([y, 0], [score, 0.5], [True, True])
