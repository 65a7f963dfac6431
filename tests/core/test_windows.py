"""Several days as one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import bsa_core as core
from bsa_core import Flag, Status, Verdict
from bsa_core._analysis import dense_batch, verdicts_of
from bsa_core._arrays import joined
from bsa_core._ipw.sketch import SLOTS
from bsa_core._studies import nightly
from bsa_core._verdicts.judge import Criteria
from bsa_core._verdicts.windows import Days, sum_window

UNITS, NAN = 200, np.nan


def day(totals, converters=30, noise=10, floor=NAN, sketch=NAN):
    """One event. Half the units are seen, each with the weight 2, and some convert once."""
    y = (np.arange(UNITS) < converters)[None] * 1.0
    estimates = core.ipw_estimates(y, 0.5, np.arange(UNITS) < UNITS // 2)
    means = np.atleast_2d(totals) / UNITS
    batch, _, sources = dense_batch(estimates, means, np.divide(noise, UNITS), floor)
    slots = np.broadcast_to(sketch, (1, SLOTS)).astype(float)
    return Days.of(batch, np.zeros(1, int), slots, np.full((1, sources), NAN))


def window(*days):
    totals, kept, _ = sum_window(joined(days), 1)
    count = kept.sum()
    return totals[0], count


def judged(*days):
    return verdicts_of(sum_window(joined(days), 1)[0], (1,), Criteria())


def test_days_add_up():
    t, count = window(day(70, 30, noise=3), day(50, 20, noise=4))
    assert (count, t.seen, t.nonzero) == (2, approx(50), 50)
    assert (t.missing, t.benchmark, t.noise_sd) == approx((50, 120, 5))


def test_the_variance_follows_the_sketches_between_its_bounds():
    """Each converter has w² − w = 2, so the days' variances are 18 and 32."""
    one, other = np.eye(SLOTS)[:2]

    def variance(first, second):
        t, _ = window(day(18, 9, sketch=first), day(32, 16, sketch=second))
        return t.variance, bool(t.flags & Flag.overlap_unknown)

    assert variance(3 * one, 4 * other) == (approx(50), False)
    assert variance(3 * one, 4 * one) == (approx(50 + 2 * 3 * 4), False)
    assert variance(3 * one, -4 * one) == (approx(50), False)
    assert variance(9 * one, 9 * one) == (approx(98), False)
    assert variance(3 * one, NAN) == (approx(98), True)


def test_a_hidden_day_counts_at_its_expected_value():
    t, count = window(*[day(70, floor=50)] * 3, day(NAN, floor=50))
    assert (count, t.benchmark, t.noise_sd) == (4, approx(210 + 50 - 10 / np.sqrt(2)), approx(20))
    noisy = 60 + np.random.default_rng(0).laplace(0, 10 / np.sqrt(2), 200_000)
    assert noisy[noisy < 50].mean() == approx(t.benchmark - 210, abs=0.1)


@pytest.mark.parametrize("published", [0, 2])
def test_an_event_that_is_often_hidden_is_undecided(published):
    days = [day(400, 15, floor=50)] * published + [day(NAN, 15, floor=50)]
    found = judged(*days)
    assert (found.verdict, found.status) == (Verdict.undecided, Status.ok)
    assert found.flags & Flag.often_suppressed
    assert np.isnan([found.p_value, found.bias, found.benchmark_total]).all()


def test_other_days_without_a_benchmark_are_left_out_of_both_sides():
    no_floor = window(day(70), day(NAN))
    too_large_to_hide = window(day(200, 100, floor=50), day(NAN, 100, floor=50))
    assert [(count, t.ipw, t.benchmark) for t, count in (no_floor, too_large_to_hide)] == [
        (1, approx(60), approx(70)),
        (1, approx(200), approx(200)),
    ]
    found = judged(day(NAN), day(NAN))
    assert (found.verdict, found.status) == (Verdict.untested, Status.no_benchmark)


def test_a_source_that_mostly_hides_gives_way_to_one_that_does_not():
    days = [day([10, value], 5, floor=[NAN, 50]) for value in (NAN, NAN, 55, NAN)]
    t, count = window(*days)
    assert (count, t.benchmark, t.noise_sd) == (4, approx(40), approx(20))
    assert not t.flags & Flag.often_suppressed


def test_sources_merge_by_precision_and_may_disagree():
    t, _ = window(*[day([60, 110], noise=[1, 2])] * 2)
    assert (t.benchmark, t.noise_sd) == approx((140, np.sqrt(2 / 1.25)))
    assert t.source_disagreement == approx(100 - 3 * (1 + 2))
    assert window(*[day([60, 110], noise=[0, 2])] * 2)[0].benchmark == approx(120)


@given(
    st.lists(st.floats(1, 400), min_size=2, max_size=2),
    st.integers(0, 100),
    st.sampled_from([0, 5, 20, NAN]),
    st.sampled_from([NAN, 1, 50]),
)
def test_a_window_with_one_day_is_that_day(totals, converters, noise, floor):
    one = day(totals, converters, noise, floor, sketch=0)
    alone, ours = verdicts_of(one.totals, (1,), Criteria()), judged(one)
    for name in ("verdict", "p_value", "bias_lower", "bias_upper", "noise_sd"):
        assert getattr(ours, name) == approx(getattr(alone, name), rel=2e-3, nan_ok=True)


def test_on_a_fleet_the_sketch_does_as_well_as_the_exact_variance():
    """The full study is `bsa study fleet --days 28`."""
    rows = nightly.run(80, "counts", 14, trials=1, seed=0, progress=lambda done: None)
    for scenario in {row.scenario for row in rows}:
        alone, independent, bound, sketch, exact = (r for r in rows if r.scenario == scenario)
        assert sketch.false.value <= 0.05
        for fault in ("shared", "lone", "dead"):
            assert getattr(sketch, fault).value >= 0.9 * getattr(exact, fault).value
        assert sketch.shared.value > max(alone.shared.value, bound.shared.value)
        assert sketch.coverage.value == approx(exact.coverage.value, abs=0.015)
        assert independent.coverage.value < sketch.coverage.value - 0.03
