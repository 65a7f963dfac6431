"""The study of benchmarks that disagree in ordinary ways, through the job's own passes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, Mean, Progress, levels, means_by_case
from bsa_spark._config.periods import days_before
from bsa_spark._studies.month import keyed
from bsa_spark._studies.nights import Night, settings_for
from bsa_udfs import SKETCH_SLOTS, tables

DAYS = [days_before("2026-10-01", -day) for day in range(levels.DAYS)]
STEPS = ("outage", "drop", "surge")
WITHOUT_FAULTS = "60 advertisers with steady gaps and no fault"


@dataclass(frozen=True)
class Row:
    case: str
    figure: str
    mean: Mean  # over the fleets


def inputs(fleet: levels.Fleet) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give a fleet's sums and its benchmarks, as `Night` takes them."""
    days, shape = DAYS[: len(fleet.truth)], fleet.truth.shape[1:]
    slots = dict(zip(SKETCH_SLOTS, fleet.sketches(np.random.default_rng(0)), strict=True))
    sums = keyed(days, shape, **fleet.sums(), **slots).assign(clipped=0.0, is_bad=False)
    return sums, keyed(days, shape, total=fleet.benchmark)


def _share(holds: Array) -> float:
    return float(holds.mean()) if holds.size else np.nan


def _score_incidents(fleet: levels.Fleet, night: Night) -> dict[str, float]:
    """Score the outages, drops and surges. A fault is found if one stands on the last night."""
    hit, last = (fleet.recorded != 1).any(2), DAYS[len(fleet.truth) - 1]
    is_faulty, first = hit.any(0), hit.argmax(0)
    is_named, began = np.zeros(len(first), bool), np.full(len(first), np.inf)
    for row in night.table(tables.INCIDENTS).to_pylist():
        if row["kind"] in STEPS:
            is_named[at := int(row["advertiser"][1:])] = True
            if row["ended"] or row["period"] == last:
                began[at] = min(began[at], DAYS.index(row["began"]))
    is_found = np.isfinite(began)
    return {
        "healthy named on any night": _share(is_named[~is_faulty]),
        "faults found": _share(is_found[is_faulty]),
        **{
            f"found at factor {factor}": _share(is_found[(fleet.recorded == factor).any((0, 2))])
            for factor in levels.FACTORS
        },
        "of the found, dated within a day": _share(abs(began - first)[is_found & is_faulty] <= 1),
    }


def _score_totals(fleet: levels.Fleet, night: Night) -> dict[str, float]:
    """Score the healthy advertisers' daily totals after the first week. A null counts as 0."""
    rows, is_healthy = night.table(tables.VERDICTS), (fleet.recorded == 1).all((0, 2))
    truth = fleet.truth[7:, is_healthy]

    def column(name: str) -> Array:
        return np.nan_to_num(rows[name].to_numpy()).reshape(fleet.truth.shape)[7:, is_healthy]

    totals = {
        "IPW": "ipw_total",
        "the benchmark": "benchmark_total",
        "the best total": "best_total",
    }
    is_covered = (column("best_total_lower") <= truth) & (truth <= column("best_total_upper"))
    return {
        f"misplaced by {title}": _share(np.abs(column(name) - truth)) / _share(truth)
        for title, name in totals.items()
    } | {"the best total's interval covers": _share(is_covered)}


def _score(case: str, advertisers: int, rng: np.random.Generator) -> dict[str, float]:
    """Run all days of one fleet as a backfill, which stores each night's rows."""
    settings = settings_for(analysis={"methods": "direct"})  # no figure here rests on a method
    if case == WITHOUT_FAULTS:
        night = Night(*inputs(levels.draw_fleet(rng, 60, "steady gaps", 0)), settings)
        return {"incidents": len(night.table(tables.INCIDENTS)["incident_id"].unique())}
    fleet = levels.draw_fleet(rng, advertisers, case, 0.3)
    night = Night(*inputs(fleet), settings)
    return _score_incidents(fleet, night) | _score_totals(fleet, night)


def run(advertisers: int, trials: int, seed: int, progress: Progress) -> list[Row]:
    """Score each disagreement on the same truths and faults, and then the fleet without faults."""
    scores = []
    for trial in range(trials):
        for case in (*levels.DISAGREEMENTS, WITHOUT_FAULTS):
            scores.append((case, _score(case, advertisers, np.random.default_rng([seed, trial]))))
        progress(1)
    means = means_by_case(scores)
    return [Row(case, figure, mean) for case in means for figure, mean in means[case].items()]
