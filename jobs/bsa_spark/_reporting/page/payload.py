"""The advertisers' rows as the compressed data that the page's script reads."""

import base64
import gzip
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bsa_spark._reporting.page.advertisers import Advertiser
from bsa_spark._reporting.page.events import STEPS
from bsa_spark._runtime.queries import Row

_FIRST_HEIGHT, _NO_VALUE = 35, " "  # heights are characters from this code on
_HUGE = 1e308  # stands for infinity, which JSON lacks


def _total(value: float) -> float:
    return round(value) if abs(value) >= 10 else float(f"{value:.2g}")


def _bias(value: float) -> float:
    return round(value, 3 if abs(value) < 0.995 else 2)


def _evalue(value: float) -> float:
    return round(value, 2) if value == 1 or value >= 1.005 else round(max(value, 1.001), 3)


def _rounding(name: str) -> Callable[[float], float] | None:
    """Choose how to round a column. It is rounded once, to the digits that the terminal shows."""
    if "_total" in name or name in ("bottom", "top"):
        return _total
    if name in ("evalue", "evalue_lower", "evalue_upper"):
        return _evalue
    return _bias if name.startswith("bias") else None


def _heights(points: Sequence[int] | None, days: int) -> str:
    """Encode an event's days: IPW's heights, the benchmark's, and the first provisional day."""
    cells, settled = [_NO_VALUE] * (2 * days), days
    for point in points or ():
        day, ipw, benchmark = point // 100_000, point // 100 % 100, point % 100
        for at, height in ((day, ipw), (days + day, benchmark)):
            cells[at] = chr(_FIRST_HEIGHT + height) if height <= STEPS else _NO_VALUE
        settled = min(settled, day) if point // 10_000 % 10 else settled
    return f"{''.join(cells)}{settled}" if points else ""


def _column(name: str, values: Sequence[Any], days: int) -> Any:
    if name == "points":
        return [_heights(points, days) for points in values]
    if rounded := _rounding(name):
        return [
            None if x is None or x != x else rounded(x) if abs(x) < _HUGE else _HUGE * (x > 0 or -1)
            for x in values
        ]
    if not isinstance(values[0], str | tuple):
        return list(values)
    codes = {value: at for at, value in enumerate(dict.fromkeys(values))}
    return {"values": list(codes), "codes": [codes[value] for value in values]}


def _table(rows: Sequence[Row], days: int) -> dict[str, Any]:
    """Lay rows out by column, with each distinct text once, since that compresses best."""
    return {name: _column(name, [row[name] for row in rows], days) for name in rows[0]}


def pack(advertisers: Sequence[Advertiser], about: Mapping[str, Any], room: int) -> tuple[str, int]:
    """Pack as many of the first advertisers as fit in `room` characters, and say how many."""
    days, count = len(about["days"]), len(advertisers)
    while True:
        kept = advertisers[:count]
        plain = {
            **about,
            "heights": [_FIRST_HEIGHT, STEPS],
            "advertisers": _table([each.row | {"events": len(each.events)} for each in kept], days),
            "events": _table([event for each in kept for event in each.events], days),
        }
        text = json.dumps(plain, separators=(",", ":"), allow_nan=False)
        packed = base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
        if len(packed) <= room or count == 1:
            return packed, count
        count = max(int(0.95 * count * room / len(packed)), 1)
