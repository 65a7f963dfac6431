"""An event that the unit data loses for every advertiser, and that the export spells otherwise."""

import pandas as pd
import pytest
import yaml

import bsa_spark
from bsa_spark._stages.align.events import EventNames
from cases import insights, observations

DAYS = ["2026-03-02", "2026-03-03"]


@pytest.mark.parametrize(
    ("tonight", "expected"),
    [([], "purchase"), (["Purchases"], "Purchases"), (["PURCHASE"], "PURCHASE")],
)
def test_a_benchmark_keeps_its_earlier_name_only_where_the_unit_data_has_none(tonight, expected):
    names = EventNames(dict.fromkeys(["lead", *tonight], 1), {}, earlier=["lead", "purchase"])
    assert names.of_benchmarks(["omni_purchase"], ())["omni_purchase"].event == expected


def test_it_is_an_outage_under_the_name_that_it_had(tmp_path):
    events = {"purchase": 400, "link_click": 600, "lead": 200}
    days = observations(events, period=DAYS[0]), observations({"lead": 200}, period=DAYS[1])
    pd.concat(days).to_csv(tmp_path / "observations.csv", index=False)
    actions = {"omni_purchase": 400, "link_click": 600, "lead": 200}
    rows = (actions | {"+": {"date_start": day, "date_stop": day}} for day in DAYS)
    (tmp_path / "insights.json").write_text(insights(*rows))
    export = {"path": "insights.json", "noise": {"sd": 0}}
    inputs = {"observations": {"path": "observations.csv"}, "benchmarks": export}
    config = tmp_path / "run.yaml"
    config.write_text(yaml.safe_dump({"inputs": inputs, "output": {"path": "out"}}))
    bsa_spark.run(config, DAYS[0])
    [row] = bsa_spark.run(config, DAYS[1]).summary["verdicts"]["incidents"]["open"]["incidents"]
    assert (row["kind"], row["events"]) == ("outage", ["link_click", "purchase"])
