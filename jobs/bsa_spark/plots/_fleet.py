"""The report's pictures of all advertisers at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bsa_spark.plots._canvas import GREY, canvas, event_rows, label, legend, styled

# In the order of drawing, so that the flagged events lie on top.
_LOOKS = {
    "undecided": ("#b0b0b0", "o"),
    "sound": ("#009E73", "o"),
    "too_high": ("#0072B2", "^"),
    "too_low": ("#D55E00", "v"),
}
_FUNNEL = "#e8eef4"
_PERCENT = FuncFormatter(lambda y, _: f"{100 * y:+g}%" if y else "0")


def _short(size: float, _: object) -> str:
    for unit, name in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size >= unit:
            return f"{size / unit:g}{name}"
    return f"{size:g}"


@styled
def bias_by_size(points: pd.DataFrame, funnel: pd.DataFrame, tolerance: float) -> Figure:
    figure = canvas(3.3)
    axes = figure.subplots()
    ends = points["size"].min() / 1.6, points["size"].max() * 1.6
    if len(funnel):
        x = np.r_[ends[0], 10 ** funnel["log_size"], ends[1]]
        low, high = (np.pad(funnel[side].to_numpy(float), 1, "edge") for side in ("low", "high"))
        axes.fill_between(x, low, high, facecolor=_FUNNEL, edgecolor="#9fb3c6", linewidth=0.6)
    size = np.clip(60 / np.sqrt(len(points)), 1.3, 5)
    entries: list[tuple[Any, str]] = []
    for verdict, (colour, marker) in _LOOKS.items():
        rows = points[points["verdict"] == verdict]
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "linestyle": "none",
            "markeredgewidth": 0,
        }
        larger = 1 if marker == "o" else np.clip(30 / np.sqrt(len(rows) + 1), 1.5, 2.5)
        # As pixels, any number of points takes the same few bytes.
        axes.plot(
            rows["size"], rows["bias"], markersize=min(size * larger, 7), rasterized=True, **style
        )
        entries.insert(0, (Line2D([], [], markersize=6, **style), verdict.replace("_", " ")))
    for side in (-tolerance, tolerance):
        line = axes.axhline(side, color=GREY, linewidth=0.7, linestyle="--")
    reach = 1.08 * min(max(1.2 * points["bias"].abs().max(), 3 * tolerance, 0.01), 1)
    axes.set(xscale="log", xlim=ends, ylim=(-reach, reach))
    axes.set(xlabel="Size: the benchmark’s total", ylabel="Bias of IPW")
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if ends[1] > 100 * ends[0] else (1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(_short))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(_PERCENT)
    noise = Patch(facecolor=_FUNNEL, edgecolor="#9fb3c6")
    legend(figure, [*entries, (noise, "what noise allows"), (line, "tolerance")])
    return figure


@styled
def verdicts_by_event(counts: pd.DataFrame) -> Figure:
    figure = canvas(max(1.1 + 0.22 * len(counts), min(3.3, 1.1 + 0.45 * len(counts))))
    axes = figure.subplots()
    event_rows(axes, list(counts["event"]))
    colours = {name: _LOOKS[name][0] for name in ("too_low", "too_high", "sound")}
    colours |= {"undecided": "#cfcfcf", "untested": "white"}
    rows, left, entries = range(len(counts)), np.zeros(len(counts)), []
    for verdict, colour in colours.items():
        width = (counts[verdict] / counts["events"]).to_numpy()
        style: dict[str, Any] = {"facecolor": colour, "edgecolor": GREY, "linewidth": 0.3}
        style["hatch"] = "////" if verdict == "too_high" else None  # for print without colour
        axes.barh(rows, width, 0.66, left, **style)
        entries.append((Patch(**style), verdict.replace("_", " ")))
        left = left + width
    flagged = counts["too_low"] + counts["too_high"]
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(
        rows, [f"{k:,} of {n:,}" for k, n in zip(flagged, counts["events"], strict=True)]
    )
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    axes.set(xlim=(0, 1), xlabel="Share of the advertisers")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.0%}"))
    legend(figure, entries)
    return figure


@styled
def balance(rows: Sequence[Mapping[str, Any]], bound: float) -> Figure:
    """Draw each covariate's standardized difference, before and after weighting."""
    figure = canvas(1.3 + 0.25 * len(rows))
    axes = figure.subplots()
    names = (
        label(row["covariate"], 12)
        + ("" if row["level"] is None else f": {row['level'] or 'empty'}")
        for row in rows
    )
    event_rows(axes, list(names))
    before, after = ([row[when] for row in rows] for when in ("before", "after"))
    at = range(len(rows))
    axes.hlines(at, before, after, color="#b0b0b0", linewidth=1)
    [old] = axes.plot(before, at, "o", color="#D55E00", markerfacecolor="white")
    [new] = axes.plot(after, at, "o", color="#0072B2")
    axes.axvline(0, color=GREY, linewidth=0.8)
    for side in (-bound, bound):
        axes.axvline(side, color=GREY, linewidth=0.7, linestyle="--")
    axes.set_xlabel("Visible users less all users, in deviations")
    legend(figure, [(old, "before weighting"), (new, "after weighting")])
    return figure
