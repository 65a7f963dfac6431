"""Unit rows that vanish, names that change, and a benchmark that is hidden for a day."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bsa_spark._config.periods import days_before
from bsa_spark._studies.month import keyed
from bsa_udfs import OF_OUTCOMES, SKETCH_SLOTS
from series import generate, latest, name, run
from support import assert_same, rounded

DAYS = [days_before("2026-10-01", -day) for day in range(50)]
GATE = {"gate": {"incidents": True}}


def healthy(days, advertisers=2, events=2, size=1000):
    """Give the sums and the exact benchmarks of series that have no fault."""
    fleet = generate(np.ones((days, advertisers, events)), size=size)
    keys = DAYS[:days], (advertisers, events)
    slots = dict(zip(SKETCH_SLOTS, fleet.sketches(np.random.default_rng(0)), strict=True))
    sums = keyed(*keys, **fleet.sums(), **slots).assign(clipped=0.0, is_bad=False)
    return sums, keyed(*keys, total=fleet.benchmark).assign(noise_sd=0.0)


def among(rows, days, whole=True):
    """Select the first advertiser's rows of some days: all of them, or those of its first event."""
    found = rows.period.isin([DAYS[day] for day in days]) & (rows.advertiser == name(0))
    return found & (whole | (rows.event == rows.event.min()))


def nights(sums, export, first, lag=0, **settings):
    """Run the days before the `first` as a backfill, and then each night by itself."""
    runs = [None]
    for day in range(first - 1, sums.period.nunique()):
        own = sums[sums.period == DAYS[day]] if runs[-1] else sums[sums.period <= DAYS[day]]
        late = {"as_of": DAYS[day + 1], "benchmarks": {"settles_after": lag}} if lag else {}
        arrived = np.where(export.period > DAYS[day - lag], 0.8, 1)
        so_far = export.assign(total=export.total * arrived)
        runs.append(run(own, so_far, runs[-1], **GATE, **late, **settings))
    return runs[2:]


def outline(night):
    return [(r["advertiser"], r["kind"], r["began"], r["ended"]) for r in latest(night)]


def as_log(sums):
    units = sums.drop_duplicates(["period", "advertiser"])
    units = units.assign(event=None, is_logged=False, **dict.fromkeys(OF_OUTCOMES, np.nan))
    return pd.concat([sums.assign(is_logged=True), units])


def as_means(sums, export):
    return export.assign(total=export.total / sums.units, is_total=False)


@pytest.mark.parametrize("whole", [True, False], ids=["an advertiser", "an event"])
@pytest.mark.parametrize("shape", ["totals", "provisional", "log", "means"])
def test_unit_rows_that_vanish_are_one_outage_from_the_first_night(whole, shape):
    sums, truth = healthy(15)
    export = as_means(sums, truth) if shape == "means" else truth
    units = sums.units[among(sums, [7], False)].item()  # by which a mean is then multiplied
    sums = sums[~among(sums, range(8, 12), whole)]
    sums, lag = as_log(sums) if shape == "log" else sums, 2 * (shape == "provisional")
    runs = nights(sums, export, 8, lag, windows=(1, 7))
    assert [bool(night.reasons) for night in runs] == [True] + [False] * 6
    assert outline(runs[0]) == [(name(0), "outage", DAYS[8], None)]
    assert outline(runs[-1]) == [(name(0), "outage", DAYS[8], DAYS[11])]
    assert len(latest(runs[-1])[0]["events"]) == 1 + whole
    assert not any(night.findings["stopped"]["count"] for night in runs)

    rows = runs[-1].verdicts.query("window == 1")
    rows = rows[among(rows, range(8, 12), False)]
    assert (set(rows.verdict), set(rows.ipw_total)) == ({"too_low"}, {0})
    lost = export.total[among(export, range(8, 12), False)] * (units if shape == "means" else 1)
    assert list(rows.best_total) == approx(list(lost), rel=0.1 * (shape == "means"))
    totals = runs[-1].range_totals(DAYS[:12])
    expected = truth[truth.period < DAYS[12]].groupby(["advertiser", "event"]).total.sum()
    assert list(totals.best_total) == approx(list(expected), rel=0.03)

    if not lag:
        backfill = run(sums, export, windows=(1, 7))
        assert rounded(backfill.incidents) == rounded(runs[-1].incidents)
        assert_same(backfill.verdicts, runs[-1].verdicts)


