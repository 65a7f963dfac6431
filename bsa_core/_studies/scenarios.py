"""Populations and kinds of missingness for the stress study."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from bsa_core._arrays import Array

UNITS = 5_000
RATES = np.geomspace(0.02, 3, 14)
NOISE = np.array([10.0, 20.0])
_ONE_EVENT = np.arange(len(RATES)) == 7  # marks the one event that has a bias of its own


@dataclass(frozen=True)
class Sample:
    """Arrays that broadcast to (trials, events, units). `y` is known for the missing units too."""

    y: Array
    score: Array
    observed: Array


@dataclass(frozen=True)
class Scenario:
    name: str
    draw: Callable[[np.random.Generator, int], Sample]
    units: int
    noise: Array  # the deviation of each source's Laplace noise, on totals
    biased: Array  # for each event, whether its units are missing not at random


def _missingness(rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
    score = scipy.special.expit(0.1 + 0.6 * x)
    return score, rng.random(x.shape) < score


def _generated(
    name: str,
    *,
    own_units: bool = False,
    funnel: bool = False,
    noise: float = 1,
    lift: Array | float = 0,
) -> Scenario:
    """Make a scenario of Poisson counts, in which the missing units convert `lift` more."""
    lifts = np.broadcast_to(lift, RATES.shape)

    def draw(rng: np.random.Generator, trials: int) -> Sample:
        x = rng.standard_normal((trials, len(RATES) if own_units else 1, UNITS))
        score, observed = _missingness(rng, x)
        activity = np.exp(0.4 * x - 0.08)
        if funnel:
            activity *= rng.gamma(1 / 3, 3, x.shape)
        rate = RATES[:, None] * activity * (1 + lifts[:, None] * ~observed)
        return Sample(rng.poisson(rate), score, observed)

    return Scenario(name, draw, UNITS, noise * NOISE, lifts != 0)


GENERATED = (
    _generated("MAR, each event on its own units", own_units=True),
    _generated("MAR, the same units"),
    _generated("MAR, a funnel", funnel=True),
    _generated("MAR, noise × 20", noise=20),
    _generated("Missing convert 50% more on one event", lift=0.5 * _ONE_EVENT),
    _generated("The same, noise × 20", lift=0.5 * _ONE_EVENT, noise=20),
    _generated("Missing convert 20% more on all, noise × 20", lift=0.2, noise=20),
)


def resampled(
    name: str, outcome: Array, covariate: Array, units: int, hidden: float = 0
) -> Scenario:
    """Draw `units` people with replacement, and make some of them missing.

    Being observed depends on the normal score of `covariate`, as on X in the generated scenarios.
    A further share `hidden` of those who convert goes missing, which the scores do not know of.
    The benchmark has no noise, which would mask the shape of the sampling error.
    """
    _, position, ties = np.unique(covariate, return_inverse=True, return_counts=True)
    x = scipy.special.ndtri((np.cumsum(ties) - ties / 2) / len(covariate))[position]

    def draw(rng: np.random.Generator, trials: int) -> Sample:
        people = rng.integers(len(x), size=(trials, 1, units))
        score, observed = _missingness(rng, x[people])
        y = outcome[people]
        return Sample(y, score, observed & ((y == 0) | (rng.random(y.shape) >= hidden)))

    kind = f"{hidden:.0%} of converters hidden" if hidden else "MAR"
    title = f"{name}, {units:,} units, {kind}"
    return Scenario(title, draw, units, np.zeros(1), np.array([hidden > 0]))
