"""Each series' scatter τ, and whether it comes from days that are cut in different time zones."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bsa_core._arrays import Array, summing_matrix
from bsa_core._levels.daily import TINY, Daily, student_loss

ENOUGH_DAYS = 5  # with fewer settled ones, a series' scatter is unknown
SCATTERS = np.r_[0, np.geomspace(0.01, 0.64, 13)]  # the grid of its posterior
# With no fleet to learn from, τ is more likely 0 than not, and seldom above a fifth.
_WEIGHTS = np.r_[14, np.minimum(0.2 / SCATTERS[1:], 1) ** 3]
WIDE_PRIOR = tuple((_WEIGHTS / _WEIGHTS.sum()).tolist())
_NOISE_SHARES = (1.0, 0.6, 0.3, 0.15, 0.07, 0.0)
_T_SCALE = 0.86  # the scale of the Student t that best fits a standard normal
_T_DENSITY = 0.38  # that of the standard Student t at 0
_ACROSS_STEP = 0.05  # the chance that two days lie across a step, and say nothing of scatter
_SHARED_DAYS = 0.7  # the weight of a pair of days, since each day is in two pairs
_LEAST_SHIFT, _SURE_SHIFT = 0.08, 3.5  # of the days' cut: as a share of a day, and as a z


@dataclass(frozen=True)
class Scatter:
    """Three summaries of each series' posterior of τ."""

    median: Array  # which is shown. It is 0 where the days show no scatter
    deviation: Array  # the root of the mean square, which intervals allow for
    t_scale: Array  # from the fourth moment, which errs high where τ is in doubt, to judge steps by


def shows_scatter(daily: Daily) -> Array:
    """Tell which series have enough settled benchmarks.

    One fewer will do for ranges, since a look-back has only four weeks while the fifth is late.
    """
    return daily.is_settled.sum(1) >= ENOUGH_DAYS - daily.further_days.any(1)


def log_likelihoods(daily: Daily, size: Array, in_incident: Array | None = None) -> Array:
    """Compute each series' log likelihood of each τ, from its settled days two apart.

    Two days share a level, which therefore cancels. Neighbours would not do, since conversions
    that are booked a day late make their gaps go together. A range is paired with the one before.
    """
    before: Any = np.s_[:, :-2]
    if (further := daily.further_days[:, 2:]).any():
        column = np.arange(further.shape[1]) - np.maximum(further - 1, 0)
        before = np.arange(len(column))[:, None], np.maximum(column, 0)
    early, late = daily[before], daily[:, 2:]
    if further.any():
        early = early.only(column >= 0)
    ipw, benchmark = early.ipw + late.ipw, early.benchmark + late.benchmark
    is_pair = early.is_settled & late.is_settled & (ipw > 0) & (benchmark > 0)
    if in_incident is not None:
        is_pair &= in_incident[before] == in_incident[:, 2:]
    early, late, ipw, benchmark = early[is_pair], late[is_pair], ipw[is_pair], benchmark[is_pair]
    size = np.broadcast_to(size, is_pair.shape)[is_pair]
    (gap, *of_early), (_, *of_late) = (day.errors(ipw / benchmark, size) for day in (early, late))
    share = np.clip(early.benchmark / benchmark, 0, 1)
    fixed = (1 - share) ** 2 * of_early[0] + share**2 * of_late[0]
    proportional = _T_SCALE**2 * (((1 - share) * of_early[1]) ** 2 + (share * of_late[1]) ** 2)
    variance = fixed + SCATTERS[:, None] ** 2 * proportional
    density = _T_DENSITY * np.exp(-student_loss(gap**2 / variance)) / np.sqrt(variance)
    logs, series = np.log(density + _ACROSS_STEP / ipw), np.nonzero(is_pair)[0]
    return _SHARED_DAYS * np.stack([np.bincount(series, each, len(is_pair)) for each in logs], 1)


def fit_scatter(daily: Daily, size: Array, in_incident: Array, prior: ArrayLike) -> Scatter:
    """Estimate each series' scatter, under a prior with a weight for each of `SCATTERS`."""
    posterior = scipy.special.softmax(log_likelihoods(daily, size, in_incident) + np.log(prior), 1)
    below = np.cumsum(posterior, 1)
    rows, cell = np.arange(len(below)), (below < 0.5).sum(1)
    within = (0.5 - below[rows, cell]) / posterior[rows, cell] + 0.5  # of the cell, from its middle
    median = SCATTERS[cell] * (SCATTERS[2] / SCATTERS[1]) ** within
    return Scatter(
        median, np.sqrt(posterior @ SCATTERS**2), _T_SCALE * (posterior @ SCATTERS**4) ** 0.25
    )


