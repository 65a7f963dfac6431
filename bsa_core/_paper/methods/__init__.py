"""The methods. Each is a function from a `Batch` to a `MethodFit`, and has one line here."""

from collections.abc import Callable, Container
from dataclasses import dataclass

from bsa_core._batch import Batch, MethodFit
from bsa_core._paper.methods import asymptotic, direct, hierarchical, pooled


@dataclass(frozen=True)
class Method:
    fit: Callable[[Batch], MethodFit]
    about: str  # for the report's reader
    bayesian: bool = True  # whether `inference` applies
    pooled: bool = False  # whether a pool's events share one δ, which is a row of `posteriors`
    calibrated: bool = False  # whether it holds its error rate for single events


_POOLED = "One gap for all events, under {} prior. It often excludes 1 by chance."
_ASYMPTOTIC = "Each event alone, by {} errors. It ignores benchmark noise."

METHODS = {
    "subjective": Method(pooled.subjective, _POOLED.format("a fitted or given"), pooled=True),
    "objective": Method(pooled.objective, _POOLED.format("a flat"), pooled=True),
    "taylor": Method(asymptotic.taylor, _ASYMPTOTIC.format("Taylor-series"), bayesian=False),
    "poisson": Method(asymptotic.poisson, _ASYMPTOTIC.format("Poisson-sampling"), bayesian=False),
    "direct": Method(
        direct.fit,
        "Each event alone, with benchmark noise. Its E-value is shown first.",
        calibrated=True,
    ),
    "hierarchical": Method(
        hierarchical.fit, "Events inform each other. It gives the adjusted mean.", calibrated=True
    ),
}


def in_order(methods: Container[str]) -> list[str]:
    """Sort methods so that those that hold their error rate come first."""
    known = [method for method in METHODS if method in methods]
    return sorted(known, key=lambda method: not METHODS[method].calibrated)
