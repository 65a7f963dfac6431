"""The stored days whose benchmarks are still provisional, and so are read again."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from pyspark.sql import DataFrame

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import listed
from bsa_spark._stages.align.census import Census
from bsa_spark._text.names import fold
from bsa_udfs import Fits, PeriodFit


@dataclass(frozen=True)
class ProvisionalDays:
    fits: Fits = field(default_factory=dict)
    keys: DataFrame | None = None  # of their estimates, whose names the benchmarks must match too
    events: Collection[str] = ()  # the names that the stored days before the run's have used


def _never_delivered(day: str, stored: PeriodFit, name: str, census: Census) -> bool:
    """Tell whether an input has delivered a stored day neither before nor now."""
    sources = {fold(source) for source in census.rows_by("source", name)}
    is_stored = any(fold(source) in sources or not sources for source in stored.deliveries)
    return not is_stored and day not in census.rows_by("period", name)


def still_provisional(
    stored: Fits, changed: Fits, specs: Mapping[str, Benchmarks], census: Census
) -> tuple[list[str], list[str]]:
    """Find the days that a later run is to take again, and note those that are overdue.

    `stored` are the provisional days that the run has not scanned, and `changed` its own fits.
    """
    late = [name for name, spec in specs.items() if spec.settles_after and not spec.optional]
    lacking = {d for d in stored for name in late if _never_delivered(d, stored[d], name, census)}
    fits = {**stored, **changed}
    days = [day for day in sorted(fits) if fits[day].is_provisional or day in lacking]
    if not (overdue := [day for day in days if not fits[day].is_waiting]):
        return days, []
    return days, [
        f"The benchmarks no longer have {listed(overdue, 4)}, or never had, so those days stay "
        "provisional. Export a range that holds them, or run them again with `optional: true`."
    ]
