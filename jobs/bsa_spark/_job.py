"""The main job: read, estimate, pair, infer, write."""

import json
import platform
import secrets as tokens
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from importlib import metadata

from pyspark.sql import DataFrame, SparkSession

from bsa_spark._config import secrets
from bsa_spark._config.inputs import benchmark_names
from bsa_spark._config.periods import Periods, period_name
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, plain_message
from bsa_spark._inputs.faults import Faults
from bsa_spark._inputs.source import Context, Input
from bsa_spark._runtime.frames import pin_by_period
from bsa_spark._runtime.progress import log, stage
from bsa_spark._stages import inference
from bsa_spark._stages.pipeline import Prepared, prepare
from bsa_spark._stages.unmatched import Unmatched
from bsa_spark._store import tables
from bsa_spark._store.concurrency import local_turn
from bsa_spark._store.reader import Results
from bsa_spark._store.store import Store
from bsa_spark._store.writer import RunRecord, create_tables, record_run, write_results
from bsa_spark._verdicts import Verdicts, verdicts
from bsa_udfs._batches import Plan

_PACKAGES = ("bsa-evalue", "delta-spark", "numpy", "scipy", "pandas", "pyarrow")


@dataclass(frozen=True)
class Summary:
    """What `check` found. `run` adds the rest."""

    periods: list[str]
    events: int
    input_rows: dict[str, int]
    rejected_rows: dict[str, int]
    unmatched: list[Unmatched]
    notes: list[str]
    output: str
    run_id: str | None = None
    verdicts: Verdicts | None = None


@dataclass(frozen=True)
class _Checked:
    prepared: Prepared
    plan: Plan
    priors: DataFrame | None
    summary: Summary


def _earlier_priors(store: Store, settings: Settings, first: str) -> DataFrame | None:
    prior = settings.analysis.prior
    if not (prior and prior.period):
        return None
    results = Results(store)
    if prior.period != "previous":
        period = period_name(prior.period)
    else:
        period = max((p for p in results.periods if p < first), default="")
    if period not in results.periods:
        raise InputError(
            f"analysis.prior.period: {store.place} has no results for "
            f"{period or f'a period before {first}'}. Run that period first, or remove `prior`."
        )
    return inference.stored_priors(
        results.read(tables.POSTERIORS, [period]), settings.analysis.delta_scale
    )


def _check(store: Store, settings: Settings, periods: Periods) -> _Checked:
    share = settings.max_bad_share if settings.on_bad_rows == "quarantine" else None
    context = Context(periods, Faults(share))
    with stage(store.spark, "Opening the inputs"):
        inputs = {
            name: Input.open(store.spark, name, spec, context)
            for name, spec in settings.inputs.named().items()
        }
    benchmarks = [inputs.pop(name) for name in benchmark_names(len(settings.inputs.benchmarks))]
    conversions = inputs.pop("conversions", None)
    [units] = inputs.values()
    prepared = prepare(
        units, conversions, benchmarks, settings.analysis, settings.events, strict=True
    )
    summary = Summary(
        prepared.periods,
        prepared.paired.estimate_count,
        dict(sorted(prepared.input_rows.items())),
        dict(context.faults.counts),
        prepared.paired.unmatched,
        list(dict.fromkeys(context.notes)),
        store.place,
    )
    plan = inference.make_plan(settings.analysis, prepared.sources)
    return _Checked(prepared, plan, _earlier_priors(store, settings, prepared.periods[0]), summary)


def check(spark: SparkSession, settings: Settings, periods: Periods) -> Summary:
    """Every check that a run makes, with nothing written."""
    store = Store(spark, settings.output)
    store.inspect()
    return _check(store, settings, periods).summary


def _versions(spark: SparkSession) -> dict[str, str]:
    found = {"python": platform.python_version(), "spark": spark.version}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def _new_record(spark: SparkSession, settings: Settings, periods: Periods) -> RunRecord:
    now = datetime.now(timezone.utc)
    resolved = secrets.redact_settings(settings.model_dump(mode="json", by_alias=True))
    return RunRecord(
        f"{now:%Y%m%dT%H%M%SZ}-{tokens.token_hex(4)}",
        now,
        json.dumps(resolved, ensure_ascii=False),
        _versions(spark),
        periods.wanted,
    )


def run(spark: SparkSession, settings: Settings, periods: Periods) -> Summary:
    store, record = Store(spark, settings.output), _new_record(spark, settings, periods)
    absent = store.inspect()
    try:
        return _run(store, absent, settings, periods, record)
    except Exception as error:
        # Bad input makes no tables. Where there are some already, it is recorded like any failure.
        if not (isinstance(error, InputError) and tables.RUNS in absent):
            _record_failure(store, record, error)
        raise


def _record_failure(store: Store, record: RunRecord, error: Exception) -> None:
    record.error = secrets.redact(plain_message(error))
    try:
        with local_turn(store.root):
            create_tables(store, [tables.RUNS])
            record_run(store, record)
    except Exception as second:
        log.warning("Could not record the failure in runs: %s", plain_message(second))


def _run(
    store: Store,
    absent: list[tables.TableSchema],
    settings: Settings,
    periods: Periods,
    record: RunRecord,
) -> Summary:
    checked = _check(store, settings, periods)
    prepared, summary = checked.prepared, checked.summary
    record.periods, record.input_rows = summary.periods, summary.input_rows
    record.propensity_fit = json.dumps(prepared.fits, ensure_ascii=False) if prepared.fits else None
    estimates, pairs = prepared.estimates, prepared.paired.pairs
    with stage(store.spark, "Inferring"):
        inferred = pin_by_period(
            inference.infer(estimates, pairs, checked.plan, prepared.rows, checked.priors)
        )
        evalues = inference.evalues_of(inferred, checked.plan)
        posteriors = inference.posteriors_of(inferred, checked.plan)
        found = verdicts(evalues)
        results = {
            tables.ESTIMATES: (estimates, prepared.paired.estimate_count),
            tables.DELTA_PAIRS: (pairs, prepared.paired.pair_count),
            tables.POSTERIORS: (posteriors, posteriors.count()),
            tables.EVALUES: (evalues, found.rows),
        }
        if prepared.rejected is not None:
            results[tables.REJECTED_ROWS] = (
                pin_by_period(prepared.rejected),
                sum(summary.rejected_rows.values()),
            )
    record.row_counts = {
        table.name: results[table][1] if table in results else 0 for table in tables.RESULTS
    }
    with local_turn(store.root):
        if absent:
            create_tables(store, absent)
        write_results(store, {table.name: frame for table, (frame, _) in results.items()}, record)
        record_run(store, record)
    return replace(summary, run_id=record.run_id, verdicts=found)
