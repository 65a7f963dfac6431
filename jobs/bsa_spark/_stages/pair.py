"""Handing the aligned inputs to the passes `compare` and `pair`, and checking their results."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_spark._chain import pair as chain
from bsa_spark._chain.compare import Compared, export_days
from bsa_spark._chain.compare import compare as compare_exports
from bsa_spark._chain.history import Archive, History
from bsa_spark._chain.spark import SparkRunner
from bsa_spark._chain.unmatched import describe_unmatched, find_unmatched
from bsa_spark._config.inputs import Benchmarks, Units
from bsa_spark._errors import InputError, counted, listed
from bsa_spark._inputs import Input, is_good, rule_number
from bsa_spark._runtime import sql
from bsa_spark._runtime.frames import TableRows, conform, union
from bsa_spark._runtime.queries import Row
from bsa_spark._stages.align import Aligned
from bsa_spark._stages.align.problems import with_problems_bad
from bsa_spark._stages.breakdowns import breakdown_sums
from bsa_spark._text.names import TOTAL_LABEL
from bsa_udfs import KEYS, tables


@dataclass(frozen=True)
class Checked:
    """The pairing of inputs that have passed every check, and what a user should know of them."""

    paired: chain.Paired
    unmatched: Sequence[dict[str, Any]]
    notes: Sequence[str]


def _unit_side(aligned: Aligned, estimates: DataFrame | None) -> tuple[str, DataFrame]:
    """Name the unit side, and select what the pass needs. Bad rows bring only their keys."""
    if estimates is not None and aligned.ranges:  # their days' sum needs every column
        return "estimates", conform(estimates, tables.ESTIMATES)
    if estimates is not None:
        numbers = (f"double({name}) AS {name}" for name in ("units", "mean", "se"))
        return "estimates", estimates.selectExpr(*(f"string({k}) AS {k}" for k in KEYS), *numbers)
    scanned, rows = aligned.scanned, aligned.units
    has_sums = isinstance(scanned.opened.spec, Units)
    names = [*udfs.OF_UNITS, *udfs.OF_OUTCOMES, *scanned.slots] if has_sums else udfs.GIVEN
    keys = [*KEYS, *["is_logged"] * bool(scanned.log), "fault != '' AS is_bad"]
    parts = [rows.where(is_good()).selectExpr(*keys, *(f"double({n}) AS {n}" for n in names))]
    if aligned.census.rows_by("rule", *scanned.names):
        parts.append(rows.where(~is_good()).selectExpr(*keys).distinct())
    return "sums" if has_sums else "given", union(parts)


def _settle_faults(rows: DataFrame, aligned: Aligned) -> None:
    """Refuse the benchmarks that the pass found bad, or set them aside."""
    faults = aligned.scanned.opened.context.faults
    rows = with_problems_bad(rows, aligned.entries).withColumn("rows", F.lit(1))
    broken = {row[0]: row[1] for row in rows.groupBy(rule_number()).count().collect()}
    faults.settle(rows, broken, aligned.census.rows_by("input"))


def _require_common_keys(entries: Sequence[Input], matched: int, unmatched: Sequence[Row]) -> None:
    if not matched:
        lines = [
            f"The unit data and {listed(entry.name for entry in entries)} have no key in common.",
            *map(describe_unmatched, unmatched[:8]),
            "Spell keys alike in both, name other columns under `columns`, or add events.aliases.",
        ]
        raise InputError("\n  ".join(lines))


def _are_all_due(aligned: Aligned) -> bool:
    """Tell whether there are benchmarks, and none of them may be late or absent."""
    specs = [cast(Benchmarks, entry.spec) for entry in aligned.entries]
    is_waiting = any(map(aligned.scanned.opened.context.is_waiting, aligned.periods))
    is_daily = any(entry.name not in aligned.only_ranges for entry in aligned.entries)
    return is_daily and not (is_waiting or any(spec.optional for spec in specs))


def _benchmarks(rows: DataFrame) -> DataFrame:
    return rows.withColumn("is_bad", ~is_good()).select(*udfs.BENCHMARK_COLUMNS)


def compare(
    aligned: Aligned,
    runner: SparkRunner,
    tolerance: float,
    archive: Archive | None,
    days: Sequence[str],
) -> Compared:
    """Date the inputs' exports, and run the pass `compare`."""
    census, today, exports = aligned.census, str(aligned.scanned.opened.context.today), {}
    for entry in aligned.entries:
        copies = cast(Benchmarks, entry.spec).copies
        are_files = bool(copies and not copies.largest)
        exports[entry.name] = export_days(census.copies(entry.name), today, are_files)
    plan = udfs.ExportPlan(today, aligned.periods, aligned.delivered, exports, aligned.zero_events)
    rows = None if aligned.benchmarks is None else _benchmarks(aligned.benchmarks)
    events = aligned.benchmark_events
    return compare_exports(runner, rows, events.total(), plan, events, tolerance, archive, days)


