"""Figures as text that an HTML file can hold."""

import base64
import io
import warnings
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure


def image(figure: Figure) -> str:
    """Embed a figure as an inert SVG. Text stays text, so the browser draws any alphabet."""
    stream = io.BytesIO()
    style: Any = {"svg.fonttype": "none", "text.parse_math": False}
    no_glyph = "(Glyph .* missing|Matplotlib currently does not support)"
    with mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", no_glyph)
        figure.savefig(stream, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()
