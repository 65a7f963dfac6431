"""Limits on how deep JSON and YAML nest, and on how far YAML's aliases expand."""

import re
from itertools import accumulate
from typing import Any

import yaml

from bsa_spark._errors import InputError

DEEPEST = 64
MOST_VALUES = 100_000
_CHARACTERS_IN_VALUE = 100  # a longer text counts as several values

# All but the brackets that stand outside strings. A string may be cut off by the end of the text.
_NOT_BRACKETS = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[^"\[\]{}]+', re.DOTALL)


def too_deep(place: str) -> InputError:
    return InputError(
        f"{place} nests more than {DEEPEST} levels deep, which is the limit. Check that it is the "
        "right file, and that it is whole."
    )


def too_large(place: str) -> InputError:
    return InputError(
        f"{place} holds more than {MOST_VALUES:,} values once its aliases are expanded, which is "
        "the limit. Give the configuration, not the data."
    )


def require_shallow_json(text: str, place: str) -> None:
    steps = (1 if bracket in "[{" else -1 for bracket in _NOT_BRACKETS.sub("", text))
    if any(depth > DEEPEST for depth in accumulate(steps)):
        raise too_deep(place)


def require_modest_yaml(text: str, place: str) -> None:
    """Refuse YAML past the limits, without building it. Bad syntax raises PyYAML's error."""
    try:
        _measure(text, place, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        if "nesting depth" in str(error):
            raise too_deep(place) from None
        _measure(text, place, yaml.SafeLoader)  # which is slower, and takes a little more


def _measure(text: str, place: str, parser: Any) -> None:
    """Count the values and the depth that YAML would have with its aliases expanded.

    A value's height is the number of levels within it.
    """
    values, unclosed = 0, list[list]()  # each collection's anchor, first value and height
    anchors: dict[str | None, tuple[int, int]] = {}  # each one's values and height
    for event in yaml.parse(text, parser):
        size, height, anchor = 0, 0, getattr(event, "anchor", None)
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append([anchor, values, 0])
            size, anchors[anchor] = 1, (1, DEEPEST)  # until it ends, it would hold itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, first, inner = unclosed.pop()
            anchors[anchor] = values - first, (height := inner + 1)
        elif isinstance(event, yaml.AliasEvent):
            size, height = anchors.get(anchor, (1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            anchors[anchor] = (size := 1 + len(event.value) // _CHARACTERS_IN_VALUE), 0
        if unclosed:
            unclosed[-1][2] = max(unclosed[-1][2], height)
        if len(unclosed) + height > DEEPEST:
            raise too_deep(place)
        if (values := values + size) > MOST_VALUES:
            raise too_large(place)
