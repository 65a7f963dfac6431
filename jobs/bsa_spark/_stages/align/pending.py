"""The stored days that are still provisional, and which of them a run takes again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pyspark.sql import DataFrame

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import listed
from bsa_spark._inputs import Context
from bsa_spark._stages.align.census import Census
from bsa_spark._text.names import fold
from bsa_udfs import Fits

STORED = "stored estimates"  # their name in the census


@dataclass(frozen=True)
class Pending:
    fits: Fits = field(default_factory=dict)
    keys: DataFrame | None = None  # of their estimates, whose names the benchmarks must match too


def days_to_refresh(
    pending: Pending, own: Sequence[str], census: Census, context: Context
) -> list[str]:
    """Choose the days for which an unsettled source has rows, or whose time to wait is over."""
    found = []
    for day, fit in sorted(pending.fits.items()):
        settled = {fold(name) for name, its in fit.deliveries.items() if not its.provisional}
        present = set(map(fold, census.within([day], also_undated=False).rows_by("source")))
        if day not in own and (present - settled or fit.is_waiting != context.is_waiting(day)):
            found.append(day)
    return found


def days_lacking(
    days: Sequence[str], specs: Mapping[str, Benchmarks], census: Census, pending: Pending
) -> list[str]:
    """Find the days that a late source, which is not optional, has neither stored nor delivered."""
    late = [name for name, spec in specs.items() if spec.settles_after and not spec.optional]

    def lacks(day: str, name: str) -> bool:
        stored = pending.fits[day].deliveries
        sources = {fold(source) for source in census.rows_by("source", name)}
        is_stored = any(fold(source) in sources or not sources for source in stored)
        return day not in census.rows_by("period", name) and not is_stored

    return [day for day in days if any(lacks(day, name) for name in late)]


def stuck_note(days: Sequence[str]) -> str:
    return (
        f"The benchmarks no longer have {listed(days, 4)}, or never had, so those days stay "
        "provisional. Export a range that holds them, or run them again with `optional: true`."
    )
