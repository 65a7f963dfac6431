"""The days that a period looks back over, each with its fitted level, and what they add up to."""

from dataclasses import dataclass, replace

import numpy as np

from bsa_core._arrays import Array, Columns, group_sum
from bsa_core._labels import Flag, flag_where
from bsa_core._levels.steps import OUTAGE
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.windows import Days, sum_unit_side, sum_window


@dataclass(frozen=True)
class FittedDays(Columns):
    """The days that a period looks back over, in order, with a row for each series and day."""

    days: Days
    by_day: Totals  # each alone, with provisional benchmarks too
    age: Array  # in days before the period
    level: Array  # IPW over the benchmark, as fitted
    usual: Array
    is_off: Array  # whether it lies in an outage, a drop or a surge
    is_odd: Array  # whether it lies far above its level, and so is no guide to it
    is_exact: Array  # whether its benchmark has no noise, and most likely no scatter

    @property
    def in_outage(self) -> Array:
        return self.level < OUTAGE * self.usual

    def as_usual(self, rows: Array) -> "FittedDays":
        """Take some rows out of their incidents."""
        level = np.where(rows, self.usual, self.level)
        return replace(self, level=level, is_off=self.is_off & ~rows)

    def without_dead_benchmarks(self) -> "FittedDays":
        """Take a surge whose benchmark is nothing for usual days that have no benchmark."""
        is_dead = self.is_off & (self.level > self.usual) & (self.by_day.benchmark <= 0)
        days = replace(self.days, value=np.where(is_dead[:, None], np.nan, self.days.value))
        by_day = replace(self.by_day, benchmark=np.where(is_dead, np.nan, self.by_day.benchmark))
        return replace(self, days=days, by_day=by_day).as_usual(is_dead)

    def grouped(self, group: Array) -> "FittedDays":
        return replace(self, days=replace(self.days, series=group))

    def _with_single_days(self, totals: Totals, is_used: Array) -> Totals:
        """Give a group of one day that day's own totals, which know what a floor has hidden."""
        group, count = self.days.series, len(totals.seen)
        rows = np.flatnonzero(np.bincount(group[is_used], minlength=count)[group] == is_used)
        rows = rows[::-1][np.unique(group[rows][::-1], return_index=True)[1]]
        return totals.with_rows(group[rows], self.by_day[rows])

    def settled(self, count: int) -> tuple[Totals, Array, Array]:
        """Sum each series' settled days, as `sum_window` does. With none it takes its last day."""
        totals, is_used, sketch = sum_window(self.days, count)
        return self._with_single_days(totals, is_used), is_used, sketch

    def unsettled(self, like: Totals) -> Totals:
        """Sum days that have no settled benchmark. One with no figure leaves that no top."""
        count, by_day, series = len(like.seen), self.by_day, self.days.series
        has_value = by_day.testable & by_day.provisional
        numbers, flags, _ = sum_unit_side(self.days, count)
        bounded, benchmark, may_fall, noise = (
            group_sum(series, np.where(has_value, values, 0), count)
            for values in (1, by_day.benchmark, by_day.may_fall, by_day.noise_sd**2)
        )
        totals = replace(
            like,
            **numbers,
            flags=flags | flag_where(bounded > 0, Flag.provisional),
            benchmark=np.where(bounded > 0, benchmark, np.nan),
            may_fall=may_fall,
            may_rise=group_sum(series, np.where(has_value, by_day.may_rise, np.inf), count),
            noise_sd=np.sqrt(noise),
        )
        return self._with_single_days(totals, np.ones(len(has_value), bool))
