"""From a YAML file or a dict, the environment and `--set` to checked settings."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias
from urllib.parse import unquote

import yaml

from bsa_spark._config import nesting
from bsa_spark._config.base import validated
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._text import secrets
from bsa_spark._text.encoding import decode
from bsa_spark._text.paths import anchored, is_uri

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Config: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Settings

_LARGEST = 4 * 2**20
_VARIABLE = re.compile(r"\$(\$)?\{(\w+)(?::-([^}]*))?\}")


class _Loader(yaml.SafeLoader):
    """A loader that leaves scalars as text, since YAML makes 7 of `007` and false of `no`."""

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


def _parse(text: str, place: str) -> Any:
    """Parse one YAML document, within the limits on its size."""
    try:
        nesting.require_modest_yaml(text, place)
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
    """Apply one `--set KEY=VALUE` to the settings, in place."""
    key, equals, text = assignment.partition("=")
    if not (equals and key):
        raise InputError(f"--set takes KEY=VALUE, such as analysis.level=0.9, not {assignment!r}.")
    value: Any = None if text == "null" else text
    if text.startswith(("[", "{")):
        value = _parse(text, f"--set {key}")
    steps = ["spark", key] if key.startswith("spark.") else key.split(".")
    if len(steps) > nesting.DEEPEST:
        raise nesting.too_deep(f"--set {key[:40]}…")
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


def _with_variables(value: Any, where: str, unset: list[str]) -> Any:
    """Copy settings with environment variables filled in, and without keys that hold nothing."""
    if isinstance(value, list):
        return [_with_variables(item, f"{where}.{i}", unset) for i, item in enumerate(value)]
    if isinstance(value, dict):
        # Under `columns`, null has a meaning: ignore that column.
        kept = {k: v for k, v in value.items() if v is not None or where.endswith(".columns")}
        return {
            k: _with_variables(v, f"{where}.{k}" if where else str(k), unset)
            for k, v in kept.items()
        }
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


def _anchor_paths(value: Any, folder: str) -> None:
    """Make the `path` of these inputs or outputs absolute, in place."""
    if isinstance(value, list):
        for item in value:
            _anchor_paths(item, folder)
    elif isinstance(value, dict) and isinstance(path := value.get("path"), str) and path:
        value["path"] = anchored(path, folder)


def _as_text(value: Any, counter: Iterator[int], depth: int = 0) -> Any:
    """Copy a program's own settings so that every value is text, as it is in a file."""
    if depth > nesting.DEEPEST:
        raise nesting.too_deep("The configuration")
    if next(counter) > nesting.MOST_VALUES:
        raise nesting.too_large("The configuration")
    if isinstance(value, Mapping):
        return {str(key): _as_text(item, counter, depth + 1) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_as_text(item, counter, depth + 1) for item in value]
    if isinstance(value, bool):
        return str(value).lower()
    return value if value is None else str(value)


def _read_local(file: str) -> bytes:
    try:
        with open(os.path.expanduser(file), "rb") as stream:
            return stream.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the configuration {file}: {error.strerror}. `bsa demo` writes an example."
        ) from None


def _read_file(file: str, spark: "SparkSession | None") -> tuple[Any, str]:
    """Read a configuration file, and return what it holds and its folder."""
    if local := re.fullmatch(r"file:(?://(?:localhost)?)?(/(?!/).*)", file, re.DOTALL):
        file = local[1] if os.path.exists(local[1]) else unquote(local[1])
    if is_uri(file):
        from bsa_spark._runtime.early import read_uri  # Spark is slow to import

        secrets.remember("", file)
        data, folder = read_uri(file, _LARGEST + 1, spark), file[: file.rindex("/") + 1]
    else:
        data, folder = _read_local(file), os.path.dirname(os.path.abspath(os.path.expanduser(file)))
    if len(data) > _LARGEST:
        raise InputError(
            f"{file} is too large for a configuration. Give the YAML file, not the data."
        )
    tree = _parse(decode(data, file)[0].replace("\u00a0", " "), file)
    if not isinstance(tree, dict):
        raise InputError(f"{file} must hold `key: value` lines, starting with `inputs:`.")
    return tree, folder


def load(
    config: Config, overrides: Sequence[str] = (), spark: "SparkSession | None" = None
) -> Settings:
    """Load and check settings. Relative paths start at the file's folder, or the working one."""
    if isinstance(config, Settings):
        return config
    if isinstance(config, Mapping):
        place, tree, folder = "The configuration", _as_text(config, count()), os.getcwd()
    elif isinstance(config, str | os.PathLike):
        tree, folder = _read_file(place := os.fspath(config), spark)
    else:
        raise InputError(f"config must be a path, a URI or a dict, not {type(config).__name__}.")
    for assignment in overrides:
        _override(tree, assignment)
    unset: list[str] = []
    tree = _with_variables(tree, "", unset)
    if unset:
        raise InputError("\n  ".join([f"{place}:", *unset]))
    inputs = tree.get("inputs")
    _anchor_paths(
        [tree.get("output"), *(inputs.values() if isinstance(inputs, dict) else [])], folder
    )
    return validated(Settings, tree, place)


def require_shallow_inputs(settings: Settings) -> None:
    """Refuse a local JSON input that starts too deep, without waiting for Spark to start."""
    for name, spec in settings.inputs.named().items():
        path = spec.path or ""
        if (spec.format or path.lower()).endswith(("json", "jsonl")) and os.path.isfile(path):
            with contextlib.suppress(OSError), open(path, "rb") as stream:
                start = stream.read(2**20).decode(errors="ignore")
                nesting.require_shallow_json(start, f"{name}: {path}")
