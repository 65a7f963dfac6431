"""Handing buckets of pools to the UDF: the tables `evalues` and `posteriors`."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_core._kernels import route_of
from bsa_spark._runtime.frames import from_wire
from bsa_spark._stages import grouping
from bsa_udfs import CODED, POOL, Plan

# Simulation takes about a thousand times as long a row.
_SIMULATED_ROWS_PER_BUCKET = 2_000


def infer(
    estimates: DataFrame, pairs: DataFrame, plan: Plan, rows: int, priors: DataFrame | None = None
) -> DataFrame:
    """The rows of both tables, lazily. `rows` counts estimates and pairs together."""
    simulated = plan.options.inference == "simulation"
    size = _SIMULATED_ROWS_PER_BUCKET if simulated else None
    events, benchmarks = grouping.udf_inputs(estimates, pairs)
    if priors is not None:
        events = events.join(priors, [key for key in POOL if key in priors.columns], "left")
    function, buckets = partial(udfs.infer_bucket, plan=plan), grouping.bucket_count(rows, size)
    return grouping.in_buckets(function, udfs.INFERRED, (events, benchmarks), POOL, buckets)


def _with_settings(inferred: DataFrame, plan: Plan) -> DataFrame:
    options, method = plan.options, F.col("method")
    settings = {
        "level": F.lit(float(options.level)),
        "threshold": F.lit(float(options.threshold)),
        "inference": F.lit([route_of(name, options) for name in CODED["method"]])[method],
        "delta_scale": F.lit(options.delta_scale),
    }
    # `when` leaves them nullable, like the stored tables' columns.
    return inferred.withColumns({k: F.when(method.isNotNull(), v) for k, v in settings.items()})


def evalues_of(inferred: DataFrame, plan: Plan) -> DataFrame:
    return from_wire(_with_settings(inferred.where("event IS NOT NULL"), plan), udfs.EVALUES)


def posteriors_of(inferred: DataFrame, plan: Plan) -> DataFrame:
    return from_wire(_with_settings(inferred.where("event IS NULL"), plan), udfs.POSTERIORS)
