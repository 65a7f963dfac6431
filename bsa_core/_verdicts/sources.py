"""What one period shows of its sources: where they hide small values, and their noise.

Small events have little but noise in their gaps, so a run of many advertisers measures it.
"""

from dataclasses import dataclass, replace

import numpy as np

from bsa_core._arrays import Array, group_median, members
from bsa_core._batch import Batch, BatchBenchmarks
from bsa_core._labels import Status
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.sizes import typical_sizes
from bsa_core._verdicts.totals import Totals, floors_that_apply, totals_of

ENOUGH_VALUES = 200
_ENOUGH_DIFFERENCES = 50
_LACKING_SHARE = 0.05
_ANOTHER_SCALE = 10  # times the usual size of a conversion
_LAPLACE_SD = np.sqrt(2) / np.log(2)  # over its median size


@dataclass(frozen=True)
class SourceFit:
    """Each source's noise and floor as totals, of shape (sources, events' names), or NaN."""

    noise_sd: Array
    floor: Array

    def apply(self, batch: Batch) -> Batch:
        b, e = batch.benchmarks, batch.events
        at = b.source, e.name[b.event]
        return replace(
            batch, benchmarks=with_learned(b, e.units[b.event], self.noise_sd[at], self.floor[at])
        )


def with_learned(
    b: BatchBenchmarks, units: Array, noise_sd: Array, floor: Array
) -> BatchBenchmarks:
    """Fill in what was not declared. Each array has an element for each benchmark."""
    learned = np.isnan(b.se) & ~np.isnan(noise_sd)
    se = np.where(learned, noise_sd / np.maximum(units, 1), b.se)
    return replace(b, se=se, floor=np.where(np.isnan(b.floor), floor, b.floor), learned=learned)


def _floors(batch: Batch, shape: tuple[int, int]) -> Array:
    """Take the stated floor, else the source's least, else its least value if many lack one."""
    e, b = batch.events, batch.benchmarks
    stated = np.full(shape, np.nan)
    np.fmax.at(stated, (b.source, e.name[b.event]), b.floor)
    events, b = np.sum(e.units > 0), b.published(e.units > 0)
    least = np.full(shape[0], np.nan)
    np.fmin.at(least, b.source, b.mean * e.units[b.event])
    lacking = events - np.bincount(b.source, minlength=shape[0])
    least[(events < ENOUGH_VALUES) | (lacking <= _LACKING_SHARE * events)] = np.nan
    of_source = np.fmin.reduce(stated, axis=1)
    floors = np.where(
        np.isnan(stated), np.where(np.isnan(of_source), least, of_source)[:, None], stated
    )
    return np.where(np.isfinite(floors), floors, np.nan)


def _fit_noise(p: Prediction) -> float:
    """Find the deviation that puts half of the smaller benchmarks in their middle halves."""
    ipw = p.seen + p.missing
    smaller, larger = np.array_split(np.lexsort([p.seen, ipw]), 2)
    # A bias that all share must not pass as noise. Near a floor the benchmarks are no fair sample.
    larger = larger[(ipw[larger] > 0) & ~(ipw[larger] < 2 * p.floor[larger])]
    ratio = np.median(p.benchmark[larger] / ipw[larger]) if len(larger) else 1
    p, rho = p[smaller], 1 / ratio if 0.5 < ratio < 2 else 1

    def in_middle(sd: float) -> float:
        below = replace(p, noise_sd=np.full(len(smaller), sd)).tails(rho, more=0.5)[0]
        return float(np.mean(np.abs(below - 0.5) <= 0.25))

    if in_middle(0) >= 0.5 or not (most := _LAPLACE_SD * np.median(np.abs(p.excess(rho)))):
        return 0
    # With a floor the share falls again at large deviations, so look for its first crossing.
    grid, shares = most * 2 ** np.arange(-5, 2.5, 0.5), []
    for high in grid:
        shares.append(in_middle(high))
        if shares[-1] >= 0.5:
            break
    else:
        return grid[np.argmax(shares)]
    low = high / np.sqrt(2)
    for _ in range(4):
        middle = (low + high) / 2
        low, high = (low, middle) if in_middle(middle) >= 0.5 else (middle, high)
    return high


def _noise_of_source(p: Prediction, name: Array, typical: Array) -> Array:
    noise = np.full(len(typical), np.nan)
    for at in members(name):
        if len(at) >= ENOUGH_VALUES:
            noise[name[at[0]]] = _fit_noise(p[at])
    if not (fitted := ~np.isnan(noise)).all():
        # Noise grows with the size of a conversion, so revenue cannot take that of the counts.
        known = typical[name][~np.isnan(typical[name])]
        scale = typical / np.median(known) if len(known) else np.ones(len(typical))
        scale = np.where(scale > _ANOTHER_SCALE, scale, 1)
        noise = np.where(fitted, noise, scale * _fit_noise(p[scale[name] == 1]))
    return np.maximum(noise, np.median(noise[fitted])) if fitted.any() else noise


def _bound_by_differences(noise: Array, values: Array, name: Array) -> Array:
    """Hold each source's noise to the deviation of its difference from another's."""
    noise = noise.copy()
    for one, other in zip(*np.triu_indices(len(values), 1), strict=True):
        difference = np.abs(values[one] - values[other])
        both = ~np.isnan(difference)
        bound = _LAPLACE_SD * group_median(name[both], difference[both], noise.shape[1])
        enough = np.bincount(name[both], minlength=noise.shape[1]) >= _ENOUGH_DIFFERENCES
        noise[[one, other]] = np.minimum(noise[[one, other]], np.where(enough, bound, np.inf))
    return noise


def fit_sources(batch: Batch, sources: int, names: int) -> SourceFit:
    """Learn the sources' noise and floors from one period's events, or a sample of them."""
    batch = batch.settled()
    floors, noise = _floors(batch, (sources, names)), np.full((sources, names), np.nan)
    unknown = batch.benchmarks[np.isnan(batch.benchmarks.se) & ~np.isnan(batch.benchmarks.mean)]
    if len(unknown.event) < ENOUGH_VALUES:
        return SourceFit(noise, floors)
    totals: Totals = totals_of(batch)
    name, b = batch.events.name, unknown.published(totals.status == Status.ok)
    typical = typical_sizes(totals, name, names)
    value = b.mean * totals.units[b.event]
    floor = floors_that_apply(floors[b.source, name[b.event]], value)
    each = replace(totals[b.event], benchmark=value, floor=floor, gaussian=b.gaussian)
    predictions = Prediction.of(each, typical[name[b.event]])
    learned = np.flatnonzero(np.bincount(b.source, minlength=sources) >= ENOUGH_VALUES)
    values = np.full((len(learned), batch.size), np.nan)
    for row, source in enumerate(learned):
        at = b.source == source
        noise[source] = _noise_of_source(predictions[at], name[b.event[at]], typical)
        values[row, b.event[at]] = value[at]
    noise[learned] = _bound_by_differences(noise[learned], values, name)
    return SourceFit(noise, floors)
