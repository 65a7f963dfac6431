"""What Spark does for a run, from its own records and not from timing."""

import json
import re

import pyarrow.parquet as pq
import pytest
from py4j.protocol import Py4JJavaError

from bsa_spark._config.settings import Inference
from bsa_spark._runtime.materialization import materialize as real_materialize
from bsa_spark._stages.infer import buckets, priors
from support import bsa, generate_periods, write_project


@pytest.fixture(scope="module")
def executions(spark, tmp_path_factory):
    """The stages that ran, and the scan's plan, for a run on one of two periods."""
    rows, benchmarks = generate_periods(["2026-01-30", "2026-01-31"])
    folder = tmp_path_factory.mktemp("plans")
    config = write_project(folder, rows.assign(unused="x"), benchmarks)
    plans, context = [], spark.sparkContext._jsc.sc()

    def materialize(frame):
        plans.append(frame._jdf.queryExecution().executedPlan().toString())
        return real_materialize(frame)

    last = context.dagScheduler().nextStageId()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bsa_spark._stages.scan.pin", materialize)
        bsa("run", config, "--period", "2026-01-31")
    ran = []
    for stage_id in range(last, context.dagScheduler().nextStageId()):
        context.listenerBus().waitUntilEmpty()
        try:
            stage = context.statusStore().lastStageAttempt(stage_id)
        except Py4JJavaError as error:
            # In a long session Spark forgets skipped stages at once, and then the oldest.
            if "No stage with id" not in str(error):
                raise
            continue
        if stage.status().toString() == "COMPLETE":
            graph = context.statusStore().operationGraphForStage(stage_id)
            ran.append(
                (stage, spark._jvm.org.apache.spark.ui.scope.RDDOperationGraph.makeDotFile(graph))
            )
    return ran, plans


def test_the_unit_data_is_scanned_once(executions):
    scans = [
        stage
        for stage, graph in executions[0]
        if "Scan parquet" in graph
        and not re.search("Writing|Looking for runs", stage.description().toString())
    ]
    assert [stage.inputRecords() for stage in scans] == [2400]
    assert scans[0].description().get() == "bsa: Scanning observations"


@pytest.mark.parametrize(
    ("operator", "names"),
    [
        ("MapInPandas", ["Estimating"]),
        ("FlatMapCoGroupsInPandas", ["Learning from all advertisers", "Inferring", "Deciding"]),
    ],
)
def test_each_udf_runs_once(executions, operator, names):
    ran = [stage.description().get() for stage, graph in executions[0] if f'"{operator}' in graph]
    assert ran == [f"bsa: {name}" for name in names]


def test_the_period_and_the_columns_reach_the_scan(executions):
    [scan] = [line for line in executions[1][0].splitlines() if "FileScan" in line]
    assert "unused" not in scan
    assert "period" in scan.split("PushedFilters: ")[1].split("ReadSchema")[0]


def test_buckets_follow_the_data(spark, finished):
    estimates, pairs = (
        spark.read.format("delta").load(str(finished[0] / "out" / name))
        for name in ("estimates", "delta_pairs")
    )
    million_advertisers = buckets.infer(
        estimates, pairs, priors.make_plan(Inference(), []), 42_000_000
    )
    plan = million_advertisers._jdf.queryExecution().executedPlan().toString()
    assert len(re.findall(r"hashpartitioning\(bucket#\w+, 700\)", plan)) == 2


def test_files_have_statistics_for_keys_and_no_dictionaries_of_numbers(finished):
    table = finished[0] / "out" / "evalues"
    actions = map(json.loads, (table / "_delta_log" / f"{1:020}.json").read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    assert set(json.loads(added["stats"])["maxValues"]) >= {"advertiser", "segment", "event"}
    assert "evalue" not in json.loads(added["stats"])["maxValues"]
    group = pq.read_metadata(table / added["path"]).row_group(0).to_dict()["columns"]
    has_dictionary = {column["path_in_schema"]: column["has_dictionary_page"] for column in group}
    assert has_dictionary["event"]
    numbers = {column["path_in_schema"] for column in group if column["physical_type"] == "DOUBLE"}
    assert "level" in numbers  # one value, for which Parquet would keep a dictionary
    assert not any(has_dictionary[name] for name in numbers)
