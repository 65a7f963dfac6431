"""The order of the stages. The job and the session functions both come through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession

from bsa_core._kernels import ENOUGH_VALUES
from bsa_spark._config.settings import Events, Inference, Weighting
from bsa_spark._history import History
from bsa_spark._inputs import Input
from bsa_spark._runtime.frames import TableRows, conform, empty_frame, union
from bsa_spark._runtime.progress import stage
from bsa_spark._runtime.shipping import ship_code
from bsa_spark._stages import passes
from bsa_spark._stages.align import Aligned, align, read_benchmarks
from bsa_spark._stages.finish import Finished, finish
from bsa_spark._stages.judge import judge, plan_inference
from bsa_spark._stages.learn import Learned, learn
from bsa_spark._stages.pair import Paired, pair
from bsa_spark._stages.scan import scan, scan_keys
from bsa_udfs import tables

# Simulation takes about a thousand times as long a row, so its buckets are this much smaller.
SIMULATION_COST = 30


@dataclass(frozen=True)
class RunInputs:
    units: Input
    log: Input | None = None
    benchmarks: Sequence[Input] = ()
    estimates: DataFrame | None = None  # where `units` is our own table of that name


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
    with stage(spark, f"Scanning {units.name}"):
        if inputs.estimates is None:
            scanned = scan(units, inputs.log, weighting, events.aliases, sketched)
        else:
            scanned = scan_keys(units, inputs.estimates)
    with stage(spark, "Checking rows and matching keys"):
        rename = inputs.estimates is None
        return align(scanned, inputs.benchmarks, benchmarks, events, strict, rename)


def bucket_count(rows: int, inference: Inference | None) -> int:
    is_simulated = inference and inference.inference == "simulation"
    return passes.bucket_count(rows * (SIMULATION_COST if is_simulated else 1))


def estimate_and_pair(
    aligned: Aligned,
    weighting: Weighting,
    inference: Inference | None = None,
    estimates: DataFrame | None = None,
    stored_rows: int = 0,
) -> Paired:
    """Make the tables `estimates` and `delta_pairs`. After this the input has had every check."""
    buckets = bucket_count(aligned.census.size + stored_rows, inference)
    with stage(aligned.units.sparkSession, "Pairing estimates with benchmarks"):
        return pair(aligned, weighting.estimator, estimates, buckets)


def from_tables(
    given: Mapping[str, DataFrame],
    counts: Sequence[int],
    periods: Sequence[str],
    sources: Sequence[str] = (),
    inference: Inference | None = None,
) -> Paired:
    """Enter the pipeline after the pairing, with `estimates` and `delta_pairs` and their rows."""
    ship_code(given["estimates"].sparkSession)
    made = {
        t.name: TableRows(conform(given[t.name], t), n)
        for t, n in zip(tables.PAIRED, counts, strict=True)
    }
    buckets = bucket_count(sum(counts), inference)
    packed = union(passes.pack(name, rows.frame, buckets) for name, rows in made.items())
    return Paired(packed, buckets, periods, sources, made)


class Analysis:
    """The passes after the pairing. Making one checks the settings, and learns from the fleet."""

    def __init__(self, paired: Paired, history: History, inference: Inference | None = None):
        self.paired, self._history, self._spark = paired, history, paired.packed.sparkSession
        self._plan, self._priors = plan_inference(inference, paired.sources, history)
        self.learned = Learned({})
        if history.rules or paired.tables["estimates"].count >= ENOUGH_VALUES:
            with stage(self._spark, "Learning from all advertisers"):
                self.learned = learn(paired, history)

    @cached_property
    def judged(self) -> DataFrame:
        with stage(self._spark, "Judging"):
            return judge(self.paired, self.learned, self._history, self._plan, self._priors)

    @property
    def evalues(self) -> DataFrame:
        return passes.unpack(self.judged, tables.EVALUES)

    @cached_property
    def finished(self) -> Finished:
        return self.finish_after(self._history)

    def finish_after(self, history: History) -> Finished:
        """Run the last pass. With a history that has no rules, it only summarises stored rows."""
        judged = self.judged
        with stage(self._spark, "Finishing the verdicts"):
            return finish(judged, self.paired.buckets, history)


def revise(spark: SparkSession, history: History) -> Finished:
    """Judge stored days again, from their stored rows alone."""
    nothing = {table.name: empty_frame(spark, table.columns) for table in tables.PAIRED}
    buckets = passes.bucket_count(history.verdict_rows)
    paired = replace(from_tables(nothing, (0, 0), ()), buckets=buckets)
    return Analysis(paired, history).finished
