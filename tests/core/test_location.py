"""Where a change lies, and how a total is shared among a breakdown's values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from bsa_core._levels.location import Rates, locate
from bsa_core._pooling.shares import ValueSums, share_totals

TRAFFIC, RATE = np.array([0.5, 0.3, 0.15, 0.05]), np.array([0.03, 0.04, 0.02, 0.03])
ONE_BREAKDOWN = np.zeros(4, int)


def rates(units, recorded=1.0, rng=None):
    expected = units * RATE * recorded
    conversions = expected if rng is None else rng.poisson(expected).astype(float)
    return Rates(units, conversions, conversions)


def located(recorded, units=30_000 * TRAFFIC, demand=1.0):
    factor = np.average(recorded, weights=units * RATE)
    during = rates(units, demand * np.array(recorded))
    return locate(rates(200_000 * TRAFFIC), during, ONE_BREAKDOWN, factor)


@pytest.mark.parametrize("factor", [0, 0.4, 2, 12, 100])
@pytest.mark.parametrize("demand", [1, 1.6], ids=["as usual", "in a sale"])
def test_a_fault_in_one_value_is_located_whatever_the_demand_and_the_mix(factor, demand):
    found = located([1, factor, 1, 1], 30_000 * np.array([0.2, 0.4, 0.3, 0.1]), demand)
    assert found == ("located", 1, approx(factor, rel=0.01), 1)


@pytest.mark.parametrize("factor", [0, 0.3, 0.7, 1.5, 12])
def test_a_fault_of_every_value_is_everywhere(factor):
    assert located([factor] * 4).extent == "everywhere"


def test_a_value_that_explains_part_of_a_change_has_that_share():
    lost = np.array([0.4, 1, 0.4, 0.4]) * TRAFFIC * RATE
    found = located([0.6, 0, 0.6, 0.6])
    assert (found.value, found.share) == (1, approx(lost[1] / lost.sum(), rel=0.01))


def test_a_few_conversions_leave_it_unclear():
    assert located([1, 0.5, 1, 1], 1_000 * TRAFFIC).extent == "unclear"


def test_a_breakdown_with_one_value_says_nothing():
    usual, during = (Rates(*np.array([[x], [y], [y]])) for x, y in ((9e4, 3e3), (9e3, 100)))
    assert locate(usual, during, np.zeros(1, int), 0.33) is None


@pytest.mark.parametrize("units", [600, 24_000, 2_000_000])
@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_change_that_is_everywhere_is_seldom_located_though_rates_drift(units, factor):
    rng, named = np.random.default_rng(0), []
    for _ in range(400):
        usual = rates(14 * units * TRAFFIC, rng=rng)
        during = rates(units * TRAFFIC, factor * rng.lognormal(0, 0.07, 4), rng)
        named.append(locate(usual, during, ONE_BREAKDOWN, factor).extent == "located")
    assert np.mean(named) <= 0.02


def test_worked_shares():
    """IPW is 60 and 20, and an incident has taken 20 from the second. The best total is 110."""
    nothing, ipw = np.zeros(2), np.array([60.0, 20])
    values = ValueSums(np.zeros(2, int), ipw, nothing, nothing, np.array([0, 20.0]))
    shared = share_totals(np.array([[110.0, 100, 130]]), values, 2)
    margin = 2 * 1.1 * 0.6 * (0.15 * 20)
    assert shared[:, 0] == approx([66, 44])
    assert shared[0, 1:] == approx([66 - np.hypot(margin, 6), 66 + np.hypot(margin, 12)])


sizes = st.just(0.0) | st.floats(1e-3, 1e6) | st.floats(-1e6, -1e-3)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 1), sizes, sizes), min_size=1, max_size=8), sizes)
def test_shares_add_up_and_lie_within_their_limits(rows, total):
    series, ipw, shortfall = map(np.array, zip(*rows, strict=True))
    best = np.tile([total, total - 5, total + 9], (2, 1))
    shared = share_totals(best, ValueSums(series, ipw, ipw / 2, np.abs(ipw), shortfall), 2)
    for each in set(series):
        assert shared[series == each, 0].sum() == approx(total, abs=1e-6)
    assert (shared[:, 1] <= shared[:, 0]).all()
    assert (shared[:, 0] <= shared[:, 2]).all()


def shares_of_real_dropout(real_data, breakdown):
    """Share each outcome's true total among the values, by IPW on those who came back."""
    people = pd.read_csv(real_data / "cces2016" / "respondents.csv.gz")
    rows = pd.read_parquet(real_data / "cces2016" / "observations.parquet")
    scores = rows.drop_duplicates("unit").astype({"unit": int}).set_index("unit").propensity
    w = people.tookpost / people.caseID.map(scores)
    choice = people.combined_pres_pre.fillna("")
    outcomes = (
        people.vv_turnout == 1,
        people.intent_turnout == 1,
        *(choice.str.contains(name) for name in ("Clinton", "Trump", "Johnson", "Stein")),
    )
    for y in outcomes:
        terms = {"truth": 1 * y, "ipw": w * y, "seen": people.tookpost * y, "var": (w * w - w) * y}
        sums = pd.DataFrame(terms).groupby(people[breakdown]).sum()
        ipw, nothing = sums.ipw.to_numpy(), np.zeros(len(sums), int)
        values = ValueSums(
            nothing, ipw, ipw - sums.seen.to_numpy(), sums["var"].to_numpy(), nothing
        )
        shared = share_totals(np.full((1, 3), float(sums.truth.sum())), values, 1.96)
        yield from (shared[:, 1] <= sums.truth) & (sums.truth <= shared[:, 2])


@pytest.mark.parametrize("breakdown", ["state", "race", "pid3"])
def test_shares_cover_the_truth_under_real_dropout(real_data, breakdown):
    assert np.mean(list(shares_of_real_dropout(real_data, breakdown))) >= 0.9


def named_in_real_weeks(real_data, factors):
    """Let the eight best sellers play a breakdown's values, and weeks play days."""
    rows = pd.read_parquet(real_data / "retail" / "weeks.parquet")
    buyers = rows.groupby(["week", "advertiser"]).size().unstack(fill_value=0)
    in_order, rng = buyers.sum().sort_values(ascending=False).index, np.random.default_rng(0)
    for first in range(0, 144, 8):
        counts = buyers[in_order[first : first + 8]].to_numpy()
        for start in range(14, 28, 2):
            usual = rng.binomial(counts[start - 14 : start].sum(0), 0.6) / 0.6
            during = rng.binomial(counts[start : start + 7].sum(0), 0.6 * factors) / 0.6
            found = locate(
                *(Rates(np.full(8, n), y, y / 0.6) for n, y in ((14.0, usual), (7.0, during))),
                np.zeros(8, int),
                np.average(factors, weights=usual),
            )
            yield found.value


def test_real_sales_drift_and_yet_a_change_is_seldom_put_in_the_wrong_value(real_data):
    everywhere = pd.Series(list(named_in_real_weeks(real_data, np.full(8, 0.5))))
    in_first = pd.Series(list(named_in_real_weeks(real_data, np.r_[0, np.ones(7)])))
    assert everywhere.notna().mean() <= 0.02
    assert (in_first == 0).mean() >= 0.9
