"""The scan statistic: each stretch of days against the other days.

A steady offset cancels in that comparison, and so does the error that returning users carry from
day to day. A rise in demand moves both sides, and is no change.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsa_core._arrays import Array

ENOUGH_Z, ALLOWANCE = 4.5, 0.05
NEARLY_NOTHING = 0.1  # of what is expected
_WORTH_A_LOOK, _LENGTHS = 3.0, (1, 2, 4, 8, 16, 32)
_WITHOUT_LARGEST_DAY = 2.5  # the z that a drop must keep, or one unseen buyer could explain it
_EXPECTED_BUYERS = 8  # before seeing none is an outage
_SHARED_USERS = 1.5  # by which the variance of a sum of events is raised


@dataclass(frozen=True)
class Daily:
    """Totals with days on the last axis. All are 0 on a day that has no benchmark."""

    ipw: Array
    benchmark: Array
    variance: Array  # of IPW
    noise: Array  # the benchmark's variance
    nonzero: Array
    is_valid: Array
    is_settled: Array

    def __getitem__(self, at: object) -> "Daily":
        return Daily(*(values[at] for values in vars(self).values()))

    def only(self, kept: Array) -> "Daily":
        return Daily(*(values * kept for values in vars(self).values()))

    @property
    def unit(self) -> Array:
        """The variance of IPW over its total."""
        total = self.ipw.sum(-1)
        return np.where(total > 0, self.variance.sum(-1) / np.maximum(total, 1e-300), 1)

    def together(self, starts: Array) -> "Daily":
        """Add the events from each of these rows on, by their precision."""
        spread = (self.variance + self.noise).sum(-1) + self.unit * self.is_valid.sum(-1)
        size = np.maximum(self.ipw, self.benchmark).sum(-1)
        weight = (size / np.maximum(np.maximum(spread, self.unit * size), 1e-300))[:, None]
        shared = np.where(np.diff(starts, append=len(weight)) > 1, _SHARED_USERS, 1)[:, None]

        def add(values: Array) -> Array:
            return np.add.reduceat(values, starts)

        return Daily(
            add(weight * self.ipw),
            add(weight * self.benchmark),
            add(weight**2 * self.variance) * shared,
            add(weight**2 * self.noise),
            add(self.nonzero),
            add(1 * self.is_valid) > 0,
            (add(1 * self.is_valid) > 0) & (add(1 * (self.is_valid & ~self.is_settled)) == 0),
        )

    def spread(self, ratio: Array | float) -> Array:
        """Compute each day's variance of IPW less this multiple of the benchmark."""
        unit = self.unit[..., None]
        ours = np.maximum(unit * np.maximum(ratio * self.benchmark, unit), self.variance)
        return np.maximum(ours + ratio**2 * self.noise, 1e-300)


class Stretch(NamedTuple):
    z: float = 0
    first: int = 0
    last: int = 0
    usual: float = np.nan  # IPW over the benchmark on the other days
    ratio: float = np.nan  # and on these


def is_worth_a_look(d: Daily) -> Array:
    """Screen many series at once, by stretches of a few lengths and with a lower bar."""
    settled, found = d.only(d.is_settled), np.zeros(len(d.ipw), bool)
    total, days = settled.benchmark.sum(1, keepdims=True), d.is_valid.sum(1, keepdims=True)
    ratio = settled.ipw.sum(1, keepdims=True) / np.where(total > 0, total, np.inf)
    gap = d.ipw - ratio * d.benchmark
    columns = (
        np.where(d.is_settled, gap, np.minimum(gap, 0)),
        d.spread(ratio) * d.is_valid,
        ratio * d.benchmark,
    )
    sums = np.cumsum(np.pad(columns, ((0, 0), (0, 0), (1, 0))), axis=2)
    for length in (length for length in _LENGTHS if length < d.ipw.shape[1]):
        gap, variance, expected = sums[..., length:] - sums[..., :-length]
        variance *= np.maximum(1 - length / np.maximum(days, 1), 0.5)
        found |= (np.abs(gap) - ALLOWANCE / 2 * expected > _WORTH_A_LOOK * np.sqrt(variance)).any(1)
    return found & (total[:, 0] > 0)


