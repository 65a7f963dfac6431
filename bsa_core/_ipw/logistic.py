"""A logistic model of being observed, from cells that count units and observed units."""

from collections.abc import Generator

import numpy as np
import scipy

from bsa_core._arrays import Array

MAX_ITERATIONS, TOLERANCE = 60, 1e-9
_LONGEST_STEP = 3  # the most that one Newton step may change any cell's log odds


class Regression:
    """A fit by Newton's method. Its caller sums the units at each `beta`, until it `is_done`.

    `active_terms` has a row for each cell and a column for each category. It holds the number of
    the indicator that is 1, counted from 1, or else 0. `beta` has the intercept, the slopes of
    those `terms`, and the slopes of so many `numbers`, which vary within a cell. The result is that
    of Spark ML's reweighted least squares, in which `penalty` is measured against the mean of the
    weighted squares.
    """

    def __init__(
        self, active_terms: Array, terms: int, share: float, penalty: float, numbers: int = 0
    ) -> None:
        cells, covariates = np.nonzero(active_terms)
        count = len(active_terms)
        rows = np.r_[np.arange(count), cells]  # first the intercept's, in column 0
        columns = np.r_[np.zeros(count, int), active_terms[cells, covariates]]
        self._x = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (count, terms + 1))
        self.beta = np.r_[scipy.special.logit(share), np.zeros(terms + numbers)]
        self._steps, self.is_done = self._newton(penalty), False
        next(self._steps)

    @property
    def offsets(self) -> Array:
        """Each cell's log odds, where all its numbers are 0."""
        return self._x @ self.beta[: self._x.shape[1]]

    def update(self, misfit: float, residuals: Array, weights: Array) -> None:
        """Take the negative log likelihood, and each cell's Σ(y − p)·z and Σp(1 − p)·z·zᵀ.

        z is a 1 followed by the numbers.
        """
        x = self._x
        gradient = np.r_[x.T @ residuals[:, 0], residuals[:, 1:].sum(0)]
        of_cells = (x.T @ scipy.sparse.diags(weights[:, 0, 0]) @ x).toarray()
        mixed = x.T @ weights[:, 0, 1:]
        hessian = np.block([[of_cells, mixed], [mixed.T, weights[:, 1:, 1:].sum(0)]])
        try:
            self._steps.send((misfit, gradient, hessian))
        except StopIteration:
            self.is_done = True

    def _newton(self, penalty: float) -> Generator[None, tuple[float, Array, Array], None]:
        misfit, gradient, hessian = yield
        for _ in range(MAX_ITERATIONS):
            beta = self.beta
            shrink = hessian[0, 0] * penalty * (np.arange(len(beta)) > 0)
            # Covariates may repeat one another, and the scores are the same whichever gets credit.
            step = scipy.linalg.lstsq(
                hessian + np.diag(shrink), gradient - shrink * beta, 1e-15, lapack_driver="gelsy"
            )[0]
            if np.abs(step).max() < TOLERANCE:
                return
            # Where cells differ much in size, a whole step can overshoot and never come back.
            reach = np.abs(self._x @ step[: self._x.shape[1]]).max()
            step *= _LONGEST_STEP / max(reach, _LONGEST_STEP)
            before, loss = misfit + shrink @ beta**2 / 2, np.inf
            while loss > before * (1 + TOLERANCE):
                self.beta, step = beta + step, step / 2
                misfit, gradient, hessian = yield
                loss = misfit + shrink @ self.beta**2 / 2


def fit_logistic(
    active_terms: Array, terms: int, units: Array, observed: Array, penalty: float
) -> tuple[Array, Array]:
    """Fit a `Regression` on categories alone, and return its coefficients and each cell's score."""
    fit = Regression(active_terms, terms, observed.sum() / units.sum(), penalty)
    missing = units - observed
    while not fit.is_done:
        logit = fit.offsets
        p, q = scipy.special.expit(logit), scipy.special.expit(-logit)
        misfit = observed @ np.logaddexp(0, -logit) + missing @ np.logaddexp(0, logit)
        fit.update(misfit, (observed * q - missing * p)[:, None], (units * p * q)[:, None, None])
    return fit.beta, p
