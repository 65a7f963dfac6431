"""Handing buckets of pools to the UDF: the tables `evalues` and `posteriors`."""

import math
from collections.abc import Collection

import pandas as pd
from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F

from bsa_core import Flag
from bsa_core._inference import route_of
from bsa_core._pooled import require_nu
from bsa_spark._config.settings import Inference
from bsa_spark._errors import InputError, listed
from bsa_spark._runtime.frames import from_wire
from bsa_spark._runtime.shipping import ship_code
from bsa_udfs import _inference, _worker
from bsa_udfs._batches import EVENT_NUMBERS, PAIR_VALUES, STORED_PRIOR, Plan
from bsa_udfs._columns import CODED, KEYS, POOL, wire_schema

# Rows of estimates and pairs in one call. Simulation takes about a thousand times as long a row.
ROWS_PER_BUCKET = 60_000
_SIMULATED_ROWS_PER_BUCKET = 2_000


def make_plan(settings: Inference, sources: Collection[str]) -> Plan:
    """Check the prior against the sources here, where an error can still be a plain message."""
    prior = settings.prior
    if prior is None:
        return Plan(settings.options)
    if (whole := prior.whole) is None:
        try:
            if prior.nu is not None:
                require_nu(prior.nu, len(sources))
        except ValueError as error:
            raise InputError(f"analysis.prior: {error}.") from None
        return Plan(settings.options, prior.nu)
    names = prior.sources or tuple(sorted(sources))
    if len(names) != len(whole.psi) or not set(sources) <= set(names):
        raise InputError(
            f"analysis.prior: psi is {len(whole.psi)} by {len(whole.psi)}"
            f"{f' for {listed(names)}' if prior.sources else ''}, and the benchmarks have the "
            f"sources {listed(sorted(sources))}. Give psi a row for each, and name the rows under "
            "`sources`."
        )
    return Plan(settings.options, None, whole, names)


def stored_priors(posteriors: DataFrame, delta_scale: str) -> DataFrame:
    """One prior for each advertiser and segment, from one period of the table `posteriors`."""
    if missing := sorted(
        {"advertiser", "segment", "delta_scale", *STORED_PRIOR} - set(posteriors.columns)
    ):
        raise InputError(
            f"The prior lacks the columns {listed(missing)}. Give rows of the table posteriors."
        )
    priors = posteriors.where(F.col("prior_nu").isNotNull())
    [(scales, rows, pools)] = priors.agg(
        F.collect_set("delta_scale"), F.count("*"), F.count_distinct("advertiser", "segment")
    ).collect()
    if not rows:
        raise InputError(
            "The stored posteriors hold no prior. Run their period with the method subjective."
        )
    if rows > pools:
        raise InputError(
            "The stored posteriors hold several priors for an advertiser. Keep one period."
        )
    if scales != [delta_scale]:
        raise InputError(
            f"The stored priors are on the scale {listed(scales)}, and this run on "
            f"{delta_scale!r}. Use the same delta_scale, or another prior."
        )
    return priors.select("advertiser", "segment", *STORED_PRIOR)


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
        events = events.join(priors, ["advertiser", "segment"], "left")

    def in_buckets(frame: DataFrame) -> GroupedData:
        # Adaptive execution sizes tasks by bytes, and would give all this arithmetic to a few.
        frame = frame.withColumn("bucket", F.pmod(F.xxhash64(*POOL), buckets))
        # Spark would shuffle a single partition again, not knowing it to be grouped.
        return frame.repartition(max(2, buckets), "bucket").groupBy("bucket")

    def infer_bucket(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        _worker.spare_the_collector()
        return _inference.infer_bucket(left, right, plan)

    both = in_buckets(events).cogroup(in_buckets(benchmarks))
    return both.applyInPandas(infer_bucket, wire_schema(_inference.COLUMNS))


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
    return from_wire(_with_settings(inferred.where("event IS NOT NULL"), plan), _inference.EVALUES)


def posteriors_of(inferred: DataFrame, plan: Plan) -> DataFrame:
    return from_wire(_with_settings(inferred.where("event IS NULL"), plan), _inference.POSTERIORS)
