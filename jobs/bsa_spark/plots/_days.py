"""The report's plot of flagged events from day to day."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bsa_spark.plots._canvas import GREY, label, legend, look, panels_by_period, styled

_BAND = "#f3c9a8"
_LARGEST_BIAS = 2  # a benchmark near 0 gives any bias at all, so points are held here


def _dots(index: int) -> dict[str, Any]:
    return look(index) | {"linestyle": "none", "markersize": 2.5}


def _draw(axes: Axes, verdict: Any, pairs: pd.DataFrame, sources: list[str]) -> None:
    """Draw one verdict's panel. Along the axis, 0 is the verdict's period."""
    if not pd.isna(verdict.bias_lower):
        limits = np.minimum([verdict.bias_lower, verdict.bias_upper], _LARGEST_BIAS)
        axes.fill_between([0.5 - verdict.window, 0.5], *limits, color=_BAND, linewidth=0)
    for source, rows in pairs.groupby("source"):
        bias = np.clip(rows["bias"], -_LARGEST_BIAS, _LARGEST_BIAS)
        axes.plot(rows["day"], bias, **_dots(sources.index(source)))
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.yaxis.set_major_locator(MaxNLocator(3))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:+g}%" if y else "0"))
    days = f"{verdict.window} day{'s' * (verdict.window > 1)}"
    axes.set_title(f"{label(verdict.event, 18)}, {days}", loc="left", pad=2)


@styled
def daily_bias(verdicts: pd.DataFrame, pairs: pd.DataFrame) -> Figure:
    """Draw a panel for each verdict: its interval, and the bias against each source each day."""
    end = pd.Timestamp(verdicts["period"].iloc[0])
    benchmark = pairs["benchmark"].astype(float)
    pairs = pairs.assign(
        day=(pd.to_datetime(pairs["period"]) - end).dt.days,
        bias=pairs["delta"].astype(float) / benchmark.abs().where(benchmark != 0),
    )
    sources, first = sorted(set(pairs["source"])), pairs["day"].min()
    ends = {first: pairs["period"].min(), 0: verdicts["period"].iloc[0]}
    figure, panels = panels_by_period(len(verdicts), 1.05, ends, same_scale=False)
    for axes, verdict in zip(panels, verdicts.itertuples(), strict=False):
        _draw(axes, verdict, pairs[pairs["event"] == verdict.event], sources)
        axes.set_xlim(first - 0.5, 0.5)
    dots = [(Line2D([], [], **_dots(at)), label(name, 16)) for at, name in enumerate(sources)]
    legend(figure, [(Patch(color=_BAND), "the window’s interval"), *dots])
    return figure
