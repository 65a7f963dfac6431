"""From the gathered rows to one HTML file."""

import base64
import io
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from bsa_core import tipping_point
from bsa_core._kernels import FLAG_MEANINGS, METHODS, STATUS_MEANINGS, in_order
from bsa_spark import _wording as words
from bsa_spark import plots
from bsa_spark._errors import counted
from bsa_spark._report.gather import Material

MOST_EVENTS = 24
MOST_CURVES = 4

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class _Pool:
    advertiser: str
    segment: str
    events: list[str]
    events_left_out: int
    methods: list[str]
    cells: dict[tuple[str, str], dict[str, Any]]
    estimates: Rows
    flagged: Rows
    fit_status: str | None
    figures: dict[str, str]


def _image(figure: Figure) -> str:
    """Text stays text, so the browser's fonts draw any script. In an <img> an SVG is inert."""
    stream = io.BytesIO()
    with (
        mpl.rc_context({"svg.fonttype": "none", "text.parse_math": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings(
            "ignore", "(Glyph .* missing|Matplotlib currently does not support)"
        )
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def _records(frame: pd.DataFrame) -> Rows:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _explained(row: dict[str, Any], estimate: dict[str, Any]) -> dict[str, Any]:
    q = estimate["missing_rate"]
    tipping = tipping_point(q, estimate["outcome_sd"], row["threshold"], row["delta_scale"])
    return row | {"implied": -row["gap"] / q, "tipping": float(tipping)}


def _pool(material: Material, advertiser: str, segment: str) -> _Pool:
    def of_pool(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[(frame["advertiser"] == advertiser) & (frame["segment"] == segment)]

    def in_event_order(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame[frame["event"].isin(events)]
        return frame.sort_values(
            "event", key=lambda column: column.map(events.index), kind="stable"
        )

    every = (material.evalues, material.estimates, material.pairs, material.posteriors)
    evalues, all_estimates, pairs, posteriors = map(of_pool, every)
    lead = evalues[evalues["method"] == material.findings.lead]
    lead = lead.sort_values(["excludes_one", "evalue", "event"], ascending=[False, False, True])
    events = list(lead["event"][:MOST_EVENTS])
    evalues, estimates = in_event_order(evalues), in_event_order(all_estimates)
    by_event = {row["event"]: row for row in _records(estimates)}
    flagged = [
        _explained(row, by_event[row["event"]])
        for row in _records(lead[:MOST_EVENTS])
        if row["excludes_one"]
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
    if flagged:
        figures["confounders"] = plots.confounders(
            evalues, [row["event"] for row in flagged[:MOST_CURVES]]
        )
    if material.history is not None:
        history = in_event_order(of_pool(material.history))
        if history["period"].nunique() > 1:
            figures["history"] = plots.over_time(history)
    return _Pool(
        advertiser,
        segment,
        events,
        len(lead) - len(events),
        in_order(set(evalues["method"])),
        {(row["event"], row["method"]): row for row in _records(evalues)},
        list(by_event.values()),
        flagged,
        next((status for status in posteriors["status"] if status != "ok"), None),
        {name: _image(figure) for name, figure in figures.items()},
    )


def render(material: Material) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bsa_spark._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    counts = material.findings.methods.values()
    return environment.get_template("report.html.j2").render(
        m=material,
        v=asdict(material.findings),
        pools=[_pool(material, *pool) for pool in material.pools],
        about={name: method.about for name, method in METHODS.items()},
        statuses={
            k: v
            for k, v in STATUS_MEANINGS.items()
            if k != "ok" and any(k in c.statuses for c in counts)
        },
        flags={k: v for k, v in FLAG_MEANINGS.items() if any(k in c.flags for c in counts)},
        fit_meanings=STATUS_MEANINGS,
        most_curves=MOST_CURVES,
        words=words,
        counted=counted,
    )
