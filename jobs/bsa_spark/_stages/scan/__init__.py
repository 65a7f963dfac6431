"""The scan stage, which reduces each shape of unit data to sums for each event."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Conversions, Units
from bsa_spark._config.settings import Weighting
from bsa_spark._errors import InputError
from bsa_spark._inputs import (
    Check,
    Input,
    estimate_rows,
    is_good,
    log_rows,
    require_distinct_files,
    require_one_currency,
    trait_columns,
    unit_rows,
    values,
    with_default_keys,
)
from bsa_spark._runtime.materialization import materialize
from bsa_spark._stages.scan.log_sums import sum_log
from bsa_spark._stages.scan.observations import ObservationScan
from bsa_spark._stages.scan.propensity import Fitted, fit_scores
from bsa_spark._stages.scan.sums import Scanned, merged_over
from bsa_udfs import KEYS

_MOST_BYTES_COMPARED = 100 * 10**6


def _require_distinct_files(units: Input, log: Input | None) -> None:
    """Compare the files of a log, and of small unit data. Large unit data shows repeats by ids."""
    if cast(Units, units.spec).check_duplicates and (units.size or 0) < _MOST_BYTES_COMPARED:
        require_distinct_files(units)
    if log and cast(Conversions, log.spec).check_duplicates:
        require_distinct_files(log)


def scan(
    opened: Input,
    log: Input | None,
    weighting: Weighting,
    aliases: Mapping[str, str],
    sketched: bool = False,
    breakdowns: Sequence[str] = (),
    benchmarks: Sequence[tuple[str, DataFrame]] = (),
) -> Scanned:
    """Sum the unit data for each event, after fitting its scores if it has a model.

    It first refuses a currency that differs from that of the `benchmarks`, which come by place.
    """
    if not isinstance(spec := opened.spec, Units):
        scanned = _given_estimates(opened)
        return replace(scanned, frame=materialize(scanned.frame))
    if log and log.names_advertiser != opened.names_advertiser:
        has, lacks = (log, opened) if log.names_advertiser else (opened, log)
        raise InputError(
            f"{lacks.place} has no column for advertiser, though {has.name} has. Name it with "
            "`columns: {advertiser: THEIRS}`, or its one advertiser with "
            "`constants: {advertiser: ID}`."
        )
    fitted = Fitted(unit_rows(opened, spec, weighting, breakdowns))
    logged, traits = log_rows(log) if log else None, trait_columns(breakdowns)
    amounts = (log.place, logged) if log and logged is not None else (opened.place, fitted.rows)
    require_one_currency([amounts, *benchmarks])
    _require_distinct_files(opened, log)
    if model := spec.propensity_model:
        fitted = fit_scores(opened, model, weighting.min_propensity or 0.0, fitted.rows)
    rows, check = fitted.rows, spec.check_duplicates
    if log and logged is not None:
        scanned = sum_log(
            opened, rows, log, logged, weighting, bool(check), aliases, sketched, traits
        )
    else:
        # As a rule only the sums' keys are cleaned, but a bad one must name its row.
        if cleaned := fitted.has_bad_keys:
            rows = opened.cleaned(rows, opened.present(*KEYS, "unit"))
        scanned = ObservationScan(opened, weighting, cleaned, sketched, traits).scan(rows, check)
    frame, notes = materialize(scanned.frame), [*fitted.notes, *scanned.notes]
    if breakdowns:
        scanned = replace(scanned, breakdowns=breakdowns, cells=frame)
        frame = materialize(merged_over(frame, traits))
    return replace(scanned, frame=frame, fits=fitted.fits, notes=notes)


def _given_estimates(opened: Input) -> Scanned:
    """Take estimates that were made elsewhere, and mark any event that has several as bad."""
    rows = with_default_keys(estimate_rows(opened), opened.context)
    event = F.col("event")
    same = Window.partitionBy(*KEYS[:-1], values.folded(event))
    cause = "an event has more than one row"
    fix = (
        "If a row was loaded twice, remove the copy. If they are of different days or segments, "
        "name that column under `columns`."
    )
    repeated = is_good() & (F.count("*").over(same) > 1)
    check = Check(repeated, opened.tables[0].heading("event"), cause, fix, event)
    fault = opened.context.faults.mark(opened.name, opened.place, [check], otherwise=F.col("fault"))
    frame: DataFrame = rows.withColumns(
        {"fault": fault, "rows": F.lit(1), "input": F.lit(opened.name)}
    )
    return Scanned(frame, opened, opened.present("period", "segment"))


def scan_keys(opened: Input, estimates: DataFrame) -> Scanned:
    """Select the keys of the stored table `estimates`, which is checked already."""
    marks = F.lit("").alias("fault"), F.lit(1).alias("rows"), F.lit(opened.name).alias("input")
    return Scanned(estimates.select(*KEYS, *marks), opened, ["period", "segment"])
