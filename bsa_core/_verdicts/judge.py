"""Each event's test against the tolerance, and the control of false discoveries across them."""

from dataclasses import dataclass, field, replace

import numpy as np

from bsa_core._arrays import Array, require, require_level, scattered
from bsa_core._labels import Basis, Cause, Flag, Status, Verdict, flag_where
from bsa_core._paper.evalue import evalue_interval
from bsa_core._pooling.posterior import Model, Pooled
from bsa_core._verdicts.interval import bias_limits
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import LARGE_REACH, lone_chance, reach_of, unseen_chances

LOOK_BACK = 35  # days, which leave a week of usual ones before four weeks of a slight fault
SOUND_AT = 0.05  # the level of the two one-sided tests that show an event to be sound
# An event's `local_fdr` is its local false discovery rate: the model's chance that a flag is wrong.
_LARGEST_LOCAL_FDR = 0.2  # no event with more is flagged by the model
_FULL_TRUST = 1_000  # a prior from fewer advertisers lowers that limit in proportion
_PSEUDO_FALSE_ALARMS = 0.75  # are counted in advance, so that a healthy fleet seldom has an alarm
_BEYOND_NOISE = 3  # the standard deviations by which a benchmark must be under the seen total
_LARGEST_SCALE = 1.5  # how much more a provisional source may count, while its scale is unknown


@dataclass(frozen=True)
class Criteria:
    tolerance: float = 0.05
    false_discovery_rate: float = 0.05
    level: float = 0.95
    pooling: bool = True

    def __post_init__(self) -> None:
        tolerance, rate = self.tolerance, self.false_discovery_rate
        require("tolerance", tolerance, 0 <= tolerance < 1, "at least 0 and under 1, such as 0.05")
        require("false_discovery_rate", rate, 0 < rate <= 0.5, "above 0 and at most 0.5")
        require_level(self.level)


@dataclass(frozen=True)
class Rules:
    """How a period is judged: by which criteria, and over which windows of days."""

    criteria: Criteria
    windows: tuple[int, ...] = (1,)  # in days

    @property
    def long_windows(self) -> list[int]:
        return [window for window in self.windows if window > 1]

    @property
    def look_back(self) -> int:
        """The number of days, ending with the period, over which its levels are fitted."""
        return max(LOOK_BACK, *self.windows)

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
    """Each event's tests, before the false discovery rate is controlled across events.

    `before_fdr` has no q-value, and its `likely_cause` holds only if the event is flagged. Its
    verdict then becomes `direction`. `local_fdr` is the chance that this is wrong, and NaN where
    the model may not flag it.
    """

    before_fdr: Verdicts
    direction: Array
    local_fdr: Array


def _rounded(p: Array) -> Array:
    """Round p-values to four digits, or to one under 1e-12, so that few distinct ones occur."""
    p = np.maximum(p, 1e-300)
    power = np.floor(np.log10(p)) - np.where(p < 1e-12, 0, 3)
    return np.round(p * 10**-power) / 10**-power


def _own_tests(
    ends: tuple[Prediction, Prediction],
    tolerance: float,
    totals: Totals,
    typical: Array,
    lone_shares: Array,
) -> tuple[Array, Array, Array]:
    """Test each event alone. Return its p-value, whether its side is too low, and if it is sound.

    A tail is computed only where it can be under a half. The `ends` are those of the benchmark's
    range, and each side is tested against the end that is nearer to it.
    """
    (bottom, top), least, most = ends, 1 - tolerance, 1 + tolerance
    p_low, p_high, p_sound = np.ones((3, len(totals.seen)))
    may_count_more = totals.provisional & (totals.flags & Flag.scale_unknown > 0)
    bound = least / np.where(may_count_more, _LARGEST_SCALE, 1)
    at = bottom.excess(bound) > 0
    p_lone_buyer = lone_chance(totals, lone_shares, typical, bottom.excess(bound))
    p_low[at] = np.maximum(bottom[at].p_too_low(bound[at]), p_lone_buyer[at])
    at = ((top.excess(most) < 0) | ~np.isnan(top.floor)) & np.isfinite(top.benchmark)
    at &= top.is_normal | (totals.ipw > 0)  # a count of 0 cannot be too high
    p_high[at] = top[at].p_too_high(most)
    at = (top.excess(most) > totals.noise_sd) & (top.excess(least) < 0) & ~totals.provisional
    p_sound[at] = top[at].p_too_low(most)
    at = p_sound <= SOUND_AT
    p_sound[at] = top[at].p_too_high(least)
    p_value = _rounded(np.minimum(2 * np.minimum(p_low, p_high), 1))
    return p_value, p_low < p_high, p_sound <= SOUND_AT


