"""The stages up to `delta_pairs`, in order. Every check of the input happens here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from bsa_spark._config.settings import Events, Weighting
from bsa_spark._inputs.source import Input
from bsa_spark._runtime.progress import stage
from bsa_spark._stages.alignment import align, read_benchmarks
from bsa_spark._stages.estimates import estimate, flag_rejected
from bsa_spark._stages.pairs import Paired, pair
from bsa_spark._stages.scan import scan


@dataclass(frozen=True)
class Prepared:
    estimates: DataFrame
    paired: Paired
    rejected: DataFrame | None
    periods: list[str]
    sources: list[str]
    input_rows: Mapping[str, int]
    fits: Mapping[str, Any]

    @property
    def rows(self) -> int:
        return self.paired.estimate_count + self.paired.pair_count


def prepare(
    units: Input,
    log: Input | None,
    benchmarks: Sequence[Input],
    weighting: Weighting,
    events: Events,
    strict: bool,
) -> Prepared:
    spark, context = units.tables[0].raw.frame.sparkSession, units.context
    dated = bool(context.periods.wanted) or any(
        side and side.has("period") for side in (units, log)
    )
    benchmark_rows = read_benchmarks(
        benchmarks, dated
    )  # so that a missing column shows before the scan
    with stage(spark, f"Scanning {units.name}"):
        scanned = scan(units, log, weighting, events.aliases)
    with stage(spark, "Checking rows and matching keys"):
        aligned = align(scanned, benchmarks, benchmark_rows, events, strict)
    with stage(spark, "Estimating"):
        estimates = estimate(scanned, aligned, weighting.estimator)
    with stage(spark, "Pairing estimates with benchmarks"):
        rows = aligned.census.rows_by("input")
        paired = pair(estimates, aligned, benchmarks)
        if (rejected := context.faults.rejected()) is not None:
            estimates = flag_rejected(estimates, rejected)
    return Prepared(
        estimates, paired, rejected, aligned.periods, aligned.sources, rows, scanned.fits
    )
