"""From a YAML file, the environment and `--set` to checked settings."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import yaml

from bsa_spark._config import secrets
from bsa_spark._config.base import validated
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._text.encoding import decode

_LARGEST = 4 * 2**20
_VARIABLE = re.compile(r"\$(\$)?\{(\w+)(?::-([^}]*))?\}")


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for the settings to type: YAML makes 7 of `007` and false of `no`."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [rule for rule in rules if rule[0].endswith((":null", ":merge"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} stands twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def is_uri(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path))


def _parse(text: str, place: str) -> Any:
    try:
        documents = [item for item in yaml.load_all(text, _Loader) if item is not None]
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        raise InputError(
            f"{place}{f', line {mark.line + 1}' if mark else ''}: {problem}. Indent with spaces, "
            "give each key once, and put single quotes around a value that has : # { * or \\ in "
            "it."
        ) from None
    if len(documents) != 1:
        raise InputError(f"{place} must hold one YAML document, and has {len(documents)}.")
    return documents[0]


def _override(tree: dict[str, Any], assignment: str) -> None:
    key, equals, text = assignment.partition("=")
    if not (equals and key):
        raise InputError(f"--set takes KEY=VALUE, such as analysis.level=0.9, not {assignment!r}.")
    value: Any = None if text == "null" else text
    if text.startswith(("[", "{")):
        value = _parse(text, f"--set {key}")
    steps = ["spark", key] if key.startswith("spark.") else key.split(".")
    node: Any = tree
    for depth, step in enumerate(steps, 1):
        slot: Any = step
        if isinstance(node, list) and len(node) == 1 and not step.isdigit():
            node = node[0]
        if isinstance(node, list) and step.isdigit() and int(step) < len(node):
            slot = int(step)
        elif not isinstance(node, dict):
            holds = f"a list: number its entries from 0 to {len(node) - 1}"
            parent = ".".join(steps[: depth - 1])
            raise InputError(
                f"--set {key}: {parent} is {holds if isinstance(node, list) else 'one value'}."
            )
        elif node.get(step) is None:
            node[step] = {}
        if depth == len(steps):
            node[slot] = value
        node = node[slot]


def _filled(value: Any, where: str, unset: list[str]) -> Any:
    """A copy with environment variables filled in, and without the keys that hold nothing."""
    if isinstance(value, list):
        return [_filled(item, f"{where}.{i}", unset) for i, item in enumerate(value)]
    if isinstance(value, dict):
        # Under `columns`, null has a meaning: ignore that column.
        kept = {k: v for k, v in value.items() if v is not None or where.endswith(".columns")}
        return {k: _filled(v, f"{where}.{k}" if where else str(k), unset) for k, v in kept.items()}
    if not isinstance(value, str):
        return value

    def fill(match: re.Match[str]) -> str:
        escaped, name, default = match.groups()
        if escaped:
            return match[0][1:]
        if not (text := os.environ.get(name) or default) and default is None:
            unset.append(
                f"{where} uses ${{{name}}}, which is not set. Set it, or write "
                f"${{{name}:-default}}."
            )
        secrets.remember(name, text or "")
        return text or ""

    text = _VARIABLE.sub(fill, value)
    secrets.remember(where if where.startswith("spark.") else "", text)
    return text


def _anchor_paths(value: Any, folder: Path) -> None:
    if isinstance(value, list):
        for item in value:
            _anchor_paths(item, folder)
    elif isinstance(value, dict):
        path = value.get("path")
        if isinstance(path, str) and path and not is_uri(path):
            value["path"] = os.path.normpath(folder / os.path.expanduser(path))


def load(file: Path, overrides: Sequence[str] = ()) -> Settings:
    try:
        with file.open("rb") as stream:
            data = stream.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the configuration {file}: {error.strerror}. `bsa demo` writes an example."
        ) from None
    if len(data) > _LARGEST:
        raise InputError(
            f"{file} is too large for a configuration. Give the YAML file, not the data."
        )
    tree = _parse(decode(data, str(file))[0].replace("\u00a0", " "), str(file))
    if not isinstance(tree, dict):
        raise InputError(f"{file} must hold `key: value` lines, starting with `inputs:`.")
    for assignment in overrides:
        _override(tree, assignment)
    unset: list[str] = []
    tree = _filled(tree, "", unset)
    if unset:
        raise InputError("\n  ".join([f"{file}:", *unset]))
    inputs = tree.get("inputs")
    located = [tree.get("output"), *(inputs.values() if isinstance(inputs, dict) else [])]
    _anchor_paths(located, file.absolute().parent)
    return validated(Settings, tree, str(file))
