"""The fleet's levels, as each advertiser's series takes them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from bsa_core._kernels import Array, Days, merge_days


class FleetLevel(NamedTuple):
    """The typical advertiser's ratio for one event name on each day, over its usual ratio."""

    level: Array
    measured: Array  # the same, but for the days that lie far from it, which have their own
    is_off: Array
    rebased: Array  # the factor by which the usual ratio has been moved since the day

    @classmethod
    def flat(cls, shape: int | tuple[int, int]) -> "FleetLevel":
        ones = np.ones(shape)
        return cls(ones, ones, ones == 0, ones)


class FleetName(NamedTuple):
    """What the fleet shows of one event name."""

    levels: FleetLevel
    sources: Collection[str]  # whose benchmarks show those levels


# By period, and then by event name. None stands for the names that few advertisers have.
FleetLevels: TypeAlias = Mapping[str, Mapping[str | None, FleetName]]


def of_names(
    by_name: Mapping[str | None, FleetName], names: Sequence[str], sources: Array, days: int
) -> tuple[FleetLevel, Array]:
    """Give each of some names a row of levels, and a row that says which `sources` show them."""
    other = by_name.get(None, FleetName(FleetLevel.flat(days), ()))
    each = [by_name.get(name, other) for name in names]
    levels = FleetLevel(*map(np.array, zip(*(x.levels for x in each), strict=True)))
    return levels, np.array([np.isin(sources, list(x.sources)) for x in each])


def of_series(
    fleet: FleetLevel, shows: Array, has_source: Array, days: Days, column: Array
) -> FleetLevel:
    """Keep of each series' `fleet` levels the share that its own sources show.

    A settled day weighs its sources by precision, and any other day counts the series' sources.
    """
    sources = has_source.sum(1)
    usual = np.where(sources > 0, (shows & has_source).sum(1) / np.maximum(sources, 1), 1)
    share = np.repeat(usual[:, None], fleet.level.shape[1], 1)
    by_source = np.where(np.isnan(days.value), np.nan, shows[days.series])
    of_day = merge_days(by_source, days.noise_sd)[0]
    share[days.series, column] = np.where(np.isnan(of_day), usual[days.series], of_day)

    def in_part(level: Array) -> Array:
        return 1 / (share / np.maximum(level, 1e-9) + (1 - share))

    is_off = fleet.is_off & (share > 0)
    return FleetLevel(in_part(fleet.level), in_part(fleet.measured), is_off, in_part(fleet.rebased))
