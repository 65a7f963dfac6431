"""The model of a series where rows are missing, sources differ, or a side goes dead."""

import numpy as np
import pytest
from pytest import approx

from bsa_spark._reporting import incidents, wording
from bsa_spark._studies.levels import DAYS, inputs
from series import (
    backfill,
    covers,
    daily,
    generate,
    has_flag,
    latest,
    name,
    on_morning,
    range_totals,
    run,
    still_arriving,
)


def outline(night):
    rows = ((r["advertiser"], r["kind"], r["began"], r["ended"]) for r in latest(night))
    return sorted(rows, key=str)


def without(rows, days, advertisers):
    is_left_out = rows.period.isin([DAYS[day] for day in days])
    return rows[~(is_left_out & rows.advertiser.isin([name(at) for at in advertisers]))]


@pytest.mark.parametrize("factor", [2, 0])
def test_one_sources_step_opens_nothing_and_hides_nothing_on_another(factor):
    recorded = np.ones((12, 30, 1))
    recorded[10:, 25] = 0
    fleet = generate(recorded, scatter=0.03)
    fleet.benchmark[8:, :22] *= factor
    sums, export = inputs(fleet)
    night = run(sums, export.assign(source=np.where(export.advertiser < name(22), "a", "b")))
    assert outline(night) == [
        (name(25), "outage", DAYS[10], None),
        (None, "fleet_wide", DAYS[8], None),
    ]


def test_a_fault_that_two_sources_show_is_one_incident():
    recorded = np.ones((11, 22, 1))
    recorded[8:] = 0.5
    sums, export = inputs(generate(recorded, scatter=0.03))
    both = export.loc[export.index.repeat(2)].assign(source=["a", "b"] * len(export))
    assert outline(run(sums, both)) == [(None, "fleet_wide", DAYS[8], None)]


def test_a_fleets_incident_closes_though_it_has_shrunk_under_twenty():
    recorded = np.ones((16, 21, 1))
    recorded[8:13] = 0.5
    sides = (without(side, range(11, 16), [19, 20]) for side in inputs(generate(recorded)))
    assert outline(run(*sides)) == [(None, "fleet_wide", DAYS[8], DAYS[12])]


def test_a_learned_scale_does_not_take_in_the_fleets_fault():
    recorded = np.ones((16, 22, 1))
    recorded[7:] = 0.5
    fleet = generate(recorded, scatter=0.03)
    fleet.benchmark[:] *= 2
    totals = range_totals(backfill(fleet, benchmarks={"scale": "learn"}), range(16))
    assert totals.best_total.to_numpy() == approx(fleet.truth.sum(0).ravel(), rel=0.04)


def test_a_day_with_no_rows_closes_no_incident():
    recorded = np.ones((11, 3, 1))
    recorded[:, :2, 0] = 0.5, 0
    night = run(*(without(side, [9], [0, 1]) for side in inputs(generate(recorded))))
    assert outline(night) == [
        (name(0), "lasting_bias", DAYS[0], None),
        (name(1), "outage", DAYS[0], None),
    ]


def test_one_odd_day_is_no_lasting_bias():
    recorded = np.ones((10, 1, 1))
    recorded[2] = 12
    assert outline(backfill(generate(recorded))) == []


def test_an_outage_near_a_floor_is_an_outage():
    recorded = np.ones((14, 4, 1))
    recorded[9:, 0] = 0
    sums, export = inputs(generate(recorded, size=30))
    export = export.assign(total=export.total.where(export.total >= 25), suppressed_below=25.0)
    assert [row[1] for row in outline(run(sums, export))] == ["outage"]


def test_a_label_that_sorts_among_the_dates_stands_alone():
    fleet = generate(np.full((3, 1, 1), 0.5))
    label = {"period": {DAYS[2]: f"{DAYS[0]} promotion"}}
    [row] = run(*(side.replace(label) for side in inputs(fleet))).incidents
    assert (row["period"], row["began"]) == (f"{DAYS[0]} promotion", None)


def test_benchmarks_that_go_to_zero_leave_the_total_to_ipw():
    fleet = generate(np.ones((11, 1, 1)))
    fleet.benchmark[8:] = 0
    night = backfill(fleet)
    assert daily(night, "best_total")[8:] == approx(fleet.truth[8:], rel=0.1)
    assert "The benchmark is 0" in incidents.describe(*latest(night)).line


@pytest.mark.parametrize(("factor", "has_come"), [(0, False), (100, False), (100, True)])
def test_a_fault_that_no_benchmark_shows_yet_goes_by_the_recent_days(factor, has_come):
    recorded = np.ones((12, 1, 1))
    recorded[11] = factor
    sums, export = inputs(still_arriving(fleet := generate(recorded), 12))
    night = run(sums, export if has_come else without(export, [11], [0]), **on_morning(12))
    assert daily(night, "best_total")[11] == approx(fleet.truth[11], rel=0.25)
    assert covers(night, fleet.truth)[11].all()
    assert covers(night, daily(night, "ipw_total") * 0.97)[11].all()  # it may yet be right
    assert list(has_flag(night, "from_recent_days").ravel()) == [False] * 11 + [True]


def test_a_day_that_both_sides_find_quiet_is_quiet():
    fleet = generate(np.ones((12, 1, 1)), size=np.r_[[1000] * 11, 20][:, None, None])
    night = backfill(still_arriving(fleet, 12), **on_morning(12))
    assert daily(night, "best_total")[11] == approx(fleet.truth[11], abs=10)


@pytest.mark.parametrize(("shift", "said"), [(1, "day after"), (-1, "day before"), (0, None)])
def test_days_that_are_cut_in_another_zone_are_said_once(shift, said):
    """The benchmark books 30% of each day on another, or else scatters as much."""
    rng = np.random.default_rng(0)
    fleet = generate(np.ones((14, 10, 1)), size=1000 * rng.lognormal(0, 0.3, (14, 10, 1)))
    other = (
        np.roll(fleet.truth, shift, 0)
        if shift
        else fleet.truth * rng.lognormal(0, 0.4, (14, 10, 1))
    )
    fleet.benchmark[:] = 0.7 * fleet.truth + 0.3 * other
    findings = backfill(fleet).findings
    lines = [line for line in wording.caveats(findings) if "`time_zone`" in line]
    assert [said in line for line in lines] == [True] * bool(said)
    assert (findings["sources"]["day_shift"] or 0) == approx(0.3 * shift, abs=0.1)
    assert any("On an ordinary day" in line for line in wording.source_notes(findings["sources"]))
