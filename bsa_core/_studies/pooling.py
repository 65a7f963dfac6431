"""What pooling and the best total achieve, on generated fleets and on real purchases."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from bsa_core._analysis import dense_batch, fit_model
from bsa_core._arrays import Array, joined
from bsa_core._batch import Batch
from bsa_core._ipw.estimates import estimates_from_sums
from bsa_core._labels import Basis, Verdict
from bsa_core._levels.fitted_days import FittedDays
from bsa_core._pooling.best_total import best_totals
from bsa_core._pooling.model import with_tempering
from bsa_core._pooling.posterior import Pooled
from bsa_core._studies import fleet, nightly, purchases
from bsa_core._studies.population import Advertisers, Day, draw_advertisers
from bsa_core._studies.trials import Mean, Progress, means_by_case
from bsa_core._verdicts.judge import Criteria, Verdicts
from bsa_core._verdicts.sizes import conversion_size, typical_sizes
from bsa_core._verdicts.totals import Totals, totals_of
from bsa_core._verdicts.windows import sum_window

GENERATED = ("Planted", "Funnel", "Spread", "Sparse")
AHEAD, _DAYS_BEFORE = "Spread, before the day's benchmark", 14
_SPARSE_SIZES, _SPARSE_BUYERS = (100, 150, 2_000), 0.2


@dataclass(frozen=True)
class Row:
    """Means over the trials. `own_…` is by each event's own test alone."""

    fleet: str
    own_alarms: Mean
    own_false: Mean  # of the alarms, those not truly beyond the tolerance on that side
    own_found: Mean  # of the events that truly are
    own_decided: Mean
    alarms: Mean
    false: Mean
    found: Mean
    decided: Mean
    wrongly_sound: Mean
    ipw_error: Mean  # the mean of |estimate − truth| / (truth + 5 typical conversions)
    benchmark_error: Mean
    blend_error: Mean  # of the two by precision
    best_error: Mean
    coverage: Mean
    coverage_off: Mean  # among the events that are off by a tenth or more
    ipw_misplaced: Mean  # Σ|estimate − truth| / Σ truth
    best_misplaced: Mean


def draw_fleet(
    rng: np.random.Generator, kind: str, count: int, sizes: tuple[int, int, int] | None = None
) -> Advertisers:
    sizes = _SPARSE_SIZES if kind == "Sparse" else sizes
    drawn = draw_advertisers(rng, count, sizes=sizes) if sizes else draw_advertisers(rng, count)
    if kind == "Funnel":
        return replace(drawn, rate=np.sort(drawn.rate))
    if kind == "Spread":
        shape = drawn.rate.shape
        shared = rng.normal(0.2, 0.1, shape[1]) + rng.normal(0, 0.15, (count, 1))
        log = shared + rng.normal(0, 0.07, shape)
        return replace(drawn, lift=drawn.lift * np.exp(log))
    return drawn


def _score_verdicts(verdict: Array, bias: Array) -> dict[str, float]:
    beyond = [bias < -Criteria.tolerance, bias > Criteria.tolerance]
    correct = np.select(beyond, [Verdict.too_low, Verdict.too_high], Verdict.sound)
    is_off, is_sound = verdict <= Verdict.too_high, verdict == Verdict.sound
    return {
        "alarms": is_off.sum(),
        "false": np.nan_to_num(fleet.share(verdict != correct, is_off)),
        "found": fleet.share(verdict == correct, correct != Verdict.sound),
        "decided": np.mean(is_off | is_sound),
        "wrongly_sound": fleet.share(verdict != correct, is_sound),
    }


def _score_totals(totals: Totals, best: Pooled | Verdicts, day: Day) -> dict[str, float]:
    truth, names = day.truth.ravel(), day.truth.shape[1]
    name, ipw, benchmark = np.arange(len(truth)) % names, totals.ipw, totals.benchmark
    size = conversion_size(totals, typical_sizes(totals, name, names)[name])
    scale = truth + 5 * np.nanmedian(size.reshape(-1, names), axis=0)[name]
    variance = np.where(totals.nonzero > 0, size * totals.missing, size**2 / 2)
    blend = ipw + (benchmark - ipw) * variance / (variance + totals.noise_sd**2)
    estimates = {"ipw": ipw, "benchmark": benchmark, "blend": blend, "best": best.best_total}
    errors = {key: np.abs(estimate.ravel() - truth) for key, estimate in estimates.items()}
    covered = (best.best_total_lower.ravel() <= truth) & (truth <= best.best_total_upper.ravel())
    return {
        **{f"{key}_error": np.mean(error / scale) for key, error in errors.items()},
        **{f"{key}_misplaced": errors[key].sum() / truth.sum() for key in ("ipw", "best")},
        "coverage": covered.mean(),
        "coverage_off": fleet.share(covered, np.abs(day.bias.ravel()) >= 0.1),
    }


