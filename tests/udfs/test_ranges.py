"""Benchmarks of weeks and months, beside unit data of days."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bsa_core._studies.levels import observe
from bsa_spark._config.periods import days_before, period_length
from bsa_spark._studies.month import keyed
from bsa_udfs import SKETCH_SLOTS
from series import generate, latest, run, steps

DAYS = [days_before("2026-10-05", -day) for day in range(100)]  # from a Monday


def weeks(count):
    return [(first, first + 6) for first in range(0, 7 * count, 7)]


def sums_of(fleet):
    slots = dict(zip(SKETCH_SLOTS, fleet.sketches(np.random.default_rng(0)), strict=True))
    days, shape = DAYS[: len(fleet.truth)], fleet.truth.shape[1:]
    return keyed(days, shape, **fleet.sums(), **slots).assign(clipped=0.0, is_bad=False)


def figures(fleet, ranges, source="partner"):
    totals = np.stack([fleet.benchmark[a : b + 1].sum(0) for a, b in ranges])
    rows = keyed([DAYS[b] for _, b in ranges], totals.shape[1:], total=totals)
    firsts = np.repeat([DAYS[a] for a, _ in ranges], totals[0].size)
    return rows.assign(first_day=firsts, source=source)


def nightly(sums, export, late=0, **settings):
    """Run each day alone, with the figures that ended at least so many days before it."""
    night = None
    for day in sorted(set(sums.period)):
        come = export[export.period <= days_before(day, late)]
        before = export[:1].assign(period="2026-10-04", first_day="2026-09-28")
        night = run(sums[sums.period == day], pd.concat([before, come]), night, **settings)
        yield night


def healthy(days, advertisers=1, events=1, **more):
    return generate(np.ones((days, advertisers, events)), **more)


@pytest.fixture(scope="module")
def biased():
    """Three weeks in which IPW records 80%."""
    fleet = generate(np.full((21, 4, 1), 0.8))
    return fleet, run(sums_of(fleet), figures(fleet, weeks(3)))


def test_a_week_is_judged_on_its_last_day_against_the_sum_of_its_days(biased):
    fleet, night = biased
    tested = night.verdicts.query("verdict != 'untested'")
    assert set(zip(tested.period, tested.window, tested.days, tested.verdict, strict=True)) == {
        (DAYS[last], 7, 7, "too_low") for _, last in weeks(3)
    }
    by_day = night.estimates.eval("mean * units").to_numpy().reshape(3, 7, 4)
    assert tested.ipw_total.to_numpy() == approx(by_day.sum(1).ravel())
    assert tested.best_total.to_numpy() == approx(fleet.truth.reshape(3, 7, 4).sum(1).ravel())
    inferred = night.evalues.query("status == 'ok'")
    assert set(inferred.period) == set(tested.period)
    assert (inferred.gap / inferred.estimate).to_numpy() == approx(1 - 1 / 0.8, abs=0.04)
    assert night.findings["window"] == 7
    assert not night.incidents  # three points show no lasting bias yet


@pytest.mark.parametrize("cut", np.random.default_rng(0).choice(range(8, 14), 3, replace=False))
def test_the_shares_of_a_cut_week_add_up(biased, cut):
    fleet, night = biased
    parts = night.range_totals(DAYS[:cut]), night.range_totals(DAYS[cut:21])
    assert sum(part.best_total for part in parts).to_numpy() == approx(fleet.truth.sum(0).ravel())
    assert parts[0].best_total.to_numpy() == approx(fleet.truth[:cut].sum(0).ravel(), rel=0.015)
    assert set(parts[0].days) == {cut}


def test_the_interval_of_a_cut_week_covers():
    fleet = healthy(7, 300, size=200)
    found = run(sums_of(fleet), figures(fleet, weeks(1))).range_totals(DAYS[:3])
    truth = fleet.truth[:3].sum(0).ravel()
    assert ((found.best_total_lower <= truth) & (truth <= found.best_total_upper)).mean() >= 0.92
    assert (found.best_total_upper / found.best_total).max() < 1.15


def test_an_outage_within_a_week_does_not_move_its_figure_to_the_other_days():
    recorded = np.ones((28, 1, 1))
    recorded[25:] = 0
    fleet = generate(recorded)
    night = run(sums_of(fleet), figures(fleet, weeks(4)))
    for days in (slice(21, 25), slice(25, 28)):
        [found], truth = night.range_totals(DAYS[days]).itertuples(), fleet.truth[days].sum()
        assert found.best_total == approx(truth, rel=0.2)
        assert found.best_total_lower <= truth <= found.best_total_upper


@pytest.mark.parametrize(("seed", "late"), [(1, 0), (2, 3)])
def test_nights_equal_a_backfill(seed, late):
    rng = np.random.default_rng(seed)
    recorded = np.ones((18, 2, 2))
    recorded[7:, rng.integers(2), rng.integers(2)] = 0
    fleet = generate(recorded, seed, scatter=0.02)
    sums, export = sums_of(fleet), figures(fleet, weeks(2))
    nights = list(nightly(sums, export, late, windows=(1, 28)))
    whole = run(sums, export, windows=(1, 28))
    for table in ("delta_pairs", "verdicts", "evalues", "fleet"):
        pd.testing.assert_frame_equal(getattr(nights[-1], table), getattr(whole, table))
    assert nights[-1].incidents == whole.incidents
    assert [(row["kind"], row["began"]) for row in latest(whole)] == [("outage", DAYS[7])]
    assert not any(night.summary["gate"] for night in nights)
    assert not any("source_stopped" in flags for flags in whole.verdicts["flags"])


def test_a_corrected_day_reaches_its_week():
    fleet = healthy(14)
    sums, export = sums_of(fleet), figures(fleet, weeks(2))
    night = run(sums[sums.period != DAYS[2]], export)
    assert list(night.verdicts.query("window == 7").period) == [DAYS[13]]
    assert night.summaries["pairing"][0]["incomplete"] == 1
    night = run(sums[sums.period == DAYS[2]], export, night)
    pd.testing.assert_frame_equal(night.verdicts, run(sums, export).verdicts)


def test_a_weekly_source_that_stops_is_noticed_a_week_after_its_figure_was_due():
    fleet = healthy(23, 2)
    night = run(sums_of(fleet), figures(fleet, weeks(1)))
    assert [(x["kind"], x["source"], x["began"]) for x in latest(night)] == [
        ("source_stopped", "partner", DAYS[20])
    ]
    export = figures(fleet, weeks(3))
    export = export[(export.advertiser == "a0000") | (export.period == DAYS[6])]
    assert [(x["kind"], x["advertiser"]) for x in latest(run(sums_of(fleet), export))] == [
        ("source_stopped", "a0001")
    ]


def test_a_halving_opens_one_incident_and_scatter_opens_none():
    recorded = np.ones((56, 10, 1))
    recorded[35:, 0] = 0.5
    fleet = generate(recorded, scatter=0.1)
    night = run(sums_of(fleet), figures(fleet, weeks(8)))
    assert [(x["advertiser"], x["kind"], x["began"], x["ended"]) for x in latest(night)] == [
        ("a0000", "drop", DAYS[35], None)
    ]


def test_a_month_corrects_its_days_after_its_first_has_left_the_look_back():
    fleet = generate(np.full((68, 1, 1), 0.7))  # November is the days 27 to 56
    night = run(sums_of(fleet), figures(fleet, [(27, 56)]))
    [month] = night.verdicts.query("verdict != 'untested'").itertuples()
    assert (month.period, month.window, month.verdict) == ("2026-11-30", 30, "too_low")
    for days in (slice(27, 40), slice(50, 68)):
        assert night.range_totals(DAYS[days]).best_total[0] == approx(
            fleet.truth[days].sum(), rel=0.03
        )
    assert not night.incidents


@pytest.mark.parametrize(
    ("others", "source"),
    [
        ([(d, d) for d in range(14)], "shop"),
        ([(d, d) for d in range(4)], "shop"),
        ([(3, 9)], "partner"),
        ([(2, 11)], "shop"),
    ],
    ids=["daily", "some days", "overlap", "longer"],
)
def test_no_day_counts_twice(others, source):
    fleet = healthy(14)
    export = pd.concat([figures(fleet, weeks(2)), figures(fleet, others, source)])
    night = run(sums_of(fleet), export)
    assert night.range_totals(DAYS[:14]).best_total[0] == approx(fleet.truth.sum(), rel=0.015)
    assert night.verdicts.bias.abs().max() < 0.1
    assert (night.evalues.gap / night.evalues.estimate).abs().max() < 0.1
    assert {DAYS[6], DAYS[13]} <= set(night.verdicts.query("window == 7").period)


def test_a_figure_settles_from_its_last_day():
    fleet, settings = healthy(14), {"benchmarks": {"settles_after": 3}, "as_of": DAYS[15]}
    night = run(sums_of(fleet), figures(fleet, weeks(2)), **settings)
    assert list(night.delta_pairs.provisional) == [False, True]


def test_weekly_figures_that_pass_for_days_are_found():
    fleet = healthy(14, events=2)
    daily = figures(fleet, [(d, d) for d in range(14)]).query("event == 'e0'")
    weekly = figures(fleet, weeks(2)).query("event == 'e1'")
    for rows, count in ((weekly.assign(period=weekly.first_day), 2), (weekly, 0)):
        night = run(sums_of(fleet), pd.concat([daily, rows]))
        assert night.summaries["pairing"][0]["faults"] == count


def test_periods_show_their_length():
    assert period_length(DAYS[:3]) == period_length(DAYS[:1]) == period_length(["all"]) == "day"
    assert period_length([DAYS[0], DAYS[7], DAYS[21]]) == "week"
    assert period_length(["2027-02-01", "2027-03-01"]) == "month"


def test_real_counts_summed_to_weeks(real_data):
    """Germany's admissions have a strong weekly rhythm. IPW sees 60% and records 85% of those."""
    rows = pd.read_parquet(real_data / "germany" / "triangle.parquet").sort_values("as_of")
    counts = rows.groupby(["day", "series"])["count"].last().unstack().to_numpy()
    truth = np.concatenate([counts[at : at + 56] for at in range(0, 448, 56)], 1)[..., None]
    truth = truth.astype(int)
    fleet = observe(np.random.default_rng(0), truth, truth, np.full(truth.shape, 0.85))
    night = run(sums_of(fleet), figures(fleet, weeks(8)))
    assert not steps(night.incidents)
    for days in (slice(0, 27), slice(27, 56), slice(30, 33)):
        found, true = night.range_totals(DAYS[days]), truth[days].sum(0).ravel()
        covers = ((found.best_total_lower <= true) & (true <= found.best_total_upper)).mean()
        best, ipw = (
            np.abs(x - true).sum() / true.sum() for x in (found.best_total, found.ipw_total)
        )
        assert covers >= 0.9
        assert best < ipw / 4


def test_a_learned_scale_holds_between_figures():
    fleet = healthy(10, 30)
    export = figures(fleet, weeks(1)).eval("total = 1.5 * total")
    found = run(sums_of(fleet), export, benchmarks={"scale": "learn"}).range_totals(DAYS[:10])
    assert found.best_total.sum() == approx(fleet.truth.sum(), rel=0.02)
