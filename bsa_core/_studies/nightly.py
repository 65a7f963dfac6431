"""The error rates of each event's own test over a window, by how the sum's variance is found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bsa_core._analysis import verdicts_of
from bsa_core._arrays import Array, group_sum, joined
from bsa_core._ipw.sketch import SLOTS
from bsa_core._studies import fleet
from bsa_core._studies.population import (
    Advertisers,
    Day,
    draw_advertisers,
    draw_day,
    draw_units,
)
from bsa_core._studies.trials import Mean, Progress, means_by_case
from bsa_core._verdicts.judge import Criteria
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.windows import Days, sum_window

SIZES = 300, 4_000, 60_000  # the least, the median and the greatest number of an advertiser's units
# The scenarios' names and benchmarks, by the share of units that are replaced each day.
SCENARIOS = {
    0.0: {
        "The same users, and noise declared": fleet.SETTINGS[0],
        "The same users; noise not declared, miscounts and hidden": fleet.SETTINGS[-1],
    },
    0.2: {"A fifth of the users replaced each day, and noise declared": fleet.SETTINGS[0]},
}


@dataclass(frozen=True)
class Row:
    """One line of the study's table, with shares as in `fleet.Row`."""

    scenario: str
    variance: str
    false: Mean
    shared: Mean
    lone: Mean
    dead: Mean
    coverage: Mean
    sound: Mean
    wrongly_sound: Mean


@dataclass(frozen=True)
class Stretch:
    """Consecutive days of a fleet, each of shape (advertisers, events)."""

    days: list[Day]
    variance: Array  # of their sum, from the unit rows of all days


class _Panel:
    """Some advertisers' units, as they come and go."""

    def __init__(self, rng: np.random.Generator, advertisers: Advertisers) -> None:
        self._rng, self._advertisers = rng, advertisers
        count, events = advertisers.rate.shape
        self._units = draw_units(rng, np.repeat(np.arange(count), advertisers.units))
        self._terms = np.zeros((events, len(self._units.score)))  # summed over each unit's days
        self.variance = np.zeros((count, events))  # of the units that have left

    def replace(self, share: float) -> None:
        """Replace a share of the units with new ones, and add the leavers' terms to `variance`."""
        at = np.flatnonzero(self._rng.random(len(self._units.score)) < share)
        owner, count = self._units.advertiser[at], len(self.variance)
        self.variance += np.transpose([group_sum(owner, t**2, count) for t in self._terms[:, at]])
        self._terms[:, at] = 0
        new = draw_units(self._rng, owner)
        for name, values in vars(new).items():
            getattr(self._units, name)[at] = values

    def day(self) -> Day:
        def keep(event: int, at: Array, terms: Array) -> None:
            self._terms[event, at] += terms

        return draw_day(self._rng, self._advertisers, self._units, on_terms=keep)


def draw_stretch(
    rng: np.random.Generator, advertisers: Advertisers, days: int, churn: float
) -> Stretch:
    parts, variances = [], []
    for start in range(0, len(advertisers.units), fleet.ADVERTISERS_AT_ONCE):
        panel, drawn_days = _Panel(rng, advertisers[start : start + fleet.ADVERTISERS_AT_ONCE]), []
        for day in range(days):
            drawn_days.append(panel.day())
            panel.replace(churn if day < days - 1 else 1)
        parts.append(drawn_days)
        variances.append(panel.variance)
    return Stretch(list(map(joined, zip(*parts, strict=True))), joined(variances))


def benchmarked_days(
    rng: np.random.Generator,
    advertisers: Advertisers,
    stretch: Stretch,
    setting: fleet.Setting,
    variant: str,
) -> list[Days]:
    shape, count = fleet.benchmark_shape(advertisers, variant), advertisers.rate.size
    miscount, no_floor = rng.normal(0, fleet.MISCOUNT, shape), np.full((count, shape[-1]), np.nan)
    days = []
    for day in stretch.days:
        batch = fleet.benchmarked(rng, advertisers, day, setting, variant, miscount)
        days.append(Days.of(batch, np.arange(count), day.sketch.reshape(count, SLOTS), no_floor))
    return days


def _totals_by_variance(daily: list[Days], exact: Array) -> Iterator[tuple[str, Totals]]:
    days: Days = joined(daily)
    yield "One day alone", daily[-1].totals
    for name, factor in ("As if independent", 0), ("The bound", np.nan), ("The sketch", 1):
        totals = sum_window(replace(days, sketch=days.sketch * factor), exact.size)[0]
        yield name, totals
    yield "Exact, from unit rows", replace(totals, variance=exact.ravel())


def run(
    advertisers: int, variant: str, days: int, trials: int, seed: int, progress: Progress
) -> list[Row]:
    results = []
    for trial in range(trials):
        rng = np.random.default_rng([seed, trial])
        drawn = draw_advertisers(rng, advertisers, revenue=variant == "revenue", sizes=SIZES)
        for churn, scenarios in SCENARIOS.items():
            stretch = draw_stretch(rng, drawn, days, churn)
            bias = np.mean([day.bias for day in stretch.days], axis=0)
            for scenario, setting in scenarios.items():
                daily = benchmarked_days(rng, drawn, stretch, setting, variant)
                for variance, totals in _totals_by_variance(daily, stretch.variance):
                    verdicts = verdicts_of(totals, bias.shape, Criteria(pooling=False))
                    results.append(
                        ((scenario, variance), fleet.scores(verdicts, drawn.fault, bias))
                    )
        progress(1)
    return [Row(case[0], case[1], **means) for case, means in means_by_case(results).items()]
