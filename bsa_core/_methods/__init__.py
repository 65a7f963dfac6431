"""The methods. Each is a function from a `Batch` to a `Fit`, and has one line here."""

from collections.abc import Callable
from dataclasses import dataclass

from bsa_core._batch import Batch, Fit
from bsa_core._methods import asymptotic, direct, hierarchical, pooled


@dataclass(frozen=True)
class Method:
    fit: Callable[[Batch], Fit]
    bayesian: bool = True  # whether `inference` applies


METHODS = {
    "subjective": Method(pooled.subjective),
    "objective": Method(pooled.objective),
    "taylor": Method(asymptotic.taylor, bayesian=False),
    "poisson": Method(asymptotic.poisson, bayesian=False),
    "direct": Method(direct.fit),
    "hierarchical": Method(hierarchical.fit),
}
