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

ENOUGH_ADVERTISERS = 20
DEAD = 8.0  # stands for the logarithm where IPW has nothing
_SPREAD = 0.03  # by which healthy advertisers' own ratios differ
_BIWEIGHT = 4.685  # deviations, beyond which an event has no say
_STEPS = 6
_INDEPENDENT_DAYS = 4  # at most, since users who come back carry their error from day to day


class Ratio(NamedTuple):
    """The logarithm of a typical benchmark over IPW's total, and its standard error."""

    log: float = np.nan
    se: float = np.nan
    advertisers: int = 0

    def limits(self, level: float) -> tuple[float, float]:
        reach = scipy.special.ndtri((1 + level) / 2) * self.se
        return float(np.exp(self.log - reach)), float(np.exp(self.log + reach))


def _typical_ratio(ipw: Array, value: Array, unit: Array, noise: Array, owner: Array) -> Ratio:
    """Estimate a ratio of sums, with Tukey's biweight against faults.

    Unlike a median of ratios, this is unbiased for events of a few conversions. `unit` is IPW's
    variance over its total.
    """
    larger = np.argsort(-(ipw + value), kind="stable")[: max(len(ipw) // 4, ENOUGH_ADVERTISERS)]
    count, is_dead = len(np.unique(owner)), np.median(ipw[larger]) == 0
    if is_dead and np.median((value - 3 * noise - 5 * unit)[larger]) > 0:
        return Ratio(DEAD, _SPREAD, count)
    with np.errstate(all="ignore"):
        ratio = np.median(np.nan_to_num(value[larger] / ipw[larger], nan=1, posinf=np.inf))
        for _ in range(_STEPS):
            if not 0 < ratio < np.inf:
                return Ratio()
            # An event's size blends both sides by precision, and so owes nothing to their gap.
            gap, ours = value / ratio - ipw, unit * np.maximum((ipw + value / ratio) / 2, unit)
            size = np.maximum(ipw + gap * ours / (ours + (noise / ratio) ** 2), unit)
            variance = unit * size + (noise / ratio) ** 2
            z = gap / np.sqrt(variance + (_SPREAD * size) ** 2)
            z /= _BIWEIGHT * max(1, 1.483 * np.median(np.abs(z)))
            weight = np.maximum(1 - z * z, 0) ** 2 / (unit + _SPREAD**2 * size)
            ratio = (weight @ value) / (weight @ ipw)
        by_advertiser = group_sum(owner, weight * gap, owner.max() + 1)
        se = np.sqrt(max(by_advertiser @ by_advertiser, weight**2 @ variance)) / (weight @ ipw)
    return Ratio(float(np.log(ratio)), float(se), count) if 0 < ratio < np.inf else Ratio()


def typical_ratios(t: Totals, name: Array, advertiser: Array) -> dict[int | None, Ratio]:
    """Fit the ratio for each event's name that enough advertisers have, and for all under None."""
    # Near a floor, only the benchmarks that noise has raised are published.
    near = (t.floor > 0) & ((t.ipw + t.benchmark) / 2 < 1.5 * t.floor + 3 * t.noise_sd)
    at = t.testable & ~t.provisional & (t.signed == 0) & (t.missing >= 0) & ~near
    if not at.any():
        return {}
    t, name, advertiser, names = t[at], name[at], advertiser[at], name.max() + 1
    missing, variance, ipw = (group_sum(name, x, names) for x in (t.missing, t.variance, t.ipw))
    with np.errstate(all="ignore"):
        typical = typical_sizes(t, name, names)
        unit = np.where(np.isnan(typical), variance, typical * missing) / ipw
    columns = t.ipw, t.benchmark, np.where(unit > 0, unit, 1)[name], t.noise_sd, advertiser
    found: dict[int | None, Ratio] = {None: _typical_ratio(*columns)}
    for own in (own for own in members(name) if len(own) >= ENOUGH_ADVERTISERS):
        found[int(name[own[0]])] = _typical_ratio(*(column[own] for column in columns))
    return {key: ratio for key, ratio in found.items() if ratio.advertisers}


def fit_ratios(batch: Batch, advertiser: Array) -> dict[tuple[int, int | None], Ratio]:
    """Fit each source's typical ratios, provisional or not, by its number and the name's."""
    b = replace(batch.benchmarks, provisional=np.zeros_like(batch.benchmarks.provisional))
    found = {}
    for source in np.unique(b.source):
        alone = totals_of(replace(batch, benchmarks=b[b.source == source]))
        for name, ratio in typical_ratios(alone, batch.events.name, advertiser).items():
            found[int(source), name] = ratio
    return found


def over_days(days: Sequence[Ratio]) -> Ratio:
    """Take the median of the days that have enough advertisers."""
    if not (
        days := [day for day in days if day.advertisers >= ENOUGH_ADVERTISERS and day.log < DEAD]
    ):
        return Ratio()
    log, se, count = np.median(days, axis=0)
    return Ratio(float(log), float(se / np.sqrt(min(len(days), _INDEPENDENT_DAYS))), int(count))


def shrunk(own: Ratio, towards: float) -> float:
    """Shrink a ratio's logarithm as James and Stein do: wholly, if it is within its error."""
    gap = own.log - towards
    return towards + (gap - 2 * own.se**2 / gap if gap**2 > 2 * own.se**2 else 0)


def learned_scale(own: Ratio, overall: Ratio) -> float:
    """Draw a name's ratio towards that of all names, if there is one."""
    return float(np.exp(shrunk(own, overall.log) if overall.advertisers else own.log))
