"""Where a change lies: in one value of a breakdown, such as one browser, or everywhere.

Each value's rate of conversion on the change's days is set against its usual rate, times the change
that the other values show. So neither a sale nor another mix of traffic moves a value.
"""

from typing import NamedTuple

import numpy as np

from bsa_core._arrays import Array, group_sum
from bsa_core._levels.daily import TINY
from bsa_core._levels.steps import ALLOWANCE, OUTAGE

_LOCATED_Z = 3.5
_DRIFT = 0.1  # the deviation by which a value's rate moves against the others' of itself


class Rates(NamedTuple):
    """Weighted sums over some days, with an element for each value of each breakdown."""

    units: Array  # Σw
    conversions: Array  # Σwy
    squares: Array  # Σw²y²


class Location(NamedTuple):
    extent: str  # "located", "everywhere" or "unclear"
    value: int | None = None  # the place of the value in which it lies
    factor: float | None = None  # that value's rate, over what the other values imply
    share: float | None = None  # of the change


def locate(usual: Rates, during: Rates, breakdown: Array, factor: float) -> Location | None:
    """Locate a change of IPW's ratio by this `factor`. `breakdown` numbers each value's own.

    A value must have moved against the others, and must also explain most of the change, since
    real rates move of themselves. Otherwise the change is everywhere if it remains whichever value
    is left out. With no usual conversions, or no breakdown of two values, there is no answer.
    """

    def of_others(values: Array) -> Array:
        return group_sum(breakdown, values, breakdown.max() + 1)[breakdown] - values

    if not usual.conversions.sum() > 0:
        return None
    sign, size = np.sign(factor - 1), usual.squares.sum() / usual.conversions.sum()
    before, seen = np.maximum(usual.conversions, 0), np.maximum(during.conversions, 0)
    # One conversion at the common rate is added, so that a value with no past has a rate too.
    rate = (before + size) / (usual.units + size * usual.units.sum() / before.sum())
    base = rate * during.units
    others_base, others_seen = of_others(base), np.maximum(of_others(seen), 0)
    if not during.units.any() and factor < OUTAGE:  # the event has no rows any more
        return Location("everywhere")
    if not (is_compared := (base > 0) & (of_others(1.0 * (base > 0)) > 0)).any():
        return None

    others_change = others_seen / np.maximum(others_base, TINY)
    expected = base * others_change
    middle = (seen + expected) / 2
    relative = sum(size / (x + size) for x in (before, of_others(before), others_seen)) + _DRIFT**2
    z = (
        is_compared
        * sign
        * (seen - expected)
        / np.sqrt(size * middle + relative * middle**2 + TINY)
    )

    # The factor that the other values alone would show against the benchmark.
    whole_change = (seen + others_seen + TINY) / (base + others_base + TINY)
    others_factor = np.maximum(factor * others_change / whole_change, TINY)
    slack = ALLOWANCE + 2 * np.sqrt(size / np.maximum(others_base, TINY))
    others_moved = sign * np.log(others_factor) > slack
    # The gaps from the usual rates at the benchmark's demand, times the factor, which may be 0.
    own, others = (
        factor * x - whole_change * y for x, y in ((seen, base), (others_seen, others_base))
    )
    whole = np.maximum(np.abs(own + others), TINY)
    share = np.where(others_moved, np.clip(sign * own / whole, 0, 1), 1)
    z = np.where(share > 1 / 2, z, 0)
    if z[at := int(z.argmax())] < _LOCATED_Z:
        return Location("everywhere" if others_moved[is_compared].all() else "unclear")
    return Location("located", at, float(seen[at] / max(expected[at], size)), float(share[at]))
