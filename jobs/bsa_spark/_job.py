"""The job: open the inputs, compute, write, and apply the gate. And reading what it stored."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from pyspark.sql import DataFrame, SparkSession

from bsa_spark._config.file import Config, load
from bsa_spark._config.inputs import benchmark_names
from bsa_spark._config.periods import Periods, PeriodSpec, is_date, require_dates
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._findings import SUMMARISED, History, common_factors, findings, row_counts
from bsa_spark._inputs import Context, Faults, Input, nanoseconds_allowed
from bsa_spark._pipeline import Choices, Computed, Decided, Opened, compute, reconsider
from bsa_spark._reporting import gate as _gate
from bsa_spark._reporting import summary as _summary
from bsa_spark._runtime.progress import stage
from bsa_spark._runtime.queries import Query
from bsa_spark._store import (
    Results,
    RunRecord,
    Snapshot,
    Store,
    outdated,
    record_failure,
    tables,
    write_revision,
    write_run,
)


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


def _open(spark: SparkSession, settings: Settings, periods: Periods) -> Opened:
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
    return Opened(units, log, benchmarks)


def _compute(stored: Results, settings: Settings, periods: Periods, once: bool) -> Computed:
    spark, analysis = stored.store.spark, settings.analysis
    choices = Choices(analysis, settings.events, analysis, settings.rules, stored, once)
    with nanoseconds_allowed(spark):
        computed = compute(_open(spark, settings, periods), choices)
    if settings.gate and settings.gate.verdicts == "new":
        require_dates(computed.periods, "gate.verdicts: new", "set it to true")
    return computed


def _queries(store: Store, frames: Mapping[str, DataFrame]) -> dict[str, Query]:
    return {name: store.engine.query(frames[name]) for name in SUMMARISED}


def _summarise(
    settings: Settings, store: Store, frames: Mapping[str, DataFrame], history: History
) -> dict[str, Any]:
    """The summary's `verdicts` and `gate`."""
    with stage(store.spark, "Summarising"):
        found = findings(queries := _queries(store, frames), history)
        gate = settings.gate and _gate.apply(settings.gate, found, queries, history)
    return {"verdicts": found, "gate": gate}


def _reconcile_concurrent_runs(seen: Results, settings: Settings, own: RunRecord) -> set[str]:
    """Mend the verdicts that runs beside this one could not know of, and return their periods.

    Each run looks again once it is recorded, so of any two the later sees the other.
    """
    store, revised = seen.store, set[str]()
    while any(map(is_date, own.periods)):
        now, known = Results(store), {own.run_id, *(run.run_id for run in seen.recorded)}
        theirs = {p for run in now.recorded if run.run_id not in known for p in run.periods}
        decided = reconsider(now, {*theirs, *own.periods}) if any(map(is_date, theirs)) else None
        if not (decided and decided.revised):
            break
        record = RunRecord.begin(store.spark, settings, Periods())
        record.revised_periods = decided.revised
        write_revision(store, decided.rows, record)
        seen, revised = now, revised | set(decided.revised)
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
    computed = _compute(Results(store), settings, asked, once=False)
    factors = common_factors(_queries(store, computed.frames), computed.rows["estimates"])
    return Outcome(_summary.of_check(computed, store.place, factors), computed.frames)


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
    stored = Results(store)
    try:
        computed = _compute(stored, settings, asked, once=True)
        decided = cast(Decided, computed.decided)
        history = History(
            store.engine.query(decided.rows), computed.periods, stored, decided.revised
        )
        results = _summarise(settings, store, computed.frames, history)
        rows = row_counts(results["verdicts"])
        rows["posteriors"] = computed.frames["posteriors"].count()
        record.revised_periods = decided.revised
        record.periods, record.input_rows = list(computed.periods), dict(computed.input_rows)
        record.row_counts = {
            t.name: {**computed.rows, **rows}.get(t.name, 0) for t in tables.RESULTS
        }
        if computed.fits:
            record.propensity_fit = json.dumps(computed.fits, ensure_ascii=False)
        write_run(store, list(pending), {**computed.frames, "verdicts": decided.rows}, record)
    except Exception as error:
        # Bad input makes no tables. Where there are some already, it is recorded like any failure.
        if not isinstance(error, InputError) or pending.get(tables.RUNS, True):
            record_failure(store, record, error)
        raise
    with stage(store.spark, "Looking for runs beside this one"):
        also = _reconcile_concurrent_runs(stored, settings, record)
    written = Snapshot(Results(store) if also else Results.of_run(store, record), record.periods)
    if also & set(record.periods):
        history = History(store.engine.query(written["verdicts"]), record.periods, Results(store))
        results = _summarise(settings, store, written, history)
    results["revised_periods"] = sorted({*decided.revised, *also} - set(record.periods))
    return Outcome(_summary.of_run(computed, store.place, run_id=record.run_id, **results), written)


def read(
    config: Config, period: PeriodSpec = None, spark: SparkSession | None = None
) -> Mapping[str, DataFrame]:
    """The stored tables, as the last successful run of a period left them. Nothing is written.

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
    results = Results(Store.open(load(config, spark=spark), spark))
    return Snapshot(results, results.choose(Periods.parse(period)))
