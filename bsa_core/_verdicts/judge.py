"""Each event's test against the tolerance, and the control of false discoveries across them."""

from dataclasses import dataclass, replace

import numpy as np

from bsa_core._arrays import Array, require, require_level
from bsa_core._labels import Cause, Flag, Status, Verdict
from bsa_core._paper.evalue import evalue_interval
from bsa_core._verdicts.baselines import Baselines
from bsa_core._verdicts.interval import bias_limits
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.totals import Totals

SOUND_AT = 0.05
_BEYOND_NOISE = 3  # deviations
_LARGEST_SCALE = 1.5  # that a provisional benchmark is allowed, until its scale is known


@dataclass(frozen=True)
class Criteria:
    tolerance: float = 0.05
    false_discovery_rate: float = 0.05
    level: float = 0.95

    def __post_init__(self) -> None:
        t, rate = self.tolerance, self.false_discovery_rate
        require("tolerance", t, 0 <= t < 1, "at least 0 and under 1, such as 0.05")
        require("false_discovery_rate", rate, 0 < rate <= 0.5, "above 0 and at most 0.5")
        require_level(self.level)


@dataclass(frozen=True)
class Rules:
    """How a period is judged."""

    criteria: Criteria
    windows: tuple[int, ...] = (1,)  # in days

    @property
    def long_windows(self) -> list[int]:
        return [window for window in self.windows if window > 1]


@dataclass(frozen=True)
class Verdicts:
    """One element for each event. What is undefined is NaN.

    `verdict`, `status` and `likely_cause` hold the codes of `Verdict`, `Status` and `Cause`, and
    `flags` the bits of `Flag`. The rest are as in the table `verdicts`.
    """

    verdict: Array
    status: Array
    flags: Array
    likely_cause: Array
    ipw_total: Array
    benchmark_total: Array
    noise_sd: Array
    bias: Array
    bias_lower: Array
    bias_upper: Array
    missing_ratio: Array
    missing_ratio_lower: Array
    missing_ratio_upper: Array
    ratio_evalue: Array
    ratio_evalue_lower: Array
    ratio_evalue_upper: Array
    p_value: Array
    q_value: Array


@dataclass(frozen=True)
class EventTests:
    """What can be said of an event before the others' p-values are known.

    `alone` has no q-value, and its `likely_cause` holds if the event turns out to be off. Its
    verdict then becomes `direction`.
    """

    alone: Verdicts
    direction: Array


def _rounded(p: Array) -> Array:
    """Round to four digits, and to one below 1e-12, so that distinct p-values are bounded."""
    p = np.maximum(p, 1e-300)
    power = np.floor(np.log10(p)) - np.where(p < 1e-12, 0, 3)
    return np.round(p * 10**-power) / 10**-power


def _tests(p: Prediction, tolerance: float, t: Totals) -> tuple[Array, Array, Array]:
    """Test each event: its p-value, whether that is of being too low, and whether it is sound.

    A tail is computed only where it can be under a half. A provisional benchmark can only grow, so
    it can only show that IPW is too low.
    """
    least, most = 1 - tolerance, 1 + tolerance
    low, high, inside = np.ones((3, len(p.seen)))
    bound = least / np.where(t.provisional & (t.flags & Flag.scale_unknown > 0), _LARGEST_SCALE, 1)
    at = p.excess(bound) > 0
    low[at] = p[at].p_too_low(bound[at])
    at = ((p.excess(most) < 0) | ~np.isnan(p.floor)) & ~t.provisional
    at &= p.is_normal | (p.seen + p.missing > 0)  # a count of 0 cannot be too high
    high[at] = p[at].p_too_high(most)
    at = (p.excess(most) > p.noise_sd) & (p.excess(least) < 0) & ~t.provisional
    inside[at] = p[at].p_too_low(most)
    at = inside <= SOUND_AT
    inside[at] = p[at].p_too_high(least)
    return _rounded(np.minimum(2 * np.minimum(low, high), 1)), low < high, inside <= SOUND_AT


def _cause(t: Totals, nearest: Array, common: Array, tolerance: float) -> Array:
    """Choose each event's likely cause. `nearest` is the limit of the bias that is nearer to 0."""
    gap = t.ipw - t.benchmark
    # A shared bias must lie on this side of the tolerance, and account for half of the least gap.
    run_wide = (common * np.sign(gap) > tolerance) & ~(np.abs(common) < np.abs(nearest) / 2)
    cases = {
        Cause.nothing_seen: t.nonzero == 0,
        Cause.benchmark_below_seen: (t.signed == 0)
        & (t.benchmark + _BEYOND_NOISE * t.noise_sd < t.seen),
        Cause.sources_disagree: t.source_disagreement > tolerance * np.abs(t.benchmark),
        Cause.scores: (t.flags & Flag.weights_off > 0)
        & (np.abs(t.hajek - t.benchmark) < np.abs(gap) / 2),
        Cause.run_wide: run_wide,
    }
    return np.select(list(cases.values()), list(cases), Cause.not_at_random)


