"""A logistic model of being observed, from cells that count units and observed units."""

import numpy as np
import scipy

from bsa_core._arrays import Array

MAX_ITERATIONS, TOLERANCE = 60, 1e-9
_LONGEST_STEP = 3  # in any cell's log odds


def fit_logistic(
    marks: Array, terms: int, units: Array, observed: Array, penalty: float
) -> tuple[Array, Array]:
    """Fit a logistic regression on cells, and return its coefficients and each cell's score.

    `marks` has a row for each cell. For each covariate it holds the number of the term that is 1,
    counted from 1, or else 0. The result is that of Spark ML's reweighted least squares, in
    which `penalty` is measured against the mean of the weighted squares.
    """
    cells, at = np.nonzero(marks)
    places = np.r_[np.arange(len(units)), cells], np.r_[np.zeros(len(units), int), marks[cells, at]]
    x = scipy.sparse.csr_matrix((np.ones(len(places[0])), places), shape=(len(units), terms + 1))
    ridge = penalty * (np.arange(terms + 1) > 0)

    def loss(beta: Array, shrink: Array) -> float:
        logit = x @ beta
        misfit = observed * np.logaddexp(0, -logit) + (units - observed) * np.logaddexp(0, logit)
        return float(misfit.sum() + shrink @ beta**2 / 2)

    beta = np.r_[scipy.special.logit(observed.sum() / units.sum()), np.zeros(terms)]
    for _ in range(MAX_ITERATIONS):
        p, q = scipy.special.expit(x @ beta), scipy.special.expit(-(x @ beta))
        weight = units * p * q
        shrink = weight.sum() * ridge
        curvature = (x.T @ scipy.sparse.diags(weight) @ x).toarray() + np.diag(shrink)
        slope = x.T @ (observed * q - (units - observed) * p) - shrink * beta
        # Covariates may repeat one another, and the scores are the same whichever gets the credit.
        step = scipy.linalg.lstsq(curvature, slope, cond=1e-15, lapack_driver="gelsy")[0]
        # Where cells differ much in size, a whole step can overshoot and never come back.
        step *= _LONGEST_STEP / max(np.abs(x @ step).max(), _LONGEST_STEP)
        while loss(beta + step, shrink) > loss(beta, shrink) * (1 + 1e-12):
            step /= 2
        beta += step
        if np.abs(step).max() < TOLERANCE:
            break
    return beta, scipy.special.expit(x @ beta)
