"""A generated month, with benchmarks that are late and count a little more, and with changes."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._ipw.sketch import SLOTS
from bsa_core._ipw.sums import Sums
from bsa_core._studies.population import draw_units, sketch_by, stack_events, sums_by

DAYS, RATES = 28, np.geomspace(0.01, 1, 5)
# The benchmarks' ratio to the truth, its spread by advertiser, and their noise.
SCALE, MISCOUNT, NOISE_SD = 1.12, 0.015, 5
ARRIVED = (0.6, 0.85, 0.95)  # of a day's benchmark, on its first three nights
_BY_WEEKDAY = np.array([1.1, 1.05, 1, 1, 1.05, 0.85, 0.8])  # the demand on each day of the week


class Change(IntEnum):
    none = 0
    outage = 1
    loss = 2
    doubling = 3


@dataclass(frozen=True)
class Month:
    """A generated month. Arrays have the shape (days, advertisers, events), unless noted."""

    sums: list[Sums]  # for each day
    sketches: Array  # with a last axis of slots
    truth: Array
    recorded: Array  # the share of their conversions that the observed units record
    benchmark: Array  # once it has settled
    change: Array  # for each advertiser
    slowness: Array  # for each advertiser, the power to which `ARRIVED` is raised

    def export(self, night: int) -> Array:
        """Give the benchmarks of the days up to this one, as they stand on the night after it."""
        age = np.minimum(night - np.arange(min(night + 1, len(self.truth))), len(ARRIVED))
        arrived = np.r_[ARRIVED, 1][age][:, None] ** self.slowness
        return self.benchmark[: len(age)] * arrived[..., None]


def _draw_changes(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Draw each advertiser's `Change`, and the share that each event records on each day."""
    change = np.where(rng.random(count) < 0.12, rng.integers(1, len(Change), count), Change.none)
    first, day = rng.integers(8, 20, count), np.arange(DAYS)[:, None]
    length = np.where(change == Change.outage, rng.integers(2, 6, count), DAYS)
    one = rng.integers(0, len(RATES), (count, 1)) == np.arange(len(RATES))
    events = one | (rng.random((count, 1)) < 0.5)
    hit = ((first <= day) & (day < first + length))[..., None] & events
    return change, np.where(hit, np.array([1, 0, 0.6, 2])[change][:, None], 1)


def draw_month(rng: np.random.Generator, count: int) -> Month:
    sizes = np.clip(1_000 * np.exp(rng.standard_normal(count)), 200, 10_000).astype(int)
    rate = RATES * np.exp(rng.normal(0, 0.5, (count, len(RATES))))
    units = draw_units(rng, np.repeat(np.arange(count), sizes))
    change, recorded = _draw_changes(rng, count)
    is_sale = rng.random((DAYS, count)) < 0.03
    demand = np.resize(_BY_WEEKDAY, DAYS)[:, None] * np.where(is_sale, 3, 1)
    seen = units.observed
    owner, w, activity = units.advertiser[seen], 1 / units.score[seen], units.activity[seen]
    code = rng.integers(0, 2 * SLOTS, len(w))
    hidden = group_sum(units.advertiser, units.activity * ~seen, count)[:, None] * rate
    truth = rng.poisson(hidden * demand[..., None]).astype(float)
    weight_sums, sums = {"units": sizes, **sums_by(owner, count, {"w": w})}, []
    sketches = np.zeros((*truth.shape, SLOTS))
    for day in range(DAYS):
        columns = []
        for event in range(len(RATES)):
            y = rng.poisson((rate[:, event] * demand[day])[owner] * activity)
            truth[day, :, event] += group_sum(owner, y, count)
            share = recorded[day, owner[at := np.flatnonzero(y)], event]
            y = np.where(share < 1, rng.binomial(y[at], np.minimum(share, 1)), y[at] * share)
            at, y = at[y > 0], y[y > 0]
            columns.append(weight_sums | sums_by(owner[at], count, {"w": w[at], "y": y}))
            terms = np.sqrt(w[at] * (w[at] - 1)) * y
            sketches[day, :, event] = sketch_by(owner[at], count, code[at], terms)
        sums.append(stack_events(columns))
    counted = SCALE * rng.normal(1, MISCOUNT, (count, 1)) * truth
    benchmark = counted + rng.laplace(0, NOISE_SD / np.sqrt(2), truth.shape)
    return Month(sums, sketches, truth, recorded, benchmark, change, rng.uniform(0.5, 1.5, count))
