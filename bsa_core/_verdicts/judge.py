"""Each event's test against the tolerance, and the control of false discoveries across them."""

from dataclasses import dataclass, field, replace

import numpy as np

from bsa_core._arrays import Array, require, require_level
from bsa_core._labels import Basis, Cause, Flag, Status, Verdict, flag_where
from bsa_core._paper.evalue import evalue_interval
from bsa_core._pooling.posterior import Model, Pooled
from bsa_core._verdicts.interval import bias_limits
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import LARGE_REACH, lone_chance, reach_of, unseen_chances

SOUND_AT = 0.05
_MOST_DOUBT = 0.2  # that the model may have of an event that it flags
_FIRST_DOUBT = 0.75
_FULL_TRUST = 1_000  # advertisers. A prior from fewer is itself in doubt, so less is allowed
_BEYOND_NOISE = 3  # deviations
_LARGEST_SCALE = 1.5  # that a provisional benchmark is allowed, until its scale is known


@dataclass(frozen=True)
class Criteria:
    tolerance: float = 0.05
    false_discovery_rate: float = 0.05
    level: float = 0.95
    pooling: bool = True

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

    @property
    def needs_sketch(self) -> bool:
        return self.criteria.pooling or bool(self.long_windows)


def _unknown() -> Array:
    return np.array(np.nan)


@dataclass(frozen=True)
class Verdicts:
    """One element for each event. What is undefined is NaN.

    `verdict`, `status`, `likely_cause` and `basis` hold the codes of `Verdict`, `Status`, `Cause`
    and `Basis`, and `flags` the bits of `Flag`. The rest are as in the table `verdicts`.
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
    basis: Array = field(default_factory=_unknown)
    prob_too_low: Array = field(default_factory=_unknown)
    prob_too_high: Array = field(default_factory=_unknown)
    best_total: Array = field(default_factory=_unknown)
    best_total_lower: Array = field(default_factory=_unknown)
    best_total_upper: Array = field(default_factory=_unknown)
    advertiser_bias: Array = field(default_factory=_unknown)
    advertiser_bias_lower: Array = field(default_factory=_unknown)
    advertiser_bias_upper: Array = field(default_factory=_unknown)


@dataclass(frozen=True)
class EventTests:
    """What can be said of an event before the others' p-values are known.

    `alone` has no q-value, and its `likely_cause` holds if the event turns out to be off. Its
    verdict then becomes `direction`. `doubt` is the model's chance that this would be wrong, and
    NaN where the model may not flag it.
    """

    alone: Verdicts
    direction: Array
    doubt: Array


def _rounded(p: Array) -> Array:
    """Round to four digits, and to one below 1e-12, so that distinct p-values are bounded."""
    p = np.maximum(p, 1e-300)
    power = np.floor(np.log10(p)) - np.where(p < 1e-12, 0, 3)
    return np.round(p * 10**-power) / 10**-power


def _tests(
    p: Prediction, tolerance: float, t: Totals, typical: Array, of_lone: Array
) -> tuple[Array, Array, Array]:
    """Test each event: its p-value, whether that is of being too low, and whether it is sound.

    A tail is computed only where it can be under a half. A provisional benchmark can only grow, so
    it can only show that IPW is too low.
    """
    least, most = 1 - tolerance, 1 + tolerance
    low, high, inside = np.ones((3, len(p.seen)))
    bound = least / np.where(t.provisional & (t.flags & Flag.scale_unknown > 0), _LARGEST_SCALE, 1)
    at = p.excess(bound) > 0
    lone = lone_chance(t, of_lone, typical, p.excess(bound))
    low[at] = np.maximum(p[at].p_too_low(bound[at]), lone[at])
    at = ((p.excess(most) < 0) | ~np.isnan(p.floor)) & ~t.provisional
    at &= p.is_normal | (p.seen + p.missing > 0)  # a count of 0 cannot be too high
    high[at] = p[at].p_too_high(most)
    at = (p.excess(most) > p.noise_sd) & (p.excess(least) < 0) & ~t.provisional
    inside[at] = p[at].p_too_low(most)
    at = inside <= SOUND_AT
    inside[at] = p[at].p_too_high(least)
    return _rounded(np.minimum(2 * np.minimum(low, high), 1)), low < high, inside <= SOUND_AT


def _cause(t: Totals, is_low: Array, nearest: Array, common: Array, tolerance: float) -> Array:
    """Choose each event's likely cause. `nearest` is the limit of the bias that is nearer to 0."""
    gap = t.ipw - t.benchmark
    # A shared bias must lie on this side of the tolerance, and account for half of the least gap.
    run_wide = (np.where(is_low, -common, common) > tolerance) & ~(
        np.abs(common) < np.abs(nearest) / 2
    )
    cases = {
        Cause.nothing_seen: (t.nonzero == 0) & (t.benchmark > t.noise_sd),
        Cause.benchmark_below_seen: (t.signed == 0)
        & ~is_low
        & (t.benchmark + _BEYOND_NOISE * t.noise_sd < t.seen),
        Cause.sources_disagree: t.source_disagreement > tolerance * np.abs(t.benchmark),
        Cause.scores: (t.flags & Flag.weights_off > 0)
        & (np.abs(t.hajek - t.benchmark) < np.abs(gap) / 2),
        Cause.run_wide: run_wide,
        Cause.incident: t.flags & Flag.in_incident > 0,
    }
    return np.select(list(cases.values()), list(cases), Cause.not_at_random)


def _ratios(t: Totals, lower: Array, upper: Array) -> dict[str, Array]:
    """Compute how much the missing units convert, against what IPW assumes of them."""
    ratio = (t.benchmark - t.seen) / t.missing
    ratio = np.where(t.flags & Flag.in_incident, np.nan, ratio)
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


