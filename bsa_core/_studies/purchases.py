"""Real purchases as a fleet. Dropout, faults and the benchmarks' noise are generated."""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._ipw.sketch import SLOTS
from bsa_core._studies.population import Day, sketch_by, stack_events, sums_by

NOISE_SD = {"orders": 10, "items": 100, "revenue": 200}
# The advertisers times customers that are drawn in one step, to bound the memory.
_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Purchases:
    """Every customer is a unit of every advertiser. All but `score` have a row for each buyer."""

    score: Array  # each customer's chance of being observed
    advertiser: Array  # 0, 1, …, in order
    customer: Array
    outcomes: Array  # a column for each event

    def sample(
        self, rng: np.random.Generator, advertisers: int | None, buyers: float = 1
    ) -> "Purchases":
        """Keep this many of the advertisers, and this share of their buyers."""
        count = self.advertiser[-1] + 1
        taken = np.sort(rng.permutation(count)[:advertisers])
        at = np.isin(self.advertiser, taken) & (rng.random(len(self.customer)) < buyers)
        advertiser = np.unique(self.advertiser[at], return_inverse=True)[1]
        return Purchases(self.score, advertiser, self.customer[at], self.outcomes[at])


def _weight_sums(
    rng: np.random.Generator, real: Purchases, is_seen: Array, count: int
) -> dict[str, Array]:
    """Sum the weights of each advertiser's observed customers, of whom the buyers are drawn."""
    parts, step = [], max(_AT_ONCE // len(real.score), 1)
    for start in range(0, count, step):
        seen = rng.random((min(step, count - start), len(real.score))) < real.score
        in_part = (start <= real.advertiser) & (real.advertiser < start + step)
        seen[real.advertiser[in_part] - start, real.customer[in_part]] = is_seen[in_part]
        owner, customer = np.nonzero(seen)
        parts.append(sums_by(owner, len(seen), {"w": 1 / real.score[customer]}))
    sums = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return sums | {"units": np.full(count, len(real.score))}


def draw_day(rng: np.random.Generator, real: Purchases, faults: bool) -> Day:
    """Draw who is observed. The faults are scores that are off, and events that are miscounted."""
    count, owner, score = real.advertiser[-1] + 1, real.advertiser, real.score[real.customer]
    shape = count, real.outcomes.shape[1]
    is_tilted = faults & (rng.random(count) < 0.1)
    tilt = 1 + is_tilted * rng.choice([-1, 1], count) * rng.uniform(0.15, 0.35, count)
    is_miscounted = ~is_tilted[:, None] & (rng.random(shape) < 0.03)
    recorded = np.where(is_miscounted, rng.choice([0.5, 2], shape), 1)
    recorded = np.where(rng.random(shape) < 0.01, 0, recorded) if faults else np.ones(shape)
    chance = np.minimum(score * tilt[owner], 1)
    is_seen, code = rng.random(len(owner)) < chance, rng.integers(0, 2 * SLOTS, len(real.score))
    weight_sums, columns, sketches = _weight_sums(rng, real, is_seen, count), [], []
    for y in (real.outcomes * recorded[owner]).T:
        at = is_seen & (y != 0)
        w = 1 / score[at]
        columns.append(weight_sums | sums_by(owner[at], count, {"w": w, "y": y[at]}))
        terms = np.sqrt(w * w - w) * y[at]
        sketches.append(sketch_by(owner[at], count, code[real.customer[at]], terms))
    truth, expected = (
        np.stack([group_sum(owner, y * factor, count) for y in real.outcomes.T], 1)
        for factor in (1, chance / score)
    )
    bias = np.where(truth > 0, recorded * expected / np.where(truth > 0, truth, 1) - 1, 0)
    return Day(stack_events(columns), truth, bias, np.stack(sketches, 1))
