"""The pass `learn`: what one period's advertisers show together, fitted on a sample of them."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core._kernels import (
    Array,
    Baselines,
    Totals,
    fit_baselines,
    fit_sources,
    totals_of,
    with_learned,
)
from bsa_udfs._batches import Bucket, to_bucket, totals_in
from bsa_udfs._groups import EMPTY, as_text, numbered


class SourceTraits(NamedTuple):
    """A source's undeclared noise and its floor, as totals. NaN where the period shows none."""

    noise_sd: float = np.nan
    floor: float = np.nan


class Baseline(NamedTuple):
    """The typical size of a conversion, and the bias that most advertisers share, or NaN."""

    typical: float = np.nan
    common_bias: float = np.nan


@dataclass(frozen=True)
class PeriodFit:
    """All that is learned from one period. Fitting needs a sample, and applying only one bucket."""

    sources: Mapping[tuple[str, str], SourceTraits] = field(default_factory=dict)  # event, source
    baselines: Mapping[tuple[str, int], Baseline] = field(default_factory=dict)  # event, window

    @classmethod
    def fit(cls, estimates: pd.DataFrame, pairs: pd.DataFrame) -> "PeriodFit":
        """Fit the sources, and then the baselines of the single period."""
        bucket = to_bucket(estimates, pairs)
        batch, events = bucket.batch, bucket.distinct["event"]
        fitted = fit_sources(batch, len(bucket.sources), len(events))
        shown = np.argwhere(~np.isnan(fitted.noise_sd) | ~np.isnan(fitted.floor))
        sources = {
            (events[e], bucket.sources[s]): SourceTraits(fitted.noise_sd[s, e], fitted.floor[s, e])
            for s, e in shown
        }
        totals, advertiser = totals_of(fitted.apply(batch)), bucket.codes["advertiser"]
        return cls(sources)._with_window(1, totals, batch.events.name, advertiser, events)

    def fit_windows(self, totals: pd.DataFrame) -> "PeriodFit":
        """Add the baselines of the longer windows that end at the period."""
        for window, rows in totals.groupby("window"):
            (name, events), (advertiser, _) = (
                numbered(as_text(rows[key])) for key in ("event", "advertiser")
            )
            self = self._with_window(window, totals_in(rows), name, advertiser, events.to_pylist())
        return self

    def baselines_for(self, events: pa.Array, window: int) -> Baselines:
        """Look up each event's baseline over a window."""
        codes, names = numbered(events)
        found = [self.baselines.get((name, window), Baseline()) for name in names.to_pylist()]
        return Baselines(*np.array(found, float)[codes].T)

    def _with_window(
        self, window: int, totals: Totals, name: Array, advertiser: Array, events: list[str]
    ) -> "PeriodFit":
        found = fit_baselines(totals, name, advertiser, len(events))
        each = zip(events, found.typical, found.common_bias, strict=True)
        more = {(event, int(window)): Baseline(*values) for event, *values in each}
        return replace(self, baselines={**self.baselines, **more})


Fits: TypeAlias = Mapping[str, PeriodFit]  # by period
_NOTHING = PeriodFit()


def source_traits(bucket: Bucket, fits: Fits, event: Array, source: Array) -> Array:
    """Look up the noise and the floor of these sources for these events of a bucket."""
    periods, events = bucket.distinct["period"], bucket.distinct["event"]
    codes = bucket.codes["period"][event], bucket.codes["event"][event], source
    shape = len(periods), len(events), max(len(bucket.sources), 1)
    at, distinct = pd.factorize(np.ravel_multi_index(codes, shape))
    found = [
        fits.get(periods[p], _NOTHING).sources.get((events[e], bucket.sources[s]), SourceTraits())
        for p, e, s in zip(*np.unravel_index(distinct, shape), strict=True)
    ]
    return np.array(found, float).reshape(-1, 2)[at].T


def apply_sources(bucket: Bucket, fits: Fits) -> Bucket:
    """Fill in the noise and the floors that a bucket's benchmarks do not declare."""
    b, units = bucket.batch.benchmarks, bucket.batch.events.units
    b = with_learned(b, units[b.event], *source_traits(bucket, fits, b.event, b.source))
    return replace(bucket, batch=replace(bucket.batch, benchmarks=b))


def to_fits(rows: pd.DataFrame, fits: Fits) -> Fits:
    """Add what `learn_period` has returned to the fits so far."""
    return {**fits, **{row.period: pickle.loads(row.fit) for row in rows.itertuples()}}


def learn_period(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    totals: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
) -> dict[str, pd.DataFrame]:
    """Fit one period from a sample of its rows, or add to its fit from its windows' `totals`."""
    period = next(rows for rows in (totals, estimates, delta_pairs) if len(rows))["period"].iloc[0]
    if len(totals):
        fit = fits.get(period, _NOTHING).fit_windows(totals)
    else:
        fit = PeriodFit.fit(estimates, delta_pairs)
    return {"fits": pd.DataFrame({"period": [period], "fit": [pickle.dumps(fit)]})}
