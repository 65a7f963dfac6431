"""The few rows that a report shows, out of tables of any size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bsa_core._kernels import Criteria
from bsa_spark._config.periods import Periods, earlier_than, is_date
from bsa_spark._config.settings import Settings
from bsa_spark._reporting.findings import windows_of
from bsa_spark._reporting.names import advertisers_in, names_of
from bsa_spark._reporting.page import fleet
from bsa_spark._reporting.page.weights import Weights, weights
from bsa_spark._reporting.stored import IS_OFF
from bsa_spark._reporting.view import view, windows_in
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._store import Snapshot, parallel_map
from bsa_udfs import KEYS, Table, tables

MOST_CHANGES = 40
MOST_IN_OVERVIEW = 20
MOST_IN_DETAIL = 3
MOST_SEGMENTS = 6  # for each advertiser that the user picks, or else for all together
MOST_PERIODS = 60


@dataclass(frozen=True)
class ReportData:
    period: str
    findings: dict[str, Any]
    criteria: Criteria
    notes: list[str]
    counts: dict[str, int]  # of the events of each kind, over all windows
    listed: list[Row]
    names: dict[str, str]  # of the accounts that have one
    by_event: pd.DataFrame
    scatters: list[fleet.Scatter]
    weights: Weights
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


def _ranked(events: Query, by: str, most: int | None = None) -> list[Row]:
    return events.select(
        f"""{by}, count(*) AS events, count_if(verdict != 'untested') AS tested,
        count_if({IS_OFF}) AS `off`, count_if(verdict = 'sound') AS sound, sum(stake) AS at_stake,
        min(p_value) AS least_p""",
        f"GROUP BY {by} ORDER BY at_stake DESC NULLS LAST, least_p NULLS LAST, {by} "
        + (f"LIMIT {most}" if most else ""),
    ).rows()


def _as_judged(pairs: pd.DataFrame) -> pd.DataFrame:
    """Divide the benchmarks by their scale, and blank those that have not settled."""
    scale = pairs["scale"].astype(float).fillna(1).mask(pairs["provisional"].eq(True))
    scaled = {name: pairs[name].astype(float) / scale for name in ("benchmark", "benchmark_se")}
    return pairs.assign(**scaled, delta=pairs["estimate"].astype(float) - scaled["benchmark"])


def _of_pools(pools: Sequence[tuple[str, str]], table: Table, rows: Query) -> pd.DataFrame:
    """Fetch some pools' rows, in one order whichever engine has read them."""
    columns = [column.name for column in table.stored_columns]
    frame = pd.DataFrame(rows.where(sql.matching(KEYS[1:3], pools)).rows(), columns=columns)
    frame = frame.sort_values(list(table.keys), ignore_index=True)
    return _as_judged(frame) if table is tables.DELTA_PAIRS else frame


def gather(
    results: Snapshot, asked: Periods, advertisers: Sequence[str], settings: Settings
) -> ReportData:
    """Fetch the last period in full, and the earlier ones for the plots over time."""
    periods = results.choose(asked)
    period = periods[-1]
    if len(periods) == 1:
        periods = [*earlier_than(period, results.periods), period]
    stored = view(results, [period], advertisers, settings, "posteriors")
    found = stored.findings(MOST_CHANGES)
    verdicts, lengths = stored.tables["verdicts"], windows_in(results, period)
    judged = fleet.one_for_each_event(verdicts, len(lengths))
    counts = fleet.counts(judged)
    scatters = (fleet.scatter(verdicts, days) for days in sorted({lengths[0], lengths[-1]}))
    overview = _ranked(judged, "advertiser", len(advertisers) or MOST_IN_OVERVIEW)
    names = [row["advertiser"] for row in overview][: len(advertisers) or MOST_IN_DETAIL]
    segments = _ranked(judged.where(sql.among("advertiser", names)), "advertiser, segment")
    most = MOST_SEGMENTS if advertisers else max(MOST_SEGMENTS // len(names), 1)
    pools = [
        (name, segment)
        for name in names
        for segment in sorted(
            [row["segment"] for row in segments if row["advertiser"] == name][:most]
        )
    ]
    shown = [table for table in tables.RESULTS if table.name in stored.tables]
    frames = parallel_map(lambda t: _of_pools(pools, t, stored.tables[t.name]), shown)
    of_pools = {table.name: frame for table, frame in zip(shown, frames, strict=True)}
    history, daily, gone = None, None, list[str]()
    if len(periods) > 1:
        parts, gone = results.locate_surviving(tables.EVALUES, periods[-MOST_PERIODS:])
        surviving = results.store.query(tables.EVALUES, parts)
        history = _of_pools(
            pools, tables.EVALUES, surviving.where(sql.among("method", [found["lead"]]))
        )
        if is_date(period) and any(window["worst"] for window in windows_of(found)):
            days = max(MOST_PERIODS, *lengths)
            dates = list(filter(is_date, periods))[-days:]
            parts = results.locate_surviving(tables.DELTA_PAIRS, dates)[0]
            pairs = results.store.query(tables.DELTA_PAIRS, parts)
            daily = _of_pools(pools, tables.DELTA_PAIRS, pairs)
    return ReportData(
        period=period,
        findings=found,
        criteria=(results.rules[period] or settings.rules).criteria,
        counts=counts,
        listed=(listed := fleet.listed(judged, counts)),
        names=names_of(
            stored.tables["delta_pairs"], set(advertisers_in([found, listed, overview]))
        ),
        by_event=fleet.by_event(judged),
        scatters=[scatter for scatter in scatters if len(scatter.points)],
        weights=weights(stored.tables["estimates"], results.fit(period)),
        advertisers=len(overview)
        if len(overview) < MOST_IN_OVERVIEW
        else judged.select("DISTINCT advertiser").count(),
        chosen=bool(advertisers),
        overview=overview,
        pools=pools,
        pools_left_out=len(segments) - len(pools),
        notes=stored.notes,
        **of_pools,
        history=history,
        daily=daily,
        gone=gone,
    )