@pytest.mark.parametrize("shape", ["totals", "means"])
def test_an_outage_of_unit_rows_outlasts_the_look_back(shape):
    sums, export = healthy(48, events=1)
    export = as_means(sums, export) if shape == "means" else export
    sums = sums[~among(sums, range(6, 46))]
    runs = nights(sums, export, 44)
    assert not any(night.reasons for night in runs)
    assert outline(runs[1]) == [(name(0), "outage", DAYS[6], None)]
    assert outline(runs[-1]) == [(name(0), "outage", DAYS[6], DAYS[45])]
    assert rounded(run(sums, export).incidents) == rounded(runs[-1].incidents)
    if shape == "totals":
        total = runs[1].range_totals([DAYS[45]]).best_total[0]
        assert total == approx(export.total[among(export, [45])].item())


def test_small_events_that_are_absent_by_chance_are_no_outage():
    sums, export = healthy(20, advertisers=10, size=1.5)
    is_absent = sums.nonzero == 0
    assert (export.total[is_absent] > 0).sum() > 40
    assert run(sums[~is_absent], export).incidents == []


@pytest.mark.parametrize("whole", [True, False], ids=["an advertiser", "an event"])
@pytest.mark.parametrize("days", [10, 6], ids=["never", "later"])
def test_benchmarks_that_come_before_any_unit_row_are_no_outage(whole, days):
    sums, export = healthy(10)
    night = run(sums[~among(sums, range(days), whole)], export)
    assert night.incidents == []
    assert set(night.verdicts[among(night.verdicts, range(days), False)].status) == {"no_units"}


@pytest.mark.parametrize("key", ["advertiser", "event"])
@pytest.mark.parametrize("lag", [0, 2])
def test_a_name_that_changes_on_both_sides_is_nothing(key, lag):
    sides = healthy(12, events=1)
    for side in sides:
        side.loc[among(side, range(8, 12)), key] = "new"
    runs = nights(*sides, 8, lag, windows=(1, 7))
    assert runs[-1].incidents == []
    assert not any(night.reasons or night.findings["stopped"]["count"] for night in runs)
    assert not any("source_stopped" in flags for flags in runs[-1].verdicts["flags"])


def test_an_event_that_the_export_renames_on_earlier_days_too_is_no_stop():
    sums, export = healthy(12, events=1)
    sums.loc[among(sums, range(8, 12)), "event"] = "new"
    export.loc[among(export, range(5, 12)), "event"] = "new"
    assert run(sums, export).incidents == []


@pytest.mark.parametrize("floor", [25.0, np.nan], ids=["a known floor", "an unknown one"])
def test_a_lone_benchmark_that_is_suppressed_for_a_day_has_not_stopped(floor):
    sums, export = healthy(10, advertisers=1, events=1, size=30)
    export = export.assign(total=export.total.mask(among(export, [8])), suppressed_below=floor)
    runs = nights(sums, export, 8)
    assert runs[-1].incidents == []
    assert (runs[0].findings["sources"]["stopped"], runs[0].findings["stopped"]["count"]) == ([], 0)


def test_a_lone_benchmark_that_is_large_and_stays_empty_has_stopped():
    sums, export = healthy(10, advertisers=1, events=1)
    night = run(sums, export.assign(total=export.total.mask(among(export, [8, 9]))))
    assert outline(night) == [(name(0), "source_stopped", DAYS[8], None)]
