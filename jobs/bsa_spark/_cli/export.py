"""Results for other programs."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _csv_cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    ):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value


def print_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Text is always quoted, so that no other separator can start a new cell inside it."""
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows([_csv_cell(row[name]) for name in columns] for row in rows)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so an E-value that overflowed becomes the largest number."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return math.copysign(sys.float_info.max, value) if value in (math.inf, -math.inf) else value


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def print_json(rows: Iterable[Mapping[str, Any]]) -> None:
    """A list, written as its rows arrive."""
    print("[", end="")
    for at, row in enumerate(rows):
        print("," * bool(at), to_json(row), sep="\n", end="")
    print("\n]")
