"""A shop's unit data: breakdowns, values beside counts, hidden visitors, and no advertiser."""

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

import bsa_spark
from bsa_spark import InputError

DAYS = ["2026-03-02", "2026-03-03"]
HOSTILE = "it's `${x}` <b>=1"


def visitors(a_day=600):
    rng = np.random.default_rng(0)
    count = a_day * len(DAYS)
    rows = pd.DataFrame(
        {
            "period": np.repeat(DAYS, a_day),
            "unit": [f"v{at}" for at in range(count)],
            "browser": rng.choice(["Chrome", "Safari", HOSTILE, ""], count),
            "page": rng.zipf(1.2, count) % 500,
            "propensity": rng.uniform(0.3, 0.9, count).round(3),
        }
    )
    rows["observed"] = rng.random(count) < rows.propensity
    buys = rows.observed & (rng.random(count) < 0.3) & (rows.browser != "Safari")
    return rows.assign(orders=1 * buys, amount=buys * rng.uniform(5, 90, count).round(2))


def project(folder, units, log=None, backend=None, **of_units):
    rows = visitors()
    bought = rows[rows.orders > 0]
    if log is None:
        carts = rows[rows.observed][::3].assign(event="add_to_cart", amount=np.nan)
        log = pd.concat([bought.assign(event="purchase"), carts])
    if backend is None:
        backend = pd.DataFrame({"date": DAYS, "orders": [120, 130], "revenue": [5000.5, 6100]})
    units.drop(columns=["orders", "amount"]).to_csv(folder / "units.csv", index=False)
    log[["period", "unit", "event", "amount"]].to_csv(folder / "log.csv", index=False)
    backend.to_csv(folder / "backend_2026-03-04.csv", index=False)
    inputs = {
        "units": {"path": "units.csv", **of_units},
        "conversions": {"path": "log.csv", "columns": {"value": "amount"}},
        "benchmarks": {"path": "backend_*.csv"},
    }
    config = folder / "config.yaml"
    config.write_text(yaml.safe_dump({"inputs": inputs, "output": {"path": "out"}}))
    return config


def plain_sums(rows, breakdown, y):
    """Sum by day and value, with all but the 20 commonest values of a day as one."""
    found = {}
    for day, own in rows.groupby("period"):
        text = own[breakdown].astype(str).replace("", "(not set)")
        common = sorted(set(text), key=lambda value: (-(text == value).sum(), value))[:20]
        for value, part in own.groupby(text.where(text.isin(common), "other")):
            w = part.observed / part.propensity
            found[day, value] = approx((len(part), w.sum(), (w * part[y]).sum()))
    return found


def as_stored(sums, breakdown, event):
    rows = sums[(sums.breakdown == breakdown) & (sums.event == event)]
    return {(r.period, r.value): (r.units, r.w, r.wy) for r in rows.itertuples()}


def test_a_log_gives_counts_and_values_by_each_breakdown(spark, tmp_path):
    rows = visitors()
    # Hidden visitors have no id, or all the same one.
    ids = rows.unit.where(rows.observed, np.where(rows.index % 2, "", "anonymous"))
    config = project(tmp_path, rows.assign(unit=ids), breakdowns=["browser", "page"])
    outcome = bsa_spark.check(config)
    sums = outcome.tables["breakdown_sums"].toPandas()
    for breakdown in ("browser", "page"):
        for event, y in (("purchase", "orders"), ("purchase value", "amount")):
            assert as_stored(sums, breakdown, event) == plain_sums(rows, breakdown, y)
    assert set(sums.event) == {"add_to_cart", "purchase", "purchase value"}
    assert sums[sums.breakdown == "page"].groupby(["period", "event"]).size().max() == 21

    pairs = outcome.tables["delta_pairs"].toPandas().query("period == @DAYS[0]").set_index("event")
    assert dict(pairs.benchmark * 600) == approx({"purchase": 120, "purchase value": 5000.5})
    assert (set(pairs.advertiser), set(pairs.source)) == ({"all"}, {"backend"})
    day = rows[rows.period == DAYS[0]]
    assert pairs.estimate["purchase value"] == approx((day.amount / day.propensity).mean())
    assert outcome.summary["input_rows"]["conversions"] == len(pd.read_csv(tmp_path / "log.csv"))


