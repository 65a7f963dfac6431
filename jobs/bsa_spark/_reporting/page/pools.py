"""One advertiser's segment in detail, with the paper's figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bsa_core import tipping_point
from bsa_core._kernels import in_order
from bsa_spark import plots
from bsa_spark._reporting.findings import OFF
from bsa_spark._reporting.page.images import image
from bsa_spark._reporting.wording import FLAG_MEANINGS, STATUS_MEANINGS
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._store import parallel_map
from bsa_udfs import KEYS, Table, tables

MOST_EVENTS = 24  # that are shown of one pool
MOST_SEGMENTS = 6  # for each advertiser that the user picks, or else for all together
MOST_PERIODS = 60  # in the figure over time
MOST_CURVES = 4  # in the figure of confounders


@dataclass(frozen=True)
class Details:
    """The stored rows of a few pools: one period's by table, and the E-values over time."""

    pools: list[tuple[str, str]]
    left_out: int  # segments of their advertisers
    frames: Mapping[str, pd.DataFrame]
    history: pd.DataFrame


@dataclass(frozen=True)
class Pool:
    advertiser: str
    segment: str
    events: list[str]
    events_left_out: int
    methods: list[str]
    cells: dict[tuple[str, str], Row]
    estimates: list[Row]
    explained: list[Row]
    notes: list[str]  # why a cell is empty, and the cells' warnings
    fit_status: str | None
    figures: dict[str, str]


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


def fetch(
    advertisers: Sequence[str],
    events: Sequence[Row],
    stored: Mapping[str, Query],
    history: Query,
    are_picked: bool,
) -> Details:
    """Fetch these advertisers' first segments, in the order that their `events` have."""
    most = MOST_SEGMENTS if are_picked else max(MOST_SEGMENTS // len(advertisers), 1)
    every = dict.fromkeys((row["advertiser"], row["segment"]) for row in events)
    segments = [[pool for pool in every if pool[0] == name] for name in advertisers]
    pools = [pool for of_advertiser in segments for pool in sorted(of_advertiser[:most])]
    shown = [table for table in tables.BY_PERIOD if table.name in stored]
    frames = parallel_map(lambda table: _of_pools(pools, table, stored[table.name]), shown)
    return Details(
        pools,
        sum(map(len, segments)) - len(pools),
        {table.name: frame for table, frame in zip(shown, frames, strict=True)},
        _of_pools(pools, tables.EVALUES, history),
    )


def _records(frame: pd.DataFrame) -> list[Row]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _with_tipping_point(verdict: Row, estimate: Row, evalue: Row) -> Row:
    tipping = None
    if evalue["status"] == "ok":
        q, sd = estimate["missing_rate"], estimate["outcome_sd"]
        tipping = float(tipping_point(q, sd, evalue["threshold"], evalue["delta_scale"]))
    return verdict | {"tipping": tipping, "threshold": evalue["threshold"]}


def in_detail(details: Details, method: str, advertiser: str, segment: str) -> Pool:
    """Lay out one pool's tables, and draw its figures. `method` is that which is shown first."""

    def of_pool(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[(frame["advertiser"] == advertiser) & (frame["segment"] == segment)]

    def in_event_order(frame: pd.DataFrame) -> pd.DataFrame:
        shown = frame[frame["event"].isin(events)]
        return shown.sort_values("event", key=lambda names: names.map(events.index), kind="stable")

    frames = {name: of_pool(frame) for name, frame in details.frames.items()}
    verdicts, pairs, posteriors = frames["verdicts"], frames["delta_pairs"], frames["posteriors"]
    stake = (verdicts["ipw_total"].astype(float) - verdicts["benchmark_total"].astype(float)).abs()
    ranked = verdicts.assign(off=verdicts["verdict"].isin(OFF), stake=stake).sort_values(
        ["off", "is_amount", "stake", "event"], ascending=[False, True, False, True]
    )
    every_event = list(dict.fromkeys(ranked["event"]))
    events = every_event[:MOST_EVENTS]
    verdicts = in_event_order(verdicts.sort_values("window"))
    evalues, estimates = in_event_order(frames["evalues"]), in_event_order(frames["estimates"])
    by_event = {row["event"]: row for row in _records(estimates)}
    cells = {(row["event"], row["method"]): row for row in _records(evalues)}
    # Of an event's flagged windows, the longest has the most evidence.
    flagged = verdicts[verdicts["verdict"].isin(OFF)].drop_duplicates("event", keep="last")
    off = flagged[flagged["missing_ratio"].notna()]
    explained = [
        _with_tipping_point(row, by_event[row["event"]], cells[row["event"], method])
        for row in _records(off)
    ]
    tested = evalues[evalues["status"] == "ok"]
    codes = {name for row in cells.values() for name in (row["status"], *row["flags"])} - {"ok"}
    if all("provisional" in r["flags"] for r in cells.values() if r["status"] == "no_benchmark"):
        codes.discard("no_benchmark")  # a source gives a value, which has yet to settle

    figures = {}
    if len(tested):
        figures["forest"] = plots.forest(evalues)
        figures["benchmarks"] = plots.benchmarks(estimates, in_event_order(pairs))
        figures["density"] = plots.evalue_density(evalues, tested["event"].iloc[0], posteriors)
    if estimates["complete_case_mean"].notna().any():
        figures["weights"] = plots.weights(estimates)
    # Raw gaps of counts and of amounts cannot share an axis.
    is_mixed = frames["verdicts"]["is_amount"].nunique() > 1 and "raw" in {
        *posteriors["delta_scale"]
    }
    if (posteriors["status"] == "ok").any() and not is_mixed:
        figures["posteriors"] = plots.posteriors(frames["estimates"], pairs, posteriors)
    if explained:
        figures["confounders"] = plots.confounders(off, list(off["event"][:MOST_CURVES]))
    if (history := in_event_order(of_pool(details.history)))["period"].nunique() > 1:
        figures["history"] = plots.over_time(history)
    return Pool(
        advertiser,
        segment,
        events,
        len(every_event) - len(events),
        in_order(set(evalues["method"])),
        cells,
        list(by_event.values()),
        explained,
        [meaning for name, meaning in (STATUS_MEANINGS | FLAG_MEANINGS).items() if name in codes],
        next((status for status in posteriors["status"] if status != "ok"), None),
        {name: image(figure) for name, figure in figures.items()},
    )
