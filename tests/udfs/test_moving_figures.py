"""Figures that fall, are restated late or stall, and settings that change, night by night."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import series
from bsa_spark._chain.compare import export_days
from bsa_spark._reporting import wording
from bsa_spark._studies.levels import DAYS, inputs
from support import assert_same


def shop(days, seed=0, size=1000, fault=None):
    """One advertiser's sums and final totals of two events. A `fault` is (first day, factor)."""
    recorded = np.ones((days, 1, 2))
    if fault:
        recorded[fault[0] :, :, 0] = fault[1]
    return inputs(series.generate(recorded, seed, size))


def as_of(totals, morning, shares=()):
    """The export of a morning, whose newest days stand at these shares of their final figures."""
    rows = totals[totals.period < DAYS[morning]]
    by_day = dict(zip(DAYS[morning - 1 :: -1], shares, strict=False))
    return rows.assign(total=np.rint(rows.total * rows.period.map(by_day).fillna(1)))


def copies(totals, mornings, shares, is_whole=True):
    marks = ({"copy": float(at), "copy_day": DAYS[at]} for at in mornings)
    exports = (as_of(totals, int(x["copy"]), shares).assign(**x) for x in marks)
    return pd.concat(exports).assign(is_whole_copy=is_whole)


def night(sums, export, earlier, morning, first=None, **more):
    """Run the day before a morning, or the days from the `first` to it."""
    days = DAYS[morning - 1 if first is None else first : morning]
    return series.run(sums[sums.period.isin(days)], export, earlier, as_of=DAYS[morning], **more)


def provisional(run):
    return sorted(set(run.delta_pairs.query("provisional").period))


def said(run):
    return " ".join(wording.caveats(run.findings) + wording.source_notes(run.findings["sources"]))


def test_figures_that_will_fall_raise_no_drop_and_the_interval_holds_the_final_count():
    """For three days each figure stands at 1.3 times its last. A backfill comes first."""
    (sums, totals), late = shop(16), {"benchmarks": {"settles_after": 3}}
    run = None
    for morning in range(10, 17):
        export = as_of(totals, morning, [1.3] * 3)
        run = night(sums, export, run, morning, None if run else 0, **late)
        assert (run.incidents, run.findings["worst"]) == ([], [])
        newest, final = (x[x.period == DAYS[morning - 1]] for x in (run.verdicts, totals))
        assert (newest.best_total_lower.to_numpy() <= final.total.to_numpy()).all()
        assert (final.total.to_numpy() <= newest.best_total_upper.to_numpy()).all()
    pairs = run.delta_pairs.query("period == @DAYS[15]")
    assert (pairs.benchmark_upper < pairs.benchmark).all()


@pytest.mark.parametrize("declared", [{}, {"settles_after": 2}])
def test_a_figure_that_is_restated_after_it_has_settled_is_taken(declared):
    (sums, totals), exact = shop(21), {"benchmarks": declared}
    totals = totals.assign(noise_sd=0.0)
    run = night(sums, as_of(totals, 20), None, 20, 0, **exact)
    totals.loc[(totals.period == DAYS[8]) & (totals.event == "e0"), "total"] -= 37
    run = night(sums, totals, run, 21, **exact)
    assert run.compared.moved == {(DAYS[8], "a"): 1}
    month = totals[totals.period <= DAYS[17]].groupby("event").total.sum()
    assert list(series.range_totals(run, range(18)).benchmark_total) == approx(list(month))
    assert_same(run.verdicts, night(sums, totals, None, 21, 0, **exact).verdicts)


def test_a_night_whose_older_figures_stand_refreshes_nothing():
    sums, totals = shop(9)
    assert not night(sums, totals, night(sums, totals, None, 8, 0), 9).timeline.refreshed


def test_a_stray_row_of_a_settled_day_takes_no_other_figure_away():
    sums, totals = shop(4)
    run = night(sums, totals, None, 3, 0)
    stray = totals[(totals.period == DAYS[3]) | (totals.index == 0)]
    assert len(night(sums, stray.assign(total=stray.total + 1), run, 4).delta_pairs) == 8


def test_repeats_on_a_settled_day_leave_its_figures_standing():
    sums, totals = shop(3)
    twice = pd.concat([totals, totals[totals.period == DAYS[0]].assign(total=1.0)])
    run = night(sums, twice, night(sums, totals, None, 2, 0), 3)
    assert run.compared.unread == {DAYS[0]}
    assert list(run.benchmark_figures.value) == list(totals.total)


