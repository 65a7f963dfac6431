"""The advertisers, segments and events that only one side names."""

from collections import Counter
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from bsa_spark._errors import counted
from bsa_spark._runtime.queries import Row
from bsa_spark._text.names import fold
from bsa_udfs import MOST_KEYS

_MOST_UNMATCHED = 20  # of each key and side


def _likely_match(value: str, candidates: list[str]) -> str | None:
    by_fold = {fold(candidate).lstrip("0"): candidate for candidate in candidates}
    near = get_close_matches(fold(value).lstrip("0"), by_fold, 1, 0.65)
    return by_fold[near[0]] if near else None


def find_unmatched(keys: Sequence[Row]) -> list[dict[str, Any]]:
    """List the values of a key that only one side has, each with its likely match on the other."""
    totals, kinds = Counter[tuple](), dict[tuple, list[str]]()
    for row in sorted(keys, key=lambda row: (row["key"], row["in_units"], row["value"])):
        totals[kind := (row["key"], row["in_units"], row["in_benchmarks"])] += row["count"]
        kinds.setdefault(kind, []).append(row["value"])
    found = []
    for (key, in_units, in_benchmarks), values in kinds.items():
        if in_units and in_benchmarks:
            continue
        opposite = kinds.get((key, in_benchmarks, in_units), [])[:MOST_KEYS]
        every = sorted(opposite + kinds.get((key, True, True), [])[:MOST_KEYS])
        for at, value in enumerate(values[:_MOST_UNMATCHED], 1):
            alike = [other for other in every if key == "event" or fold(other) == fold(value)]
            found.append(
                {
                    "key": key,
                    "value": value,
                    "only_in": "the unit data" if in_units else "the benchmarks",
                    "likely": _likely_match(value, opposite) or _likely_match(value, alike),
                    "others": (totals[key, in_units, in_benchmarks] - at) * (at == _MOST_UNMATCHED),
                }
            )
    return sorted(found, key=lambda item: item["likely"] is None)


def describe_unmatched(item: Mapping[str, Any]) -> str:
    likely = f" The likely match is {item['likely']!r}." if item["likely"] else ""
    more = f" So are {counted(item['others'], 'other')}." if item["others"] else ""
    return f"The {item['key']} {item['value']!r} is only in {item['only_in']}.{likely}{more}"