def _ratios(t: Totals, lower: Array, upper: Array) -> dict[str, Array]:
    """Compute how much the missing units convert, against what IPW assumes of them."""
    ratio = (t.benchmark - t.seen) / t.missing
    ratio = np.where((t.signed == 0) & (t.missing > 0) & (ratio > t.provisional), ratio, np.nan)
    least, most = (
        np.maximum((t.ipw / (1 + bias) - t.seen) / t.missing, 0) for bias in (upper, lower)
    )
    least, most = np.minimum(least, ratio), np.maximum(most, ratio)
    e = evalue_interval(*np.log([ratio, least, most]))
    return {
        "missing_ratio": ratio,
        "missing_ratio_lower": least,
        "missing_ratio_upper": most,
        "ratio_evalue": e.evalue,
        "ratio_evalue_lower": e.evalue_lower,
        "ratio_evalue_upper": e.evalue_upper,
    }


def judge(totals: Totals, baselines: Baselines, criteria: Criteria) -> EventTests:
    """Test each event alone, and find its intervals. `baselines` has an element for each."""
    ok = totals.testable
    t, baselines = totals[ok], baselines[ok]
    prediction = Prediction.of(t, baselines.typical)
    p_value, is_low, is_sound = _tests(prediction, criteria.tolerance, t)
    lower, upper = bias_limits(prediction, criteria.level)
    lower = np.where(t.provisional, np.where(prediction.is_normal, -np.inf, -1), lower)
    upper = np.where(t.provisional & np.isnan(upper), np.inf, upper)

    def spread(values: Array, otherwise: float = np.nan) -> Array:
        full = np.full(len(ok), otherwise)
        full[ok] = values
        return full

    with np.errstate(all="ignore"):  # what is undefined becomes NaN
        defined = np.where(prediction.is_normal, t.benchmark != 0, t.benchmark > 0)
        defined &= ~(t.provisional & (t.ipw > t.benchmark))
        bias = np.where(defined, (t.ipw - t.benchmark) / np.abs(t.benchmark), np.nan)
        numbers = {"bias": bias, "bias_lower": lower, "bias_upper": upper, "p_value": p_value}
        numbers |= _ratios(t, lower, upper)
    cause = _cause(t, np.where(is_low, upper, lower), baselines.common_bias, criteria.tolerance)
    verdict = spread(np.where(is_sound, Verdict.sound, Verdict.undecided), Verdict.undecided)
    alone = Verdicts(
        verdict=np.where(totals.status == Status.ok, verdict, Verdict.untested),
        status=totals.status,
        flags=totals.flags,
        likely_cause=spread(cause, Cause.none),
        ipw_total=totals.ipw,
        benchmark_total=totals.benchmark,
        noise_sd=totals.noise_sd,
        q_value=np.full(len(ok), np.nan),
        **{name: spread(values) for name, values in numbers.items()},
    )
    direction = np.where(is_low, Verdict.too_low, Verdict.too_high)
    return EventTests(alone, spread(direction, Verdict.untested))


def q_values(p: Array, counts: Array) -> Array:
    """Compute Benjamini and Hochberg's q for rising distinct p-values with these counts."""
    return np.minimum.accumulate((p * counts.sum() / np.cumsum(counts))[::-1])[::-1]


def q_values_of(p: Array) -> Array:
    """Give each p-value of one period and window its q-value. NaN stays NaN."""
    tested, q = ~np.isnan(p), np.full(len(p), np.nan)
    distinct, at, counts = np.unique(p[tested], return_inverse=True, return_counts=True)
    q[tested] = q_values(distinct, counts)[at]
    return q


def decide(tests: EventTests, q: Array, false_discovery_rate: Array | float) -> Verdicts:
    """Call an event too low or too high where its q-value is small enough."""
    alone, is_off = tests.alone, q <= false_discovery_rate
    return replace(
        alone,
        verdict=np.where(is_off, tests.direction, alone.verdict),
        likely_cause=np.where(is_off, alone.likely_cause, Cause.none),
        q_value=q,
    )
