"""Stored results for `show` and `report`."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.settings import Settings
from bsa_spark._errors import listed
from bsa_spark._pipeline import Choices, Computed, conclude
from bsa_spark._runtime.frames import union
from bsa_spark._store import Results, Snapshot, require_advertisers, side_by_side


@dataclass(frozen=True)
class View:
    frames: dict[str, DataFrame]
    notes: list[str]


def _judged_now(results: Results, periods: Sequence[str], settings: Settings) -> DataFrame:
    stored = Snapshot(results, periods)
    frames = {name: stored[name] for name in ("estimates", "delta_pairs")}
    given = Computed(frames, {name: frame.count() for name, frame in frames.items()}, periods)
    return conclude(given, Choices(criteria=settings.criteria, once=True)).frames["verdicts"]


def view(
    results: Results,
    periods: Sequence[str],
    advertisers: Sequence[str],
    settings: Settings,
    *more: str,
) -> View:
    """The tables that `findings` takes, and those named in `more`.

    A period of format 1 has no verdicts. They are worked out from its stored sums, and not kept.
    """
    stored, names, notes = (
        Snapshot(results, periods),
        ["evalues", "verdicts", "delta_pairs", *more],
        [],
    )
    frames = dict(zip(names, side_by_side(stored.__getitem__, names), strict=True))
    if old := [period for period in periods if "verdicts" not in results.runs[period].row_counts]:
        frames["verdicts"] = union([frames["verdicts"], _judged_now(results, old, settings)])
        notes.append(
            f"The period {listed(old, 3)} was stored without verdicts, so these come from its "
            "stored estimates. Run it again to store exact ones."
        )
    if advertisers:
        require_advertisers(frames["evalues"], advertisers)
        frames = {
            name: f.where(F.col("advertiser").isin(list(advertisers))) for name, f in frames.items()
        }
    return View(frames, notes)
