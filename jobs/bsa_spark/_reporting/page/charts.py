"""An event's daily ratios to its benchmark, as the heights of a small chart."""

import math

import numpy as np

from bsa_spark._runtime.queries import Row

# A height is a character: one of `STEPS` from the code `FIRST_HEIGHT` on, or a space for none.
FIRST_HEIGHT, STEPS = 35, 90
_LEAST_REACH = 0.1  # of the axis, either way from a ratio of 1
_DEVIATIONS = 2.5  # about the levels, that the axis holds


def chart(totals: Row) -> Row:
    """Encode a row of `DRAWN_TOTALS`. Its `points` are the ratios' heights, and then the levels'.

    The axis holds the settled days. A provisional day can lie far out, and is drawn at the edge.
    """
    ratios, levels = (np.array(totals.get(name) or (), float) for name in ("ratios", "levels"))
    if np.isnan(ratios).all():
        return {"points": ""} | dict.fromkeys(("bottom", "top", "deviation", "first_provisional"))
    first, deviation = totals["first_provisional"], totals["deviation"] or 0
    reach = min(_DEVIATIONS * deviation, 1)
    held = np.concatenate([ratios[:first], levels * (1 - reach), levels * (1 + reach), [1]])
    bottom = max(math.floor(10 * min(np.nanmin(held), 1 - _LEAST_REACH) + 1e-6) / 10, 0)
    top = math.ceil(10 * max(np.nanmax(held), 1 + _LEAST_REACH) - 1e-6) / 10
    heights = np.rint(
        STEPS * np.clip((np.concatenate([ratios, levels]) - bottom) / (top - bottom), 0, 1)
    )
    codes = np.where(np.isnan(heights), ord(" "), FIRST_HEIGHT + heights).astype(np.uint8)
    axis = {"bottom": bottom, "top": top, "deviation": round(deviation, 3)}
    return {"points": codes.tobytes().decode(), **axis, "first_provisional": first}
