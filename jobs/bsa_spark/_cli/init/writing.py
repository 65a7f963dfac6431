"""Guesses as a commented configuration."""

import os
import sys
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from bsa_spark._cli.init.guesses import Guess, lacking
from bsa_spark._errors import listed
from bsa_spark._text.names import fold_header
from bsa_spark._text.paths import is_uri

_DESCRIPTIONS = {
    "observations": "one row for each unit and event",
    "units": "one row for each unit",
    "conversions": "one row for each logged conversion",
    "estimates": "IPW estimates that were made elsewhere",
    "benchmarks": "totals over all units",
}
_END = """\
output:
  path: out # the Delta tables go here
gate:
  incidents: true # exit with status 3 if something has newly broken
verdicts:
  tolerance: 0.05 # the bias that is too small to matter"""
_REREAD = "reread_days: 3 # with --period, read these days before it again, since data comes late"
_WINDOWS = "windows: [1, 28] # one day, and the last 28 together. Periods must be dates"


def description(guess: Guess) -> str:
    export = guess.file.export if guess.input == "benchmarks" else None
    return f"{export.name}, whose columns need no naming" if export else _DESCRIPTIONS[guess.input]


def questions(guess: Guess) -> list[str]:
    """List what the user must still name or check for a file."""
    among = f" Its other columns are {listed(guess.unassigned, 12)}." if guess.unassigned else ""
    unknown = f"Could not tell {' or '.join(guess.unknown)}. Name it under columns.{among}"
    return [unknown] * bool(guess.unknown) + [f"Check: {advice}" for advice in guess.to_check]


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 92, initial_indent="# ", subsequent_indent="# ")


def _inline_yaml(value: Any) -> str:
    """Spell a value as YAML on one line. `${` would be taken for a variable."""
    style = {"default_flow_style": True, "allow_unicode": True, "sort_keys": False}
    text = yaml.safe_dump([value], width=sys.maxsize, **style)  # type: ignore[call-overload]
    if "\n" in text.strip():
        text = yaml.safe_dump([value], width=sys.maxsize, default_style='"', **style)  # type: ignore[call-overload]
    return text.strip()[1:-1].replace("${", "$${")


def _entry(guess: Guess, folder: Path, is_dated: bool) -> Iterator[str]:
    """Yield the lines of one input's settings."""
    path, settings = guess.file.path, dict(guess.settings)
    near = path if is_uri(path) else os.path.relpath(path, folder)
    near = path if near.startswith(("../..", "~")) else near
    yield f"path: {_inline_yaml(near)} # {description(guess)}"
    for question in questions(guess):
        yield from _comment(question)
    columns = {
        k: v
        for k, v in guess.columns.items()
        if fold_header(k) != fold_header(v) or k in ("conversion_id", "value")
    }
    if (columns := columns | settings.pop("columns", {})) or guess.unknown:
        yield "columns: # ours: yours"
        yield from (f"  {role}: {_inline_yaml(name)}" for role, name in columns.items())
        yield from (f"  # {role}: YOUR_COLUMN" for role in guess.unknown)
    if same := [role for role in guess.columns if role not in columns]:
        yield from _comment(f"Found under their own names: {', '.join(same)}.")
    yield from (f"{key}: {_inline_yaml(value)}" for key, value in settings.items())
    if guess.input == "benchmarks" and "noise_sd" not in guess.columns:
        yield "# noise: {sd: 0} # the deviation of the noise on each total, if you know it"
    if guess.input == "benchmarks" and guess.file.export:
        why = "# days for which the platform may still revise its figures"
        yield f"{'' if is_dated else '# '}settles_after: {guess.file.delay} {why}"
        yield "# scale: learn # if it counts more than your log. It hides a bias that all share"


def as_yaml(guesses: Sequence[Guess], folder: Path) -> str:
    lines = _comment(
        "Written by `bsa init`. Read the comments, and then run `bsa check` on this file."
    )
    lines += [line for problem in lacking(guesses) for line in _comment(problem)]
    lines.append("inputs:")
    seen = set()
    is_dated = any(guess.is_dated for guess in guesses if guess.input != "benchmarks")
    for guess in sorted(guesses, key=lambda guess: list(_DESCRIPTIONS).index(guess.input)):
        first, *rest = _entry(guess, folder, is_dated)
        if guess.input == "benchmarks":
            block = ["benchmarks:"] * (guess.input not in seen) + [f"  - {first}"]
            block += [f"    {line}" for line in rest]
        else:
            block = [f"{guess.input}:", *(f"  {line}" for line in (first, *rest))]
            block = [f"# {line}" for line in block] if guess.input in seen else block
        seen.add(guess.input)
        lines += [f"  {line}" for line in block]
    logs = [guess for guess in guesses if guess.input != "benchmarks"]
    lines += [_REREAD] * all(guess.is_dated for guess in logs or guesses)
    return "\n".join([*lines, _END, f"  {'' if is_dated else '# '}{_WINDOWS}", ""])
