"""The routes from δ's posterior to limits for log RR = 0.91·k·δ.

q and σ enter as ratios to their estimates, so each route serves every scale of δ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, chunks
from bsa_core._paper.posterior import Posterior, normal, prob_outside, t_draws
from bsa_core._paper.theorems import with_known_rate, with_uncertain_rate, with_uncertain_sd

_DRAWS_IN_MEMORY = 500_000


@dataclass(frozen=True)
class Effect:
    """The input of a route, with one element for each event."""

    delta: Posterior
    factor: Array  # log RR for one unit of δ, at the estimates of q and σ
    units: Array
    missing_rate: Array
    effective_units: Array
    keys: Array  # whole numbers that identify the events, for seeding
    seed: tuple[int, ...]
    draws: int
    level: float
    bound: float  # the |log RR| at the threshold

    @property
    def alpha(self) -> Array:
        """The shape α, where σ over its estimate is InverseGamma(α, α − 1)."""
        return 2 * self.effective_units

    @property
    def rho1(self) -> Array:
        """The deviation of q, over q."""
        return np.sqrt((1 - self.missing_rate) / (self.missing_rate * self.units))


@dataclass(frozen=True)
class Limits:
    holds: Array  # whether the route's assumptions are met
    delta: tuple[Array, Array] | Array  # the lower limits, and then the upper
    log_rr: tuple[Array, Array] | Array
    prob_above: Array


def _closed_form(effect: Effect, delta: Posterior, log_rr: Posterior, holds: Array) -> Limits:
    above = prob_outside(log_rr, effect.bound)
    return Limits(holds, delta.interval(effect.level), log_rr.interval(effect.level), above)


def _matched_normal(delta: Posterior) -> Posterior:
    """Approximate δ by the normal of its mean and variance. With no variance the scale is NaN."""
    shrink = np.sqrt(np.where(delta.df > 2, 1 - 2 / delta.df, np.nan))
    return normal(delta.location, delta.scale / shrink)


def exact(effect: Effect) -> Limits:
    log_rr = with_known_rate(effect.delta, effect.factor)
    return _closed_form(effect, effect.delta, log_rr, np.ones(len(effect.keys), bool))


def theorem1(effect: Effect) -> Limits:
    delta = _matched_normal(effect.delta)
    return _closed_form(effect, delta, with_known_rate(delta, effect.factor), effect.delta.df > 2)


def theorem2(effect: Effect) -> Limits:
    delta = _matched_normal(effect.delta)
    small = (effect.rho1 <= 0.1) | (delta.scale <= 0.1 * np.abs(delta.location))
    log_rr = with_uncertain_rate(delta, effect.factor, effect.rho1)
    return _closed_form(effect, delta, log_rr, small & (effect.delta.df > 2))


def theorem3(effect: Effect) -> Limits:
    delta, alpha = _matched_normal(effect.delta), effect.alpha
    neglected_sd = with_uncertain_rate(delta, 1, effect.rho1).scale
    holds = neglected_sd * np.sqrt(alpha) <= 0.5 * np.abs(delta.location)
    eta = np.where(holds, delta.location, np.nan)
    log_rr = with_uncertain_sd(eta, effect.factor, alpha, alpha - 1)
    above = log_rr.prob_outside(effect.bound)
    return Limits(holds, delta.interval(effect.level), log_rr.interval(effect.level), above)


def simulation(effect: Effect) -> Limits:
    """Simulate the limits. Each event has its own generator, so its neighbours do not matter."""
    rows, draws = len(effect.keys), effect.draws
    tails = [(1 - effect.level) / 2, (1 + effect.level) / 2]
    delta_limits, limits, above = np.empty((2, rows)), np.empty((2, rows)), np.empty(rows)
    posterior, q, alpha = effect.delta, effect.missing_rate, effect.alpha
    missing = q * effect.units
    for part in chunks(rows, draws, _DRAWS_IN_MEMORY):
        events = range(rows)[part]
        delta, ratio = np.empty((2, len(events), draws))
        for at, i in enumerate(events):
            rng = np.random.default_rng([*effect.seed, int(effect.keys[i])])
            t = t_draws(rng, posterior.df[i], draws)
            delta[at] = posterior.location[i] + posterior.scale[i] * t
            ratio[at] = rng.beta(missing[i] + 0.5, effect.units[i] - missing[i] + 0.5, draws) / q[i]
            ratio[at] *= rng.standard_gamma(alpha[i], draws) / (alpha[i] - 1)
        log_rr = effect.factor[part, None] * delta * ratio
        delta_limits[:, part] = np.quantile(delta, tails, axis=1)
        limits[:, part] = np.quantile(log_rr, tails, axis=1)
        above[part] = (np.abs(log_rr) > effect.bound).mean(1)
    return Limits(np.ones(rows, bool), delta_limits, limits, above)


ROUTES: dict[str, Callable[[Effect], Limits]] = {
    route.__name__: route for route in (exact, simulation, theorem1, theorem2, theorem3)
}
