"""The stages that work on the inputs, in their order. The job and the sessions both come here."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._chain.compare import Compared
from bsa_spark._chain.history import Archive, History
from bsa_spark._chain.spark import SparkRunner
from bsa_spark._config.settings import Events, Inference, Weighting
from bsa_spark._inputs import Input
from bsa_spark._runtime.materialization import materialize
from bsa_spark._runtime.progress import stage
from bsa_spark._runtime.shipping import ship_code
from bsa_spark._stages.align import Aligned, StoredNames, align, read_benchmarks
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.align.early import refuse_early, require_like_periods
from bsa_spark._stages.pair import Checked, compare, pair
from bsa_spark._stages.priors import stored_priors
from bsa_spark._stages.scan import scan, scan_keys
from bsa_spark._stages.scan.sums import period_input


@dataclass(frozen=True)
class RunInputs:
    units: Input
    log: Input | None = None
    benchmarks: Sequence[Input] = ()
    estimates: DataFrame | None = None  # where `units` is our own table of that name
    stored: StoredNames = field(default_factory=StoredNames)
    breakdowns: Sequence[str] = ()


def scan_and_align(
    inputs: RunInputs,
    weighting: Weighting,
    events: Events,
    sketched: bool = False,
    strict: bool = False,
) -> Aligned:
    """Do all the work on unit rows. `strict` is for runs that replace stored periods."""
    units, spark = inputs.units, inputs.units.spark
    benchmarks = read_benchmarks(inputs.benchmarks, units, inputs.log)  # a missing column shows now
    ship_code(spark)  # and so do workers that cannot run it
    with stage(spark, "Checking the small inputs"):
        require_like_periods([units, *filter(None, [inputs.log]), *inputs.benchmarks])
        census, others = Census([]), []
        if benchmarks is not None:
            census = Census.of([benchmarks := materialize(benchmarks.hint("rebalance"))])
            others = [
                (x.place, benchmarks.where(F.col("input") == x.name)) for x in inputs.benchmarks
            ]
            dated = period_input(units, inputs.log)
            refuse_early(dated, inputs.benchmarks, benchmarks, census, strict)
    with stage(spark, f"Scanning {units.name}"):
        if inputs.estimates is None:
            scanned = scan(
                units, inputs.log, weighting, events.aliases, sketched, inputs.breakdowns, others
            )
        else:
            scanned = scan_keys(units, inputs.estimates)
    with stage(spark, "Checking rows and matching keys"):
        rename = inputs.estimates is None
        return align(
            scanned, inputs.benchmarks, benchmarks, census, events, strict, inputs.stored, rename
        )


def runner_for(spark: SparkSession, inference: Inference | None) -> SparkRunner:
    return SparkRunner(spark, bool(inference and inference.inference == "simulation"))


def compare_with_stored(
    aligned: Aligned, tolerance: float, archive: Archive | None = None, days: Sequence[str] = ()
) -> Compared:
    """Find what the benchmarks change in the stored `days`, and learn their delay."""
    runner = SparkRunner(aligned.units.sparkSession)
    with runner.stage("Comparing the benchmarks with earlier exports"):
        return compare(aligned, runner, tolerance, archive, days)


def estimate_and_pair(
    aligned: Aligned,
    compared: Compared,
    weighting: Weighting,
    history: History,
    inference: Inference | None = None,
    estimates: DataFrame | None = None,
) -> Checked:
    """Make the facts, `estimates` and `delta_pairs`. After this the input has had every check."""
    runner = runner_for(aligned.units.sparkSession, inference)
    with runner.stage("Pairing estimates with benchmarks"):
        return pair(aligned, compared, weighting.estimator, estimates, history, runner)
