"""The verdicts' error rates on a generated fleet, for one day."""

from dataclasses import dataclass

import numpy as np

from bsa_core._analysis import dense_batch, verdicts_of
from bsa_core._arrays import Array, joined
from bsa_core._batch import Batch
from bsa_core._ipw.estimates import estimates_from_sums
from bsa_core._labels import Verdict
from bsa_core._paper.inference import infer
from bsa_core._paper.options import Options
from bsa_core._studies.population import (
    MEAN_AMOUNT,
    Advertisers,
    Day,
    Fault,
    draw_advertisers,
    draw_day,
    draw_units,
)
from bsa_core._studies.trials import Mean, Progress, means_by_case
from bsa_core._verdicts.judge import Criteria, Verdicts
from bsa_core._verdicts.sources import fit_sources
from bsa_core._verdicts.totals import totals_of

# Of the benchmarks: their noise, their floor, and the deviation of their relative error.
NOISE_SD, FLOOR, MISCOUNT = 20, 50, 0.02
ADVERTISERS_AT_ONCE = 100  # whose units are drawn together, which bounds the memory


@dataclass(frozen=True)
class Setting:
    """A kind of benchmark, and what the run is told of it."""

    name: str
    declared: bool  # whether the noise and the floor are
    miscounts: bool = False
    hides: bool = False  # whether totals under `FLOOR` are suppressed


SETTINGS = (
    Setting("Noise declared", True),
    Setting("Noise not declared", False),
    Setting("Declared, and miscounts by 2%", True, miscounts=True),
    Setting("Declared, and hidden under 50", True, hides=True),
    Setting("Not declared, miscounts and hidden", False, True, True),
)


@dataclass(frozen=True)
class Row:
    """One line of the study's table: shares, as means over the trials."""

    setting: str
    direct_false: Mean  # of the events whose interval by `direct` excludes 1, those with no fault
    direct_dead: Mean  # of the dead events, those whose interval by `direct` excludes 1
    false: Mean  # of the events called too low or too high, those with no fault
    shared: Mean  # of the tested events with this kind of fault, those that are found
    lone: Mean
    dead: Mean
    coverage: Mean  # of the true bias, by its interval
    sound: Mean  # of the tested events
    wrongly_sound: Mean  # of the events called sound, those truly outside the tolerance
    any_without_faults: Mean  # runs with no planted fault in which anything is too low or too high


def draw_fleet(
    rng: np.random.Generator, advertisers: int, variant: str, faults: bool = True
) -> tuple[Advertisers, Day]:
    fleet = draw_advertisers(rng, advertisers, revenue=variant == "revenue")
    return fleet, draw_in_parts(rng, fleet, faults)


def draw_in_parts(
    rng: np.random.Generator, fleet: Advertisers, faults: bool = True, funnel: bool = False
) -> Day:
    days = []
    for start in range(0, len(fleet.units), ADVERTISERS_AT_ONCE):
        some = fleet[start : start + ADVERTISERS_AT_ONCE]
        units = draw_units(rng, np.repeat(np.arange(len(some.units)), some.units))
        days.append(draw_day(rng, some, units, faults, funnel=funnel))
    return joined(days)


def benchmark_shape(fleet: Advertisers, variant: str) -> tuple[int, ...]:
    return (*fleet.rate.shape, 2 if variant == "two-sources" else 1)


def benchmarked(
    rng: np.random.Generator,
    fleet: Advertisers,
    day: Day,
    setting: Setting,
    variant: str,
    miscount: Array | None = None,
) -> Batch:
    """Draw a day's benchmarks, and fill in what a run would learn of their sources."""
    shape = benchmark_shape(fleet, variant)
    # Revenue gets as much noise, in conversions of the mean amount, as the counts do.
    sd = NOISE_SD * np.where(fleet.is_revenue, MEAN_AMOUNT, 1)[:, None]
    gaussian = variant == "gaussian"
    noise = sd * (rng.standard_normal(shape) if gaussian else rng.laplace(0, np.sqrt(0.5), shape))
    miscount = rng.normal(0, MISCOUNT, shape) if miscount is None else miscount
    total = day.truth[..., None] * (1 + setting.miscounts * miscount) + noise
    total[setting.hides & (total < FLOOR)] = np.nan
    n = fleet.units[:, None, None]
    floor = FLOOR if setting.hides else np.nan
    declared = (sd / n, floor, gaussian) if setting.declared else (np.nan,)
    batch, _, sources = dense_batch(estimates_from_sums(day.sums), total / n, *declared)
    return fit_sources(batch, sources, shape[1]).apply(batch)


def judged(batch: Batch, day: Day) -> Verdicts:
    sketch = day.sketch.reshape(day.truth.size, -1)
    return verdicts_of(totals_of(batch), day.truth.shape, Criteria(), sketch)


def share(hits: Array, among: Array) -> float:
    return float(hits[among].mean()) if among.any() else np.nan


def is_off(verdicts: Verdicts) -> Array:
    return np.isin(verdicts.verdict, (Verdict.too_low, Verdict.too_high))


def scores(verdicts: Verdicts, fault: Array, bias: Array) -> dict[str, float]:
    """Score verdicts against the truth. One in the wrong direction is false, and finds nothing."""
    tested, sound = verdicts.verdict != Verdict.untested, verdicts.verdict == Verdict.sound
    true_side = np.where(bias < 0, Verdict.too_low, Verdict.too_high)
    right = (fault != Fault.none) & (verdicts.verdict == true_side)
    covered = (verdicts.bias_lower <= bias) & (bias <= verdicts.bias_upper)
    return {
        "false": np.nan_to_num(share(~right, is_off(verdicts))),
        **{kind.name: share(right, tested & (fault == kind)) for kind in list(Fault)[1:]},
        "coverage": share(covered, ~np.isnan(verdicts.p_value)),
        "sound": share(sound, tested),
        "wrongly_sound": share(np.abs(bias) > Criteria.tolerance, sound),
    }


def run(advertisers: int, variant: str, trials: int, seed: int, progress: Progress) -> list[Row]:
    """Run the trials. Each benchmarks one fleet with faults and one without, in every setting."""
    results = []
    for trial in range(trials):
        rng = np.random.default_rng([seed, trial])
        fleet, day = draw_fleet(rng, advertisers, variant)
        healthy = draw_fleet(rng, advertisers, variant, faults=False)
        for setting in SETTINGS:
            batch, shape = benchmarked(rng, fleet, day, setting, variant), day.truth.shape
            row = scores(judged(batch, day), fleet.fault, day.bias)
            direct = infer(batch, "direct", Options())[0].excludes_one.reshape(shape)
            row["direct_false"] = share(fleet.fault == Fault.none, direct)
            row["direct_dead"] = share(direct, fleet.fault == Fault.dead)
            of_healthy = judged(benchmarked(rng, *healthy, setting, variant), healthy[1])
            row["any_without_faults"] = float(is_off(of_healthy).any())
            results.append((setting.name, row))
        progress(1)
    return [Row(name, **means) for name, means in means_by_case(results).items()]
