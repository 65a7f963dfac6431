"""Incidents and the number to use, on generated series. Expected values are the planted ones.

Arrays have the shape (days, advertisers, events), and days count from 0. Settings are the defaults,
except that one method of E-values is enough. Cases share a run where they can, in fleets that are
too small to have steps of their own.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pytest import approx

import passes
from bsa_core._kernels import WIDE_PRIOR, Daily, Known, Rules, fit_levels
from bsa_core._studies.levels import SEEN, draw_fleet
from bsa_core._studies.population import sums_by
from bsa_spark._studies.levels import DAYS, STEPS, inputs
from series import (
    backfill,
    began,
    covers,
    daily,
    generate,
    has_flag,
    kind_of,
    latest,
    name,
    on_morning,
    part,
    range_totals,
    run,
    steps,
    still_arriving,
)

SEEDS = st.integers(0, 2**32 - 1)


def examples(count):
    """Try a few examples and shrink none, since each takes a run of the chain."""
    return settings(max_examples=count, phases=[Phase.generate])


# Properties of the steps.


@examples(3)
@given(SEEDS, st.sampled_from([1000, 100, 10_000]), st.sampled_from([0.1, 0, 0.05]))
def test_a_larger_fault_is_never_found_later_than_a_smaller_one(seed, size, scatter):
    """The advertisers are copies of one, down to who is observed, and differ in the fault alone."""
    factors = [0.8, 0.6, 0.3, 0.05, 0, 1.3, 2, 12, 100, 10_000]
    copies = part(generate(np.ones((14, 1, 1)), seed, size, scatter), np.s_[:, [0] * len(factors)])
    copies.recorded[9:, :, 0] = factors
    kept = np.rint(copies.converters * np.minimum(copies.recorded, 1)).astype(int)
    rows = backfill(replace(copies, converters=kept)).incidents
    found_on = [
        min((DAYS.index(row["period"]) for row in steps(rows, at)), default=np.inf)
        for at in range(len(factors))
    ]
    for growing in (found_on[:5], found_on[5:]):
        assert growing == sorted(growing, reverse=True)
        assert 9 <= growing[-1] < np.inf


@examples(3)
@given(
    SEEDS, st.sampled_from([2, 0.3, 0.6, 1.3, 12]), st.sampled_from([0.5, 0, 2]), st.integers(8, 10)
)
def test_a_fault_of_the_fleet_opens_no_advertisers_incident_and_hides_none(seed, shared, own, day):
    recorded = np.ones((14, 25, 2))
    recorded[8:] = shared
    recorded[day:, 0] *= own
    rows = latest(backfill(generate(recorded, seed, scatter=0.03)))
    [its_own] = [row for row in rows if row["advertiser"]]
    assert (its_own["advertiser"], its_own["kind"]) == (name(0), kind_of(own))
    assert began(its_own) == approx(day, abs=1)
    of_fleet = [row for row in rows if not row["advertiser"]]
    assert sorted(event for row in of_fleet for event in row["events"]) == ["e0", "e1"]
    for row in of_fleet:
        assert (row["kind"], began(row)) == ("fleet_wide", 8)
        assert row["factor"] == approx(shared, rel=0.1)


def assert_one_is_mended_and_one_goes_on(rows, mended, lasting):
    """Check faults of e0 from day 8 and of e1 from day 12, of which one ends with day 14."""
    by_id = {row["incident_id"]: row for row in rows}.values()
    assert sorted((row["events"], began(row), row["ended"]) for row in by_id) == [
        ([event], day, DAYS[14] if event == mended else None)
        for event, day in (("e0", 8), ("e1", 12))
    ]
    since = [row for row in rows if lasting in row["events"] and row["period"] >= DAYS[14]]
    assert [row["period"] for row in since] == DAYS[14:18]
    assert len({(row["incident_id"], row["kind"], row["began"]) for row in since}) == 1


@examples(3)
@given(SEEDS, *[st.sampled_from([0.5, 0, 0.3, 2, 12])] * 2)
def test_mending_one_fault_never_closes_renames_or_redates_another(seed, first, second):
    recorded = np.ones((18, 2, 3))
    recorded[8:, :, 0], recorded[12:, :, 1] = first, second
    recorded[15:, 0, 0] = recorded[15:, 1, 1] = 1
    rows = backfill(generate(recorded, seed)).incidents
    assert_one_is_mended_and_one_goes_on(steps(rows, 0), mended="e0", lasting="e1")
    assert_one_is_mended_and_one_goes_on(steps(rows, 1), mended="e1", lasting="e0")


def with_faults(seed):
    """Draw 14 days of an outage that ends, a drop, a surge, a small drop and no fault."""
    recorded = np.ones((14, 5, 2))
    recorded[8:10, 0], recorded[9:, 1, 0], recorded[10:, 2], recorded[8:, 3, 1] = 0, 0.5, 2, 0.8
    return generate(recorded, seed, scatter=0.05)


def outline(rows, *more):
    return [[row[key] for key in ("kind", "events", "began", "ended", *more)] for row in rows]


@examples(2)
@given(SEEDS, st.lists(st.floats(0.2, 5), min_size=5, max_size=5))
def test_the_scale_of_an_advertisers_benchmarks_changes_no_step(seed, scales):
    twins = part(with_faults(seed), np.s_[:, [*range(5)] * 2])
    twins.benchmark[:, 5:] *= np.array(scales)[:, None]
    rows = backfill(twins).incidents
    for at in range(5):
        plain, scaled = (sorted(outline(steps(rows, a), "period"), key=str) for a in (at, at + 5))
        assert scaled == plain
    assert {row["kind"] for row in steps(rows)} == set(STEPS)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_single_nights_leave_the_incidents_of_a_backfill_once_all_has_settled(seed):
    """The first week, which has no fault, is run at once to save time."""
    fleet, night = with_faults(seed), None
    sums, final = inputs(fleet)
    for start, stop in pairwise([0, *range(7, 15)]):
        export = inputs(still_arriving(fleet, stop))[1]
        night = run(sums[sums.period.isin(DAYS[start:stop])], export, night, **on_morning(stop))
    night = run(sums[sums.period == DAYS[13]], final, night, **on_morning(20))
    expected = latest(run(sums, final, **on_morning(20)))
    assert outline(latest(night), "incident_id") == outline(expected, "incident_id")
    assert {row["kind"] for row in expected} >= set(STEPS)


# Scatter.


@pytest.fixture(scope="module")
def scattered():
    """Run 30 advertisers with scatter of 10%. The first has one event halved from day 12."""
    recorded = np.ones((21, 30, 3))
    recorded[12:, 0, 0] = 0.5
    fleet = generate(recorded, size=np.array([1000, 2000, 4000]), scatter=0.1)
    return fleet, backfill(fleet)


def test_under_scatter_the_best_total_beats_the_benchmark_and_covers_the_truth(scattered):
    (fleet, night), healthy = scattered, np.s_[7:, 1:]
    error = np.abs(daily(night, "best_total") - fleet.truth)[healthy].sum()
    assert error <= np.abs(fleet.benchmark - fleet.truth)[healthy].sum() / 2
    assert covers(night, fleet.truth)[healthy].mean() >= 0.9


def test_scatter_is_stored_and_opens_no_incident(scattered):
    night = scattered[1]
    assert {row["advertiser"] for row in night.incidents} == {name(0)}
    assert np.median(daily(night, "scatter")[-1]) == approx(0.1, rel=0.25)


def test_series_with_no_fleet_to_learn_their_scatter_from_are_seldom_named():
    """Each of 1,000 healthy series is looked at on 35 nights, with the wide prior."""
    rng, named = np.random.default_rng(0), False
    truth = rng.poisson(2000, (1000, 35))
    ipw = rng.binomial(truth, SEEN) / SEEN
    valid, benchmark = truth > 0, truth * rng.lognormal(0, 0.1, truth.shape)
    every = Daily.settled(ipw, ipw * (1 / SEEN - 1), benchmark, 0 * ipw, valid)
    for days in range(1, 36):
        levels = fit_levels(every[:, :days], Known.nothing(1000, days), WIDE_PRIOR)
        named = named | levels.side.any(1)
    assert named.mean() <= 0.01


def test_one_advertiser_alone_gets_incidents_and_best_totals_as_a_fleets_member_does(scattered):
    fleet, together = scattered
    one = part(fleet, np.s_[:, :1])
    alone = backfill(one)
    for night in (alone, together):
        [row] = [row for row in steps(latest(night), 0) if "e0" in row["events"]]
        assert (row["kind"], row["events"], row["ended"]) == ("drop", ["e0"], None)
        assert began(row) == approx(12, abs=1)
    healthy = np.s_[7:, 0, 1:]
    allowed = np.abs(one.benchmark - one.truth)[healthy].sum() / 2
    for night in (alone, together):
        assert np.abs(daily(night, "best_total")[healthy] - one.truth[healthy]).sum() <= allowed
    assert covers(alone, one.truth)[healthy].mean() >= 0.8  # of only 28 totals


# Faults of single advertisers.

DROP, DOUBLED, TWELVEFOLD, CENTS, OUTAGE, FALLEN, ZEROED, TWO_FAULTS, BIASED = range(9)
OUTAGE_TRUTHS = [1058, 2893, 1500, 2200]


@pytest.fixture(scope="module")
def faults():
    """Run 18 days of one advertiser for each of the cases above, with exact benchmarks."""
    recorded = np.ones((18, 9, 2))
    recorded[10:, [DROP, DOUBLED, TWELVEFOLD, CENTS, BIASED], 0] = 0.6, 2, 12, 100, 0.6
    recorded[10:14, OUTAGE, 0] = 0
    recorded[8:, TWO_FAULTS, 0], recorded[12:15, TWO_FAULTS, 1] = 0.6, 0
    recorded[:, BIASED] *= 1 / (SEEN + (1 - SEEN) * 1.5)  # hidden units convert 1.5 times as much
    fleet = generate(recorded)
    fleet.truth[10:14, OUTAGE, 0] = fleet.benchmark[10:14, OUTAGE, 0] = OUTAGE_TRUTHS
    fleet.benchmark[10:, FALLEN, 0] /= 20
    fleet.benchmark[7:, ZEROED] = 0
    return fleet, backfill(fleet)


@pytest.mark.parametrize(
    ("advertiser", "factor"),
    [(DROP, 0.6), (DOUBLED, 2), (TWELVEFOLD, 12), (CENTS, 100), (FALLEN, 20), (BIASED, 0.6)],
    ids=["drop", "doubled", "twelvefold", "cents", "fallen benchmark", "drop on a bias"],
)
def test_a_step_of_any_size_is_one_incident_under_the_default_windows(faults, advertiser, factor):
    [row] = steps(latest(faults[1]), advertiser)
    assert outline([row]) == [[kind_of(factor), ["e0"], DAYS[10], None]]
    assert row["factor"] == approx(factor, rel=0.15)


def test_the_windows_of_the_verdicts_change_no_step(faults):
    fleet, night = faults
    with_long_window = outline(steps(backfill(fleet, windows=[1, 28]).incidents), "period")
    assert with_long_window
    assert outline(steps(night.incidents), "period") == with_long_window


def test_mending_an_outage_leaves_the_drop_of_another_event_as_it_was(faults):
    rows = steps(faults[1].incidents, TWO_FAULTS)
    assert_one_is_mended_and_one_goes_on(rows, mended="e1", lasting="e0")
    assert {(*row["events"], row["kind"]) for row in rows} == {("e0", "drop"), ("e1", "outage")}


def test_benchmarks_that_go_to_zero_are_an_incident_from_that_day(faults):
    [row] = [row for row in latest(faults[1]) if row["advertiser"] == name(ZEROED)]
    assert row["kind"] in ("surge", "source_stopped")
    assert (began(row), row["ended"]) == (7, None)


@pytest.mark.parametrize(
    "advertiser", [DROP, BIASED, DOUBLED, OUTAGE], ids=["drop", "on a bias", "surge", "outage"]
)
def test_the_days_of_a_step_are_not_blamed_on_the_hidden_users(faults, advertiser):
    night, during = faults[1], np.s_[12:14, advertiser, 0]
    is_flagged = has_flag(night, "in_incident")
    assert is_flagged[during].all()
    surer = {DOUBLED: "benchmark_below_seen", OUTAGE: "nothing_seen"}
    assert set(daily(night, "likely_cause")[during]) == {surer.get(advertiser, "incident")}
    assert np.isnan(daily(night, "missing_ratio")[during]).all()
    assert not is_flagged[:10, advertiser].any()
    assert not is_flagged[:, advertiser, 1].any()


def test_the_days_before_a_drop_keep_their_missing_ratio(faults):
    assert daily(faults[1], "missing_ratio")[:10, BIASED].mean() == approx(1.5, abs=0.1)


def test_in_an_outage_the_best_total_follows_a_settled_benchmark(faults):
    night, during = faults[1], np.s_[10:14, OUTAGE, 0]
    assert daily(night, "best_total")[during] == approx(OUTAGE_TRUTHS, rel=0.1)
    assert not has_flag(night, "from_recent_days")[during].any()


# Faults of a fleet.


def test_a_fleets_fault_of_two_sizes_is_two_incidents():
    recorded = np.ones((14, 25, 3))
    recorded[9:] = 0.6, 0.3, 1
    rows = sorted(latest(backfill(generate(recorded))), key=lambda row: row["events"])
    assert outline(rows, "advertiser") == [
        ["fleet_wide", [event], DAYS[9], None, None] for event in ("e0", "e1")
    ]
    assert [row["factor"] for row in rows] == approx([0.6, 0.3], rel=0.1)


def test_sixty_advertisers_with_steady_gaps_of_their_own_are_a_few_incidents():
    fleet = draw_fleet(np.random.default_rng(0), 60, "steady gaps", faulty=0)
    night = backfill(part(fleet, np.s_[:14]))
    kinds = [row["kind"] for row in latest(night)]
    assert len(kinds) <= 4
    assert [kind for kind in kinds if kind != "lasting_bias"] == ["fleet_wide"]


# The number to use, where the newest two days' benchmarks are still arriving.

HEALTHY, SURGING, SMALL_SHOP, *DARK = range(6)


@pytest.fixture(scope="module", params=[Rules.windows, (1, 28)], ids=["default", "long window"])
def provisional(request):
    """Run 16 days, with a doubling from day 9, and outages from day 13 at several sizes."""
    recorded = np.ones((16, 6, 1))
    recorded[9:, SURGING], recorded[13:, SMALL_SHOP:] = 2, 0
    fleet = generate(recorded, size=np.array([1000, 1874, 350, 1058, 1800, 2893])[:, None])
    return fleet, backfill(still_arriving(fleet, 16), windows=request.param, **on_morning(16))


@pytest.mark.parametrize("day", [5, 13, 14, 15])
def test_a_days_number_to_use_is_the_same_in_every_table(provisional, day):
    night = provisional[1]
    totals = range_totals(night, [day])
    for column in ("best_total", "best_total_lower", "best_total_upper"):
        assert totals[column].to_numpy() == approx(daily(night, column)[day].ravel())
    [summed] = night.fleet.query(f"period == '{DAYS[day]}' and window == 1").best_total
    assert summed == approx(totals.best_total.sum())


def test_a_provisional_day_of_a_surge_is_corrected_by_the_present_level(provisional):
    (fleet, night), at = provisional, np.s_[14:, SURGING]
    assert has_flag(night, "provisional")[at].all()
    assert daily(night, "best_total")[at] == approx(fleet.truth[at], rel=0.1)
    total = range_totals(night, [14, 15]).best_total[SURGING]
    assert total == approx(fleet.truth[at].sum(), rel=0.1)


def test_a_provisional_day_of_an_outage_goes_by_the_series_own_recent_days(provisional):
    """Demand varies by 5% a day, so the recent days are good to well within a quarter."""
    (fleet, night), at = provisional, np.s_[14:, SMALL_SHOP:]
    assert daily(night, "best_total")[at] == approx(fleet.truth[at], rel=0.25)
    assert covers(night, fleet.truth)[at].sum() >= 7  # of 8
    expected = np.zeros(fleet.truth.shape, bool)
    expected[at] = True
    assert (has_flag(night, "from_recent_days") == expected).all()


def test_the_total_over_an_outage_has_limits_of_the_truths_size(provisional):
    fleet, night = provisional
    truth = fleet.truth[13:, SMALL_SHOP].sum()
    row = range_totals(night, [13, 14, 15]).iloc[SMALL_SHOP]
    assert truth / 2 <= row.best_total_lower <= truth <= row.best_total_upper <= 2 * truth


# Real purchases.


def test_real_purchases_name_few_healthy_advertisers(real_data):
    """Weeks play days, and the benchmark is the truth. Who is hidden is generated, once for all."""
    rows = pd.read_parquet(real_data / "retail" / "weeks.parquet").sort_values(
        ["week", "advertiser"]
    )
    is_seen = np.random.default_rng(0).random(rows.unit.max() + 1) < SEEN
    advertiser, names = pd.factorize(rows.advertiser, sort=True)
    cell, count = rows.week.to_numpy() * len(names) + advertiser, len(DAYS) * len(names)
    keys = pd.MultiIndex.from_product([DAYS, names], names=["period", "advertiser"])
    seen, observed, parts = is_seen[rows.unit], is_seen.sum(), []
    for event in ("orders", "items", "revenue"):
        y = rows[event].to_numpy()
        sums = sums_by(cell[seen], count, {"w": np.full(seen.sum(), 1 / SEEN), "y": y[seen]})
        parts.append(
            pd.DataFrame(sums, keys).assign(event=event, total=np.bincount(cell, y, count))
        )
    table = pd.concat(parts).reset_index().assign(segment="all", units=len(is_seen))
    table = table.assign(
        observed=observed, w=observed / SEEN, ww=observed / SEEN**2, max_w=1 / SEEN
    )
    sums = table.drop(columns="total").assign(clipped=0.0, is_bad=False)
    night = run(sums, table[[*passes.KEYS, "total"]])
    assert night.verdicts.best_total.notna().sum() == len(table)
    assert len({row["advertiser"] for row in night.incidents} - {None}) <= 0.04 * len(names)
