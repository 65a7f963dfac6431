"""The job: open the inputs, compute, write, and apply the gate. And reading what it stored."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from bsa_spark import _pipeline as pipeline
from bsa_spark._config.file import Config, load
from bsa_spark._config.inputs import benchmark_names
from bsa_spark._config.periods import Periods, PeriodSpec, is_date, require_dates
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, listed
from bsa_spark._history import plan_history
from bsa_spark._inputs import Context, Faults, Input, nanoseconds_allowed
from bsa_spark._reporting import gate, summary
from bsa_spark._reporting.findings import findings
from bsa_spark._runtime.progress import stage
from bsa_spark._store import (
    RunRecord,
    Snapshot,
    Store,
    outdated,
    read_as_stored,
    read_history,
    read_rows,
    record_failure,
    write_run,
)
from bsa_udfs import tables


@dataclass(frozen=True)
class Outcome:
    """What `run` or `check` found.

    Attributes:
        summary: The object that `bsa run --json` prints. `summary["gate"]` is None without a gate.
        tables: A DataFrame for each table, by name, with the rows of this run's periods.
    """

    summary: dict[str, Any]
    tables: Mapping[str, DataFrame]

    @property
    def tripped(self) -> bool:
        """Whether the gate tripped, which makes the command line exit with status 3."""
        return bool(self.summary["gate"] and self.summary["gate"]["tripped"])


class _LazyTables(Mapping[str, DataFrame]):
    """Each table's rows for some periods, by the table's name. A frame is made on first use."""

    def __init__(
        self, names: Sequence[str], periods: Sequence[str], make: Callable[[str], DataFrame]
    ):
        self._names, self._periods, self._make = names, periods, cache(make)

    def __getitem__(self, name: str) -> DataFrame:
        if name not in self._names:
            raise KeyError(name)
        return self._make(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<the tables {', '.join(self)} for {listed(self._periods, 3)}>"


def _stored_tables(stored: Snapshot[Store], periods: Sequence[str]) -> _LazyTables:
    declared = {table.name: table for table in tables.TABLES}
    return _LazyTables(list(declared), periods, lambda name: stored.frame(declared[name], periods))


def _open(spark: SparkSession, settings: Settings, periods: Periods) -> pipeline.RunInputs:
    share = settings.max_bad_share if settings.on_bad_rows == "quarantine" else None
    context = Context(periods, Faults(share), time_zone=settings.time_zone)
    with stage(spark, "Opening the inputs"):
        inputs = {
            name: Input.open(spark, name, spec, context)
            for name, spec in settings.inputs.named().items()
        }
    benchmarks = [inputs.pop(name) for name in benchmark_names(len(settings.inputs.benchmarks))]
    log = inputs.pop("conversions", None)
    [units] = inputs.values()
    return pipeline.RunInputs(units, log, benchmarks)


def _analyse(
    stored: Snapshot[Store], settings: Settings, periods: Periods
) -> tuple[pipeline.Aligned, pipeline.Analysis]:
    """Make every check, and run the stages up to the learning."""
    spark, analysis = stored.store.spark, settings.analysis
    sketched = bool(settings.rules.long_windows)
    with nanoseconds_allowed(spark):
        inputs = _open(spark, settings, periods)
        aligned = pipeline.scan_and_align(inputs, analysis, settings.events, sketched, strict=True)
    if settings.gate and settings.gate.verdicts == "new":
        require_dates(aligned.periods, "gate.verdicts: new", "set it to true")
    with stage(spark, "Reading earlier runs"):
        history = read_history(stored, aligned.periods, settings)
    paired = pipeline.estimate_and_pair(aligned, analysis, analysis, None, history.verdict_rows)
    return aligned, pipeline.Analysis(paired, history, analysis)


def _reconcile_concurrent_runs(
    seen: Snapshot[Store], settings: Settings, own: RunRecord
) -> set[str]:
    """Revise the verdicts that concurrent runs could not know of, and return their periods.

    Each run looks again once it is recorded, so of any two the later sees the other.
    """
    store, revised = seen.store, set[str]()
    while any(map(is_date, own.periods)) and not seen.is_followed_by(own.run_id):
        now, known = Snapshot(store), {own.run_id, *(run.run_id for run in seen.successes)}
        theirs = {p for run in now.successes if run.run_id not in known for p in run.periods}
        history = plan_history({}, now.rules, {*theirs, *own.periods})
        if not (any(map(is_date, theirs)) and history.timeline.carried):
            break
        history = read_rows(now, history)
        if not (finished := pipeline.revise(store.spark, history)).revised:
            break
        record = RunRecord.begin(store.spark, settings, Periods())
        record.revised_periods = finished.revised
        write_run(store, [], finished.tables, record)
        seen, revised = now, revised | set(finished.revised)
    return revised


def check(config: Config, periods: PeriodSpec = None, spark: SparkSession | None = None) -> Outcome:
    """Make every check that `run` makes, and write nothing.

    Args:
        config, periods, spark: As for `run`.

    Returns:
        An outcome like that of `run`. Its summary has no results and no gate. Its tables are
        computed when they are used, and have no `run_id`.

    Raises:
        InputError: The configuration or an input is bad.

    Example:
        >>> bsa.check("config.yaml").summary["unmatched"]
        []
    """
    settings, asked = load(config, spark=spark), Periods.parse(periods)
    store = Store.open(settings, spark)
    outdated(store)
    aligned, analysis = _analyse(Snapshot(store), settings, asked)
    early = analysis.paired.tables

    def compute(name: str) -> DataFrame:
        return (early if name in early else analysis.finished.tables)[name].frame

    names = [t.name for t in tables.RESULTS if t is not tables.REJECTED_ROWS or early[t.name].count]
    found = summary.of_check(aligned, analysis, store.place)
    return Outcome(found, _LazyTables(names, aligned.periods, compute))


def run(config: Config, periods: PeriodSpec = None, spark: SparkSession | None = None) -> Outcome:
    """Run the job, as `bsa run` does, and replace its periods in the Delta tables.

    Args:
        config: The configuration, as a path, a URI or a dict. A dict's relative paths start at the
            working folder.
        periods: A period, a range such as "2026-01-01..2026-01-31", or a list of these. By default
            it is every period that the unit data has.
        spark: The session. By default it is the active one, or else a local one that is left
            running.

    Returns:
        An outcome. Its `summary` is the dict that `bsa run --json` prints, and its `tables` holds a
        DataFrame of the run's rows for each table. A tripped gate raises nothing, and sets its
        `tripped`.

    Raises:
        InputError: The configuration or an input is bad. No result has been written.

    Example:
        >>> outcome = bsa.run("config.yaml", "2026-01-31")
        >>> outcome.summary["verdicts"]["counts"]["too_low"], outcome.tripped
        (1, False)
    """
    settings, asked = load(config, spark=spark), Periods.parse(periods)
    store = Store.open(settings, spark)
    record, pending = RunRecord.begin(store.spark, settings, asked), outdated(store)
    stored = Snapshot(store)
    try:
        aligned, analysis = _analyse(stored, settings, asked)
        finished = analysis.finished
        record.periods, record.revised_periods = aligned.periods, finished.revised
        record.input_rows = dict(aligned.census.rows_by("input"))
        if fits := aligned.scanned.fits:
            record.propensity_fit = json.dumps(fits, ensure_ascii=False)
        write_run(store, list(pending), {**analysis.paired.tables, **finished.tables}, record)
    except Exception as error:
        # Bad input makes no tables. Where there are some already, it is recorded like any failure.
        if not isinstance(error, InputError) or pending.get(tables.RUNS, True):
            record_failure(store, record, error)
        raise
    with stage(store.spark, "Looking for concurrent runs"):
        also = _reconcile_concurrent_runs(stored, settings, record)
    written = Snapshot(store) if also else Snapshot.of_run(store, record)
    revised = sorted({*finished.revised, *also} - set(record.periods))
    if also & set(record.periods):
        finished = analysis.finish_after(read_as_stored(written, record.periods))
    summaries = defaultdict(list, {**analysis.paired.summaries, **finished.summaries})
    found = findings(summaries, finished.compared)
    gated = settings.gate and gate.apply(settings.gate, found, *summaries["alarms"])
    facts = summary.of_check(aligned, analysis, store.place)
    facts = summary.of_run(facts, record.run_id, revised, found, gated)
    return Outcome(facts, _stored_tables(written, record.periods))


def read(
    config: Config, period: PeriodSpec = None, spark: SparkSession | None = None
) -> Mapping[str, DataFrame]:
    """Read the stored tables, as the last successful run of a period left them.

    Args:
        config: The configuration, as a path, a URI or a dict.
        period: A period, a range or a list of these. By default it is the latest stored period.
        spark: The session, as for `run`.

    Returns:
        A DataFrame for each table, by name. They belong together even while another run writes, or
        after one has been killed.

    Raises:
        InputError: The configuration is bad, or the period is not stored.

    Example:
        >>> bsa.read("config.yaml")["verdicts"].count()
        10
    """
    stored = Snapshot(Store.open(load(config, spark=spark), spark))
    return _stored_tables(stored, stored.choose(Periods.parse(period)))
