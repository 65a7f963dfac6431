"""A logistic model of being observed, from cells that count units and observed units."""

import numpy as np
import scipy

from bsa_core._arrays import Array

MAX_ITERATIONS, TOLERANCE = 60, 1e-9
_LONGEST_STEP = 3  # the most that one Newton step may change any cell's log odds


def fit_logistic(
    active_terms: Array, terms: int, units: Array, observed: Array, penalty: float
) -> tuple[Array, Array]:
    """Fit a logistic regression on cells, and return its coefficients and each cell's score.

    `active_terms` has a row for each cell and a column for each covariate. It holds the number of
    the indicator that is 1, counted from 1, or else 0. The result is that of Spark ML's reweighted
    least squares, in which `penalty` is measured against the mean of the weighted squares.
    """
    cells, covariates = np.nonzero(active_terms)
    rows = np.r_[np.arange(len(units)), cells]  # first the intercept's, in column 0
    columns = np.r_[np.zeros(len(units), int), active_terms[cells, covariates]]
    x = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (len(units), terms + 1))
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
        hessian = (x.T @ scipy.sparse.diags(weight) @ x).toarray() + np.diag(shrink)
        gradient = x.T @ (observed * q - (units - observed) * p) - shrink * beta
        # Covariates may repeat one another, and the scores are the same whichever gets the credit.
        step = scipy.linalg.lstsq(hessian, gradient, cond=1e-15, lapack_driver="gelsy")[0]
        # Where cells differ much in size, a whole step can overshoot and never come back.
        step *= _LONGEST_STEP / max(np.abs(x @ step).max(), _LONGEST_STEP)
        while loss(beta + step, shrink) > loss(beta, shrink) * (1 + 1e-12):
            step /= 2
        beta += step
        if np.abs(step).max() < TOLERANCE:
            break
    return beta, scipy.special.expit(x @ beta)
