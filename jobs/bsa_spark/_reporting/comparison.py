"""Decide which of two propensity models is better, from small summaries alone.

The gap to the benchmarks has no say. It also holds what no model can see, so a smaller gap may be
two errors that cancel.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

NAMES = ("A", "B")
_ONE_SIDED = 0.975  # the confidence that a model needs to win on log loss
_ENOUGH_PERIODS = 5  # to take the sampling error from the scatter between them
_IMBALANCE = 0.1  # in standard deviations. The report warns above it too


class Fit(NamedTuple):
    """One period's fitted model. `rows` counts distinct units, and `log_loss` is in-sample."""

    rows: float
    log_loss: float
    terms: int
    null_log_loss: float = math.log(2)  # with no covariate. The default is the most that it can be


class Balance(NamedTuple):
    """Each model's worst imbalance on the same breakdowns, and the sampling error of either."""

    worst: tuple[float, float]
    error: float


class Decision(NamedTuple):
    """The `better` model is "A" or "B", or None where the data cannot tell."""

    better: str | None
    reason: str


def _margin(
    a: Sequence[Fit], b: Sequence[Fit], differences: Sequence[float], nested: bool
) -> float:
    """Give the sampling error of the summed `differences` in deviance, times its quantile."""
    periods, z = len(a), float(scipy.special.ndtri(_ONE_SIDED))
    scatter = float(np.var(differences, ddof=1)) if periods > 1 else 0
    # Where k extra terms just pay their way, the difference is a noncentral χ² of variance 6k.
    sd = np.sqrt([6 * max(abs(x.terms - y.terms), 1) for x, y in zip(a, b, strict=True)])
    if not nested and periods < _ENOUGH_PERIODS:
        # The error grows with the distance between the models (Vuong, 1989). That is not stored,
        # but is at most the sum of their distances from the model with no covariate.
        gains = [[2 * f.rows * max(f.null_log_loss - f.log_loss, 0) for f in x] for x in (a, b)]
        sd = np.hypot(sd, 2 * np.sqrt(gains).sum(axis=0))
    # Periods that scatter less than independent ones would are taken to share their units.
    shared = sd.sum() ** 2 - periods * (periods - 1) * scatter
    margin = z * math.sqrt(max((sd**2).sum(), shared))
    if periods >= _ENOUGH_PERIODS:
        z = float(scipy.special.stdtrit(periods - 1, _ONE_SIDED))
    return max(margin, z * math.sqrt(periods * scatter))


def _by_log_loss(a: Sequence[Fit], b: Sequence[Fit], nested: bool) -> Decision:
    """Test each model's lead in deviance. As in AIC, each term that it has more of costs it 2."""
    if not a:
        return Decision(None, "There are no log losses to compare.")
    pairs = list(zip(a, b, strict=True))
    leads = [2 * x.rows * (y.log_loss - x.log_loss) for x, y in pairs]  # of A
    margin, deviance_per_loss = _margin(a, b, leads, nested), 2 * sum(fit.rows for fit in a)
    for name, sign in zip(NAMES, (1, -1), strict=True):
        cost = sum(2 * max(sign * (x.terms - y.terms), 0) for x, y in pairs)
        if (lead := sign * sum(leads) - cost) > margin:
            return Decision(
                name,
                f"{name} predicts better who is observed: its log loss is lower by "
                f"{lead / deviance_per_loss:.2g} after allowing for the number of terms, and "
                f"chance explains up to {margin / deviance_per_loss:.2g}.",
            )
    return Decision(None, "The log losses differ by no more than extra terms and chance explain.")


def decide(
    a: Sequence[Fit], b: Sequence[Fit], nested: bool = False, balance: Balance | None = None
) -> Decision:
    """Choose between two models by log loss and by balance, unless those two disagree.

    `a` and `b` have a fit for each of the same periods, or none. `nested` says that one model's
    covariates include all of the other's, which makes the test sharper in under five periods.
    """
    fit = _by_log_loss(a, b, nested)
    if balance is None:
        return fit
    least, most = sorted(balance.worst)
    if not least <= _IMBALANCE < most or most - least <= 3 * balance.error:
        return fit if fit.better else Decision(None, f"{fit.reason} The balance picks neither.")
    name = NAMES[balance.worst.index(least)]
    reason = (
        f"{name} balances the breakdowns to within {least:.3f} standard deviations, and the other "
        f"model is off by {most:.3f}."
    )
    if fit.better not in (None, name):
        return Decision(None, f"The evidence conflicts. {fit.reason} But {reason}")
    return Decision(name, f"{fit.reason} {reason}" if fit.better else f"{reason} {fit.reason}")