def test_counts_of_hidden_visitors_weigh_as_their_rows_would(checked, tmp_path):
    rows = visitors()
    hidden = rows[~rows.observed].groupby(["period", "browser"]).size().rename("count")
    counted = pd.concat([rows[rows.observed], hidden.reset_index().assign(observed=False)])
    backend = pd.DataFrame({"advertiser": "act_7", "date": DAYS, "orders": 120})
    model = {"categorical": ["browser"]}
    config = project(tmp_path, counted, backend=backend, propensity_model=model)
    found = checked(config)
    # With one covariate, a score is its level's share of observed units.
    score = rows.groupby(["period", "browser"])["observed"].transform("mean")
    purchases = found.estimates.query("event == 'purchase'").sort_values("period")
    assert list(purchases.units) == [600, 600]
    assert list(purchases["mean"]) == approx(
        list((rows.orders / score).groupby(rows.period).mean())
    )
    assert found.totals("period") == dict.fromkeys(DAYS, 120)


@pytest.mark.parametrize("size", [600, 12_000], ids=["compared whole", "screened"])
def test_observations_have_breakdowns_and_hidden_units_with_no_id(spark, tmp_path, size):
    rows = visitors(size)
    ids = rows.unit.where(rows.observed, np.where(rows.index % 2, "", "anonymous"))
    spelled = np.where(rows.index % 5, "Purchase", "purchase")
    given = rows.assign(unit=ids, event=spelled, conversions=rows.orders.where(rows.observed))
    given.assign(note="x" * 20).to_csv(tmp_path / "observations.csv", index=False)
    (tmp_path / "totals.csv").write_text(f"date,orders\n{DAYS[0]},120\n{DAYS[1]},130\n")
    inputs = {
        "observations": {"path": str(tmp_path / "observations.csv"), "breakdowns": "browser"},
        "benchmarks": {"path": str(tmp_path / "totals.csv")},
    }
    outcome = bsa_spark.check({"inputs": inputs, "output": {"path": str(tmp_path / "out")}})
    sums = outcome.tables["breakdown_sums"].toPandas()
    assert as_stored(sums, "browser", "Purchase") == plain_sums(rows, "browser", "orders")


def test_bad_counts_and_ids_of_observed_visitors_are_still_refused(spark, tmp_path):
    rows = visitors().assign(count=1.0)
    seen, hidden = rows.index[rows.observed & (rows.orders == 0)], rows.index[~rows.observed]
    rows.loc[[seen[1], hidden[0]], "count"] = 3, 2.5
    rows.loc[[seen[2], *hidden[5:]], "unit"] = ""
    rows.loc[hidden[1], "unit"] = rows.unit[seen[4]]
    log = rows[rows.orders > 0].assign(event="purchase")
    with pytest.raises(InputError) as error:
        bsa_spark.check(project(tmp_path, rows, log))
    for cause in (
        "an observed unit's count is not 1, in 1 row",
        "the count is not a whole number of 0 or more, in 1 row",
        "the unit is empty, in 1 row",
        "a unit appears more than once, in 2 rows",
    ):
        assert cause in str(error.value)


def test_several_advertisers_beside_unit_data_that_names_none_are_refused(spark, tmp_path):
    backend = pd.DataFrame({"advertiser": ["a", "b"], "date": DAYS, "orders": 120})
    with pytest.raises(InputError, match="no column for advertiser, and benchmarks has several"):
        bsa_spark.check(project(tmp_path, visitors(), backend=backend))
    with pytest.raises(InputError, match="no column for advertiser, though units has"):
        bsa_spark.check(project(tmp_path, visitors().assign(advertiser="a")))
