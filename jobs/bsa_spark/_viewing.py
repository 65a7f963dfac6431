"""Stored results for `show` and `report`."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import Rules
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, listed
from bsa_spark._findings import History
from bsa_spark._pipeline import Choices, Computed, conclude
from bsa_spark._runtime.frames import union
from bsa_spark._store import Results, Snapshot, require_advertisers, side_by_side


@dataclass(frozen=True)
class View:
    frames: dict[str, DataFrame]
    notes: list[str]
    history: History


def _judged_now(results: Results, periods: Sequence[str], settings: Settings) -> DataFrame:
    stored = Snapshot(results, periods)
    frames = {name: stored[name] for name in ("estimates", "delta_pairs")}
    given = Computed(frames, {name: frame.count() for name, frame in frames.items()}, periods)
    choices = Choices(rules=Rules(settings.rules.criteria), once=True)
    return conclude(given, choices).frames["verdicts"]


def windows_in(results: Results, period: str) -> tuple[int, ...]:
    return rules.windows if (rules := results.rules[period]) else Rules.windows


def _require_window(results: Results, periods: Sequence[str], window: int) -> None:
    for period in periods:
        if window not in (stored := windows_in(results, period)):
            raise InputError(
                f"The period {period} has no verdicts for --window {window}. Its windows are "
                f"{listed(stored)}. Add {window} to verdicts.windows, and run the period again."
            )


def view(
    results: Results,
    periods: Sequence[str],
    advertisers: Sequence[str],
    settings: Settings,
    *more: str,
    window: int | None = None,
) -> View:
    """The tables that `findings` takes, and those named in `more`. Verdicts may be of one `window`.

    A period of format 1 has no verdicts. They are worked out from its stored sums, and not kept.
    """
    stored, names, notes = (
        Snapshot(results, periods),
        ["evalues", "verdicts", "estimates", "delta_pairs", *more],
        [],
    )
    frames = dict(zip(names, side_by_side(stored.__getitem__, names), strict=True))
    if old := [period for period in periods if not results.rules[period]]:
        frames["verdicts"] = union([frames["verdicts"], _judged_now(results, old, settings)])
        notes.append(
            f"The period {listed(old, 3)} was stored without verdicts, so these come from its "
            "stored estimates. Run it again to store exact ones."
        )
    if advertisers:
        require_advertisers(frames["evalues"], advertisers)
    chosen = F.col("advertiser").isin(list(advertisers)) if advertisers else F.lit(True)
    frames = {name: frame.where(chosen) for name, frame in frames.items()}
    history = History(frames["verdicts"], periods, results)
    if window is not None:
        _require_window(results, periods, window)
        frames["verdicts"] = frames["verdicts"].where(F.col("window") == window)
    return View(frames, notes, history)
