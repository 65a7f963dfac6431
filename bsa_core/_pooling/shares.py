"""Sharing each series' best total among the values of a breakdown, which have no benchmarks."""

from typing import NamedTuple

import numpy as np

from bsa_core._arrays import Array, group_sum

# The deviation by which the conversions that IPW has not seen differ between values, beyond what
# it assumes. Nothing here can measure that.
UNSEEN_SPREAD = 0.15


class ValueSums(NamedTuple):
    """Totals over a range of days, with an element for each value of each series."""

    series: Array
    ipw: Array
    unseen: Array  # what IPW adds for the hidden units
    variance: Array
    shortfall: Array  # what incidents have taken from IPW. A surge's is negative


def share_totals(best: Array, values: ValueSums, z: float) -> Array:
    """Share the `best` totals, so that each series' values add up to its own.

    `best` and the result have columns for the total and its limits. Each value takes its IPW and
    its shortfall, and a part of the rest in proportion to those. The limits hold the error of the
    best total, the sampling error of the shares, and `UNSEEN_SPREAD`.
    """
    series = values.series

    def of_series(each: Array) -> Array:
        return group_sum(series, each, len(best))[series]

    def over(above: Array, below: Array, otherwise: Array | float) -> Array:
        return np.divide(above, below, out=np.zeros(len(series)) + otherwise, where=below > 0)

    own = np.maximum(values.ipw + values.shortfall, np.minimum(values.ipw, 0))
    gross, (total, lower, upper) = of_series(np.abs(own)), best[series].T
    share = over(np.abs(own), gross, 1 / of_series(np.ones(len(series))))
    middle = own + share * (total - of_series(own))

    # A value with no conversion may have had some, so each has one more conversion's error.
    size = over(of_series(values.variance), of_series(np.abs(values.ipw)), 0)
    unknown = UNSEEN_SPREAD * (np.abs(values.unseen) + np.abs(own - values.ipw))
    error = values.variance + size**2 + unknown**2
    of_share = (1 - share) ** 2 * error + share**2 * (of_series(error) - error)
    margin = z * over(np.abs(total), gross, 0) * np.sqrt(np.maximum(of_share, 0))
    margin = np.where(gross > 0, margin, (1 - share) * np.abs(total))
    least = middle - np.hypot(margin, share * (total - lower))
    most = middle + np.hypot(margin, share * (upper - total))
    return np.stack(
        [middle, np.where((middle >= 0) & (lower >= 0), np.fmax(least, 0), least), most], 1
    )
