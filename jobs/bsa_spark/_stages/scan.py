"""Each shape of unit data, scanned once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Units
from bsa_spark._config.settings import Weighting
from bsa_spark._inputs import values
from bsa_spark._inputs.faults import Check, is_good
from bsa_spark._inputs.given_estimates import estimate_rows
from bsa_spark._inputs.source import Input, with_default_keys
from bsa_spark._inputs.unit_rows import log_rows, unit_rows
from bsa_spark._runtime.frames import pin
from bsa_spark._stages.log_sums import sum_log
from bsa_spark._stages.sums import Scanned, sum_observations
from bsa_udfs._columns import KEYS


def scan(
    source: Input, log: Input | None, weighting: Weighting, aliases: Mapping[str, str]
) -> Scanned:
    if not isinstance(spec := source.spec, Units):
        scanned = _given(source)
    else:
        rows = unit_rows(source, spec, weighting)
        logged = log_rows(log) if log else None
        fits: dict[str, Any] = {}
        # Keys are cleaned row by row only where rows must be matched. Otherwise the sums' keys are.
        if clean := bool(
            log or spec.propensity_model or (spec.check_duplicates and source.has("unit"))
        ):
            rows = source.cleaned(rows, source.present(*KEYS, "unit"))
        if spec.propensity_model:
            from bsa_spark._stages.propensity import (
                with_fitted_scores,  # Spark ML is slow to import
            )

            rows, fits = with_fitted_scores(source, spec.propensity_model, rows)
        if log and logged is not None:
            scanned = sum_log(source, rows, log, logged, weighting, spec.check_duplicates, aliases)
        else:
            scanned = sum_observations(source, rows, weighting, spec.check_duplicates, clean)
        scanned = replace(scanned, fits=fits)
    return replace(scanned, frame=pin(scanned.frame))


def _given(source: Input) -> Scanned:
    rows = with_default_keys(estimate_rows(source), source.context)
    event = F.col("event")
    same = Window.partitionBy(*KEYS[:-1], values.folded(event))
    cause, fix = "an event has more than one row", "Keep one row for each event."
    check = Check(
        is_good() & (F.count("*").over(same) > 1),
        source.tables[0].heading("event"),
        cause,
        fix,
        event,
    )
    fault = source.context.faults.mark(source.name, source.place, [check], otherwise=F.col("fault"))
    frame: DataFrame = rows.withColumns(
        {"fault": fault, "rows": F.lit(1), "input": F.lit(source.name)}
    )
    return Scanned(frame, source, source.present("period", "segment"))
