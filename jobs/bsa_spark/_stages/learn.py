"""What each period's advertisers show together: their sources' noise, and each event's norms.

A sample of each event's pools is enough. What comes to the driver has no row for an advertiser.
"""

from collections import Counter
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_spark._runtime.frames import small_frame
from bsa_spark._stages import grouping
from bsa_udfs import Lessons

# The pools of one event in one period. With many events each gets fewer, down to the least.
MOST_POOLS, _LEAST_POOLS, _MOST_IN_PERIOD = 5_000, 400, 200_000
_DRAWS = 2**30


@dataclass(frozen=True)
class Learned:
    sources: Lessons = field(default_factory=dict)
    norms: Lessons = field(default_factory=dict)


def draw() -> Column:
    """A number in [0, 1) for each pool, which is the same in every period and every run."""
    return F.pmod(F.xxhash64("segment", "advertiser"), _DRAWS) / _DRAWS


def _shares(estimates: DataFrame) -> dict[tuple[str, str], float]:
    """The share of pools to take, for each period and event that has too many."""
    counts = (
        estimates.groupBy("period", "event").count().where(F.col("count") > _LEAST_POOLS).collect()
    )
    events = Counter(period for period, _, _ in counts)
    most = {p: min(MOST_POOLS, max(_LEAST_POOLS, _MOST_IN_PERIOD // n)) for p, n in events.items()}
    return {(period, event): most[period] / n for period, event, n in counts if n > most[period]}


def _sampled(frame: DataFrame, shares: dict[tuple[str, str], float]) -> DataFrame:
    if not shares:
        return frame
    types = {"period": "string", "event": "string", "share": "double"}
    lookup = small_frame(
        frame.sparkSession, [(*key, share) for key, share in shares.items()], types
    )
    joined = frame.join(F.broadcast(lookup), ["period", "event"], "left")
    return joined.where(F.col("share").isNull() | (draw() < F.col("share"))).drop("share")


def _norms(rows: list[Row]) -> Lessons:
    return {(r.period, r.event, r.window): (r.typical, r.common_bias) for r in rows if r.window}


def learn(estimates: DataFrame, pairs: DataFrame, events: int, periods: int) -> Learned:
    """Each period is learned from alone, so a backfill gives what single runs give."""
    shares = _shares(estimates) if events > MOST_POOLS else {}
    left, right = (_sampled(side, shares) for side in grouping.udf_inputs(estimates, pairs))
    rows = grouping.apply(
        udfs.learn_period, udfs.LESSONS, (left, right), F.col("period"), periods
    ).collect()
    of_sources = (r for r in rows if r.source is not None)
    return Learned(
        {(r.period, r.event, r.source): (r.noise_sd, r.floor) for r in of_sources}, _norms(rows)
    )


def learn_windows(totals: DataFrame, rows: int) -> Lessons:
    """The norms of each period's longer windows. `rows` is at least the number of their events."""
    shares = _shares(totals.select(*udfs.KEYS).distinct()) if rows > MOST_POOLS else {}
    groups = _sampled(totals, shares).groupBy("period", "window")
    return _norms(groups.applyInPandas(udfs.learn_window, udfs.wire_schema(udfs.LESSONS)).collect())