def _plan(aligned: Aligned, compared: Compared, estimator: str, history: History) -> udfs.PairPlan:
    return udfs.PairPlan(
        estimator,
        TOTAL_LABEL,
        compared.plan_for(history.timeline.changed),
        compared.delays,
        history.timeline.refreshed,
        aligned.scanned.log_pool_keys,
        [*aligned.periods, *aligned.scanned.opened.context.compared_days],
        [entry.name for entry in aligned.entries if cast(Benchmarks, entry.spec).covers],
    )


def _is_taken(aligned: Aligned, plan: udfs.ExportPlan) -> str:
    """Spell the condition that a row is of a period and an input that the run takes."""
    of_units, of_benchmarks = {*aligned.periods, *aligned.reread}, {p for p, _ in plan.delivered}
    taken = [
        (period, name)
        for period, name in aligned.census.pairs("period", "input")
        if period in (of_units if name in aligned.scanned.names else of_benchmarks)
    ]
    return sql.matching(["period", "input"], taken)


def pair(
    aligned: Aligned,
    compared: Compared,
    estimator: str,
    estimates: DataFrame | None,
    history: History,
    runner: SparkRunner,
) -> Checked:
    """Run the pass `pair`, and make the last checks. Our own `estimates` are only paired."""
    spark, context = runner.spark, aligned.scanned.opened.context
    inputs = dict([_unit_side(aligned, estimates)])
    if aligned.benchmarks is not None:
        inputs["benchmarks"] = _benchmarks(aligned.benchmarks)
    plan = _plan(aligned, compared, estimator, history)
    is_taken = _is_taken(aligned, plan.benchmarks)
    kept = history.rejected.frame.where(f"NOT ({is_taken})") if history.rejected else None
    if kept is not None:
        inputs["stored_rejected_rows"] = kept.select(*KEYS)
    waiting = filter(context.is_waiting, history.timeline.changed)
    size, by_value = aligned.census.size, breakdown_sums(aligned)
    between = list(filter(aligned.is_between, history.timeline.changed))
    paired = chain.pair(runner, inputs, size, plan, history, list(waiting), by_value, between)

    counts, unmatched, notes = Counter(*paired.summaries["pairing"]), [], []
    if counts["faults"]:
        _settle_faults(paired.tables[udfs.FAULTS.name].frame, aligned)
    has_rows = any(period in aligned.periods for period, _ in aligned.delivered)
    if has_rows or aligned.census.within([]).rows_by("source") or _are_all_due(aligned):
        unmatched = find_unmatched(paired.summaries["keys"])
        _require_common_keys(aligned.entries, counts["matched"], unmatched)
    if counts["partial"]:
        notes.append(
            f"{counted(counts['partial'], 'benchmark')} could not be added up, since the figure of "
            "one campaign or other part is hidden or empty. Export them at the account's level."
        )
    if counts["incomplete"]:
        notes.append(
            f"{counted(counts['incomplete'], 'benchmark')} of several days could not be tested, "
            "since not all of those days are stored with an estimate. Run the missing days."
        )
    rejected = context.faults.rejected(spark)
    if rejected.count and context.compared_days:
        rows = rejected.frame.where(f"{sql.among('period', aligned.periods)} OR {is_taken}")
        rejected = TableRows(rows, rows.count())
    if kept is not None:
        rejected = TableRows(union([rejected.frame, kept]), rejected.count + kept.count())
    made = {**paired.tables, tables.REJECTED_ROWS.name: rejected}
    sources = sorted({*aligned.sources, *paired.sources})
    return Checked(replace(paired, tables=made, sources=sources), unmatched, notes)
