"""The grids on which the model is computed, and the fixed matrices between them.

One grid is of θ, which is log(truth / IPW) less what the fleet shares. The other is of x, the
logarithm of the true total over the total that θ = 0 would give. They differ by IPW's sampling
error, which is a gamma. So every step of the model is a product with one of a few matrices.
"""

from functools import cache, lru_cache

import numpy as np
import scipy

from bsa_core._arrays import Array
from bsa_core._verdicts.unseen import REACHES


def _edges(outer: int, first: float, growth: float) -> Array:
    """Make cell edges about 0: steps of 0.02 out to ±1, and then `outer` growing ones."""
    half = np.r_[np.arange(0.01, 1.02, 0.02), 1.01 + np.cumsum(first * growth ** np.arange(outer))]
    return np.r_[-half[::-1], half]


EDGES = _edges(10, 0.055, 1.52)
THETA = (EDGES[1:] + EDGES[:-1]) / 2
ZERO = len(THETA) // 2
TOTALS = np.r_[0, np.exp(_edges(22, 0.03, 1.25))[1:]]  # the edges of x's cells, as factors

# The priors are mixtures of these normals: a spike, centred ones, and bumps on both sides.
_BUMPS = np.outer(0.1 * 1.6 ** np.arange(10), [-1, 1]).ravel()
MEANS = np.r_[np.zeros(10), _BUMPS]
DEVIATIONS = np.r_[1e-9, 0.015 * 2.0 ** np.arange(9), 0.3 * np.abs(_BUMPS)]

NOTHING_SEEN = -99  # the shape index of an event with no conversion
_SHAPE_STEP, _SHAPE_RANGE = 0.15, (0.1, 1e5)  # of the gammas' shapes. The step is in logarithms
# The reaches of unseen units are grouped, and each group is one unit of uncertain size.
GROUPS = 4
_GROUP_REACH, _GROUP_SPREAD = 0.95 * REACHES[1 :: len(REACHES) // GROUPS], 0.4
_LEAST_CHANCE = 1e-30  # so that a benchmark far off the grid still decides the total


@cache
def components() -> Array:
    """Give, for each of the priors' normals and each θ, the chances of where it moves that θ."""
    inner = EDGES[1:-1] - THETA[:, None] - MEANS[:, None, None]
    below = scipy.special.ndtr(inner / DEVIATIONS[:, None, None])
    return np.diff(below, prepend=0, append=1)


@lru_cache(maxsize=100)
def blur(sd: float) -> Array:
    """Give the chances of where a normal error of this deviation moves each θ."""
    return np.diff(scipy.special.ndtr((EDGES[1:-1] - THETA[:, None]) / sd), prepend=0, append=1)


def shape_index(shape: Array) -> Array:
    """Round a gamma's shape to a step, so that few distinct kernels are needed."""
    return np.rint(np.log(np.clip(shape, *_SHAPE_RANGE)) / _SHAPE_STEP).astype(int)


def _gamma_cells(mean: float, variance: float) -> Array:
    """Spread e^θ times a gamma over x's cells. It is widened by half of θ's cell."""
    shape = 1 / (variance / mean**2 + (np.diff(EDGES) / 2) ** 2)[:, None]
    ratio = TOTALS[1:-1] / (mean * np.exp(THETA))[:, None]
    # Wilson and Hilferty's cube root is many times faster, where it is good.
    below = scipy.special.ndtr((np.cbrt(ratio) - 1 + 1 / (9 * shape)) * np.sqrt(9 * shape))
    small = shape[:, 0] < 3
    below[small] = scipy.special.gammainc(shape[small], shape[small] * ratio[small])
    return np.maximum(np.diff(below, prepend=0, append=1), _LEAST_CHANCE)


@lru_cache(maxsize=400)
def kernel(index: int, group: int | None = None) -> Array:
    """Give the chances of x's cells for each θ, with an unseen unit of a `group` or with none."""
    if index == NOTHING_SEEN and group is None:
        p_zero = (1 + np.exp(THETA)) ** -0.5  # as under Jeffreys' prior for a rate
        cells = _gamma_cells(1, 0.5) * (1 - p_zero)[:, None]
        cells[:, 0] += p_zero
        return cells
    variance = np.exp(-index * _SHAPE_STEP * (index != NOTHING_SEEN))
    reach = 0 if group is None else _GROUP_REACH[group]
    return _gamma_cells(
        1 + reach * np.sqrt(variance), variance * (1 + (_GROUP_SPREAD * reach) ** 2)
    )


def quantiles(cells: Array, chances: Array) -> tuple[Array, Array]:
    """Find each row's quantiles, as a cell and the fraction of that cell that lies below."""
    below = np.cumsum(cells, axis=1)
    wanted, rows = below[:, -1:] * chances, np.arange(len(cells))[:, None]
    cell = np.stack([(below[:, :-1] < each[:, None]).sum(1) for each in wanted.T], 1)
    return cell, np.clip(1 - (below[rows, cell] - wanted) / cells[rows, cell], 0, 1)