def _limits(ends: tuple[Prediction, Prediction], level: float) -> tuple[Array, Array]:
    """Find the limits of the bias, over all of the benchmark's range."""
    bottom, top = ends
    lower, upper = bias_limits(bottom, level)
    has_top = np.isfinite(top.benchmark)
    if (at := has_top & (top.benchmark > bottom.benchmark)).any():
        lower[at] = bias_limits(top[at], level)[0]
    return np.where(has_top, lower, np.where(top.is_normal, -np.inf, -1)), upper


def _likely_cause(
    totals: Totals, is_low: Array, nearest: Array, common: Array, tolerance: float
) -> Array:
    """Choose each event's likely cause. `nearest` is the limit of the bias that is nearer to 0."""
    benchmark, noise_sd = totals.benchmark, totals.noise_sd
    is_below_seen = totals.final_range[1] + _BEYOND_NOISE * noise_sd < totals.seen
    hajek_halves_gap = np.abs(totals.hajek - benchmark) < np.abs(totals.ipw - benchmark) / 2
    # The `common` bias must be beyond the tolerance on this side, and explain half the least gap.
    is_common = np.where(is_low, -common, common) > tolerance
    cases = {
        Cause.nothing_seen: (totals.nonzero == 0) & (benchmark > noise_sd),
        Cause.benchmark_below_seen: (totals.signed == 0) & ~is_low & is_below_seen,
        Cause.sources_disagree: totals.source_disagreement > tolerance * np.abs(benchmark),
        Cause.scores: (totals.flags & Flag.weights_off > 0) & hajek_halves_gap,
        Cause.run_wide: is_common & ~(np.abs(common) < np.abs(nearest) / 2),
        Cause.incident: totals.flags & Flag.in_incident > 0,
    }
    return np.select(list(cases.values()), list(cases), Cause.not_at_random)


def _missing_ratios(totals: Totals, lower: Array, upper: Array) -> dict[str, Array]:
    """Compute how much the missing units convert, against what IPW assumes of them."""
    seen, missing = totals.seen, totals.missing
    ratio = np.where(totals.flags & Flag.in_incident, np.nan, (totals.benchmark - seen) / missing)
    is_defined = (totals.signed == 0) & (missing > 0) & (ratio > 0) & ~totals.provisional
    ratio = np.where(is_defined, ratio, np.nan)
    least, most = (np.maximum((totals.ipw / (1 + x) - seen) / missing, 0) for x in (upper, lower))
    least, most = np.minimum(least, ratio), np.maximum(most, ratio)
    evalue = evalue_interval(*np.log([ratio, least, most]))
    return {
        "missing_ratio": ratio,
        "missing_ratio_lower": least,
        "missing_ratio_upper": most,
        "ratio_evalue": evalue.evalue,
        "ratio_evalue_lower": evalue.evalue_lower,
        "ratio_evalue_upper": evalue.evalue_upper,
    }


