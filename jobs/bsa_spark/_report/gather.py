"""The few rows that a report shows, out of tables of any size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.periods import Periods, earlier_than, is_date
from bsa_spark._config.settings import Settings
from bsa_spark._findings import findings, windows_of
from bsa_spark._findings.verdicts import at_stake, is_off
from bsa_spark._store import Results, side_by_side, tables
from bsa_spark._viewing import view, windows_in
from bsa_udfs import KEYS

MOST_FINDINGS = 40
MOST_IN_OVERVIEW = 20
MOST_IN_DETAIL = 5
MOST_SEGMENTS = 6
MOST_PERIODS = 60


@dataclass(frozen=True)
class Material:
    period: str
    findings: dict[str, Any]
    notes: list[str]
    advertisers: int
    chosen: bool  # whether the user picked the advertisers
    overview: list[dict[str, Any]]  # the worst first
    pools: list[tuple[str, str]]
    pools_left_out: int  # segments of the advertisers in detail
    verdicts: pd.DataFrame
    evalues: pd.DataFrame
    estimates: pd.DataFrame
    delta_pairs: pd.DataFrame
    posteriors: pd.DataFrame
    history: pd.DataFrame | None
    daily: pd.DataFrame | None  # the δ pairs of the days up to the period
    gone: list[str]  # earlier periods that can no longer be read whole


def _ranked(verdicts: DataFrame, *by: str) -> DataFrame:
    """An event counts once: as flagged if any window is, and else as sound if any is."""
    events = verdicts.groupBy(*KEYS).agg(
        F.bool_or(F.col("verdict") != "untested").alias("tested"),
        F.bool_or(is_off()).alias("off"),
        F.bool_or(F.col("verdict") == "sound").alias("sound"),
        F.max(at_stake()).alias("at_stake"),
        F.min("p_value").alias("p_value"),
    )
    counts = (
        F.count("*").alias("events"),
        F.count_if("tested").alias("tested"),
        F.count_if("off").alias("off"),
        F.count_if(F.col("sound") & ~F.col("off")).alias("sound"),
        F.sum("at_stake").alias("at_stake"),
        F.min("p_value").alias("least_p"),
    )
    return (
        events.groupBy(*by)
        .agg(*counts)
        .orderBy(F.desc("at_stake"), F.asc_nulls_last("least_p"), *by)
    )


def gather(
    results: Results, asked: Periods, advertisers: Sequence[str], settings: Settings
) -> Material:
    """The last of the periods is shown in full. The earlier ones make the plots over time."""
    periods = results.choose(asked)
    period = periods[-1]
    if len(periods) == 1:
        periods = [*earlier_than(period, results.periods), period]
    stored = view(results, [period], advertisers, settings, "posteriors")
    found = findings(stored.frames, stored.history, MOST_FINDINGS)
    judged = stored.frames["verdicts"]
    overview = _ranked(judged, "advertiser").limit(len(advertisers) or MOST_IN_OVERVIEW).collect()
    names = [row.advertiser for row in overview][: len(advertisers) or MOST_IN_DETAIL]
    segments = _ranked(
        judged.where(F.col("advertiser").isin(names)), "advertiser", "segment"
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

    of_pools = dict(zip(stored.frames, side_by_side(shown, stored.frames.values()), strict=True))
    history, daily, gone = None, None, list[str]()
    if len(periods) > 1:
        surviving, gone = results.read_surviving(tables.EVALUES, periods[-MOST_PERIODS:])
        history = shown(surviving.where(F.col("method") == found["lead"]))
        if is_date(period) and any(window["worst"] for window in windows_of(found)):
            days = max(MOST_PERIODS, *windows_in(results, period))
            dates = list(filter(is_date, periods))[-days:]
            daily = shown(results.read_surviving(tables.DELTA_PAIRS, dates)[0])
    return Material(
        period=period,
        findings=found,
        advertisers=len(overview)
        if len(overview) < MOST_IN_OVERVIEW
        else judged.select("advertiser").distinct().count(),
        chosen=bool(advertisers),
        overview=[row.asDict() for row in overview],
        pools=pools,
        pools_left_out=len(segments) - len(pools),
        notes=stored.notes,
        **of_pools,
        history=history,
        daily=daily,
        gone=gone,
    )
