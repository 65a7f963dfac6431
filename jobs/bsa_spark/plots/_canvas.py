"""What the plots share: their style, their labels, and the check that rows are of one pool."""

import io
import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bsa_core._kernels import METHODS, in_order
from bsa_spark._errors import InputError
from bsa_udfs import POOL

P = ParamSpec("P")

# Narrow enough for its text to stay legible on a phone.
WIDTH = 4.8
GREY = "#595959"
# Okabe and Ito's colours, which most eyes tell apart. Markers and dashes differ too.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
_MARKERS = "osD^v>"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_STYLE: Any = {
    "text.parse_math": False,  # a name may hold dollar signs
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "legend.columnspacing": 1,
    "legend.handletextpad": 0.7,
}


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return in_style


def nth_style(index: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % 6],
        "marker": _MARKERS[(index + index // 6) % 6],
        "linestyle": _DASHES[index % 6],
    }


def method_style(method: str) -> dict[str, Any]:
    return nth_style(in_order(METHODS).index(method))


def label(name: str, most: int = 24) -> str:
    """Fit a name on one line, leaving out its middle if it is long. Wide characters count twice."""
    name = "".join(c if c.isprintable() else " " for c in name)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in name)
    most = round(most * len(name) / max(1, len(name) + wide))
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-(most // 2 - 1) :]}"


class _NotebookFigure(Figure):
    """A figure that a notebook always shows. A plain one shows only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


def canvas(height: float) -> Figure:
    return _NotebookFigure(figsize=(WIDTH, height), layout="constrained")


def legend(figure: Figure, entries: Sequence[tuple[Any, str]], columns: int = 3) -> None:
    if entries:
        handles, names = zip(*entries, strict=True)
        # A leading space keeps matplotlib from hiding a name that starts with an underscore.
        labels = [f" {name}" for name in names]
        figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def event_rows(axes: Axes, events: Sequence[str]) -> None:
    axes.set_yticks(range(len(events)), [label(event) for event in events])
    axes.set_ylim(max(len(events), 1) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    for row in range(0, len(events), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", linewidth=0, zorder=0)


def panels_by_period(
    count: int, height: float, ends: Mapping[int, str]
) -> tuple[Figure, list[Axes]]:
    """Make panels in two columns, of which the lowest name the periods at the two `ends`."""
    rows = math.ceil(count / 2)
    figure = canvas(0.6 + height * rows)
    panels = figure.subplots(rows, 2, sharex=True, sharey=True, squeeze=False).ravel()
    for axes in panels[count:]:
        axes.set_visible(False)
    for axes in panels[max(count - 2, 0) : count]:
        axes.set_xticks(list(ends), [label(name, 11) for name in ends.values()])
        axes.tick_params(labelbottom=True)
        for tick, side in zip(axes.get_xticklabels(), ("left", "right"), strict=False):
            tick.set_horizontalalignment(side)
    return figure, list(panels[:count])


def one_pool(rows: Any, keys: Sequence[str] = POOL) -> pd.DataFrame:
    """Bring rows to pandas, with nulls as NaN. A Spark frame is checked before it is collected."""
    in_pandas = isinstance(rows, pd.DataFrame)
    if in_pandas:
        pools = len(rows[list(keys)].drop_duplicates())
    else:
        pools = rows.select(*keys).distinct().limit(2).count()
    if pools > 1:
        raise InputError(f"A plot takes the rows of one {', '.join(keys)}. Filter the table first.")
    frame = rows if in_pandas else rows.toPandas()
    all_null = [name for name in frame if frame[name].isna().all() and name not in keys]
    return frame.astype(dict.fromkeys(all_null, float))
