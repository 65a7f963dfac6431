"""Results for other programs."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bsa_spark._reporting.findings import finite

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _csv_cell(name: str, value: Any) -> Any:
    if isinstance(value, list):
        # An event's name may hold spaces.
        value = ("; " if name == "events" else " ").join(map(str, value))
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    ):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value


def print_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Print CSV. Text is always quoted, so that no other separator can start a cell inside it."""
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([_csv_cell("", name) for name in columns])  # a breakdown's is users' text
    writer.writerows([_csv_cell(name, row[name]) for name in columns] for row in rows)


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(finite(value), indent=indent, allow_nan=False)


def print_json(rows: Iterable[Mapping[str, Any]]) -> None:
    """Print a list as its rows arrive."""
    print("[", end="")
    for at, row in enumerate(rows):
        print("," * bool(at), to_json(row), sep="\n", end="")
    print("\n]")
