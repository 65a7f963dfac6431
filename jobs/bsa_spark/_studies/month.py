"""The study of a generated month, which goes through the job's own passes, night by night."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, Mean, Progress, means_by_case, month
from bsa_spark._config.periods import days_before
from bsa_spark._reporting.findings import OFF
from bsa_spark._studies.nights import Night, settings_for
from bsa_udfs import SKETCH_SLOTS, Incident, tables

DAYS = [f"2026-11-{day:02}" for day in range(1, month.DAYS + 1)]
SETTLES_AFTER = len(month.ARRIVED)
# What each variant of the study declares of the benchmarks.
SETTINGS: dict[str, dict[str, Any]] = {
    "settles_after: 3 and scale: learn": {"settles_after": SETTLES_AFTER, "scale": "learn"},
    "Neither setting": {},
}
LARGE = 200  # true conversions in a day, or conversions at stake in a change


@dataclass(frozen=True)
class Row:
    """Means over the months. An advertiser counts once on each night that flags it."""

    settings: str
    flagged: Mean  # advertisers on a night
    healthy: Mean  # their share that has had no change so far
    ever_healthy: Mean  # the same share of those flagged on any night, each counted once
    dead_at_once: Mean  # of the large events that go dead, those flagged on that night
    found: Mean  # of the large changes, those that have an incident by the last night
    dated: Mean  # of those, the ones whose `began` is within a day
    healthy_named: Mean  # of the advertisers with no change, those in an incident on any night
    alerts: Mean  # incidents that trip the gate, for each real change
    closed: Mean  # of the large outages, those closed within a day of the mended day's settling


def keyed(days: list[str], shape: tuple[int, ...], **columns: Array) -> pd.DataFrame:
    levels = days, [f"a{at:04}" for at in range(shape[0])], [f"e{at}" for at in range(shape[1])]
    keys = pd.MultiIndex.from_product(levels, names=["period", "advertiser", "event"])
    return keys.to_frame(index=False).assign(
        segment="all", **{k: v.ravel() for k, v in columns.items()}
    )


def day_sums(drawn: month.Month, day: int) -> pd.DataFrame:
    """Give what the scan would for one day."""
    slots = dict(zip(SKETCH_SLOTS, np.moveaxis(drawn.sketches[day], -1, 0), strict=True))
    sums = {name: values.astype(float) for name, values in vars(drawn.sums[day]).items()}
    return keyed([DAYS[day]], drawn.truth.shape[1:], **sums, **slots).assign(
        clipped=0.0, is_bad=False
    )


def export(drawn: month.Month, night: int) -> pd.DataFrame:
    """Give the benchmarks of all days so far, as they stand on a night."""
    totals = drawn.export(night)
    rows = keyed(DAYS[: len(totals)], totals.shape[1:], total=totals)
    return rows.assign(noise_sd=float(month.NOISE_SD))


def nights(drawn: month.Month, declared: dict[str, Any]) -> Iterator[Night]:
    """Run each day on the day after it."""
    judging = {"verdicts": {"windows": [1, month.DAYS]}, "analysis": {"methods": "direct"}}
    run = None
    for night, day in enumerate(DAYS):
        settings = settings_for(declared, as_of=days_before(day, -1), **judging)
        yield (run := Night(day_sums(drawn, night), export(drawn, night), settings, run))


def _score_incidents(
    drawn: month.Month, rows: list[Incident], closed_on: dict[str, int]
) -> dict[str, float]:
    """Score the last night's table. `closed_on` has the night on which each incident was closed."""
    hit = (drawn.recorded != 1).any(2)
    stake = (np.abs(drawn.recorded - 1) * drawn.truth).sum((0, 2))
    latest = {row["incident_id"]: row for row in rows if row["usual_bias"] is not None}.values()
    found, dated, closed = [], [], []
    for at in np.flatnonzero(stake >= LARGE):
        side = "too_high" if drawn.change[at] == month.Change.doubling else "too_low"
        own = [r for r in latest if (r["advertiser"], r["direction"]) == (f"a{at:04}", side)]
        days = np.flatnonzero(hit[:, at])
        found.append(bool(own))
        dated += [abs(DAYS.index(row["began"]) - days[0]) <= 1 for row in own[:1]]
        if (
            drawn.change[at] == month.Change.outage
            and (due := days[-1] + SETTLES_AFTER + 2) < month.DAYS
        ):
            closed += [closed_on.get(row["incident_id"], np.inf) <= due for row in own[:1]]
    shares = {"found": found, "dated": dated, "closed": closed}
    return {name: float(np.mean(values)) if values else np.nan for name, values in shares.items()}


def _score(drawn: month.Month, declared: dict[str, Any], progress: Progress) -> dict[str, float]:
    hit = drawn.recorded != 1
    has_changed = np.logical_or.accumulate(hit.any(2))
    begins = (drawn.recorded == 0) & ~np.roll(hit, 1, axis=0) & (drawn.truth >= LARGE)
    flagged, is_named = np.zeros(hit.shape, bool), np.zeros(len(drawn.change), bool)
    alerts, closed_on = 0, dict[str, int]()
    for night, run in enumerate(nights(drawn, declared)):
        results = run.analysis.results
        rows = (
            results.tables["verdicts"].frame.select(["advertiser", "event", "verdict"]).to_pandas()
        )
        rows = rows[rows.verdict.isin(OFF)]
        flagged[night, rows.advertiser.str[1:].astype(int), rows.event.str[1:].astype(int)] = True
        alerts += sum(row["count"] for row in results.summaries["incident_alarms"])
        for row in results.tables["incidents"].frame.to_pylist():
            is_named[[int(name[1:]) for name in filter(None, [row["advertiser"]])]] = True
            if row["ended"]:
                closed_on.setdefault(row["incident_id"], night)
        progress(1)
    named, incidents = flagged.any(2), run.table(tables.INCIDENTS).to_pylist()
    return {
        "flagged": named.sum(1).mean(),
        "healthy": np.sum(named & ~has_changed) / max(named.sum(), 1),
        "ever_healthy": np.sum(named.any(0) & ~has_changed[-1]) / max(named.any(0).sum(), 1),
        "dead_at_once": flagged[begins].mean() if begins.any() else np.nan,
        "healthy_named": is_named[~has_changed[-1]].mean(),
        "alerts": alerts / max(has_changed[-1].sum(), 1),
        **_score_incidents(drawn, incidents, closed_on),
    }


def run(advertisers: int, trials: int, seed: int, progress: Progress) -> list[Row]:
    months = (
        month.draw_month(np.random.default_rng([seed, at]), advertisers) for at in range(trials)
    )
    scores = (
        (name, _score(drawn, SETTINGS[name], progress)) for drawn in months for name in SETTINGS
    )
    return [Row(name, **means) for name, means in means_by_case(scores).items()]
