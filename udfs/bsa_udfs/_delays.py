"""Learning each source's delay from its exports, and saying which figures are provisional."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bsa_core._kernels import (
    LOOK_BACK,
    Array,
    Criteria,
    Delay,
    Growth,
    chain_ladder,
    fit_delay,
    growth_terms,
    members,
)
from bsa_udfs._benchmarks import FIGURE
from bsa_udfs._exports import ACCOUNT
from bsa_udfs._groups import concat, day_numbers, group_ids
from bsa_udfs._summaries import GROWTH_TERMS, tally

_ENOUGH = 100  # in a day, for an event name to have a delay of its own
_NO_GROWTH = Growth(*np.zeros((4, 0)))


def growth_steps(figures: pd.DataFrame, named: Collection[str]) -> pd.DataFrame:
    """Sum how each day's figures have moved from each age to the next, for each source.

    Each `named` event also gets rows of its own. A figure is taken to have moved as early as it can
    have, which is just after its advertiser's export before.
    """
    figures = figures.iloc[np.argsort(group_ids(figures, [*FIGURE, "exported_on"]))]
    day, exported = day_numbers(figures["period"]), day_numbers(figures["exported_on"])
    is_used = ~np.isnan(day + exported + figures["value"].to_numpy())
    rows, day, exported = figures[is_used], day[is_used].astype(int), exported[is_used].astype(int)
    value, noise = rows["value"].to_numpy(), np.nan_to_num(rows["noise_sd"].to_numpy())
    old = np.flatnonzero(np.diff(group_ids(rows, [*FIGURE, "is_total"])) == 0)
    of_account = (group_ids(rows, ACCOUNT) << 32) + exported
    exports = np.unique(of_account)
    gap = of_account[old + 1] - exports[np.searchsorted(exports, of_account[old + 1]) - 1]
    first, end = (np.clip(exported[at] - day[at], 0, LOOK_BACK) for at in (old, old + 1))
    moved_at = np.repeat(exported[old + 1] - gap - day[old], end - first)
    age = np.arange((end - first).sum()) + np.repeat(end - np.cumsum(end - first), end - first)
    old = np.repeat(old, end - first)
    before, after = value[old + (age > moved_at)], value[old + (age >= moved_at)]
    terms = growth_terms(before, after, noise[old], rows["is_total"].to_numpy(bool)[old])

    keys = rows[["source", "period"]].assign(event=rows["event"].where(rows["event"].isin(named)))
    group = group_ids(keys, list(keys))[old] * LOOK_BACK + age
    _, one, group = np.unique(group, return_index=True, return_inverse=True)
    sums = {name: np.bincount(group, x) for name, x in zip(GROWTH_TERMS, terms, strict=True)}
    steps = keys.iloc[old[one]].assign(age=age[one], **sums)
    steps = concat(steps.dropna(subset="event"), steps.assign(event=None))
    return tally(steps, [*keys, "age"], **dict.fromkeys(GROWTH_TERMS, np.add))


@dataclass(frozen=True)
class Delays:
    """The growth that each source has shown, by event name and under None for all its names."""

    growth: Mapping[tuple[str | None, str], Growth] = field(default_factory=dict)
    tolerance: float = Criteria.tolerance

    @classmethod
    def fit(cls, steps: Sequence[Mapping[str, Any]], tolerance: float) -> "Delays":
        """Fit the chain ladder to all buckets' `growth_steps`."""
        rows, growth = pd.DataFrame(steps, columns=["event", "source", "age", *GROWTH_TERMS]), {}
        for own in (rows.iloc[at] for at in members(group_ids(rows, ["event", "source"]))):
            event, source = own.iloc[0][["event", "source"]]
            if event is None or own["after"].mean() >= _ENOUGH:
                terms = own[GROWTH_TERMS].to_numpy(float).T
                growth[event, source] = chain_ladder(own["age"].to_numpy(), terms)
        return cls(growth, tolerance)

    def _by_delay(self, figures: pd.DataFrame) -> Iterator[tuple[Array, Delay]]:
        own = figures["event"].where(figures["event"].isin([event for event, _ in self.growth]))
        keys = figures[["source", "settles_after", "default_settles_after"]].assign(event=own)
        for at in members(group_ids(keys, list(keys))):
            source, declared, default, event = keys.iloc[at[0]]
            seen = self.growth.get((event, source), self.growth.get((None, source), _NO_GROWTH))
            yield at, fit_delay(seen, declared, default, self.tolerance)

    def ranges(
        self, figures: pd.DataFrame, value: Array | float = np.nan, size: Array | float = np.nan
    ) -> dict[str, Array]:
        """Tell which figures are `provisional`, and give those the limits of their final `value`.

        `size` is that of a conversion, on the same scale. Format 3 did not store the day of the
        export, so there a figure that has a `settles_after` had not settled.
        """
        age = day_numbers(figures["exported_on"]) - day_numbers(figures["period"])
        age[figures["exported_on"].isna() & figures["settles_after"].notna()] = 0
        value, size = (np.broadcast_to(x, age.shape) for x in (value, size))
        lower, upper, last = np.full((3, len(age)), np.nan)
        is_provisional, is_open, is_overruled = np.zeros((3, len(age)), bool)
        for at, delay in self._by_delay(figures):
            last[at], is_open[at] = delay.settles_after, delay.is_open
            is_overruled[at] = delay.is_overruled
            if delay.settles_after >= 0 and len(at := at[age[at] <= delay.settles_after]):
                is_provisional[at] = True
                lower[at], upper[at] = delay.final_range(value[at], age[at], size[at])
        return {
            "provisional": is_provisional,
            "benchmark_lower": lower,
            "benchmark_upper": upper,
            **{"delay": last, "is_open": is_open, "is_overruled": is_overruled},
        }
