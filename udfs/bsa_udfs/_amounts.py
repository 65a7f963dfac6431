"""Which events are amounts, such as revenue, and not counts. The two are never added."""

import re
from collections.abc import Iterable

import numpy as np

from bsa_core._kernels import Array, Totals, group_sum

AMOUNT_NAME = r"(?i)(value|revenue|amount|spend|gmv)s?\W*$"  # for Python and Spark alike
_ROUNDING = 1e-6


def named_as_amounts(events: Iterable[str]) -> Array:
    return np.array([bool(re.search(AMOUNT_NAME, event)) for event in events], bool)


def has_fractions(by_day: Totals, series: Array, count: int) -> Array:
    """Find the series whose observed outcomes are not whole numbers on some day."""
    is_broken = np.any(
        [np.abs(x - np.rint(x)) > _ROUNDING for x in (by_day.seen, by_day.largest)], 0
    )
    return group_sum(series, is_broken & ~np.isnan(by_day.largest), count) > 0


def of_one_kind(is_amount: Array) -> Array:
    """Choose the events by which several are sized together: the counts, if there are any."""
    return is_amount if is_amount.all() else ~is_amount


def at_stake(gaps: Array, is_amount: Array) -> dict[str, float | bool | None]:
    """Give an incident's columns on what is at stake, from how far each of its parts is off."""
    is_sized = of_one_kind(is_amount)
    return {
        "at_stake": abs(gaps[is_sized].sum()),
        "is_amount": bool(is_amount.all()),
        "amount_at_stake": None if is_sized.all() else abs(gaps[~is_sized].sum()),
    }
