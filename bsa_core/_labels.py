"""Statuses, flags, verdicts and causes, and what each means. Kernels carry codes and bits."""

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


class Verdict(IntEnum):
    """What the benchmarks say of an event's IPW total."""

    too_low = 0
    too_high = auto()
    sound = auto()
    undecided = auto()
    untested = auto()


class Cause(IntEnum):
    """A hint at why a total is too low or too high. The first that fits is given."""

    none = 0
    nothing_seen = auto()
    benchmark_below_seen = auto()
    sources_disagree = auto()
    scores = auto()
    run_wide = auto()
    not_at_random = auto()


STATUS_MEANINGS = {
    "ok": "The method gave a result.",
    "no_units": "A benchmark has this event, but the unit data does not.",
    "too_few_observed": "Fewer than two units were observed. A verdict needs only one.",
    "nothing_missing": "Every unit was observed, so there is no assumption to test.",
    "constant_outcome": "Every observed unit has the same outcome, so no gap can be standardized.",
    "no_benchmark": "No source gives a value for this event.",
    "too_few_events": "A pooled fit needs more events with every source than there are sources.",
    "singular_sources": "The sources' gaps are constant, or one source repeats the others.",
    "assumption_not_met": (
        "The chosen theorem's condition fails, or the outcome varies too little beside its size "
        "for its deviation to be computed."
    ),
}

FLAG_MEANINGS = {
    "few_conversions": "Few conversions carry the estimate: the interval may be too narrow.",
    "extreme_weights": "A few units carry much of the weight.",
    "weights_off": "The weights do not add up to the number of units: inverted or stale scores.",
    "mixed_scales": "One raw δ was fitted to events whose deviations differ more than tenfold.",
    "not_in_fit": "The event lacks a source, so it takes a δ that was fitted to the other events.",
    "noise_estimated": "Benchmark noise is undeclared, and comes from the sources' disagreement.",
    "noise_unknown": "Unknown benchmark noise counts as zero: the interval may be too narrow.",
    "clipped": "Some scores were raised to the configured minimum.",
    "rows_rejected": "Bad input rows for this event were set aside.",
    "prior_refitted": "No stored prior fits this pool's sources, so the empirical prior was used.",
    "noise_learned": "Benchmark noise is undeclared, and was learned from the run's small events.",
    "overlap_unknown": (
        "A day of the window has no sketch, so the same units are taken to convert on every day. "
        "The interval is wider than it need be."
    ),
    "often_suppressed": "The benchmark was hidden on over a quarter of the window's days.",
}

VERDICT_MEANINGS = {
    "too_low": "The IPW total is below the truth by more than the tolerance.",
    "too_high": "The IPW total is above the truth by more than the tolerance.",
    "sound": "The IPW total is within the tolerance of the truth.",
    "undecided": "The data cannot tell. The interval says how far off the total could be.",
    "untested": "The event has no units, no observed unit or no benchmark. Its status says which.",
}

CAUSE_MEANINGS = {
    "nothing_seen": "No observed unit converts: tracking is dead, or the event has another name.",
    "benchmark_below_seen": (
        "The benchmark is under what was observed directly, so it counts something else."
    ),
    "sources_disagree": "The sources differ from each other by more than noise and the tolerance.",
    "scores": "The weights do not add up to the units, and rescaling them closes most of the gap.",
    "run_wide": "Most advertisers are off alike on this event: suspect what the benchmark counts.",
    "not_at_random": "No other cause fits, so the missing units probably convert differently.",
}


def flag_names(bits: int) -> list[str]:
    return [name for name, flag in Flag.__members__.items() if bits & flag]


def flag_where(condition: Array, flag: Flag) -> Array:
    return np.where(condition, int(flag), 0)


def first_status(*cases: tuple[Array, Status | Array]) -> Array:
    """The status of the first case that holds, else `ok`."""
    return np.select([when for when, _ in cases], [np.asarray(then) for _, then in cases], 0)
