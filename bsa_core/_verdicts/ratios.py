"""A source's typical ratio to IPW over the fleet: its scale, if most advertisers are right."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from bsa_core._arrays import Array, group_sum, members
from bsa_core._batch import Batch
from bsa_core._verdicts.baselines import typical_sizes
from bsa_core._verdicts.totals import totals_of

ENOUGH_ADVERTISERS = 20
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
    with np.errstate(all="ignore"):
        ratio = np.median(np.nan_to_num(value[larger] / ipw[larger], nan=1, posinf=np.inf))
        for _ in range(_STEPS):
            if not 0 < ratio < np.inf:
                return Ratio()
            size, gap = np.maximum((ipw + value / ratio) / 2, unit), value / ratio - ipw
            variance = unit * size + (noise / ratio) ** 2
            z = gap / np.sqrt(variance + (_SPREAD * size) ** 2)
            z /= _BIWEIGHT * max(1, 1.483 * np.median(np.abs(z)))
            weight = np.maximum(1 - z * z, 0) ** 2 / (unit + _SPREAD**2 * size)
            ratio = (weight @ value) / (weight @ ipw)
        by_advertiser = group_sum(owner, weight * gap, owner.max() + 1)
        se = np.sqrt(max(by_advertiser @ by_advertiser, weight**2 @ variance)) / (weight @ ipw)
    count = len(np.unique(owner))
    return Ratio(float(np.log(ratio)), float(se), count) if 0 < ratio < np.inf else Ratio()


def fit_ratios(batch: Batch, advertiser: Array, names: int) -> dict[tuple[int, int | None], Ratio]:
    """Fit each source's ratio for each event's name, and for all names under None."""
    t, name = totals_of(batch), batch.events.name
    b = batch.settled().benchmarks.published(t.testable & (t.signed == 0) & (t.missing >= 0))
    value, noise = b.mean * t.units[b.event], np.nan_to_num(b.se) * t.units[b.event]
    # Near a floor, only the benchmarks that noise has raised are published.
    clear = ~((t.ipw[b.event] + value) / 2 < 1.5 * b.floor + 3 * noise) | ~(b.floor > 0)
    with np.errstate(all="ignore"):
        typical = typical_sizes(t, name, names)
        missing, ipw = (group_sum(name[b.event], x[b.event], names) for x in (t.missing, t.ipw))
        overall = group_sum(name[b.event], t.variance[b.event], names) / ipw
        unit = np.where(np.isnan(typical), overall, typical * missing / ipw)
    unit = np.where(unit > 0, unit, 1)[name[b.event]]
    columns = t.ipw[b.event], value, unit, noise, advertiser[b.event]
    found: dict[tuple[int, int | None], Ratio] = {}
    for at in (np.flatnonzero(clear)[at] for at in members(b.source[clear])):
        source = int(b.source[at[0]])
        found[source, None] = _typical_ratio(*(column[at] for column in columns))
        for own in (at[own] for own in members(name[b.event[at]])):
            if len(own) >= ENOUGH_ADVERTISERS:
                key = source, int(name[b.event[own[0]]])
                found[key] = _typical_ratio(*(column[own] for column in columns))
    return {key: ratio for key, ratio in found.items() if ratio.advertisers}


def over_days(days: Sequence[Ratio]) -> Ratio:
    """Take the median of the days that have enough advertisers."""
    if not (days := [day for day in days if day.advertisers >= ENOUGH_ADVERTISERS]):
        return Ratio()
    log, se, count = np.median(days, axis=0)
    return Ratio(float(log), float(se / np.sqrt(min(len(days), _INDEPENDENT_DAYS))), int(count))


def learned_scale(own: Ratio, overall: Ratio) -> float:
    """Shrink a name's ratio towards that of all names, as James and Stein do. NaN with neither."""
    if not (own.advertisers and overall.advertisers):
        return float(np.exp((own if own.advertisers else overall).log))
    gap = own.log - overall.log
    return float(np.exp(overall.log + (gap - 2 * own.se**2 / gap if gap**2 > 2 * own.se**2 else 0)))
