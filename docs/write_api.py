"""Rewrites the reference at the end of api.md from the docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bsa_core
import bsa_spark
from bsa_spark import plots

PAGE = Path(__file__).with_name("api.md")
MARK = "<!-- write_api.py writes the rest of this page from the docstrings. -->"
MODULES = (bsa_spark, plots, bsa_core)


def sections(thing: Any) -> dict[str, str]:
    """A docstring's parts by their headings. The text before the first has an empty one."""
    opening, *rest = re.split(r"^(\w+):\n", inspect.getdoc(thing) + "\n", flags=re.M)
    headed = zip(rest[::2], map(textwrap.dedent, rest[1::2]), strict=True)
    return {heading: text.strip() for heading, text in [("", opening), *headed]}


def entries(text: str) -> list[tuple[list[str], str]]:
    """The names and the meaning in each `name, name: meaning`."""
    lines = (line.split(": ", 1) for line in re.sub(r"\n +", " ", text).splitlines())
    return [(names.split(", "), meaning) for names, meaning in lines]


def _call(name: str, thing: Any) -> str:
    signature = inspect.signature(thing)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    text = f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
    return textwrap.fill(text, 100, subsequent_indent="    ")


def _described(name: str, thing: Any) -> Iterator[str]:
    parts = sections(thing)
    yield f"### `{name}`"
    if "Args" in parts:
        yield f"```text\n{_call(name, thing)}\n```"
    for heading, text in parts.items():
        if heading in ("Args", "Attributes"):
            yield "\n".join(
                f"- `{'`, `'.join(names)}`: {meaning}" for names, meaning in entries(text)
            )
        elif heading == "Example":
            yield f"```pycon\n{text}\n```"
        else:
            yield f"**{heading}:** {text}" if heading else text


def page() -> str:
    blocks = [PAGE.read_text(encoding="utf-8").split(MARK)[0] + MARK]
    for module in MODULES:
        blocks.append(f"## `{module.__name__}`")
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            blocks += _described(name, getattr(module, name))
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
