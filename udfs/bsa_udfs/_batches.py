"""From a bucket's frames of estimates and pairs to the arrays that the kernels take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bsa_core import Prior
from bsa_core._kernels import (
    Array,
    Batch,
    BatchBenchmarks,
    BatchEvents,
    GivenPriors,
    Options,
    shared_prior,
    with_learned,
)
from bsa_udfs._columns import KEYS, POOL

EVENT_NUMBERS = [f.name for f in fields(BatchEvents) if f.name not in ("pool", "name", "keys")]
PAIR_VALUES = ["source", "benchmark", "benchmark_se"]
PAIR_TRAITS = ["suppressed_below", "gaussian_noise"]  # which pairs of format 1 lack
STORED_PRIOR = ["source_names", "prior_location", "prior_nu", "prior_psi"]


# Two numbers that the run has shown, by period, event, and a source or a window.
Lessons: TypeAlias = Mapping[tuple[str, str, str | int], tuple[float, float]]


@dataclass(frozen=True)
class Plan:
    """What the driver tells every bucket."""

    options: Options = field(default_factory=Options)
    nu: float | None = None
    prior: Prior | None = None
    prior_sources: Sequence[str] = ()  # the names of the rows of its Ψ
    sources: Lessons = field(default_factory=dict)  # each one's noise and floor


@dataclass(frozen=True)
class Bucket:
    batch: Batch
    keys: dict[str, pa.Array]  # one element for each event
    codes: dict[str, Array]  # each event's keys, as places among their distinct values
    distinct: dict[str, list[str]]
    sources: Array  # names, by number
    rows: Array  # each event's row of the estimates, or -1

    def look_up(
        self, lessons: Lessons, event: Array, third: Array, names: Sequence[Any] | Array
    ) -> Array:
        """The two numbers for each of these events, with a source or window of `names`; or NaN."""
        periods, events = self.distinct["period"], self.distinct["event"]
        shape = len(periods), len(events), len(names)
        if not len(event):
            return np.empty((2, 0))
        codes = self.codes["period"][event], self.codes["event"][event], third
        at, distinct = pd.factorize(np.ravel_multi_index(codes, shape))
        keys = zip(*np.unravel_index(distinct, shape), strict=True)
        found = [
            lessons.get((periods[p], events[e], names[n]), (np.nan, np.nan)) for p, e, n in keys
        ]
        return np.array(found, float)[at].T


def _text(*columns: pd.Series) -> pa.Array:
    return pa.concat_arrays([pa.array(c.to_numpy(object), pa.string()) for c in columns])


def numbered(text: pa.Array) -> tuple[Array, pa.Array]:
    """Each value's place among the distinct values, and those values in order.

    `pandas.factorize` is slower, and takes texts that agree up to a NUL character for the same.
    """
    encoded = text.dictionary_encode("encode")
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    return np.argsort(order)[encoded.indices.to_numpy()], encoded.dictionary.take(order)


def _number_events(codes: list[Array]) -> tuple[Array, Array, Array]:
    """Each row's event, each event's first row, and each event's pool.

    Events are numbered in the order of their keys, so the order of rows changes no sum.
    """
    order = np.lexsort(codes[::-1])
    changes = np.diff(np.array(codes)[:, order], prepend=-1) != 0
    starts = changes.any(0)
    event = np.empty(len(order), int)
    event[order] = np.cumsum(starts) - 1
    return event, order[starts], np.cumsum(changes[: len(POOL), starts].any(0)) - 1


def _stored_priors(estimates: pd.DataFrame, pool: Array, names: Array) -> GivenPriors:
    stored = estimates[STORED_PRIOR].set_axis(pool).dropna(subset="prior_nu")
    stored = stored[~stored.index.duplicated()]
    fitted_to = stored["source_names"].map(tuple)

    def find(pools: Array, sources: Array) -> tuple[Array, Prior | None]:
        found = np.isin(pools, stored.index[fitted_to.isin([tuple(names[sources])])])
        if not found.any():
            return found, None
        rows = stored.loc[pools[found]]
        psi = np.array(np.concatenate(rows["prior_psi"].to_numpy()).tolist())
        return found, Prior(
            rows["prior_location"], psi.reshape(len(rows), len(sources), -1), rows["prior_nu"]
        )

    return find


def to_bucket(estimates: pd.DataFrame, pairs: pd.DataFrame, plan: Plan) -> Bucket:
    keys = {name: _text(estimates[name], pairs[name]) for name in KEYS}
    places = {name: numbered(text) for name, text in keys.items()}
    event, first, pool = _number_events([code for code, _ in places.values()])
    codes = {name: code[first] for name, (code, _) in places.items()}
    keys = {name: text.take(first) for name, text in keys.items()}
    of_estimate, of_pair = np.split(event, [len(estimates)])
    numbers = np.full((len(EVENT_NUMBERS), len(first)), np.nan)
    numbers[:, of_estimate] = estimates[EVENT_NUMBERS].to_numpy(float).T
    values = dict(zip(EVENT_NUMBERS, numbers, strict=True))
    values["flags"] = np.nan_to_num(values["flags"]).astype(int)
    seeds = np.zeros(len(first), np.uint64)
    if plan.options.inference == "simulation":
        seeds = pd.util.hash_pandas_object(pa.table(keys).to_pandas(), index=False).to_numpy()

    source, distinct = numbered(pa.array(pairs["source"].to_numpy(object)))
    names = distinct.to_numpy(zero_copy_only=False)
    order = np.lexsort([source, of_pair])
    mean, se, floor, gaussian = (
        pairs[name].to_numpy(float, na_value=np.nan)[order]
        if name in pairs
        else np.full(len(order), np.nan)
        for name in (*PAIR_VALUES[1:], *PAIR_TRAITS)
    )
    b = BatchBenchmarks(
        of_pair[order], source[order], mean, se, floor, gaussian > 0, np.zeros(len(order), bool)
    )
    priors = None
    if plan.prior is not None:
        priors = shared_prior(plan.prior, pd.Index(plan.prior_sources).get_indexer(names))
    elif "prior_nu" in estimates:
        priors = _stored_priors(estimates, pool[of_estimate], names)
    events = BatchEvents(pool=pool, name=codes["event"], keys=seeds, **values)
    batch = Batch(events, b, plan.options.delta_scale, plan.nu, priors)
    rows = np.full(len(first), -1)
    rows[of_estimate] = np.arange(len(estimates))
    known = {
        name: text.to_pylist() for name, (_, text) in places.items() if name in ("period", "event")
    }
    bucket = Bucket(batch, keys, codes, known, names, rows)
    if plan.sources:
        b = with_learned(
            b, events.units[b.event], *bucket.look_up(plan.sources, b.event, b.source, names)
        )
    return replace(bucket, batch=replace(batch, benchmarks=b))