def _dispersion(d: Daily, found: Stretch) -> float:
    """Measure how much more the settled days scatter about their two levels than they should."""
    days = np.arange(len(d.ipw))
    level = np.where((found.first <= days) & (days <= found.last), found.ratio, found.usual)
    squares = ((d.ipw - level * d.benchmark) ** 2 / d.spread(np.maximum(level, found.usual)))[
        d.is_settled
    ]
    return max(1, squares.sum() / (len(squares) - 2)) if len(squares) > 3 else 1


def _is_one_buyer(d: Daily, found: Stretch) -> bool:
    own = d[found.first : found.last + 1]
    own = own.only(np.arange(len(own.ipw)) != np.argmax(own.benchmark))
    gap = found.usual * own.benchmark.sum() - own.ipw.sum()
    return not gap > _WITHOUT_LARGEST_DAY * np.sqrt(
        d.spread(found.usual)[found.first : found.last + 1] @ own.is_valid
    )


def scan(d: Daily, least: float = ENOUGH_Z) -> Stretch:
    """Find one series' stretch with the largest z. A provisional day can only be too low."""
    days, unit, settled = np.flatnonzero(d.is_valid), float(d.unit), d.only(d.is_settled)
    first, last = (days[at] for at in np.triu_indices(len(days)))

    def sums(each: Daily) -> tuple[Daily, Daily]:
        upto = np.cumsum(np.pad(list(vars(each).values()), ((0, 0), (1, 0))), axis=1)
        inside = upto[:, last + 1] - upto[:, first]
        return Daily(*inside), Daily(*(upto[:, -1:] - inside))

    (every, _), (own, others) = sums(d), sums(settled)
    has_baseline = (np.cumsum(d.is_settled) - d.is_settled)[first] > 0
    has_baseline &= others.benchmark > 3 * np.sqrt(np.maximum(others.noise, 0))
    if not has_baseline.any():
        return Stretch()
    with np.errstate(all="ignore"):
        usual = others.ipw / others.benchmark
        # Were there no change, all days would share one ratio. The larger of the two is cautious.
        level = np.maximum(usual, settled.ipw.sum() / settled.benchmark.sum())
        of_usual = unit * np.maximum(level * others.benchmark, unit) + level**2 * others.noise
        of_usual /= others.benchmark**2

        def z_of(s: Daily, sign: int) -> Array:
            expected = usual * np.maximum(s.benchmark, 0)
            ours = np.maximum(unit * np.maximum(level * s.benchmark, unit), s.variance)
            sd = np.sqrt(ours + level**2 * s.noise + s.benchmark**2 * of_usual)
            return np.nan_to_num(
                (sign * (s.ipw - expected) - ALLOWANCE * expected) / np.maximum(sd, 1e-150)
            )

        share = every.is_valid / others.is_valid
        is_outage = (every.ipw < NEARLY_NOTHING * usual * every.benchmark) & (
            every.ipw < 0.3 * share * others.ipw
        )
        is_outage &= share * others.nonzero >= _EXPECTED_BUYERS
        may_be_low = is_outage | ((every.is_valid > 1) & (others.is_valid > 1))
        may_be_high = d.is_settled[last] & ((others.is_valid > 2) | (others.ipw == 0))
        found = [Stretch()]
        for sign, s, may in ((-1, every, may_be_low), (1, own, may_be_high)):
            at = np.argmax(z := z_of(s, sign) * (may & has_baseline & (s.benchmark > 0)))
            best = Stretch(
                z[at], int(first[at]), int(last[at]), usual[at], s.ipw[at] / s.benchmark[at]
            )
            if best.z >= least and not (sign < 0 and not is_outage[at] and _is_one_buyer(d, best)):
                found.append(best._replace(z=best.z / np.sqrt(_dispersion(d, best))))
    return max(found)
