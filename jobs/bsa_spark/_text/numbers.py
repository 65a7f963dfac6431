"""The spellings of numbers. `_inputs/values.py` applies these same patterns in Spark."""

# Babel needs a locale, which a file does not give, and then refuses "1 234,5", "45%" and "(12.5)",
# or reads "1,5" as 15.

import re
from collections.abc import Iterable

_SPACE = " \t\u00a0\u202f\u2009"
_LONGEST = 400  # characters of a number
# Grouping spaces and apostrophes, currency and percent signs, and padding.
DECORATION = (
    rf"(?<=\d)[{_SPACE}'’](?=\d{{3}}(?!\d))|^[{_SPACE}']+|[{_SPACE}$€£¥%]+$|[$€£¥][{_SPACE}]*"
)
NEGATIVE = r"^\s*\((.*)\)\s*$"  # as accountants write it
# A thousand and more, or one and a fraction: only the rest of the file can tell.
AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[%s]\d{3}$"
EMPTY = ("", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n")
SUPPRESSED = r"(?i)^([-‐–—−*.x]+|(<=?|≤) ?[\d.,]+%?|nan|n\.a\.?|suppressed|withheld)$"
# The bound in a cell such as `<50`: a whole number with or without grouping, or a fraction.
WHOLE_BOUND = r"^(?:<=?|≤) ?([1-9]\d{0,2}(?:[.,]\d{3})+|\d+)$"
OTHER_BOUND = r"^(?:<=?|≤) ?(\d*[.,]\d+)$"


def plain(mark: str) -> str:
    """Give the pattern of a number with no sign and no grouping."""
    return rf"(?=[{mark}]?\d)\d*([{mark}]\d*)?([eE][+-]?\d+)?"


def pattern(mark: str) -> str:
    """Give the pattern of numbers whose decimal mark is `mark`, grouped by the other or not."""
    group = other_mark(mark)
    grouped = rf"[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{mark}]\d*)?"
    return rf"^[+-]?({plain(mark)}|{grouped})$"


def other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def is_hidden(cell: str) -> bool:
    """Tell whether a cell is empty, or stands for a number that is not given."""
    return cell.strip().lower() in EMPTY or bool(re.match(SUPPRESSED, cell.strip()))


def _undecorated(cell: str) -> str:
    """Strip a number of currency, percent signs and grouping spaces, and normalise its minus."""
    if len(cell := cell.strip()) > _LONGEST:
        return ""
    return re.sub(DECORATION, "", re.sub(NEGATIVE, r"-\1", cell.replace("−", "-")))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """Find the decimal marks that some cell can only be read with."""
    point, comma = re.compile(pattern(".")), re.compile(pattern(","))
    shown = set()
    for bare in (_undecorated(cell) for cell in cells if "." in cell or "," in cell):
        if bool(point.match(bare)) != bool(comma.match(bare)):
            shown.add("." if point.match(bare) else ",")
    return shown


def are_numbers(cells: Iterable[str]) -> bool:
    """Tell whether a column's cells are all numbers, or stand for one that is not given."""
    return all(is_hidden(cell) or parse(cell, ".", "") is not None for cell in cells)


def convention(marks: set[str], delimiter: str | None) -> tuple[str, str]:
    """Choose a file's decimal mark, from the `marks` that its cells have shown.

    Returns the mark, and the separators that stay unresolved: a number such as 1,234 whose only
    separator is one of those cannot be read.
    """
    if len(marks) == 1:
        return min(marks), ""
    # A comma-separated file would not group by points, nor would JSON or Parquet.
    return ".", "," if delimiter in (None, ",") and not marks else ".,"


def parse(cell: str, decimal: str, unresolved: str) -> float | None:
    """Parse a number as `values.number` does in Spark. It is None if unreadable or ambiguous."""
    bare = _undecorated(cell)
    if unresolved and re.match(AMBIGUOUS % unresolved, bare):
        return None
    for mark in (decimal, other_mark(decimal)):
        if re.match(pattern(mark), bare):
            value = float(bare.replace(other_mark(mark), "").replace(mark, "."))
            return value / 100 if "%" in cell else value
    return None


class Native(str):
    """A cell that its file stores as a number, spelled so that no convention can misread it."""

    def __new__(cls, text: str) -> "Native":
        return super().__new__(cls, text + "0" if re.match(AMBIGUOUS % ".", text) else text)
