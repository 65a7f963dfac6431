"""The screen for repeats, beside the comparison of all rows and beside pandas."""

import pandas as pd
import pytest

import bsa_spark
from bsa_spark import InputError
from bsa_spark._stages.scan import observations, screen
from support import assert_same, generate_periods, write_project

pytestmark = pytest.mark.usefixtures("generated_code")
DAYS = ["2026-01-01", "2026-01-02"]


@pytest.fixture(scope="module")
def flawed():
    """Rows with repeats under other spellings, bad keys and a bad score, and which are bad."""
    rows, totals = generate_periods(DAYS, units=30)
    rows = rows.assign(unit=rows.unit.astype(str), bad=False)
    # Hidden units may share an id, so only the copies of observed ones are bad.
    rows.loc[[0, 93], ["observed", "conversions"]] = True, 1.0
    copied = rows.iloc[[0, 31, 62, 93, 124]].copy()
    respelled = [
        ("unit", "0.0"),
        ("event", "lead"),
        ("advertiser", " acme"),
        ("period", "20260101"),
    ]
    for at, (key, spelling) in enumerate(respelled):
        copied.iloc[at, copied.columns.get_loc(key)] = spelling
    rows.loc[copied.index, "bad"] = True
    rows.loc[10, ["unit", "bad"]] = None, True
    rows.loc[11, ["event", "bad"]] = " ", True
    rows.loc[12, ["observed", "propensity", "bad"]] = True, 2.0, True
    rows.loc[13, "event"] = "add_to_cart"
    # The run does not ask for the second day, so its repeat is no fault.
    return pd.concat([rows, copied.assign(bad=True), rows.tail(1)], ignore_index=True), totals


def test_screening_sets_aside_what_comparing_does(flawed, tmp_path, monkeypatch):
    rows, totals = flawed
    config = write_project(tmp_path, rows, totals, on_bad_rows="quarantine", max_bad_share=0.1)

    def run():
        tables = bsa_spark.check(config, DAYS[0]).tables
        rejected = sorted(tables["rejected_rows"].collect(), key=str)
        return tables["estimates"].drop("sketch").toPandas(), rejected

    compared = run()
    monkeypatch.setattr(observations, "SMALL_BYTES", 0)
    estimates, rejected = run()
    assert_same(estimates, compared[0])
    assert rejected == compared[1]
    assert len(rejected) == rows.bad.sum() == 13
    assert estimates.units.sum() == (~rows.bad & (rows.period == DAYS[0])).sum()


def message(rows, **settings):
    with pytest.raises(InputError) as raised:
        bsa_spark.ipw_estimates(rows, **settings)
    return str(raised.value)


@pytest.fixture(scope="module")
def wide(spark):
    """1,000 units, with more events than one word has bits."""
    return spark.range(70_000, numPartitions=2).selectExpr(
        "id % 1000 AS unit",
        "'a' AS advertiser",
        "concat('e', id div 1000) AS event",
        "1 AS conversions",
        "0.5 AS propensity",
    )


def test_sound_rows_are_never_compared(wide, monkeypatch):
    monkeypatch.delattr(observations, "mark_repeats")
    assert [row.units for row in bsa_spark.ipw_estimates(wide).collect()] == [1000] * 70


def test_a_suspect_that_does_not_repeat_is_kept(wide, monkeypatch):
    """As if all events' hashes collided."""
    monkeypatch.setattr(screen, "values", Colliding())
    assert [row.units for row in bsa_spark.ipw_estimates(wide).collect()] == [1000] * 70


class Colliding:
    key = staticmethod(screen.values.key)

    def folded(self, event):
        return event.isNull()


def test_a_sample_that_finds_a_repeat_leads_to_the_exact_count(wide, monkeypatch):
    monkeypatch.setattr(screen, "MOST_SUSPECTS", 10)
    twice = wide.union(wide.where("event = 'e69'"))
    assert "more than once, in 2,000 rows" in message(twice, check_duplicates="sample")


@pytest.mark.slow
def test_only_the_exact_check_finds_a_repeat_outside_the_sample(wide):
    once = wide.where("pmod(xxhash64(unit), 64) != 0 AND event = 'e3'").first()
    rows = wide.union(wide.where(f"unit = {once.unit} AND event = 'e3'"))
    assert "more than once, in 2 rows" in message(rows)
    found = bsa_spark.ipw_estimates(rows, check_duplicates="Sample").collect()
    assert sum(row.units for row in found) == 70_001
