"""Learning each source's noise, and the floor under which it suppresses small totals.

The gaps of small events are mostly noise, so a run of many advertisers can measure it.
"""

from dataclasses import dataclass, replace

import numpy as np

from bsa_core._arrays import Array, group_median, members
from bsa_core._batch import Batch, BatchBenchmarks
from bsa_core._labels import Status
from bsa_core._verdicts.prediction import Prediction
from bsa_core._verdicts.sizes import typical_sizes
from bsa_core._verdicts.totals import floors_that_apply, totals_of

ENOUGH_VALUES = 200  # the fewest benchmarks from which a source's noise or floor is learned
_ENOUGH_DIFFERENCES = 50  # the fewest events in two sources whose differences bound their noise
_LACKING_SHARE = 0.05  # a source that lacks more of the events is taken to have a floor
_ANOTHER_SCALE = 10  # conversions this many times the usual size get noise in proportion
_LAPLACE_SD = np.sqrt(2) / np.log(2)  # a Laplace variable's deviation, over its median size


@dataclass(frozen=True)
class SourceFit:
    """Each source's noise and floor as totals, of shape (sources, event names), or NaN."""

    noise_sd: Array
    floor: Array

    def apply(self, batch: Batch) -> Batch:
        event = batch.benchmarks.event
        at, units = (batch.benchmarks.source, batch.events.name[event]), batch.events.units[event]
        filled = with_learned(batch.benchmarks, units, self.noise_sd[at], self.floor[at])
        return replace(batch, benchmarks=filled)


def with_learned(
    benchmarks: BatchBenchmarks, units: Array, noise_sd: Array, floor: Array
) -> BatchBenchmarks:
    """Fill in the noise and floors that were not declared. Each array is by benchmark."""
    learned = np.isnan(benchmarks.se) & ~np.isnan(noise_sd)
    se = np.where(learned, noise_sd / np.maximum(units, 1), benchmarks.se)
    floor = np.where(np.isnan(benchmarks.floor), floor, benchmarks.floor)
    return replace(benchmarks, se=se, floor=floor, learned=learned)


def _floors(batch: Batch, shape: tuple[int, int]) -> Array:
    """Find the floor of each source and event name.

    It is the stated one, or else the least that the source states for another name. A source that
    states none, and lacks many events, is taken to have a floor at its least value.
    """
    units, listed = batch.events.units, batch.benchmarks
    stated = np.full(shape, np.nan)
    np.fmax.at(stated, (listed.source, batch.events.name[listed.event]), listed.floor)
    events, published = np.sum(units > 0), listed.published(units > 0)
    least_value = np.full(shape[0], np.nan)
    np.fmin.at(least_value, published.source, published.mean * units[published.event])
    lacking = events - np.bincount(published.source, minlength=shape[0])
    least_value[(events < ENOUGH_VALUES) | (lacking <= _LACKING_SHARE * events)] = np.nan
    least_stated = np.fmin.reduce(stated, axis=1)
    fallback = np.where(np.isnan(least_stated), least_value, least_stated)
    floors = np.where(np.isnan(stated), fallback[:, None], stated)
    return np.where(np.isfinite(floors), floors, np.nan)


def _fit_noise(prediction: Prediction) -> float:
    """Estimate the noise from the smaller half of the events.

    It is the deviation at which half of their benchmarks lie between their predicted quartiles.
    """
    ipw = prediction.seen + prediction.missing
    smaller, larger = np.array_split(np.lexsort([prediction.seen, ipw]), 2)
    # A bias that all share must not pass as noise. Near a floor the benchmarks are no fair sample.
    larger = larger[(ipw[larger] > 0) & ~(ipw[larger] < 2 * prediction.floor[larger])]
    ratio = np.median(prediction.benchmark[larger] / ipw[larger]) if len(larger) else 1
    prediction, rho = prediction[smaller], 1 / ratio if 0.5 < ratio < 2 else 1

    def in_middle(sd: float) -> float:
        below = replace(prediction, noise_sd=np.full(len(smaller), sd)).tails(rho, more=0.5)[0]
        return float(np.mean(np.abs(below - 0.5) <= 0.25))

    if in_middle(0) >= 0.5 or not (most := _LAPLACE_SD * np.median(np.abs(prediction.excess(rho)))):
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


def _noise_of_source(prediction: Prediction, name: Array, typical: Array) -> Array:
    """Estimate one source's noise for each event name. A rare name takes that of all names."""
    noise = np.full(len(typical), np.nan)
    for at in members(name):
        if len(at) >= ENOUGH_VALUES:
            noise[name[at[0]]] = _fit_noise(prediction[at])
    if not (fitted := ~np.isnan(noise)).all():
        # Noise grows with the size of a conversion, so revenue cannot take that of the counts.
        known = typical[name][~np.isnan(typical[name])]
        scale = typical / np.median(known) if len(known) else np.ones(len(typical))
        scale = np.where(scale > _ANOTHER_SCALE, scale, 1)
        noise = np.where(fitted, noise, scale * _fit_noise(prediction[scale[name] == 1]))
    return np.maximum(noise, np.median(noise[fitted])) if fitted.any() else noise


def _bound_by_differences(noise: Array, values: Array, name: Array) -> Array:
    """Cap each source's noise at the deviation of its difference from any other source."""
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
    totals = totals_of(batch)
    name, used = batch.events.name, unknown.published(totals.status == Status.ok)
    typical = typical_sizes(totals, name, names)
    value = used.mean * totals.units[used.event]
    floor = floors_that_apply(floors[used.source, name[used.event]], value)
    by_benchmark = replace(totals[used.event], benchmark=value, floor=floor, gaussian=used.gaussian)
    predictions = Prediction.of(by_benchmark, typical[name[used.event]])
    learned = np.flatnonzero(np.bincount(used.source, minlength=sources) >= ENOUGH_VALUES)
    values = np.full((len(learned), batch.size), np.nan)
    for row, source in enumerate(learned):
        at = used.source == source
        noise[source] = _noise_of_source(predictions[at], name[used.event[at]], typical)
        values[row, used.event[at]] = value[at]
    noise[learned] = _bound_by_differences(noise[learned], values, name)
    return SourceFit(noise, floors)
