"""Sources whose benchmarks are nearly all off by one factor, and so count something else."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from bsa_udfs import KEYS

_STEP = 0.05  # of the histogram of log ratios, which is all that comes to the driver
_LEAST_FACTOR, _ALIKE, _NEARLY_ALL = 1.5, 1.35, 0.8
# An estimate's error, as a share of it. The precise ones decide where there are enough.
_USABLE, _PRECISE, _ENOUGH_PRECISE = 0.25, 0.05, 20
_MOST_EVENTS = 200_000


def _factor(bins: Sequence[Row]) -> dict[str, Any] | None:
    precise = [row for row in bins if row.is_precise]
    bins = precise if sum(row.events for row in precise) >= _ENOUGH_PRECISE else bins
    logs, counts = np.array(sorted((row.log, row.events) for row in bins)).T
    middle = logs[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    near = np.abs(logs - middle) <= math.log(_ALIKE)
    alike, factor = counts[near].sum(), math.exp(np.average(logs[near], weights=counts[near]))
    size = max(factor, 1 / factor)
    # Two events may well be biased alike, but hardly fivefold.
    if size < _LEAST_FACTOR or alike < max(_NEARLY_ALL * counts.sum(), 3 - (size >= 5)):
        return None
    return {"factor": factor, "share": float(alike / counts.sum())}


def common_factors(frames: Mapping[str, DataFrame], events: int) -> list[dict[str, Any]]:
    """For each such source: the benchmarks over IPW in the last such period, and those periods."""
    drawn = F.pmod(F.xxhash64("advertiser"), math.ceil(max(events, 1) / _MOST_EVENTS)) == 0
    error = F.try_divide("se", F.abs("mean")).alias("error")
    usable = frames["estimates"].where(drawn).select(*KEYS, error).where(F.col("error") <= _USABLE)
    # A benchmark of 0, or of the other sign, is off by no factor.
    ratio = F.greatest(F.try_divide("benchmark", "estimate"), F.lit(1e-12))
    pairs = frames["delta_pairs"].where(drawn & F.col("delta").isNotNull()).join(usable, KEYS)
    by = (F.col("error") <= _PRECISE).alias("is_precise"), F.round(F.log(ratio) / _STEP)
    histogram = pairs.groupBy("source", "period", *by).agg(
        F.count("*").alias("events"), F.avg(F.log(ratio)).alias("log")
    )
    groups = defaultdict(list)
    for row in histogram.collect():
        groups[row.source, row.period].append(row)
    found: dict[str, dict[str, Any]] = {}
    for (source, period), bins in sorted(groups.items()):
        if (off := _factor(bins)) and off["factor"] > 1e-11:
            periods = [*found.get(source, {}).get("periods", ()), period]
            found[source] = {"source": source, **off, "periods": periods}
    return list(found.values())
