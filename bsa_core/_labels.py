"""Statuses, flags, verdicts and causes. Kernels carry them as codes and bits."""

from enum import IntEnum, IntFlag, auto

import numpy as np

from bsa_core._arrays import Array


class Status(IntEnum):
    """Why a row has no result. Of those after `ok`, the first that applies wins."""

    ok = 0
    no_units = auto()
    too_few_observed = auto()
    nothing_missing = auto()
    constant_outcome = auto()
    no_benchmark = auto()
    too_few_events = auto()
    singular_sources = auto()
    assumption_not_met = auto()


class Flag(IntFlag):
    """A warning about a result that is given all the same."""

    few_conversions = auto()
    extreme_weights = auto()
    weights_off = auto()
    mixed_scales = auto()
    not_in_fit = auto()
    noise_estimated = auto()
    noise_unknown = auto()
    clipped = auto()
    rows_rejected = auto()
    prior_refitted = auto()
    noise_learned = auto()
    overlap_unknown = auto()
    often_suppressed = auto()
    provisional = auto()
    scale_unknown = auto()
    source_stopped = auto()
    dominant_unit = auto()
    largest_unknown = auto()
    in_incident = auto()
    from_recent_days = auto()


class Verdict(IntEnum):
    """What the benchmarks say of an event's IPW total."""

    too_low = 0
    too_high = auto()
    sound = auto()
    undecided = auto()
    untested = auto()


class Basis(IntEnum):
    """What a verdict rests on: the event's own test, or the model of the whole fleet."""

    own = 0
    pooled = auto()


class Cause(IntEnum):
    """A hint at why a total is too low or too high. The first that fits is given."""

    none = 0
    nothing_seen = auto()
    benchmark_below_seen = auto()
    sources_disagree = auto()
    scores = auto()
    run_wide = auto()
    not_at_random = auto()
    incident = auto()


def flag_names(bits: int) -> list[str]:
    return [name for name, flag in Flag.__members__.items() if bits & flag]


def flag_where(condition: Array, flag: Flag) -> Array:
    return np.where(condition, int(flag), 0)


def first_status(*cases: tuple[Array, Status | Array]) -> Array:
    """Give the status of the first case that holds, or else `ok`."""
    return np.select([when for when, _ in cases], [np.asarray(then) for _, then in cases], 0)