def _by_model(
    t: Totals, pooled: Pooled, lower: Array, upper: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Give the model's doubt, whether its side is too low, and whether it finds the event sound.

    It says nothing that the event's own interval rules out.
    """
    is_low = pooled.prob_too_low > pooled.prob_too_high
    doubt = np.ceil(1e4 * (1 - np.maximum(pooled.prob_too_low, pooled.prob_too_high))) / 1e4
    is_open = np.where(is_low, lower < -tolerance, (upper > tolerance) & (t.ipw > 0))
    is_sound = (pooled.prob_too_low + pooled.prob_too_high <= SOUND_AT) & ~t.provisional
    is_sound &= (lower < tolerance) & (upper > -tolerance)
    return np.where(is_open & ~t.provisional, doubt, np.nan), is_low, is_sound


def judge(
    totals: Totals, model: Model, name: Array, pooled: Pooled, criteria: Criteria
) -> EventTests:
    """Test each event alone, find its intervals, and set the model's word beside that.

    `name` is each event's place in the model's baselines.
    """
    ok, baselines = totals.testable, model.baselines
    is_dominated = (reach_of(totals) > LARGE_REACH) & np.isnan(baselines.reaches[name, 0, 0])
    t, name = totals[ok], name[ok]
    typical, of_lone = baselines.typical[name], baselines.reaches[name, -1]
    prediction = Prediction.of(t, typical, unseen_chances(t, baselines.reaches, name))
    p_value, is_low, is_sound = _tests(prediction, criteria.tolerance, t, typical, of_lone)
    lower, upper = bias_limits(prediction, criteria.level)
    # The tails need not be monotone under one conversion, so the test has the last word.
    is_shown = p_value <= 1 - criteria.level
    lower = np.where(is_shown & ~is_low & (lower < 0), criteria.tolerance, lower)
    upper = np.where(is_shown & is_low & (upper > 0), -criteria.tolerance, upper)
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
        # A floor can put the limits to one side of the plain ratio.
        lower, upper = np.where(bias < lower, bias, lower), np.where(bias > upper, bias, upper)
        numbers = {"bias": bias, "bias_lower": lower, "bias_upper": upper, "p_value": p_value}
        numbers |= _ratios(t, lower, upper)
    tested = Pooled(*(values[ok] for values in vars(pooled).values()))
    doubt, seems_low, seems_sound = _by_model(t, tested, lower, upper, criteria.tolerance)
    doubt[doubt > _MOST_DOUBT * min(model.prior.advertisers / _FULL_TRUST, 1)] = np.nan
    # Only an event with so small a p-value can be flagged by its own test.
    is_low = np.where(
        (p_value <= criteria.false_discovery_rate) | np.isnan(doubt), is_low, seems_low
    )
    doubt = np.where((is_low == seems_low) & ~is_sound, doubt, np.nan)
    nearest, common = np.where(is_low, upper, lower), baselines.common_bias[name]
    cause = _cause(t, is_low, nearest, common, criteria.tolerance)
    verdict = np.where(is_sound | seems_sound, Verdict.sound, Verdict.undecided)
    verdict = spread(verdict, Verdict.undecided)
    is_withheld = totals.status == Status.no_benchmark
    alone = Verdicts(
        verdict=np.where(totals.status == Status.ok, verdict, Verdict.untested),
        status=totals.status,
        flags=totals.flags | flag_where(is_dominated, Flag.dominant_unit),
        likely_cause=spread(cause, Cause.none),
        ipw_total=totals.ipw,
        benchmark_total=np.where(is_withheld, np.nan, totals.benchmark),
        noise_sd=np.where(is_withheld, np.nan, totals.noise_sd),
        q_value=np.full(len(ok), np.nan),
        basis=spread(np.where(seems_sound & ~is_sound, Basis.pooled, Basis.own), Basis.own),
        **vars(pooled),
        **{name: spread(values) for name, values in numbers.items()},
    )
    direction = np.where(is_low, Verdict.too_low, Verdict.too_high)
    return EventTests(alone, spread(direction, Verdict.untested), spread(doubt))


def q_values(p: Array, counts: Array) -> Array:
    """Compute Benjamini and Hochberg's q for rising distinct p-values with these counts."""
    return np.minimum.accumulate((p * counts.sum() / np.cumsum(counts))[::-1])[::-1]


def q_values_of(p: Array) -> Array:
    """Give each p-value of one period and window its q-value. NaN stays NaN."""
    tested, q = ~np.isnan(p), np.full(len(p), np.nan)
    distinct, at, counts = np.unique(p[tested], return_inverse=True, return_counts=True)
    q[tested] = q_values(distinct, counts)[at]
    return q


def most_doubt(doubt: Array, counts: Array, false_discovery_rate: float) -> float:
    """Find how far down the rising distinct doubts the mean stays within the rate, or −1.

    The sum starts above 0, so that a fleet with no fault seldom has even one alarm.
    """
    within = _FIRST_DOUBT + np.cumsum(doubt * counts) <= false_discovery_rate * np.cumsum(counts)
    return float(np.max(doubt[within], initial=-1))


def decide(
    tests: EventTests, q: Array, false_discovery_rate: Array | float, bound: Array | float
) -> Verdicts:
    """Flag an event where its q-value is small enough, or else its doubt is within the `bound`."""
    alone, is_own, is_pooled = tests.alone, q <= false_discovery_rate, tests.doubt <= bound
    return replace(
        alone,
        verdict=np.where(is_own | is_pooled, tests.direction, alone.verdict),
        likely_cause=np.where(is_own | is_pooled, alone.likely_cause, Cause.none),
        basis=np.select([is_own, is_pooled], [Basis.own, Basis.pooled], alone.basis),
        q_value=q,
    )
