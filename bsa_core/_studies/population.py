"""A generated fleet of advertisers, with planted faults.

A unit has X ~ N(0, 1), is observed with probability expit(0.1 + 0.6X), and has the activity
exp(0.4X − 0.08)·Gamma(½, scale 2). Its counts are Poisson, at the event's rate times its activity.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import TypeAlias

import numpy as np
import scipy

from bsa_core._arrays import Array, group_sum
from bsa_core._ipw.sketch import SLOTS
from bsa_core._ipw.sums import SUMS, Sums

RATES = np.geomspace(0.002, 1, 14)
# A revenue event converts at this rate, for a log-normal amount each time.
REVENUE_RATE, _LOG_AMOUNT = 0.04, (3.5, 1.0)
MEAN_AMOUNT = np.exp(_LOG_AMOUNT[0] + _LOG_AMOUNT[1] ** 2 / 2)


class Fault(IntEnum):
    none = 0
    shared = 1  # the missing units convert more, or less, on all of an advertiser's events
    lone = 2  # or on one event
    dead = 3  # the observed units record nothing


@dataclass(frozen=True)
class Advertisers:
    """A fleet's true parameters. `rate`, `fault` and `lift` are by advertiser and event."""

    units: Array  # how many each advertiser has
    rate: Array
    fault: Array
    lift: Array  # the missing units' rate, over that of observed units like them
    is_revenue: Array  # for each event

    def __getitem__(self, some: slice) -> "Advertisers":
        return Advertisers(
            self.units[some], self.rate[some], self.fault[some], self.lift[some], self.is_revenue
        )


def draw_advertisers(
    rng: np.random.Generator,
    count: int,
    revenue: bool = False,
    sizes: tuple[int, int, int] = (300, 4_000, 200_000),
) -> Advertisers:
    """Draw a fleet. `sizes` are the least, the median and the greatest number of units."""
    units = np.clip(sizes[1] * np.exp(rng.normal(0, 1.3, count)), sizes[0], sizes[2]).astype(int)
    is_revenue = np.arange(len(RATES) + revenue) == len(RATES)
    shape = count, len(is_revenue)
    rate = np.r_[RATES, [REVENUE_RATE] * revenue] * np.exp(rng.normal(0, 0.5, shape))
    shared = rng.random((count, 1)) < 0.08
    lone = rng.random(shape) < 0.03
    dead = rng.random(shape) < 0.005
    shift = rng.choice([-1, 1], (count, 1)) * rng.uniform(0.3, 0.6, (count, 1))
    cases = [dead, np.broadcast_to(shared, shape), lone]
    fault = np.select(cases, [Fault.dead, Fault.shared, Fault.lone], Fault.none)
    lift = np.select(cases, [1, 1 + shift, rng.choice([0.4, 2], shape)], 1)
    return Advertisers(units, rate, fault, lift, is_revenue)


@dataclass(frozen=True)
class Units:
    """One element for each unit, in the order of their advertisers."""

    advertiser: Array
    score: Array
    observed: Array
    activity: Array
    code: Array  # its slot and sign in the sketch, in place of its id's hash


def draw_units(rng: np.random.Generator, advertiser: Array) -> Units:
    x = rng.standard_normal(len(advertiser))
    score = scipy.special.expit(0.1 + 0.6 * x)
    # A squared normal is the gamma of shape ½ and scale 2.
    activity = np.exp(0.4 * x - 0.08) * rng.standard_normal(len(x)) ** 2
    code = x.view(np.int64) >> 8 & 2 * SLOTS - 1  # some middle bits of x are as good as random
    return Units(advertiser, score, rng.random(len(x)) < score, activity, code)


def outcomes(rng: np.random.Generator, mean: Array, is_revenue: bool) -> Array:
    counts = rng.poisson(mean)
    if not is_revenue:
        return counts
    owner = np.repeat(np.arange(counts.size), counts.ravel())
    amounts = rng.lognormal(*_LOG_AMOUNT, len(owner))
    return group_sum(owner, amounts, counts.size).reshape(counts.shape)


