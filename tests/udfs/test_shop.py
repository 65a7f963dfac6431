"""The generated shop through the job's passes: one change, its place, and totals by value."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import passes
from bsa_spark._studies import shop as study
from bsa_spark._studies import shop_sums
from bsa_spark._studies.shop_data import BREAK, DAYS, Fault, Shop
from bsa_udfs import is_change, tables
from series import latest
from support import generate


@pytest.fixture(scope="module")
def shop():
    return Shop.generate(0)


@pytest.fixture(scope="module")
def night(shop):
    return study.backfill(shop)


def test_the_one_change_is_the_tag_on_safari_and_its_counts_and_money_are_apart(shop, night):
    changes = filter(is_change, night.table(tables.INCIDENTS).to_pylist())
    [row] = {row["incident_id"]: row for row in changes}.values()
    assert (row["kind"], row["events"]) == ("drop", ["purchase", "purchase value"])
    assert abs(DAYS.index(row["began"]) - BREAK) <= 1
    assert (row["extent"], row["located_in"]) == ("located", "browser=Safari")
    assert (row["located_factor"], row["located_share"], row["is_amount"]) == (0, 1, False)
    lost = shop.orders().query("day >= @BREAK and browser == 'Safari'").amount
    assert (row["at_stake"], row["amount_at_stake"]) == approx((len(lost), lost.sum()), rel=0.1)


def test_each_months_totals_by_channel_are_near_the_truth(shop, night):
    rows = study.beside_truth(shop, night, "channel")
    assert len(rows) == 16
    assert rows.error.abs().max() <= 0.07
    assert rows.truth.between(rows.best_total_lower, rows.best_total_upper).mean() >= 0.9


def test_totals_by_browser_put_the_loss_in_safari(shop, night):
    rows = study.beside_truth(shop, night, "browser").query("period == @DAYS[-1]")
    is_safari = rows.value == "Safari"
    assert (rows.ipw_total / rows.truth)[is_safari].max() < 0.5
    assert rows.error[is_safari].abs().max() <= 0.07
    assert list((rows.best_total / rows.ipw_total)[~is_safari]) == approx([1] * 6, abs=0.07)


def test_the_weekly_source_corrects_each_months_add_to_carts(shop, night):
    assert study.errors_of_add_to_carts(shop, night) == approx([0, 0], abs=0.02)


def test_the_full_model_is_picked_before_and_after_the_break(shop):
    assert study.better_models(shop) == ["A", "A"]


@pytest.mark.parametrize("days", [DAYS[:1], DAYS[30:40], DAYS[BREAK : BREAK + 1], DAYS[::9]])
def test_values_add_up_to_their_event(night, days):
    columns = ["ipw_total", "best_total"]
    by_value = night.totals(days, "browser").groupby("event")[columns].sum()
    whole = night.totals(days).set_index("event")[columns]
    pd.testing.assert_frame_equal(by_value, whole, rtol=1e-9)


class Small:
    """The last days of a small shop, which run quickly."""

    def __init__(self, fault, days=DAYS[BREAK - 9 : BREAK + 4]):
        self.shop, self.days = Shop.generate(1, 6_000, fault), days
        score = shop_sums.fit_scores(self.shop)[0]
        self.sums = shop_sums.unit_sums(self.shop, score)
        self.by_value = shop_sums.breakdown_sums(self.shop, score)

    def run(self, days, earlier=None, factor=1.0):
        sums, by_value = (rows[rows.period.isin(days)] for rows in (self.sums, self.by_value))
        export = shop_sums.benchmarks(self.shop).query("source == 'backend'")
        export = export[export.period <= days[-1]].assign(total=lambda rows: factor * rows.total)
        return passes.Run(sums, export, earlier, methods=["direct"], breakdown_sums=by_value)


def test_nights_locate_as_a_backfill_does_and_a_restated_day_keeps_its_sums():
    small = Small(Fault(3, ("channel", "email")))
    night = small.run(small.days[:-3], factor=1.02)
    for day in small.days[-3:]:
        night = small.run([day], night)
    backfill = small.run(small.days)
    pd.testing.assert_frame_equal(night.breakdown_sums, backfill.breakdown_sums)
    assert without_lists(night.incidents) == list(map(approx, without_lists(backfill.incidents)))
    [row] = latest(night)
    assert (row["kind"], row["located_in"]) == ("surge", "channel=email")
    assert row["located_factor"] == approx(3, rel=0.25)
    truth = small.shop.orders().query("date in @small.days and channel == 'email'")
    totals = night.totals(small.days, "channel").query("event == 'purchase' and value == 'email'")
    assert totals.best_total_lower.item() <= len(truth) <= totals.best_total_upper.item()
    assert totals.best_total.item() == approx(len(truth), rel=0.15)


def without_lists(rows):
    return [{k: v for k, v in row.items() if not isinstance(v, list)} for row in rows]


def test_an_outage_everywhere_is_shared_as_the_usual_days_were():
    small = Small(Fault(0))
    small.by_value = small.by_value.query("period < @DAYS[@BREAK] or event == 'add_to_cart'")
    night, days = small.run(small.days), small.days[-4:]
    [row] = latest(night)
    assert (row["kind"], row["extent"], row["located_in"]) == ("outage", "everywhere", None)
    totals = night.totals(days, "channel").query("event == 'purchase'").set_index("value")
    truth = small.shop.orders().query("date in @days").channel.value_counts()[totals.index]
    assert totals.best_total.sum() == approx(truth.sum(), rel=0.02)
    assert np.abs(totals.best_total / truth.to_numpy() - 1).max() < 0.25


def test_a_value_that_some_day_counts_as_other_is_other_on_all_days():
    """Otherwise its row would lack that day, and look whole."""
    days, values = DAYS[:2], [f"p{at:02}" for at in range(21)]
    observations = pd.DataFrame(
        {"period": np.repeat(days, 21), "advertiser": "a", "event": "e", "conversions": 1.0}
    ).assign(propensity=0.5)
    kept = [[*values[:20], "other"], [*values[1:], "other"]]
    one = {"units": 1, "observed": 1, "w": 2.0, "nonzero": 1, "y": 1.0, "wy": 2.0, "wyy": 2.0}
    by_value = observations[["period", "advertiser", "event"]].assign(
        segment="all", breakdown="page", value=np.ravel(kept), wwyy=4.0, **one
    )
    export = pd.DataFrame({"period": days, "advertiser": "a", "event": "e", "total": 42})
    run = passes.run(observations, export, methods=["direct"], breakdown_sums=by_value)
    totals = run.totals(days, "page").set_index("value").ipw_total
    assert dict(totals) == {**dict.fromkeys(values[1:20], 4), "other": 8}


def test_an_amount_is_known_by_its_name_or_by_its_fractions():
    outcomes = {"Purchase": 1.0, "Items": 3.0, "Purchase Value": 20.0, "Basket": 19.99}
    rows = pd.DataFrame({"event": np.repeat(list(outcomes), 30), "advertiser": "a"})
    rows = rows.assign(conversions=rows.event.map(outcomes) * (rows.index % 3), propensity=0.5)
    export = pd.DataFrame({"advertiser": "a", "event": list(outcomes), "total": 60})
    run = passes.run(rows, export, methods=["direct"])
    for table in (run.verdicts, run.fleet):
        assert set(table.event[table.is_amount]) == {"Purchase Value", "Basket"}


def test_revenue_has_no_part_in_the_one_gap_that_the_papers_methods_fit_to_counts():
    rows, totals = generate(["acme"])
    revenue = rows.query("event == 'Lead'").eval("conversions = 80 * conversions")
    of_revenue = totals.query("event == 'Lead'").eval("total = 90 * total")
    alone = passes.run(rows, totals, methods=["objective"]).evalues
    sides = ((rows, revenue), (totals, of_revenue))
    both = [pd.concat([x, more.assign(event="Revenue")], ignore_index=True) for x, more in sides]
    beside = passes.run(*both, methods=["objective"]).evalues.set_index("event")
    assert list(beside.evalue[alone.event]) == approx(list(alone.evalue))
    assert beside.status["Revenue"] == "assumption_not_met"