def _pooled_tests(
    totals: Totals, pooled: Pooled, lower: Array, upper: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Judge by the fleet's model. Return the local FDR, whether the side is too low, and if sound.

    It gives no verdict that the event's own interval, from `lower` to `upper`, rules out.
    """
    is_low = pooled.prob_too_low > pooled.prob_too_high
    local_fdr = np.ceil(1e4 * (1 - np.maximum(pooled.prob_too_low, pooled.prob_too_high))) / 1e4
    is_possible = np.where(is_low, lower < -tolerance, (upper > tolerance) & (totals.ipw > 0))
    is_sound = (pooled.prob_too_low + pooled.prob_too_high <= SOUND_AT) & ~totals.provisional
    is_sound &= (lower < tolerance) & (upper > -tolerance)
    return np.where(is_possible & ~totals.provisional, local_fdr, np.nan), is_low, is_sound


def judge(
    totals: Totals, model: Model, name: Array, pooled: Pooled, criteria: Criteria
) -> EventTests:
    """Test each event alone, find its intervals, and add what the fleet's model says of it.

    `name` is each event's place in the model's baselines.
    """
    ok, baselines, tolerance = totals.testable, model.baselines, criteria.tolerance
    has_dominant_unit = (reach_of(totals) > LARGE_REACH) & np.isnan(baselines.reaches[name, 0, 0])
    tested, name = totals[ok], name[ok]
    typical, lone_shares = baselines.typical[name], baselines.reaches[name, -1]
    prediction = Prediction.of(tested, typical, unseen_chances(tested, baselines.reaches, name))
    # A floor was met by the figure as it stands, and says nothing of the ends of its range.
    floor = np.where(tested.provisional, np.nan, prediction.floor)
    bottom, top = (replace(prediction, benchmark=x, floor=floor) for x in tested.final_range)
    p_value, is_low, is_sound = _own_tests((bottom, top), tolerance, tested, typical, lone_shares)
    lower, upper = _limits((bottom, top), criteria.level)
    # Under one conversion the tails need not be monotone, so make the limits agree with the test.
    is_significant = p_value <= 1 - criteria.level
    lower = np.where(is_significant & ~is_low & (lower < 0), tolerance, lower)
    upper = np.where(is_significant & is_low & (upper > 0), -tolerance, upper)
    upper = np.where(tested.provisional & np.isnan(upper), np.inf, upper)

    with np.errstate(all="ignore"):  # what is undefined becomes NaN
        defined = np.where(prediction.is_normal, tested.benchmark != 0, tested.benchmark > 0)
        bias = (tested.ipw - tested.benchmark) / np.abs(tested.benchmark)
        # A figure that is still moving gives a bias only where its range bears that out.
        defined &= ~tested.provisional | ((lower <= bias) & (bias <= np.minimum(upper, 0)))
        bias = np.where(defined, bias, np.nan)
        # A floor can put the limits to one side of the plain ratio.
        lower, upper = np.where(bias < lower, bias, lower), np.where(bias > upper, bias, upper)
        numbers = {"bias": bias, "bias_lower": lower, "bias_upper": upper, "p_value": p_value}
        numbers |= _missing_ratios(tested, lower, upper)
    local_fdr, pooled_low, pooled_sound = _pooled_tests(tested, pooled[ok], lower, upper, tolerance)
    local_fdr[local_fdr > _LARGEST_LOCAL_FDR * min(model.prior.advertisers / _FULL_TRUST, 1)] = (
        np.nan
    )
    # Only an event with so small a p-value can be flagged by its own test.
    may_flag_itself = p_value <= criteria.false_discovery_rate
    is_low = np.where(may_flag_itself | np.isnan(local_fdr), is_low, pooled_low)
    local_fdr = np.where((is_low == pooled_low) & ~is_sound, local_fdr, np.nan)
    nearest, common = np.where(is_low, upper, lower), baselines.common_bias[name]
    cause = _likely_cause(tested, is_low, nearest, common, tolerance)
    verdict = np.where(is_sound | pooled_sound, Verdict.sound, Verdict.undecided)
    verdict = scattered(verdict, ok, Verdict.undecided)
    lacks_benchmark = totals.status == Status.no_benchmark
    alone = Verdicts(
        verdict=np.where(totals.status == Status.ok, verdict, Verdict.untested),
        status=totals.status,
        flags=totals.flags | flag_where(has_dominant_unit, Flag.dominant_unit),
        likely_cause=scattered(cause, ok, Cause.none),
        ipw_total=totals.ipw,
        benchmark_total=np.where(lacks_benchmark, np.nan, totals.benchmark),
        noise_sd=np.where(lacks_benchmark, np.nan, totals.noise_sd),
        q_value=np.full(len(ok), np.nan),
        basis=scattered(np.where(pooled_sound & ~is_sound, Basis.pooled, Basis.own), ok, Basis.own),
        **vars(pooled),
        **{name: scattered(values, ok) for name, values in numbers.items()},
    )
    direction = np.where(is_low, Verdict.too_low, Verdict.too_high)
    return EventTests(alone, scattered(direction, ok, Verdict.untested), scattered(local_fdr, ok))


def q_values(p: Array, counts: Array) -> Array:
    """Compute Benjamini and Hochberg's q for rising distinct p-values with these counts."""
    return np.minimum.accumulate((p * counts.sum() / np.cumsum(counts))[::-1])[::-1]


def q_values_of(p: Array) -> Array:
    """Give each p-value of one period and window its q-value. NaN stays NaN."""
    tested, q = ~np.isnan(p), np.full(len(p), np.nan)
    distinct, at, counts = np.unique(p[tested], return_inverse=True, return_counts=True)
    q[tested] = q_values(distinct, counts)[at]
    return q


def local_fdr_bound(local_fdr: Array, counts: Array, false_discovery_rate: float) -> float:
    """Find the largest local FDR at which the model may flag an event, or −1 if it may flag none.

    `local_fdr` holds the distinct values in rising order. Events are taken in turn, as long as
    their mean local FDR is within the false discovery rate.
    """
    false_alarms = _PSEUDO_FALSE_ALARMS + np.cumsum(local_fdr * counts)
    within = false_alarms <= false_discovery_rate * np.cumsum(counts)
    return float(np.max(local_fdr[within], initial=-1))


def decide(
    tests: EventTests, q: Array, false_discovery_rate: Array | float, bound: Array | float
) -> Verdicts:
    """Flag each event whose q-value is within the rate, or whose local FDR is within `bound`."""
    alone, is_own, is_pooled = tests.before_fdr, q <= false_discovery_rate, tests.local_fdr <= bound
    return replace(
        alone,
        verdict=np.where(is_own | is_pooled, tests.direction, alone.verdict),
        likely_cause=np.where(is_own | is_pooled, alone.likely_cause, Cause.none),
        basis=np.select([is_own, is_pooled], [Basis.own, Basis.pooled], alone.basis),
        q_value=q,
    )
