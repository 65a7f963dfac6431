"""What the studies share: trials in batches, and means with Monte Carlo errors."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from bsa_core._arrays import Array, chunks, require

# Called with the number of trials just finished.
Progress: TypeAlias = Callable[[int], None]

_NUMBERS_IN_MEMORY = 2_000_000


@dataclass(frozen=True)
class Mean:
    value: float
    error: float


def batches(trials: int, numbers_per_trial: int, progress: Progress) -> Iterator[int]:
    require("trials", trials, trials >= 2, "at least 2")
    for part in chunks(trials, numbers_per_trial, _NUMBERS_IN_MEMORY):
        yield (size := len(range(trials)[part]))
        progress(size)


def mean_over_trials(values: Array, counted: Array) -> Mean:
    """Average `values` where `counted`. Both are (trials, events).

    A trial's events are dependent, so the error takes whole trials as its units.
    """
    totals, counts = np.where(counted, values, 0).sum(1), counted.sum(1)
    if not counts.sum():
        return Mean(np.nan, np.nan)
    mean = totals.sum() / counts.sum()
    error = np.std(totals - mean * counts, ddof=1) * np.sqrt(len(totals)) / counts.sum()
    return Mean(float(mean), float(error))


def mean_of(values: Sequence[float]) -> Mean:
    """Average one value for each trial. A trial that has none gives NaN, and is left out."""
    kept = np.array([value for value in values if not np.isnan(value)], float)
    error = kept.std(ddof=1) / np.sqrt(len(kept)) if len(kept) > 1 else np.nan
    return Mean(float(kept.mean()) if len(kept) else np.nan, float(error))


def means_by_case(results: Iterable[tuple[Any, Mapping[str, float]]]) -> dict[Any, dict[str, Mean]]:
    """Average each figure over the trials, which give a case's name and its figures."""
    trials = defaultdict(list)
    for case, figures in results:
        trials[case].append(figures)
    return {
        case: {name: mean_of([figures[name] for figures in each]) for name in each[0]}
        for case, each in trials.items()
    }
