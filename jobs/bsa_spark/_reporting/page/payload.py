"""The advertisers' rows as the compressed data that the page's script reads."""

import base64
import gzip
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bsa_spark._reporting.page.advertisers import Advertiser
from bsa_spark._reporting.page.charts import FIRST_HEIGHT, STEPS
from bsa_spark._reporting.page.sizes import BIAS
from bsa_spark._runtime.queries import Row

_OF_INCIDENT = ("kind", "direction", "began", "ended", "located_in")
_HUGE = 1e308  # stands for infinity, which JSON lacks


def _total(value: float) -> float:
    return round(value) if abs(value) >= 10 else float(f"{value:.2g}")


def _bias(value: float) -> float:
    return round(value, 3 if abs(value) < 0.995 else 2)


def _evalue(value: float) -> float:
    return round(value, 2) if value == 1 or value >= 1.005 else round(max(value, 1.001), 3)


def _rounding(name: str) -> Callable[[float], float] | None:
    """Choose how to round a column. It is rounded once, to the digits that the terminal shows."""
    if "_total" in name or name in ("compared_ipw", "at_stake"):
        return _total
    if name in ("evalue", "evalue_lower", "evalue_upper"):
        return _evalue
    return _bias if name in BIAS else None


def _column(name: str, values: Sequence[Any]) -> Any:
    if rounded := _rounding(name):
        return [
            None if x is None or x != x else rounded(x) if abs(x) < _HUGE else _HUGE * (x > 0 or -1)
            for x in values
        ]
    if name == "points" or not isinstance(values[0], str | tuple):
        return list(values)
    codes = {value: at for at, value in enumerate(dict.fromkeys(values))}
    return {"values": list(codes), "codes": [codes[value] for value in values]}


def _table(rows: Sequence[Row]) -> dict[str, Any]:
    """Lay rows out by column, with each distinct text once, since that compresses best."""
    return {name: _column(name, [row[name] for row in rows]) for name in rows[0]}


def pack(
    advertisers: Sequence[Advertiser], incidents: Sequence[Row], about: Mapping[str, Any], room: int
) -> tuple[str, int]:
    """Pack as many of the first advertisers as fit in `room` characters, and say how many."""
    count = len(advertisers)
    while True:
        kept = advertisers[:count]
        owners = {None, *(each.row["id"] for each in kept)}
        plain = {
            **about,
            "heights": [FIRST_HEIGHT, STEPS],
            "incidents": {
                row["incident_id"]: {name: row[name] for name in _OF_INCIDENT}
                | {"events": row["events"] if row["advertiser"] is None else ()}
                for row in sorted(incidents, key=lambda row: row["incident_id"])
                if row["advertiser"] in owners
            },
            "advertisers": _table([each.row | {"events": len(each.events)} for each in kept]),
            "events": _table([event for each in kept for event in each.events]),
        }
        text = json.dumps(plain, separators=(",", ":"), allow_nan=False)
        packed = base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
        if len(packed) <= room or count == 1:
            return packed, count
        count = max(int(0.95 * count * room / len(packed)), 1)
