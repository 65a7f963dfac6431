"""Handing buckets of pools to the UDF: the tables `evalues` and `posteriors`."""

import math

import pandas as pd
from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_core import Flag
from bsa_core._kernels import route_of
from bsa_spark._runtime.frames import from_wire
from bsa_spark._runtime.shipping import ship_code
from bsa_udfs import CODED, EVENT_NUMBERS, KEYS, PAIR_VALUES, POOL, Plan, wire_schema

# Rows of estimates and pairs in one call. Simulation takes about a thousand times as long a row.
ROWS_PER_BUCKET = 60_000
_SIMULATED_ROWS_PER_BUCKET = 2_000


def udf_inputs(estimates: DataFrame, pairs: DataFrame) -> tuple[DataFrame, DataFrame]:
    """The columns that the UDF needs, with flags as bits."""
    bits = sum(
        F.array_contains("flags", name).cast("int") * int(flag)
        for name, flag in Flag.__members__.items()
    )
    events = estimates.withColumn("flags", F.lit(bits))
    return events.select(*KEYS, *EVENT_NUMBERS), pairs.select(*KEYS, *PAIR_VALUES)


def infer(
    estimates: DataFrame, pairs: DataFrame, plan: Plan, rows: int, priors: DataFrame | None = None
) -> DataFrame:
    """The rows of both tables, lazily. `rows` counts estimates and pairs together."""
    ship_code(estimates.sparkSession)
    simulated = plan.options.inference == "simulation"
    buckets = max(
        1, math.ceil(rows / (_SIMULATED_ROWS_PER_BUCKET if simulated else ROWS_PER_BUCKET))
    )
    events, benchmarks = udf_inputs(estimates, pairs)
    if priors is not None:
        events = events.join(priors, [key for key in POOL if key in priors.columns], "left")

    def in_buckets(frame: DataFrame) -> GroupedData:
        # Adaptive execution sizes tasks by bytes, and would give all this arithmetic to a few.
        frame = frame.withColumn("bucket", F.pmod(F.xxhash64(*POOL), buckets))
        # Spark would shuffle a single partition again, not knowing it to be grouped.
        return frame.repartition(max(2, buckets), "bucket").groupBy("bucket")

    def infer_bucket(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        udfs.spare_the_collector()
        return udfs.infer_bucket(left, right, plan)

    both = in_buckets(events).cogroup(in_buckets(benchmarks))
    return both.applyInPandas(infer_bucket, wire_schema(udfs.INFERRED))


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