def scores(batch: Batch, day: Day) -> dict[str, float]:
    verdicts = fleet.judged(batch, day)
    unpooled = np.where(verdicts.basis == Basis.own, verdicts.verdict, Verdict.undecided)
    return {
        **{f"own_{key}": value for key, value in _score_verdicts(unpooled, day.bias).items()},
        **_score_verdicts(verdicts.verdict, day.bias),
        **_score_totals(totals_of(batch), verdicts, day),
    }


def on_generated(rng: np.random.Generator, kind: str, count: int) -> dict[str, float]:
    drawn = draw_fleet(rng, kind, count)
    day = fleet.draw_in_parts(rng, drawn, funnel=kind == "Funnel")
    return scores(fleet.benchmarked(rng, drawn, day, fleet.SETTINGS[0], "counts"), day)


def on_purchases(
    rng: np.random.Generator, real: purchases.Purchases, faults: bool, noise: float = 1
) -> dict[str, float]:
    day, n = purchases.draw_day(rng, real, faults), len(real.score)
    sd = noise * np.array(list(purchases.NOISE_SD.values()), float)
    totals = day.truth + rng.laplace(0, sd / np.sqrt(2), day.truth.shape)
    batch = dense_batch(estimates_from_sums(day.sums), totals[..., None] / n, sd[:, None] / n)[0]
    return scores(batch, day)


def ahead(rng: np.random.Generator, count: int) -> dict[str, float]:
    """Score the best totals of a day that has no benchmark yet, after some days that have."""
    drawn = draw_fleet(rng, "Spread", count, nightly.SIZES)
    stretch = nightly.draw_stretch(rng, drawn, _DAYS_BEFORE + 1, churn=0)
    *before, last = nightly.benchmarked_days(rng, drawn, stretch, fleet.SETTINGS[0], "counts")
    pool, name = np.divmod(np.arange(drawn.rate.size), drawn.rate.shape[1])
    window, _, sketch = sum_window(joined(before), len(pool))
    window = with_tempering(window, pool, sketch)
    today = replace(last.totals, benchmark=pool * np.nan)
    model, onto = (fit_model(each, name, pool, pool, Criteria()) for each in (window, today))
    pooled, prior = model.apply(window, name, pool)
    days = joined([*before, replace(last, totals=today, value=last.value * np.nan)])
    age, level = np.repeat(np.arange(_DAYS_BEFORE, -1, -1), len(pool)), np.ones(len(days.series))
    history = FittedDays(days, days.totals, age, level, level, *np.zeros((3, len(level)), bool))
    best = best_totals(history, age == 0, name, prior, model, onto).whole
    return _score_totals(today, pooled.with_best_totals(best), stretch.days[-1])


def _trial(
    rng: np.random.Generator, count: int | None, real: purchases.Purchases | None
) -> Iterator[tuple[str, dict[str, float]]]:
    if real:
        some = real.sample(rng, count)
        yield "Real purchases, no fault", on_purchases(rng, some, faults=False)
        yield "Real purchases, with faults", on_purchases(rng, some, faults=True)
        some = real.sample(rng, count, _SPARSE_BUYERS)
        yield "A fifth of their buyers, with faults", on_purchases(rng, some, True, _SPARSE_BUYERS)
    for kind in GENERATED:
        yield kind, on_generated(rng, kind, count or 1_000)
    yield AHEAD, ahead(rng, min(count or 300, 300))


def run(
    advertisers: int | None,
    real: purchases.Purchases | None,
    trials: int,
    seed: int,
    progress: Progress,
) -> list[Row]:
    results: list[tuple[str, dict[str, float]]] = []
    for trial in range(trials):
        results += _trial(np.random.default_rng([seed, trial, 1]), advertisers, real)
        progress(1)
    return [
        Row(name, *(means.get(field.name, Mean(np.nan, np.nan)) for field in fields(Row)[1:]))
        for name, means in means_by_case(results).items()
    ]
