"""Finding the table in rows of cells that may have a title above and notes below."""

import csv
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from bsa_spark._text.names import fold_header, is_total

Row = Sequence[str]

HEADER_WITHIN = 100
_DELIMITERS = ",;\t|"
_MOST_FOOTER_ROWS = 20
_TAIL = 2**17  # the characters at the end of a long file in which its footer is sought


@dataclass(frozen=True, order=True)
class HeaderMatch:
    known: int  # cells that name a column we look for
    filled: int
    earliness: int

    @property
    def row(self) -> int:
        return -self.earliness


def rows(text: str, delimiter: str, strict: bool = False) -> Any:
    csv.field_size_limit(2**30)
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def find_header(first_rows: Sequence[Row], known: Collection[str]) -> HeaderMatch:
    matches = (
        HeaderMatch(len({fold_header(cell) for cell in row} & set(known)), len(filled(row)), -at)
        for at, row in enumerate(first_rows[:HEADER_WITHIN])
    )
    return max(matches, default=HeaderMatch(0, 0, 0))


def _find_delimiter(
    text: str, known: Collection[str], given: str | None = None
) -> tuple[str, HeaderMatch]:
    """Find the delimiter that shows the best header."""
    matches = {
        mark: find_header(list(islice(rows(text[: 2**20], mark), HEADER_WITHIN)), known)
        for mark in given or _DELIMITERS
    }
    return max(matches.items(), key=lambda item: item[1])


@dataclass(frozen=True)
class Grid:
    """A table's parts. The body has no empty row, and no copy of the header."""

    above: Sequence[Row]
    header: Row
    body: Sequence[Row]
    footer: Sequence[Row]
    delimiter: str | None = None

    @classmethod
    def of(
        cls, cells: Sequence[Row], at: int, delimiter: str | None = None, ends: bool = True
    ) -> "Grid":
        """Split cells at the header's row `at`. `ends` says if they reach the end of their file."""
        header, below = list(cells[at]), cells[at + 1 :]
        while not header[-1].strip():
            header.pop()
        end, names = _footer_start(header, below) if ends else len(below), filled(header)
        body = [row for row in below[:end] if filled(row) not in ([], names)]
        return cls(cells[:at], header, body, below[end:], delimiter)


def split(
    text: str,
    known: Collection[str],
    given: str | None = None,
    most: int | None = None,
    whole: bool = True,
) -> Grid | None:
    """Split delimited text into a table, or give None if it is blank.

    The body stops at `most` rows. Unless the text is `whole`, it is a file's start and has no
    footer.
    """
    delimiter, match = _find_delimiter(text, known, given)
    if not match.filled:
        return None
    stop = None if most is None else match.row + 1 + most
    cells = list(islice(rows(text, delimiter), stop))
    grid = Grid.of(cells, match.row, delimiter, whole and len(cells) != stop)
    if whole and len(cells) == stop:
        last = list(rows(text[-_TAIL:], delimiter))[1:]
        return replace(grid, footer=last[_footer_start(grid.header, last) :])
    return grid


def _footer_start(header: Row, body: Sequence[Row]) -> int:
    """Find where the closing notes and totals begin."""
    end, width, skipped = len(body), len(filled(header)), 0
    while end > 1 and skipped < _MOST_FOOTER_ROWS:
        if cells := filled(row := body[end - 1]):
            is_note = len(cells) == 1 and width > 2 and bool(row[0].strip())
            if not (is_note or (is_total(cells[0]) and len(cells) < width)):
                break
            # A label that other rows have too is a name, such as an advertiser called Total.
            if any(filled(other)[:1] == cells[:1] for other in islice(body, end - 1)):
                break
            skipped += 1
        end -= 1
    return end
