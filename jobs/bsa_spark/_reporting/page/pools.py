"""One advertiser's segment in detail, with the paper's figures."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bsa_core import tipping_point
from bsa_core._kernels import in_order
from bsa_spark import plots
from bsa_spark._reporting.findings import OFF
from bsa_spark._reporting.page.gather import ReportData
from bsa_spark._reporting.page.images import image
from bsa_spark.plots._days import daily_bias

MOST_EVENTS = 24
MOST_CURVES = 4

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Pool:
    advertiser: str
    segment: str
    events: list[str]
    events_left_out: int
    methods: list[str]
    cells: dict[tuple[str, str], dict[str, Any]]
    estimates: Rows
    verdicts: Rows
    explained: Rows
    fit_status: str | None
    figures: dict[str, str]


def _records(frame: pd.DataFrame) -> Rows:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _explained(
    verdict: dict[str, Any], estimate: dict[str, Any], lead: dict[str, Any]
) -> dict[str, Any]:
    tipping = None
    if lead["status"] == "ok":
        q, sd = estimate["missing_rate"], estimate["outcome_sd"]
        tipping = float(tipping_point(q, sd, lead["threshold"], lead["delta_scale"]))
    return verdict | {"tipping": tipping, "threshold": lead["threshold"]}


def in_detail(material: ReportData, advertiser: str, segment: str) -> Pool:
    def of_pool(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[(frame["advertiser"] == advertiser) & (frame["segment"] == segment)]

    def in_event_order(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame[frame["event"].isin(events)]
        return frame.sort_values(
            "event", key=lambda column: column.map(events.index), kind="stable"
        )

    names = "verdicts", "evalues", "estimates", "delta_pairs", "posteriors"
    verdicts, evalues, all_estimates, pairs, posteriors = (
        of_pool(getattr(material, n)) for n in names
    )
    stake = (verdicts["ipw_total"].astype(float) - verdicts["benchmark_total"].astype(float)).abs()
    ranked = verdicts.assign(off=verdicts["verdict"].isin(OFF), stake=stake).sort_values(
        ["off", "stake", "event"], ascending=[False, False, True]
    )
    every_event = list(dict.fromkeys(ranked["event"]))
    events = every_event[:MOST_EVENTS]
    verdicts, evalues, estimates = map(
        in_event_order, (verdicts.sort_values("window"), evalues, all_estimates)
    )
    by_event = {row["event"]: row for row in _records(estimates)}
    cells = {(row["event"], row["method"]): row for row in _records(evalues)}
    # Of an event's flagged windows, the longest has the most evidence.
    flagged = verdicts[verdicts["verdict"].isin(OFF)].drop_duplicates("event", keep="last")
    off = flagged[flagged["missing_ratio"].notna()]
    explained = [
        _explained(row, by_event[row["event"]], cells[row["event"], material.findings["lead"]])
        for row in _records(off)
    ]
    tested = evalues[evalues["status"] == "ok"]

    figures = {}
    if len(tested):
        figures["forest"] = plots.forest(evalues)
        figures["benchmarks"] = plots.benchmarks(estimates, in_event_order(pairs))
        figures["density"] = plots.evalue_density(evalues, tested["event"].iloc[0], posteriors)
    if estimates["complete_case_mean"].notna().any():
        figures["weights"] = plots.weights(estimates)
    if (posteriors["status"] == "ok").any():
        figures["posteriors"] = plots.posteriors(all_estimates, pairs, posteriors)
    if explained:
        figures["confounders"] = plots.confounders(off, list(off["event"][:MOST_CURVES]))
    if material.daily is not None and len(flagged):
        daily = in_event_order(of_pool(material.daily))
        if daily["period"].nunique() > 1:
            figures["daily"] = daily_bias(flagged, daily)
    if material.history is not None:
        history = in_event_order(of_pool(material.history))
        if history["period"].nunique() > 1:
            figures["history"] = plots.over_time(history)
    return Pool(
        advertiser,
        segment,
        events,
        len(every_event) - len(events),
        in_order(set(evalues["method"])),
        cells,
        list(by_event.values()),
        _records(verdicts),
        explained,
        next((status for status in posteriors["status"] if status != "ok"), None),
        {name: image(figure) for name, figure in figures.items()},
    )
