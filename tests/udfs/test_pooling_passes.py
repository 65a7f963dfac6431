"""The model through the passes: buckets, backfills, the table fleet, and totals over a range."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import passes
from bsa_core._kernels import month
from bsa_spark._studies.month import DAYS, day_sums, export
from bsa_udfs import PeriodFit
from support import assert_same

SETTINGS = {"windows": (1, 7), "methods": ["direct"], "as_of": DAYS[3]}


@pytest.fixture(scope="module")
def drawn():
    return month.draw_month(np.random.default_rng(2), 120)


def sides(drawn, days):
    """Every third advertiser's truth is 1.4 times its log. The fourth day has not come."""
    totals = export(drawn, 12).query("period < @DAYS[3]").assign(scale=month.SCALE)
    totals["total"] *= np.where(totals.advertiser.str[1:].astype(int) % 3, 1, 1.4)
    return pd.concat(day_sums(drawn, day) for day in days), totals


def truth(drawn, days):
    return (drawn.truth[days].sum(0) * np.where(np.arange(120) % 3, 1, 1.4)[:, None]).ravel()


@pytest.fixture(scope="module")
def backfill(drawn):
    return passes.Run(*sides(drawn, range(4)), **SETTINGS)


def test_single_runs_in_buckets_equal_a_backfill(drawn, backfill):
    run = None
    for day in range(4):
        run = passes.Run(*sides(drawn, [day]), run, buckets=2, **SETTINGS)
    assert (backfill.verdicts.basis == "pooled").sum() > 100
    assert_same(run.verdicts, backfill.verdicts)
    assert_same(run.fleet, backfill.fleet)


def test_a_day_with_no_benchmark_takes_its_prior_from_the_window(drawn, backfill):
    rows = backfill.verdicts.query("period == @DAYS[3] and window == 1").sort_values(
        ["advertiser", "event"]
    )
    true = truth(drawn, [3])
    assert set(rows.verdict) == {"untested"}
    assert np.abs(rows.best_total - true).sum() < np.abs(rows.ipw_total - true).sum() / 2
    assert np.mean((rows.best_total_lower <= true) & (true <= rows.best_total_upper)) > 0.93


def test_the_fleet_adds_up_its_events(backfill):
    which = f"period == '{DAYS[2]}' and window == 7 and event == 'e4'"
    [row], rows = backfill.fleet.query(which).to_dict("records"), backfill.verdicts.query(which)
    sums = rows[["ipw_total", "benchmark_total", "best_total"]].sum()
    assert (row["advertisers"], [row[name] for name in sums.index]) == (120, approx(list(sums)))
    assert row["bias_lower"] < row["bias"] == approx(sums.ipw_total / sums.benchmark_total - 1)
    assert row["typical_bias_lower"] < row["typical_bias"] < row["typical_bias_upper"]
    assert sum(backfill.findings["longer_windows"][0]["shares"].values()) == approx(1)


def test_totals_over_a_range_cover_the_truth_from_the_stored_fits(drawn, backfill):
    fits = {day: PeriodFit.from_json(fit.to_json()) for day, fit in backfill.fits.items()}
    stored = copy(backfill)
    stored.archive = replace(backfill.archive, learned=fits)
    rows, true = stored.range_totals(DAYS[:4]), truth(drawn, list(range(4)))
    assert set(zip(rows.days, rows.settled_days, strict=True)) == {(4, 3)}
    assert np.mean((rows.best_total_lower <= true) & (true <= rows.best_total_upper)) > 0.9
    assert np.abs(rows.best_total - true).sum() < np.abs(rows.ipw_total - true).sum() / 4
