"""Printing. Users' names are never markup, and never control the terminal."""

import logging
import re
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bsa_spark._runtime.progress import log
from bsa_spark._text.secrets import redact

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_WIDEST = 240  # the width of a table that is not printed to a terminal


def safe(text: str) -> str:
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str = "") -> None:
    print(safe(text))


def say_each(lines: Iterable[str]) -> None:
    for line in lines:
        say(line)


def complain(text: str) -> None:
    print(safe(redact(text)), file=sys.stderr)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """Print a table whose first `left` columns are text. Cells wrap, and no number is cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if at < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(safe(cell).replace("\n", "\\n")) for cell in row))
    Console(width=None if sys.stdout.isatty() else _WIDEST).print(table)


class _ProgressHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(f"[{record.relativeCreated / 1000:5.1f} s] {record.getMessage()}")


def start_logging(debug: bool) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log.handlers, log.propagate = [_ProgressHandler()], False
    log.setLevel(logging.DEBUG if debug else logging.INFO)
    # PySpark logs each error again, as JSON with a stack trace and with no secret hidden.
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
        logging.getLogger(name).disabled = True