def test_a_deleted_advertiser_does_not_come_back_with_its_old_figures():
    sums, totals = inputs(series.generate(np.ones((4, 2, 1))))
    kept = sums[sums.advertiser == "a0000"], totals[totals.advertiser == "a0000"]
    export = pd.concat([totals[totals.period < DAYS[3]], kept[1][kept[1].period == DAYS[3]]])
    run = night(kept[0], export.assign(total=export.total + 1), night(*kept, None, 3, 0), 4)
    assert set(run.benchmark_figures.advertiser) == {"a0000"}


@pytest.fixture(scope="module")
def undeclared():
    """Twelve nights with nothing declared, of an export that holds a week and comes in slowly."""
    (sums, totals), runs = shop(12), [None]
    for morning in range(1, 13):
        export = as_of(totals, morning, [0.6, 0.85, 0.97])
        runs.append(
            night(sums, export[export.period >= DAYS[max(morning - 7, 0)]], runs[-1], morning)
        )
    return sums, totals, runs[1:]


def test_a_delay_is_learned_from_the_nights(undeclared):
    _, totals, runs = undeclared
    assert provisional(runs[1]) == DAYS[:2]
    assert "still move at the oldest age" in said(runs[1])
    assert [provisional(run) for run in runs[9:]] == [DAYS[at : at + 3] for at in (7, 8, 9)]
    assert "settle after 3 days" in said(runs[-1])
    assert not any(run.incidents or run.findings["worst"] for run in runs[1:])
    settled = runs[-1].verdicts.query("period < @DAYS[9]").benchmark_total
    assert list(settled) == approx(list(totals.total[: len(settled)]))


@pytest.mark.parametrize("is_whole", [True, False])
def test_dated_copies_teach_what_the_nights_do(undeclared, is_whole):
    sums, totals, runs = undeclared
    run = night(sums, copies(totals, range(1, 13), [0.6, 0.85, 0.97], is_whole), None, 12, 0)
    assert provisional(run) == DAYS[9:12]
    columns = ["benchmark", "benchmark_lower", "benchmark_upper"]
    assert_same(run.delta_pairs[columns], runs[-1].delta_pairs[columns])


def test_a_surge_shows_before_its_days_have_settled():
    sums, totals = shop(20, fault=(18, 2))
    run = night(sums, copies(totals, range(8, 21), [0.6, 0.85, 0.97]), None, 20, 0)
    [surge] = series.latest(run)
    assert (surge["kind"], surge["began"], surge["events"]) == ("surge", DAYS[18], ["e0"])
    assert surge["bias_lower"] < 1 < surge["bias_upper"]
    assert DAYS[18] in provisional(run)


@pytest.mark.parametrize("factor", [1, 2])
def test_a_fleets_figures_that_move_are_no_incident_and_its_surge_is_one(factor):
    recorded = np.ones((14, 25, 1))
    recorded[12:] = factor
    sums, totals = inputs(series.generate(recorded))
    run = night(sums, copies(totals, range(5, 15), [1.3, 1.2, 1.1]), None, 14, 0)
    assert [row["kind"] for row in series.latest(run)] == ["fleet_wide"] * (factor > 1)


def test_figures_that_move_after_their_declared_delay_are_said_to():
    sums, totals = shop(12)
    export = copies(totals, range(1, 13), [0.6, 0.8, 0.9, 0.9, 0.9])
    run = night(sums, export, None, 12, 0, benchmarks={"settles_after": 2})
    assert provisional(run) == DAYS[7:12]
    assert "move after their `settles_after`, so they stay provisional for 5 days" in said(run)


@pytest.mark.parametrize("is_dated", [False, True])
def test_an_export_that_has_stalled_does_not_settle(is_dated):
    (sums, totals), late = shop(10), {"benchmarks": {"settles_after": 2}}
    export = copies(totals, [6], [0.6, 0.85]) if is_dated else as_of(totals, 6, [0.6, 0.85])
    run = night(sums, export, None, 6, 0, **late)
    for morning in (7, 8, 9):
        run = night(sums, export, run, morning, **late)
    assert provisional(run) == DAYS[4:6]
    assert "too_high" not in set(run.verdicts.verdict)
    assert provisional(night(sums, totals, run, 10, **late)) == DAYS[8:10]


@pytest.mark.parametrize(
    ("named", "today", "are_files", "expected"),
    [
        (5, 9, True, 5),  # after its last day, so it is the day of the export
        (4, 9, True, 5),  # its last day, which had ended
        (4, 4, True, 4),  # its last day, which is today
        (4, 9, False, 4),
        (2, 9, False, 9),  # before its last day, so it is no day of export
    ],
)
def test_the_day_of_an_export(named, today, are_files, expected):
    exports = export_days({(day, DAYS[named]) for day in DAYS[:5]}, DAYS[today], are_files)
    assert exports.latest == dict.fromkeys(DAYS[:5], DAYS[expected])


