"""The job: open the inputs, compute, write, and apply the gate. And reading what it stored."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from bsa_spark import _gate, _summary
from bsa_spark._config.file import Config, load
from bsa_spark._config.inputs import benchmark_names
from bsa_spark._config.periods import Asked, Periods
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._findings import findings, row_counts
from bsa_spark._inputs import Context, Faults, Input
from bsa_spark._pipeline import Choices, Computed, Opened, compute
from bsa_spark._runtime.progress import stage
from bsa_spark._runtime.session import get_session
from bsa_spark._store import (
    Results,
    RunRecord,
    Snapshot,
    Store,
    outdated,
    record_failure,
    tables,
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


def open_store(settings: Settings, spark: SparkSession | None = None) -> Store:
    return Store(spark or get_session(settings.spark, settings.uses_catalog), settings.output)


def _compute(store: Store, settings: Settings, periods: Periods, once: bool) -> Computed:
    share = settings.max_bad_share if settings.on_bad_rows == "quarantine" else None
    context = Context(periods, Faults(share))
    with stage(store.spark, "Opening the inputs"):
        inputs = {
            name: Input.open(store.spark, name, spec, context)
            for name, spec in settings.inputs.named().items()
        }
    benchmarks = [inputs.pop(name) for name in benchmark_names(len(settings.inputs.benchmarks))]
    log = inputs.pop("conversions", None)
    [units] = inputs.values()
    analysis = settings.analysis
    choices = Choices(analysis, settings.events, analysis, settings.criteria, Results(store), once)
    return compute(Opened(units, log, benchmarks), choices)


def check(config: Config, periods: Asked = None, spark: SparkSession | None = None) -> Outcome:
    """Make every check that `run` makes, and write nothing.

    The arguments are those of `run`. The outcome's tables are computed when they are used, and have
    no `run_id`. Its summary has no results and no gate.
    """
    settings, asked = load(config, spark=spark), Periods.parse(periods)
    store = open_store(settings, spark)
    outdated(store)
    computed = _compute(store, settings, asked, once=False)
    return Outcome(_summary.of_check(computed, store.place), computed.frames)


def run(config: Config, periods: Asked = None, spark: SparkSession | None = None) -> Outcome:
    """Run the job, as `bsa run` does, and replace its periods in the Delta tables.

    Args:
        config: The configuration, as a path, a URI or a dict. A dict's relative paths start at the
            working folder.
        periods: A period, a range such as "2026-01-01..2026-01-31", or a list of these. By default
            it is every period that the unit data has.
        spark: The session. By default it is the active one, or else a local one that is left
            running.

    Returns:
        The summary and the tables. A tripped gate raises nothing: look at `tripped`.

    Raises:
        InputError: The configuration or an input is bad. No result has been written.

    Example:
        >>> outcome = bsa_spark.run("config.yaml", "2026-01-31")
        >>> outcome.tables["verdicts"].where("verdict = 'too_low'").show()
    """
    settings, asked = load(config, spark=spark), Periods.parse(periods)
    store = open_store(settings, spark)
    record, pending = RunRecord.begin(store.spark, settings, asked), outdated(store)
    try:
        computed = _compute(store, settings, asked, once=True)
        with stage(store.spark, "Summarising"):
            found = findings(computed.frames)
            gate = settings.gate and _gate.apply(settings.gate, found, computed.frames)
            rows = row_counts(found) | {"posteriors": computed.frames["posteriors"].count()}
        record.periods, record.input_rows = list(computed.periods), dict(computed.input_rows)
        record.row_counts = {
            t.name: {**computed.rows, **rows}.get(t.name, 0) for t in tables.RESULTS
        }
        if computed.fits:
            record.propensity_fit = json.dumps(computed.fits, ensure_ascii=False)
        write_run(store, list(pending), computed.frames, record)
    except Exception as error:
        # Bad input makes no tables. Where there are some already, it is recorded like any failure.
        if not isinstance(error, InputError) or pending.get(tables.RUNS, True):
            record_failure(store, record, error)
        raise
    summary = _summary.of_run(
        computed, store.place, run_id=record.run_id, verdicts=found, gate=gate
    )
    return Outcome(summary, Snapshot(Results.of_run(store, record), record.periods))


def read(
    config: Config, period: Asked = None, spark: SparkSession | None = None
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
        >>> bsa_spark.read("config.yaml")["estimates"].show()
    """
    results = Results(open_store(load(config, spark=spark), spark))
    return Snapshot(results, results.choose(Periods.parse(period)))
