"""Plots with a row or a panel for each event."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bsa_core._kernels import in_order
from bsa_spark.plots._canvas import (
    GREY,
    canvas,
    event_rows,
    label,
    legend,
    method_style,
    nth_style,
    one_pool,
    panels_by_period,
    styled,
)

# An axis stops here, so that one huge E-value does not flatten the rest.
_LARGEST_SHOWN = 20


def _marker(style: dict[str, Any], filled: bool = True) -> dict[str, Any]:
    face = style["color"] if filled else "white"
    return style | {"linestyle": "none", "markersize": 4, "markerfacecolor": face}


def _draw_intervals(
    axes: Axes, at: Any, rows: pd.DataFrame, style: dict[str, Any], upright: bool = False
) -> None:
    point, lower, upper = (
        rows[f"evalue{end}"].clip(upper=_LARGEST_SHOWN) for end in ("", "_lower", "_upper")
    )
    (axes.vlines if upright else axes.hlines)(at, lower, upper, color=style["color"], linewidth=1.2)
    for filled in (True, False):
        chosen = ((rows["evalue_lower"] > 1) == filled).to_numpy()
        xy = np.asarray(at)[chosen], point[chosen]
        axes.plot(*(xy if upright else xy[::-1]), **_marker(style, filled))


def _axis_title(rows: pd.DataFrame) -> str:
    cut = f", cut at {_LARGEST_SHOWN}" if (rows["evalue_upper"] > _LARGEST_SHOWN).any() else ""
    return f"E-value{cut}"


@styled
def forest(evalues: Any) -> Figure:
    """Draw the E-values' intervals by event and method. A filled marker's interval excludes 1.

    Args:
        evalues: Rows of the table `evalues`.

    Returns:
        A matplotlib figure.

    Example:
        >>> plots.forest(rows["evalues"]).savefig("forest.png")
    """
    rows = one_pool(evalues)
    events, methods = list(dict.fromkeys(rows["event"])), in_order(set(rows["method"]))
    rows = rows[rows["status"] == "ok"]
    figure = canvas(1.1 + len(events) * max(0.24, 0.085 * (len(methods) + 1)))
    axes = figure.subplots()
    event_rows(axes, events)
    for at, method in enumerate(methods):
        of_method = rows[rows["method"] == method]
        offset = (at + 1) / (len(methods) + 1) - 0.5
        at_events = [events.index(event) + offset for event in of_method["event"]]
        _draw_intervals(axes, at_events, of_method, method_style(method))
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.tick_params(top=True, labeltop=True)
    axes.set_xlabel(_axis_title(rows))
    markers = [(Line2D([], [], **_marker(method_style(method))), method) for method in methods]
    legend(figure, markers)
    return figure


def _against_ipw(estimates: Any) -> tuple[Figure, Axes, pd.DataFrame]:
    """Make axes of percentages from each event's IPW mean, with its 95% sampling error as a bar."""
    rows = one_pool(estimates)
    rows = rows[rows["mean"].abs() > 0].set_index("event")
    rows = rows.assign(row=range(len(rows)), percent=100 / rows["mean"].abs())
    figure = canvas(1.2 + 0.22 * len(rows))
    axes = figure.subplots()
    event_rows(axes, list(rows.index))
    half = 1.96 * rows["se"] * rows["percent"]
    axes.barh(rows["row"], 2 * half, 0.6, -half, color="#c4c4c4")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:+g}%" if x else "0"))
    axes.set_xlabel("Difference from the IPW mean")
    return figure, axes, rows


def _mark(axes: Axes, rows: pd.DataFrame, means: pd.Series, index: int) -> Line2D:
    rows = rows.reindex(means.index)
    difference = (means - rows["mean"]) * rows["percent"]
    return axes.plot(difference, rows["row"], **_marker(nth_style(index), index % 2 == 1))[0]


_IPW_ENTRY = (Line2D([], [], color="#c4c4c4", linewidth=6), "IPW, 95% range")


@styled
def benchmarks(estimates: Any, pairs: Any) -> Figure:
    """Draw each source's benchmark against the IPW mean.

    Args:
        estimates: Rows of the table `estimates`.
        pairs: Rows of the table `delta_pairs`.

    Returns:
        A matplotlib figure.

    Example:
        >>> plots.benchmarks(rows["estimates"], rows["delta_pairs"]).savefig("benchmarks.png")
    """
    figure, axes, rows = _against_ipw(estimates)
    sources = one_pool(pairs).groupby("source")
    entries = [
        (_mark(axes, rows, group.set_index("event")["benchmark"], at), label(source, 16))
        for at, (source, group) in enumerate(sources, 1)
    ]
    legend(figure, [_IPW_ENTRY, *entries])
    return figure


@styled
def weights(estimates: Any) -> Figure:
    """Draw what weighting changed: the plain mean of the observed units against the IPW mean.

    Args:
        estimates: Rows of the table `estimates`.

    Returns:
        A matplotlib figure.

    Example:
        >>> plots.weights(rows["estimates"]).savefig("weights.png")
    """
    figure, axes, rows = _against_ipw(estimates)
    marks = _mark(axes, rows, rows["complete_case_mean"], 3)
    legend(figure, [_IPW_ENTRY, (marks, "complete cases")])
    return figure


@styled
def over_time(evalues: Any, method: str | None = None) -> Figure:
    """Draw each event's E-value interval by period.

    Args:
        evalues: Rows of the table `evalues`, of several periods.
        method: The method to draw, by default the leading one.

    Returns:
        A matplotlib figure.

    Example:
        >>> plots.over_time(rows["evalues"], "direct").savefig("over_time.png")
    """
    rows = one_pool(evalues, ["advertiser", "segment"])
    method = method or in_order(set(rows["method"]))[0]
    periods, events = sorted(set(rows["period"])), list(dict.fromkeys(rows["event"]))
    rows = rows[(rows["method"] == method) & (rows["status"] == "ok")]
    ends = {0: periods[0], len(periods) - 1: periods[-1]}
    figure, panels = panels_by_period(len(events), 0.85, ends)
    for axes, event in zip(panels, events, strict=False):
        of_event = rows[rows["event"] == event]
        at_periods = [periods.index(period) for period in of_event["period"]]
        _draw_intervals(axes, at_periods, of_event, method_style(method), upright=True)
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.set_title(label(event), loc="left", pad=2)
    figure.supylabel(f"{_axis_title(rows)} ({method})", fontsize=9)
    return figure
