import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import bsa_core as core


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        ((3.9, 1.8, 8.7), (7.263034, 3.0)),
        ((0.80, 0.71, 0.91), (1.809017, 1.428571)),
        ((10.73, 8.02, 14.36), (20.94777, 15.52336)),
    ],
)
def test_risk_ratios_match_the_r_package(interval, expected):
    e = core.evalue_of_risk_ratio(*interval)
    assert (e.evalue, e.evalue_lower) == approx(expected)


def test_a_difference_matches_the_r_package():
    e = core.evalue_of_difference(0.5, 0.25)
    assert (e.rr, e.rr_lower, e.rr_upper) == approx((1.576173, 1.010050, 2.459603))
    assert (e.evalue, e.evalue_lower) == approx((2.529142, 1.110803))


def test_an_interval_that_holds_one_starts_at_exactly_one():
    e = core.evalue_of_risk_ratio(1.1, 0.5, 1.5)
    assert e.evalue_lower == 1
    assert not e.excludes_one
    assert e.evalue_upper == approx(2 + math.sqrt(2))


def test_tiny_effects_keep_their_digits():
    assert core.evalue_of_difference(1e-18).evalue - 1 == approx(math.sqrt(0.91e-18), rel=1e-6)


@given(st.floats(-20, 20), st.floats(0, 5))
def test_limits_are_ordered_and_the_sign_does_not_matter(d, se):
    e, mirrored = core.evalue_of_difference(d, se), core.evalue_of_difference(-d, se)
    assert 1 <= e.evalue_lower <= e.evalue <= e.evalue_upper
    assert (e.evalue_lower, e.evalue_upper) == (mirrored.evalue_lower, mirrored.evalue_upper)


@pytest.mark.parametrize("arguments", [(0,), (2, 3, 4), (2, 1), (math.nan,)])
def test_impossible_ratios_are_refused(arguments):
    with pytest.raises(ValueError, match=r"must be|both"):
        core.evalue_of_risk_ratio(*arguments)


@given(st.floats(1.01, 20), st.floats(1.01, 10))
def test_the_confounder_curve_explains_the_ratio(rr, excess):
    a = rr * excess
    b = core.confounder_curve(1 / rr, a)
    assert a * b / (a + b - 1) == approx(rr)
    evalue = core.evalue_of_risk_ratio(rr).evalue
    assert core.confounder_curve(rr, evalue) == approx(evalue)
    assert core.confounder_curve(rr, rr) == math.inf


@pytest.mark.parametrize("delta_scale", ["raw", "standardized", "pattern_mixture"])
def test_missing_units_at_the_tipping_point_give_the_threshold(delta_scale):
    y = np.array([0.0, 1, 2, 5] * 3)
    estimates = core.ipw_estimates([[*y, *[np.nan] * 8]], 0.6)
    shift = core.tipping_point(0.4, y.std(), 1.4, delta_scale)
    truth = 0.6 * y.mean() + 0.4 * (y.mean() + shift)
    assert core.analyze(estimates, [[truth]], delta_scale=delta_scale)["direct"].evalue == approx(
        1.4
    )
