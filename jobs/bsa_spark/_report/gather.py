"""The few rows that a report shows, out of tables of any size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.periods import Periods, earlier_than
from bsa_spark._findings import Findings, findings
from bsa_spark._store import Results, of_advertisers, side_by_side, tables

MOST_FINDINGS = 40
MOST_IN_OVERVIEW = 20
MOST_IN_DETAIL = 5
MOST_SEGMENTS = 6
MOST_PERIODS = 60


@dataclass(frozen=True)
class Material:
    period: str
    findings: Findings
    advertisers: int
    chosen: bool  # whether the user picked the advertisers
    overview: list[dict[str, Any]]  # the worst first
    pools: list[tuple[str, str]]
    pools_left_out: int  # segments of the advertisers in detail
    evalues: pd.DataFrame
    estimates: pd.DataFrame
    pairs: pd.DataFrame
    posteriors: pd.DataFrame
    history: pd.DataFrame | None
    gone: list[str]  # earlier periods that can no longer be read whole


def _ranked(lead: DataFrame, *by: str) -> DataFrame:
    counts = (
        F.count("*").alias("events"),
        F.count("excludes_one").alias("tested"),
        F.count_if("excludes_one").alias("flagged"),
        F.max("evalue_lower").alias("largest_lower"),
    )
    return lead.groupBy(*by).agg(*counts).orderBy(F.desc("largest_lower"), *by)


def gather(results: Results, asked: Periods, advertisers: Sequence[str]) -> Material:
    """The last of the periods is shown in full. The earlier ones make the plots over time."""
    periods = results.choose(asked)
    period = periods[-1]
    if len(periods) == 1:
        periods = [*earlier_than(period, results.periods), period]
    evalues = of_advertisers(results.read(tables.EVALUES, [period]), advertisers)
    found = findings(evalues, MOST_FINDINGS)
    is_lead = F.col("method") == found.lead
    lead = evalues.where(is_lead)
    overview = _ranked(lead, "advertiser").limit(len(advertisers) or MOST_IN_OVERVIEW).collect()
    names = [row.advertiser for row in overview][: len(advertisers) or MOST_IN_DETAIL]
    segments = _ranked(
        lead.where(F.col("advertiser").isin(names)), "advertiser", "segment"
    ).collect()
    pools = [
        (name, segment)
        for name in names
        for segment in sorted(
            [row.segment for row in segments if row.advertiser == name][:MOST_SEGMENTS]
        )
    ]

    def shown(frame: DataFrame) -> pd.DataFrame:
        in_pools = F.array("advertiser", "segment").isin([F.lit(list(pool)) for pool in pools])
        rows = frame.where(F.col("advertiser").isin(names) & in_pools).collect()
        return pd.DataFrame(rows, columns=frame.columns)

    others = (tables.ESTIMATES, tables.DELTA_PAIRS, tables.POSTERIORS)
    estimates, pairs, posteriors = side_by_side(
        lambda table: shown(results.read(table, [period])), others
    )
    history, gone = None, list[str]()
    if len(periods) > 1:
        surviving, gone = results.read_surviving(tables.EVALUES, periods[-MOST_PERIODS:])
        history = shown(surviving.where(is_lead))
    return Material(
        period=period,
        findings=found,
        advertisers=len(overview)
        if len(overview) < MOST_IN_OVERVIEW
        else lead.select("advertiser").distinct().count(),
        chosen=bool(advertisers),
        overview=[row.asDict() for row in overview],
        pools=pools,
        pools_left_out=len(segments) - len(pools),
        evalues=shown(evalues),
        estimates=estimates,
        pairs=pairs,
        posteriors=posteriors,
        history=history,
        gone=gone,
    )
