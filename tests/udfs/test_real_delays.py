"""Germany's hospital admissions as they were reported, night by night, with nothing declared.

The age bands play advertisers, and 60% of their final counts are observed. Four stretches of 56
nights are four sources. Each band also has a twin with an outage, and one with a doubling.
"""

import numpy as np
import pandas as pd
import pytest

import passes
from bsa_core._studies.levels import observe
from bsa_spark._config.periods import days_before
from bsa_spark._studies.month import keyed
from bsa_udfs import SKETCH_SLOTS

NIGHTS, FAULT = 56, 42
STARTS = (0, 130, 260, 390)
FACTORS = (1, 0, 2)
DAYS = [days_before("2026-01-01", -day) for day in range(NIGHTS + 1)]


@pytest.fixture(scope="module")
def found(real_data):
    """For each series: its factor, its daily count, and the first night with an incident."""
    rows = pd.read_parquet(real_data / "germany" / "triangle.parquet")
    rows["age"] = (pd.to_datetime(rows.as_of) - pd.to_datetime(rows.day)).dt.days
    counts = rows.pivot(index=["day", "series"], columns="age", values="count").to_numpy()
    stretches = [counts.reshape(-1, 6, 41)[start : start + NIGHTS] for start in STARTS]
    figures = np.concatenate([each for each in stretches for _ in FACTORS], 1)
    factor, truth = np.tile(np.repeat(FACTORS, 6), len(STARTS)), figures[..., 40:].astype(int)
    recorded = np.where(np.arange(NIGHTS)[:, None] < FAULT, 1, factor)[..., None]
    rng = np.random.default_rng(0)
    fleet = observe(rng, truth, truth, recorded)

    def by_stretch(rows):
        stretch = (rows.advertiser.str[1:].astype(int) // 18).astype(str)
        return rows.assign(event=stretch, source=stretch)

    slots = dict(zip(SKETCH_SLOTS, fleet.sketches(rng), strict=True))
    sums = by_stretch(keyed(DAYS[:NIGHTS], truth.shape[1:], **fleet.sums(), **slots))
    sums, run, first = sums.assign(clipped=0.0, is_bad=False), None, np.full(len(factor), np.inf)
    for night in range(1, NIGHTS + 1):
        so_far = figures[np.arange(night), :, np.minimum(night - np.arange(night), 40)]
        export = by_stretch(keyed(DAYS[:night], truth.shape[1:], total=so_far))
        tonight = sums[sums.period == DAYS[night - 1]]
        run = passes.Run(tonight, export, run, methods=["direct"], as_of=DAYS[night])
        for advertiser in {row["advertiser"] for row in run.incidents} - {None}:
            first[int(advertiser[1:])] = min(first[int(advertiser[1:])], night)
    size = truth[FAULT:].mean((0, 2)).round()
    found = pd.DataFrame({"factor": factor, "size": size, "night": first - FAULT})
    print(found.sort_values(["factor", "size"]).to_string())
    return found


@pytest.mark.slow
def test_at_most_a_tenth_of_the_healthy_series_are_named(found):
    assert np.isfinite(found.query("factor == 1").night).mean() <= 0.1


@pytest.mark.slow
def test_an_outage_in_the_median_series_is_found_by_its_second_night(found):
    assert found.query("factor == 0 and night > 0").night.median() <= 2


@pytest.mark.slow
def test_a_doubling_in_a_series_of_a_hundred_a_day_is_found_within_eight_nights(found):
    """Smaller series take longer, as docs/studies.md says."""
    assert found.query("factor == 2 and size >= 100 and night > 0").night.max() <= 8
