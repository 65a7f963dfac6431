"""Generated fleets whose benchmarks differ from the truth in ordinary ways, with planted faults.

Each conversion is another unit's, and that unit is observed with the chance `SEEN`. Arrays have
the shape (days, advertisers, events).
"""

from dataclasses import dataclass

import numpy as np

from bsa_core._arrays import Array
from bsa_core._ipw.sketch import SLOTS
from bsa_core._ipw.sums import SUMS

DAYS, SEEN, FACTORS = 35, 0.6, (0, 0.3, 0.6, 0.8, 1.3, 2, 12, 100)
# How a benchmark may differ from the truth: the deviation of its logarithm from day to day, and
# from advertiser to advertiser, and the share of each day that it books on the next.
DISAGREEMENTS = {
    "exact": (0, 0, 0),
    "scatter": (0.1, 0, 0),
    "steady gaps": (0.03, 0.15, 0),
    "time zone": (0, 0, 0.3),
}
_BY_WEEKDAY = (1.3, 1.1, 1, 1, 0.9, 0.6, 0.8)


@dataclass(frozen=True)
class Fleet:
    truth: Array
    benchmark: Array
    recorded: Array  # the factor on what the observed units record, which is 1 with no fault
    converters: Array  # the number of observed units that record a conversion

    def sums(self) -> dict[str, Array]:
        """Give the scan's sums, for advertisers with ten units for each of their peak count."""
        units = np.broadcast_to(10.0 * (self.truth.max((0, 2))[:, None] + 10), self.truth.shape)
        factor = {"w": 1 / SEEN, "u": (1 - SEEN) / SEEN**2, "y": np.maximum(self.recorded, 1)}
        sums = {"units": units}
        for name, declared in ((name, each) for name, each in SUMS.items() if each.factors):
            count = self.converters if declared.of_outcome else np.rint(SEEN * units)
            term = np.ones(count.shape)
            for letter in declared.factors if declared.take != "count" else "":
                term = term * factor[letter]
            total = count * term if declared.merge == "sum" else term
            sums[name] = np.where(count > 0, total, declared.of_nothing)
        return sums

    def sketches(self, rng: np.random.Generator) -> Array:
        """Draw a slot and a sign for each converter. The slots are on the first axis."""
        counts = rng.multinomial(self.converters, np.full(2 * SLOTS, 0.5 / SLOTS))
        net = np.moveaxis(counts[..., :SLOTS] - counts[..., SLOTS:], -1, 0)
        return net * np.maximum(self.recorded, 1) * np.sqrt(1 - SEEN) / SEEN


def observe(rng: np.random.Generator, truth: Array, benchmark: Array, recorded: Array) -> Fleet:
    """Draw who is observed. A factor under 1 loses conversions, and one over 1 inflates them."""
    return Fleet(truth, benchmark, recorded, rng.binomial(truth, SEEN * np.minimum(recorded, 1)))


def _draw_faults(rng: np.random.Generator, count: int, share: float) -> Array:
    """Draw a fault of one event or of all, for a share of the advertisers. Only outages end."""
    factor = np.where(rng.random(count) < share, rng.choice(FACTORS, count), 1)
    age = np.arange(DAYS)[:, None] - rng.integers(10, DAYS - 6, count)
    days = (age >= 0) & (age < np.where(factor == 0, rng.integers(2, 6, count), DAYS))
    events = (rng.integers(0, 3, (count, 1)) == np.arange(3)) | (rng.random((count, 1)) < 0.5)
    return np.where(days[..., None] & events, factor[:, None], 1)


def draw_fleet(rng: np.random.Generator, count: int, disagreement: str, faulty: float) -> Fleet:
    """Draw advertisers with three events each. The share `faulty` of them have a fault."""
    scatter, spread, booked_late = DISAGREEMENTS[disagreement]
    shape = DAYS + 1, count, 1  # the day before the first spills into it
    demand = np.resize(_BY_WEEKDAY, DAYS + 1)[:, None, None] * rng.lognormal(0, 0.1, shape)
    sale = np.where(rng.random(shape) < 0.03, 3, 1)
    truth = rng.poisson(rng.lognormal(0, 1.4, (count, 1)) * [100, 400, 1_600] * demand * sale)
    booked = (1 - booked_late) * truth[1:] + booked_late * truth[:-1]
    gap = rng.lognormal(0, spread, (count, 1)) * rng.lognormal(0, scatter, (DAYS, count, 1))
    return observe(rng, truth[1:], np.rint(booked * gap), _draw_faults(rng, count, faulty))
