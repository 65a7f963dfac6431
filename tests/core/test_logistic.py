"""The fit on cells, beside shares and beside the likelihood's own equations."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from bsa_core._ipw.logistic import fit_logistic

CROSSED = np.array([[0, 0], [1, 0], [2, 0], [0, 3], [1, 3], [2, 3]])


def test_one_covariate_gives_each_levels_share_even_if_another_repeats_it():
    marks = np.array([[0, 0], [1, 3], [2, 4]])
    _, scores = fit_logistic(marks, 4, np.array([1e9, 10, 4]), np.array([1e6, 9, 1]), 0)
    assert scores == approx([0.001, 0.9, 0.25])


@given(st.lists(st.tuples(*[st.integers(1, 10**6)] * 2), min_size=6, max_size=6))
def test_each_level_expects_as_many_observed_units_as_it_has(cells):
    observed, missing = np.array(cells, float).T
    _, scores = fit_logistic(CROSSED, 3, observed + missing, observed, 0)
    for has in (CROSSED[:, 0] == 0, *((term == CROSSED).any(1) for term in (1, 2, 3))):
        assert ((observed + missing) * scores)[has].sum() == approx(observed[has].sum())


def test_a_small_cell_that_is_never_observed_gets_a_score_that_will_be_refused():
    marks = np.array([[0, 0], [1, 0], [0, 2]])
    _, scores = fit_logistic(marks, 2, np.array([1e6, 1e6, 3]), np.array([5e5, 4e5, 0]), 0)
    assert scores[2] < 1e-8
