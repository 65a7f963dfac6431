"""How delimited text writes a quote inside a cell: doubled, or after a backslash as Spark does."""

# csv.Sniffer misses Spark's backslashes. CleverCSV drops the one in a standard cell "a\,b", and
# reads a file whose quote is never closed as if it had no quoting.

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from bsa_spark._errors import InputError

DOUBLED, BACKSLASH = '"', "\\"
_COMPARED_ROWS = 200_000


def rows(text: str, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    """Split text into rows of cells, with the standard doubled quotes."""
    csv.field_size_limit(2**30)
    stream = io.StringIO(text.replace("\0", ""), newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)


def with_doubled_quotes(text: str, delimiter: str) -> str:
    """Turn backslash escapes into doubled quotes. They count only within a quoted cell."""
    mark = re.escape(delimiter)

    def respelled(cell: re.Match[str]) -> str:
        return re.sub(r'\\([\\"])', lambda m: '""' if m[1] == '"' else m[1], cell[0])

    return re.sub(rf'(?s)(?<![^\r\n{mark}])"[^"\\]*(?:\\.[^"\\]*)*"?', respelled, text)


def _irregularity(text: str, delimiter: str) -> tuple[bool, int]:
    """Score a reading by whether it breaks the CSV standard, and then by its rows' widths."""
    widths = set()
    try:
        for row in islice(rows(text, delimiter, strict=True), _COMPARED_ROWS):
            widths.add(len(row))
    except csv.Error:
        return True, 0
    return False, len(widths)


def escape_shown(text: str, delimiter: str) -> str | None:
    """Find the escape that gives the more regular table, or None if no quote is escaped."""
    if '\\"' not in text:
        return None
    as_backslashes = _irregularity(with_doubled_quotes(text, delimiter), delimiter)
    return BACKSLASH if as_backslashes < _irregularity(text, delimiter) else DOUBLED


def has_line_breaks(text: str, delimiter: str, whole: bool, place: str) -> bool:
    """Tell whether a cell spans lines, and refuse a quote that is never closed."""
    if '"' not in text or not any(line.count('"') % 2 for line in text.splitlines()):
        return False
    found, start = False, 1
    try:
        for row in rows(text, delimiter, strict=True):
            breaks = sum(len(re.findall(r"\r\n?|\n", cell)) for cell in row)
            found, start = found or breaks > 0, start + 1 + breaks
    except csv.Error as error:
        if whole or "end of data" not in str(error):
            raise InputError(
                f"{place}: a quote on line {start} is never closed, and would swallow the rows "
                'after it. Close it, and write a quote inside a cell as "".'
            ) from None
    return found