@cache
def _candidate_priors() -> Array:
    """List the priors that a fleet chooses among: bumps of three widths at each τ, with tails."""
    cells = np.arange(len(SCATTERS))
    distance = (cells - cells[:, None]) / np.array([0.5, 1.5, 4])[:, None, None]
    bumps = scipy.special.softmax(-(distance**2) / 2, -1).reshape(-1, len(cells))
    return 0.99 * bumps + 0.01 * np.array(WIDE_PRIOR)


def _marginal_likelihoods(daily: Daily, size: Array) -> Array:
    """Compute each series' log marginal likelihood of each candidate prior."""
    return np.log(scipy.special.softmax(log_likelihoods(daily, size), 1) @ _candidate_priors().T)


def priors_within_pools(daily: Daily, pool: Array) -> Array:
    """Give each series the wide prior, moved by what its pool's other series show of τ.

    A small event hides its scatter in its sampling error, and a large one beside it does not.
    """
    own, candidates = _marginal_likelihoods(daily, daily.conversion_size()), _candidate_priors()
    others = (summing_matrix(pool, len(pool)) @ own)[pool] - own
    others /= np.sqrt(np.maximum(np.bincount(pool) - 1, 1))[pool, None]  # they scatter together
    moved = scipy.special.softmax(others, 1) @ candidates / candidates.mean(0) * WIDE_PRIOR
    return moved / moved.sum(1, keepdims=True)


def with_noise_share(daily: Daily, is_learned: Array, share: float) -> Daily:
    """Keep a share of the noise's deviation, in the series where that noise was learned."""
    return replace(daily, noise=daily.noise * np.where(is_learned, share**2, 1)[:, None])


def fleet_evidence(daily: Daily, pool: Array, is_learned: Array) -> Array:
    """Compute the log marginal likelihood of each share of the noise and each candidate prior.

    It adds up over buckets. A pool's events scatter together, and so count as one.
    """
    size, weight = daily.conversion_size(), (1 / np.bincount(pool))[pool]

    def evidence(share: float) -> Array:
        return weight @ _marginal_likelihoods(with_noise_share(daily, is_learned, share), size)

    if not is_learned.any():
        return np.tile(evidence(1), len(_NOISE_SHARES))
    return np.concatenate([evidence(share) for share in _NOISE_SHARES])


def fit_fleet(evidence: Array) -> tuple[tuple[float, ...], float]:
    """Give the prior of scatter, and the share of the learned noise that changes from day to day.

    Noise that is learned from one day's gaps takes in the advertisers' steady gaps, which would
    hide their steps. The share is the next above the likeliest, and the prior averages the
    candidates by their evidence.
    """
    evidence = evidence.reshape(len(_NOISE_SHARES), -1)
    likeliest = int(np.argmax(evidence.max(1).round(6)))
    weights = scipy.special.softmax(evidence[likeliest]) @ _candidate_priors()
    return tuple(weights.round(6).tolist()), _NOISE_SHARES[max(likeliest - 1, 0)]


def shift_terms(daily: Daily, level: Array) -> Array:
    """Sum what `day_shift` needs of each series, in three columns.

    A benchmark that books the share s of each day on the next has a gap to IPW of s times IPW's
    fall since the day before. The gap is set against the fall from the day before to the day
    after, which leaves out the day's own IPW and with it the error that both would share.
    """
    before, day, after = daily[:, :-2], daily[:, 1:-1], daily[:, 2:]
    is_used = before.is_settled & day.is_settled & after.is_settled
    gap, fall = (level * day.benchmark - day.ipw) * is_used, (before.ipw - after.ipw) * is_used
    days, squares = is_used.sum(1), (gap**2).sum(1) + TINY
    sums = (gap * fall).sum(1), (fall**2).sum(1)
    return np.stack([days, *(x / np.sqrt(squares * sums[1] + TINY) for x in sums)], 1)


def day_shift(terms: Array, pool: Array) -> float:
    """Estimate the share of a day that the benchmarks book on the next, or 0 if none shows.

    It is negative where they book it on the day before.
    """
    days, correlation, fall_over_gap = terms[terms[:, 0] > ENOUGH_DAYS].T
    pool = pool[terms[:, 0] > ENOUGH_DAYS]
    weight = days / np.bincount(pool)[pool]
    if not weight @ fall_over_gap > 0:
        return 0
    z = weight @ np.arctanh(np.clip(correlation, -0.99, 0.99)) / np.sqrt(weight.sum())
    shift = 2 * (weight * fall_over_gap) @ correlation / (weight @ fall_over_gap**2)
    return float(shift) if abs(z) > _SURE_SHIFT and abs(shift) > _LEAST_SHIFT else 0
