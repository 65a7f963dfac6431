"""A count sketch of the units' errors, from which the covariance of two totals is estimated.

Each unit is hashed to a slot and a sign, and each slot holds Σ sign·√(w² − w)·y.
"""

import numpy as np
from numpy.typing import ArrayLike

from bsa_core._arrays import Array

SLOTS = 32


def sketch_of(y: Array, score: Array, seen: Array) -> Array:
    """Sketch the units on the last axis, giving an array of slots for each event."""
    units, score = y.shape[-1], np.where(seen, score, 1)
    terms = np.zeros((*y.shape[:-1], -(-units // SLOTS) * SLOTS))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], units)
    with np.errstate(over="ignore", invalid="ignore"):  # an infinite sum gets a status
        terms[..., :units] = np.where(seen, y, 0) * (np.sqrt(1 - score) / score * signs)
        slots = terms.reshape(*y.shape[:-1], terms.shape[-1] // SLOTS, SLOTS).sum(-2)
    return np.fromiter(slots.reshape(-1, SLOTS), object).reshape(y.shape[:-1])


def stacked(sketches: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Make a row of slots for each event, with NaN where it has no sketch."""
    each = np.broadcast_to(np.asarray(sketches, object), shape).ravel()
    has_one = np.array([np.ndim(sketch) == 1 for sketch in each], bool)
    rows = np.full((len(each), SLOTS), np.nan)
    rows[has_one] = np.concatenate([np.zeros(0), *each[has_one]]).reshape(-1, SLOTS)
    return rows
