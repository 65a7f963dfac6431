"""Finding the table in rows of cells that may have a title above and notes below."""

import csv
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from bsa_spark._text.names import fold_header, is_total

Row = Sequence[str]

HEADER_WITHIN = 100
_DELIMITERS = ",;\t|"
_MOST_FOOTER_ROWS = 20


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


def find_delimiter(
    text: str, known: Collection[str], given: str | None = None
) -> tuple[str, HeaderMatch]:
    """The delimiter that shows the best header."""
    matches = {
        mark: find_header(list(islice(rows(text[: 2**20], mark), HEADER_WITHIN)), known)
        for mark in given or _DELIMITERS
    }
    return max(matches.items(), key=lambda item: item[1])


def split_table(
    text: str, known: Collection[str], given: str | None = None
) -> tuple[str, Row, list[Row]]:
    """A whole file's delimiter, its header, and the rows below that."""
    delimiter, match = find_delimiter(text, known, given)
    header, *body = list(rows(text, delimiter))[match.row :] or [[""]]
    return delimiter, header, body


def footer_start(header: Row, body: Sequence[Row]) -> int:
    """Where the closing notes and totals begin."""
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