@pytest.mark.parametrize("has_copies", [False, True])
@pytest.mark.parametrize("omits_zeros", [False, True])
def test_a_figure_that_a_newer_export_omits_is_zero_where_zeros_are_omitted(
    has_copies, omits_zeros
):
    sums, totals = shop(5, size=5)
    totals = totals.assign(omits_zeros=omits_zeros)
    old, new = copies(totals, [4], ()), copies(totals, [5], ()).drop(index=2)
    if not has_copies:
        old, new = (x.drop(columns=["copy", "copy_day", "is_whole_copy"]) for x in (old, new))
    export = pd.concat([old, new]) if has_copies else new
    run = night(sums, export, night(sums, old, None, 4, 0), 5)
    expected = totals.total.mask((totals.index == 2) & omits_zeros, 0)
    assert totals.total[2] > 0
    assert list(run.benchmark_figures.query("not superseded").value) == list(expected)


def test_a_campaign_that_a_later_sync_leaves_alone_still_counts():
    sums, totals = shop(1)
    rows = pd.DataFrame({"part": ["x", "y", "x"], "copy": [1.0, 1, 2], "total": [3, 20, 5]})
    keys = totals.iloc[0][["period", "advertiser", "event"]]
    rows = rows.assign(**keys, level="campaign", copy_day=[DAYS[1], DAYS[1], DAYS[2]])
    figures = series.run(sums, rows, as_of=DAYS[2]).benchmark_figures
    assert figures[["exported_on", "value"]].to_numpy().tolist() == [[DAYS[1], 23], [DAYS[2], 25]]


@pytest.mark.parametrize("kept_days", [1, 40])
def test_a_new_scale_applies_to_the_stored_days_and_is_no_change_in_the_data(kept_days):
    """The source counts 1.5 times the truth, and the first event has dropped since the day 10."""
    sums, totals = shop(22, fault=(10, 0.5))
    totals = totals.assign(total=1.5 * totals.total)
    run = night(sums, totals, None, 16, 0)
    [drop], scaled = series.steps(series.latest(run)), {"benchmarks": {"scale": 1.5}}
    for morning in range(17, 23):
        export = totals[totals.period.isin(DAYS[max(morning - kept_days, 0) : morning])]
        run = night(sums, export, run, morning, **scaled)
        [now] = series.steps(series.latest(run))
        assert (now["incident_id"], now["ended"]) == (drop["incident_id"], None)
    assert_same(run.verdicts, night(sums, totals, None, 22, 0, **scaled).verdicts)


def test_a_new_scale_is_no_step_for_the_days_that_look_back_beyond_the_window():
    sums, totals = shop(35)
    earlier = (
        x.assign(period=(pd.to_datetime(x.period) - pd.Timedelta(days=35)).astype(str))
        for x in shop(35, 1)
    )
    sums, totals = (pd.concat(sides) for sides in zip(earlier, (sums, totals), strict=True))
    run = series.run(sums[sums.period.between("2026-09-15", DAYS[32])], totals)
    run = night(sums, totals, run, 34, benchmarks={"scale": 1.5})
    assert (run.timeline.refreshed, series.steps(run.incidents)) == (["2026-09-30", *DAYS[:33]], [])


def test_declared_noise_and_the_estimator_apply_to_the_stored_days():
    sums, totals = shop(4)
    run = night(sums, totals, None, 3, 0)
    noisy = totals[totals.period == DAYS[3]].assign(noise_sd=9.0, declared_noise_sd=9.0)
    assert set(night(sums, noisy, run, 4).benchmark_figures.noise_sd) == {9}
    sums = sums.assign(w=1.4 * sums.w)
    run = night(sums, totals, night(sums, totals, None, 3, 0), 4, analysis={"estimator": "hajek"})
    assert list(run.estimates["mean"]) == list(run.estimates.hajek_mean)


def test_days_with_other_scores_are_left_out_rather_than_taken_for_a_step():
    sums, totals = shop(12, fault=(9, 0.7))
    run = night(sums, totals, night(sums, totals, None, 9, 0), 12, 9)
    assert series.steps(run.incidents)
    clipped = {"analysis": {"min_propensity": 0.2}, "windows": (7,)}
    run = night(sums, totals, night(sums, totals, None, 9, 0), 12, 9, **clipped)
    assert not series.steps(run.incidents)
    assert set(run.verdicts.query("period == @DAYS[11]").days) == {3}
