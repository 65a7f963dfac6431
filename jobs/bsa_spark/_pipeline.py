"""The order of the stages. The job and the session functions both come through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.settings import Events, Inference, Weighting
from bsa_spark._history import History
from bsa_spark._inputs import Input
from bsa_spark._runtime.frames import TableRows, conform, empty_frame, union
from bsa_spark._runtime.progress import stage
from bsa_spark._runtime.shipping import ship_code
from bsa_spark._stages import passes
from bsa_spark._stages.align import Aligned, align, read_benchmarks
from bsa_spark._stages.align.pending import Pending, days_lacking, stuck_note
from bsa_spark._stages.finish import Finished, finish
from bsa_spark._stages.judge import judge, plan_inference
from bsa_spark._stages.learn import learn, with_scales
from bsa_spark._stages.pair import Paired, pair
from bsa_spark._stages.scan import scan, scan_keys
from bsa_udfs import RANGE_TOTALS, Pass, Timeline, tables

# Simulation takes about a thousand times as long a row, so its buckets are this much smaller.
SIMULATION_COST = 30


@dataclass(frozen=True)
class RunInputs:
    units: Input
    log: Input | None = None
    benchmarks: Sequence[Input] = ()
    estimates: DataFrame | None = None  # where `units` is our own table of that name
    pending: Pending = field(default_factory=Pending)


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
        return align(scanned, inputs.benchmarks, benchmarks, events, strict, inputs.pending, rename)


def bucket_count(rows: int, inference: Inference | None) -> int:
    is_simulated = inference and inference.inference == "simulation"
    return passes.bucket_count(rows * (SIMULATION_COST if is_simulated else 1))


def estimate_and_pair(
    aligned: Aligned,
    weighting: Weighting,
    inference: Inference | None = None,
    estimates: DataFrame | None = None,
    history: History | None = None,
) -> Paired:
    """Make the tables `estimates` and `delta_pairs`. After this the input has had every check."""
    history = history or History(Timeline(()))
    rows = aligned.census.size + history.verdict_rows + history.refreshed_count
    buckets = bucket_count(rows, inference)
    with stage(aligned.units.sparkSession, "Pairing estimates with benchmarks"):
        return pair(aligned, weighting.estimator, estimates, buckets, history)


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
        self.paired, self.history, self._spark = paired, history, paired.packed.sparkSession
        self._plan, self._priors = plan_inference(inference, paired.sources, history)
        with stage(self._spark, "Learning from all advertisers"):
            self.learned = learn(paired, history)

    @property
    def early_tables(self) -> dict[str, TableRows]:
        """Give the tables that need no judging."""
        made, name = self.paired.tables, tables.DELTA_PAIRS.name
        fits = {period: self.learned.fits[period] for period in self.paired.periods}
        return {**made, name: with_scales(made[name], fits)}

    @cached_property
    def judged(self) -> DataFrame:
        with stage(self._spark, "Judging"):
            return judge(self.paired, self.learned, self.history, self._plan, self._priors)

    @property
    def evalues(self) -> DataFrame:
        return passes.unpack(self.judged, tables.EVALUES)

    @cached_property
    def finished(self) -> Finished:
        return self.finish_after(self.history)

    def finish_after(self, history: History) -> Finished:
        """Run the last pass. With a history that has no rules, it only summarises stored rows."""
        judged = self.judged
        with stage(self._spark, "Finishing the verdicts"):
            return finish(judged, self.paired.buckets, history, self.learned)


def still_provisional(
    aligned: Aligned, analysis: Analysis, specs: Mapping[str, Benchmarks], pending: Pending
) -> tuple[list[str], list[str]]:
    """Find the periods that a later run is to take again, and note those that are overdue."""
    old = [day for day in pending.fits if day not in aligned.periods]
    fits = {**pending.fits, **{day: analysis.learned.fits[day] for day in analysis.paired.periods}}
    lacking = days_lacking(old, specs, aligned.everything, pending)
    days = [
        day
        for day, fit in sorted(fits.items())
        if fit.is_waiting or day in lacking or any(d.provisional for d in fit.deliveries.values())
    ]
    stuck = [day for day in days if not fits[day].is_waiting]
    return days, [stuck_note(stuck)] * bool(stuck)


def sum_range(function: Pass, given: Mapping[str, DataFrame], rows: int) -> DataFrame:
    """Run the pass `totals` on stored estimates and pairs, of about this many rows."""
    ship_code(given["estimates"].sparkSession)
    buckets = passes.bucket_count(rows)
    packed = [passes.pack(name, frame, buckets) for name, frame in given.items()]
    return passes.unpack(passes.by_bucket(function, packed, buckets), RANGE_TOTALS)


def revise(spark: SparkSession, history: History) -> Analysis:
    """Judge stored days again, from their stored rows alone."""
    nothing = {table.name: empty_frame(spark, table.columns) for table in tables.PAIRED}
    buckets = passes.bucket_count(history.verdict_rows)
    paired = replace(from_tables(nothing, (0, 0), ()), buckets=buckets)
    return Analysis(paired, history)
