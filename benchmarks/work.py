"""The pieces of work that the benchmarks time. Each function prepares one, and returns it."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import duckdb
import pandas as pd
from data import Data
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_spark as bsa
import bsa_udfs as udfs
from bsa_spark._config.inputs import Observations
from bsa_spark._config.periods import Periods
from bsa_spark._config.settings import Inference, Settings, Weighting
from bsa_spark._findings.verdicts import tally, worst
from bsa_spark._inputs.opened import Context, Input
from bsa_spark._pipeline import Choices, Computed, conclude
from bsa_spark._stages import grouping
from bsa_spark._stages.infer import buckets, priors
from bsa_spark._stages.scan import scan
from bsa_spark._stages.scan.sums import summed
from bsa_spark._store import RunRecord, Store, tables
from bsa_spark._store.upgrade import upgrade
from bsa_spark._store.writer import replace_periods
from bsa_udfs import wire_schema

Work = Callable[[], object]

BARE_SESSION = """
import sys
from bsa_spark._runtime.session import get_session
get_session({}).range(1).write.format("delta").save(sys.argv[1])
"""


def _drain(frame: DataFrame) -> None:
    frame.write.format("noop").mode("overwrite").save()


def floor(data: Data) -> Work:
    path, y, p = data.path("observations"), F.col("conversions"), F.col("propensity")
    sums = F.sum(y), F.sum(p), F.sum(y * p)
    return lambda: _drain(data.spark.read.parquet(path).groupBy("advertiser", "event").agg(*sums))


def duckdb_floor(data: Data) -> Work:
    query = """
        SELECT advertiser, event, sum(conversions), sum(propensity), sum(conversions * propensity)
        FROM read_parquet(?) GROUP BY advertiser, event
    """
    files = data.path("observations") + "/*.parquet"
    return lambda: duckdb.execute(query, [files]).fetchall()


def unchecked_sums(data: Data) -> Work:
    """The sums that the estimates need, with no row checked."""
    columns = {"score": F.col("propensity"), "y": F.col("conversions"), "fault": F.lit("")}
    keys = ["advertiser", "event"]
    return lambda: _drain(
        summed(data.read("observations").withColumns(columns), keys, Weighting(), F.count("*"))
    )


def checked_sums(data: Data) -> Work:
    """The first stage of `ipw_estimates`."""

    def run() -> None:
        source = Input.of(data.read("observations"), "observations", Observations(), Context())
        _drain(scan(source, None, Weighting(), {}).frame)

    return run


def estimates(data: Data, name: str = "observations", **settings: object) -> Work:
    data.path(name)
    return lambda: _drain(bsa.ipw_estimates(data.read(name), **settings))


def estimates_from_log(data: Data, check: bool, **settings: object) -> Work:
    data.path("units"), data.path("log")
    return lambda: _drain(
        bsa.ipw_estimates(
            data.read("units"), conversions=data.read("log"), check_duplicates=check, **settings
        )
    )


def _settings(data: Data, scratch: Path, windows: Sequence[int] = ()) -> Settings:
    """With `windows` the rows have ids, and so are checked for repeats."""
    inputs = {
        "observations": {"path": data.path("observations_with_ids" if windows else "observations")},
        "benchmarks": {"path": data.path("benchmarks")},
    }
    output, verdicts = {"path": tempfile.mkdtemp(dir=scratch)}, {"windows": windows or [1]}
    return Settings.model_validate({"inputs": inputs, "output": output, "verdicts": verdicts})


def job(data: Data, scratch: Path, windows: Sequence[int] = ()) -> Work:
    """After its first run it replaces its periods, as a nightly rerun would."""
    settings = _settings(data, scratch, windows)
    return lambda: bsa.run(settings, spark=data.spark)


def last_night(data: Data, scratch: Path, windows: Sequence[int]) -> Work:
    """The run of the last day, with all the days before it stored."""
    settings = _settings(data, scratch, windows)
    last = bsa.run(settings, spark=data.spark).summary["periods"][-1]
    return lambda: bsa.run(settings, last, data.spark)


def stored(data: Data, scratch: Path, windows: Sequence[int]) -> str:
    """Run the job, and return the path of its configuration."""
    settings = _settings(data, scratch, windows)
    bsa.run(settings, spark=data.spark)
    config = Path(f"{settings.output.path}.yaml")
    config.write_text(settings.model_dump_json(by_alias=True, exclude_unset=True))
    return str(config)


def verdicts(data: Data, scratch: Path) -> Work:
    """All that the job does for its verdicts: learn, decide, summarise and write."""
    settings, (found, pairs) = _settings(data, scratch), stages(data)
    frames = {"estimates": found, "delta_pairs": pairs}
    counts, period = {name: frame.count() for name, frame in frames.items()}, found.first().period
    given = Computed(frames, counts, [period])
    store = Store(data.spark, settings.output)
    upgrade(store, [tables.VERDICTS])

    def run() -> None:
        rows = conclude(given, Choices(rules=settings.rules, once=True)).frames["verdicts"]
        tally(query := store.engine.query(rows)), worst(query, 1, 15)
        record = RunRecord.begin(data.spark, settings, Periods.parse(period))
        replace_periods(store, tables.VERDICTS, rows, record)

    return run


def stages(data: Data) -> tuple[DataFrame, DataFrame]:
    found = bsa.ipw_estimates(data.read("observations"))
    return found, bsa.delta_pairs(found, data.read("benchmarks"))


def in_buckets(both: tuple[DataFrame, DataFrame], methods: Sequence[str]) -> Work:
    plan, rows = (
        priors.make_plan(Inference(methods=methods), []),
        sum(side.count() for side in both),
    )
    return lambda: _drain(buckets.evalues_of(buckets.infer(*both, plan, rows), plan))


def by_advertiser(both: tuple[DataFrame, DataFrame], methods: Sequence[str]) -> Work:
    """The same UDF, with the advertiser in place of the bucket."""
    plan = priors.make_plan(Inference(methods=methods), [])

    def infer(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        udfs.freeze_gc()
        return udfs.infer_bucket(left, right, plan)

    left, right = (
        side.repartition(4, "advertiser").groupBy("advertiser")
        for side in grouping.udf_inputs(*both)
    )
    return lambda: _drain(
        buckets.evalues_of(
            left.cogroup(right).applyInPandas(infer, wire_schema(udfs.INFERRED)), plan
        )
    )


def process(scratch: Path, *arguments: str, status: int = 0) -> Work:
    """A new Python process. `{}` stands for a new folder."""

    def run() -> None:
        folder = tempfile.mkdtemp(dir=scratch)
        command = [sys.executable, *(folder if part == "{}" else part for part in arguments)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode != status:
            raise RuntimeError(done.stderr)

    return run