def sums_by(group: Array, groups: int, factors: dict[str, Array]) -> dict[str, Array]:
    """Compute the declared sums that take just these factors. `group` is sorted."""
    counts = np.bincount(group, minlength=groups)
    factors = factors | {"u": factors["w"] * (factors["w"] - 1)}
    starts, sums = (np.cumsum(counts) - counts)[counts > 0], {}
    for name, declared in SUMS.items():
        if declared.factors and declared.of_outcome == ("y" in factors):
            sums[name] = np.full(groups, float(declared.of_nothing))
            if declared.take == "count":
                sums[name] = counts
            elif len(group):
                values = reduce(np.multiply, (factors[factor] for factor in declared.factors))
                sums[name][counts > 0] = declared.operation.reduceat(values, starts)
    return sums


def stack_events(events: Sequence[Mapping[str, Array]]) -> Sums:
    """Put each event's sums, which are by advertiser, side by side."""
    return Sums(**{name: np.stack([event[name] for event in events], 1) for name in SUMS})


def sketch_by(group: Array, groups: int, code: Array, terms: Array) -> Array:
    odd, slot = np.divmod(code, SLOTS)
    return group_sum(group * SLOTS + slot, (1 - 2 * odd) * terms, groups * SLOTS).reshape(-1, SLOTS)


@dataclass(frozen=True)
class Day:
    """One day of a fleet, of shape (advertisers, events)."""

    sums: Sums
    truth: Array  # the total of all units' conversions
    bias: Array  # IPW's expected total over the expected truth, less 1
    sketch: Array  # with a last axis of slots


# Called for each event with its number, the observed units that convert, and their √(w² − w)·y.
OnTerms: TypeAlias = Callable[[int, Array, Array], None]


def draw_day(
    rng: np.random.Generator,
    fleet: Advertisers,
    units: Units,
    faults: bool = True,
    on_terms: OnTerms | None = None,
    funnel: bool = False,
) -> Day:
    """Draw one day. In a `funnel`, whose rates must rise, each event is a part of the next."""
    count, seen = len(fleet.units), np.flatnonzero(units.observed)
    owner, w, activity = units.advertiser[seen], 1 / units.score[seen], units.activity[seen]
    shape, code = fleet.rate.shape, units.code[seen]
    lift, dead = fleet.lift if faults else np.ones(shape), faults & (fleet.fault == Fault.dead)
    hidden = (
        group_sum(units.advertiser, units.activity * ~units.observed, count)[:, None] * fleet.rate
    )
    weight_sums = sums_by(owner, count, {"w": w})
    truth = np.empty(shape)
    sketch = np.empty((*shape, SLOTS))
    columns: dict[int, dict[str, Array]] = {}
    y = unseen = np.zeros(0, int)
    for event in range(shape[1])[:: -1 if funnel else 1]:
        if funnel and columns:
            share = fleet.rate[:, event] / fleet.rate[:, event + 1]
            y, unseen = rng.binomial(y, share[owner]), rng.binomial(unseen, share)
        else:
            y = outcomes(rng, fleet.rate[:, event][owner] * activity, fleet.is_revenue[event])
            mean = hidden[:, event] * (1 if funnel else lift[:, event])
            unseen = outcomes(rng, mean, fleet.is_revenue[event])
        at = np.flatnonzero(y > 0)
        truth[:, event] = group_sum(owner[at], y[at], count)
        truth[:, event] += np.rint(unseen * lift[:, event]) if funnel else unseen
        at = at[~dead[:, event][owner[at]]]
        group, weight, amount = owner[at], w[at], y[at].astype(float)
        outcome_sums = sums_by(group, count, {"w": weight, "y": amount})
        terms = np.sqrt(weight * (weight - 1)) * amount
        sketch[:, event] = sketch_by(group, count, code[at], terms)
        if on_terms:
            on_terms(event, seen[at], terms)
        columns[event] = {"units": fleet.units, **weight_sums, **outcome_sums}
    everyone = group_sum(units.advertiser, units.activity, count)
    missing = group_sum(units.advertiser, units.activity * (1 - units.score), count) / everyone
    bias = np.where(dead, -1, 1 / (1 + missing[:, None] * (lift - 1)) - 1)
    return Day(stack_events([columns[event] for event in range(shape[1])]), truth, bias, sketch)
