"""A source's typical ratio to IPW over the fleet: its scale, if most advertisers are right."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from bsa_core._arrays import Array, group_sum, members
from bsa_core._batch import Batch
from bsa_core._verdicts.sizes import typical_sizes
from bsa_core._verdicts.totals import Totals, totals_of

ENOUGH_ADVERTISERS = 20  # the fewest from which a typical ratio is estimated
DEAD_LOG_RATIO = 8.0  # stands for the infinite log ratio where one side's totals are 0
_SPREAD = 0.03  # the standard deviation of healthy advertisers' own ratios
_BIWEIGHT = 4.685  # Tukey's constant: an event this many deviations out gets no weight
_STEPS = 6  # of reweighting
_INDEPENDENT_DAYS = 4  # the most that count as independent, since the same users come back


class Ratio(NamedTuple):
    """The logarithm of a typical benchmark over IPW's total, and its standard error."""

    log: float = np.nan
    se: float = np.nan
    advertisers: int = 0

    @property
    def is_finite(self) -> bool:
        """Whether it is known, and neither side's totals are 0."""
        return abs(self.log) < DEAD_LOG_RATIO

    def limits(self, level: float) -> tuple[float, float]:
        margin = scipy.special.ndtri((1 + level) / 2) * self.se
        return float(np.exp(self.log - margin)), float(np.exp(self.log + margin))


def _typical_ratio(ipw: Array, benchmark: Array, unit: Array, noise: Array, owner: Array) -> Ratio:
    """Estimate a ratio of sums, with Tukey's biweight against faults.

    Unlike a median of ratios, this is unbiased for events of a few conversions. `unit` is what one
    conversion is worth: IPW's variance over its total. `owner` is each event's advertiser.
    """
    larger = np.argsort(-(ipw + benchmark), kind="stable")[: max(len(ipw) // 4, ENOUGH_ADVERTISERS)]
    count, is_dead = len(np.unique(owner)), np.median(ipw[larger]) == 0
    if is_dead and np.median((benchmark - 3 * noise - 5 * unit)[larger]) > 0:
        return Ratio(DEAD_LOG_RATIO, _SPREAD, count)
    if np.median(benchmark[larger]) == 0 and np.median((ipw - 5 * unit)[larger]) > 0:
        return Ratio(-DEAD_LOG_RATIO, _SPREAD, count)
    with np.errstate(all="ignore"):
        ratio = np.median(np.nan_to_num(benchmark[larger] / ipw[larger], nan=1, posinf=np.inf))
        for _ in range(_STEPS):
            if not 0 < ratio < np.inf:
                return Ratio()
            # An event's size blends both totals by precision, so it is independent of their gap.
            scaled, noise_variance = benchmark / ratio, (noise / ratio) ** 2
            gap, ipw_variance = scaled - ipw, unit * np.maximum((ipw + scaled) / 2, unit)
            size = np.maximum(ipw + gap * ipw_variance / (ipw_variance + noise_variance), unit)
            variance = unit * size + noise_variance
            z = gap / np.sqrt(variance + (_SPREAD * size) ** 2)
            z /= _BIWEIGHT * max(1, 1.483 * np.median(np.abs(z)))
            weight = np.maximum(1 - z * z, 0) ** 2 / (unit + _SPREAD**2 * size)
            ratio = (weight @ benchmark) / (weight @ ipw)
        by_advertiser = group_sum(owner, weight * gap, owner.max() + 1)
        se = np.sqrt(max(by_advertiser @ by_advertiser, weight**2 @ variance)) / (weight @ ipw)
    return Ratio(float(np.log(ratio)), float(se), count) if 0 < ratio < np.inf else Ratio()


def typical_ratios(
    totals: Totals, name: Array, advertiser: Array, least: int = ENOUGH_ADVERTISERS
) -> dict[int | None, Ratio]:
    """Fit the ratio for each event's name that enough advertisers have, and for all under None."""
    # Near a floor, only the benchmarks that noise has raised are published.
    is_small = (totals.ipw + totals.benchmark) / 2 < 1.5 * totals.floor + 3 * totals.noise_sd
    at = totals.testable & ~totals.provisional & totals.is_non_negative
    at &= ~((totals.floor > 0) & is_small)
    if not at.any():
        return {}
    totals, name, advertiser, names = totals[at], name[at], advertiser[at], name.max() + 1
    missing, variance = (group_sum(name, x, names) for x in (totals.missing, totals.variance))
    with np.errstate(all="ignore"):
        typical, ipw = typical_sizes(totals, name, names), group_sum(name, totals.ipw, names)
        unit = np.where(np.isnan(typical), variance, typical * missing) / ipw
    unit = np.where(unit > 0, unit, 1)[name]
    columns = totals.ipw, totals.benchmark, unit, totals.noise_sd, advertiser
    ratios: dict[int | None, Ratio] = {None: _typical_ratio(*columns)}
    for rows in (rows for rows in members(name) if len(rows) >= least):
        ratios[int(name[rows[0]])] = _typical_ratio(*(column[rows] for column in columns))
    return {key: ratio for key, ratio in ratios.items() if ratio.advertisers}


def fit_ratios(batch: Batch, advertiser: Array) -> dict[tuple[int, int | None], Ratio]:
    """Fit the typical ratios by source and event name, from provisional benchmarks too.

    Half the usual number of advertisers will do, so that a fleet's series outlasts a thinner day.
    """
    settled = replace(batch.benchmarks, provisional=np.zeros_like(batch.benchmarks.provisional))
    ratios = {}
    for source in np.unique(settled.source):
        totals = totals_of(replace(batch, benchmarks=settled[settled.source == source]))
        for name, ratio in typical_ratios(
            totals, batch.events.name, advertiser, ENOUGH_ADVERTISERS // 2
        ).items():
            ratios[int(source), name] = ratio
    return ratios


def median_ratio(days: Sequence[Ratio]) -> Ratio:
    """Combine several days' ratios by the median of those that have enough advertisers."""
    days = [day for day in days if day.advertisers >= ENOUGH_ADVERTISERS and day.is_finite]
    if not days:
        return Ratio()
    log, se, count = np.median(days, axis=0)
    return Ratio(float(log), float(se / np.sqrt(min(len(days), _INDEPENDENT_DAYS))), int(count))


def shrunk(ratio: Ratio, towards: float) -> float:
    """Shrink a ratio's logarithm as James and Stein do: wholly, if it is within its error."""
    gap = ratio.log - towards
    return towards + (gap - 2 * ratio.se**2 / gap if gap**2 > 2 * ratio.se**2 else 0)


def learned_scale(own: Ratio, overall: Ratio) -> float:
    """Give an event name's scale: its ratio, shrunk towards that of all names if that is known."""
    return float(np.exp(shrunk(own, overall.log) if overall.advertisers else own.log))
