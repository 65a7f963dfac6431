"""The scales of δ: δ = gap / c, and the standardized effect is d = k·δ."""

from collections.abc import Callable

import numpy as np

from bsa_core._arrays import Array

# Each maps the missing rate q and the outcome's deviation σ to (c, k).
SCALES: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "raw": lambda q, sd: (np.ones_like(sd), q / sd),
    "standardized": lambda q, sd: (sd, q),
    "pattern_mixture": lambda q, sd: (-q * sd, q),
}


def scale_factors(delta_scale: str, missing_rate: Array, outcome_sd: Array) -> tuple[Array, Array]:
    if delta_scale not in SCALES:
        raise ValueError(f"delta_scale must be one of {', '.join(SCALES)}, not {delta_scale!r}")
    return SCALES[delta_scale](missing_rate, outcome_sd)
