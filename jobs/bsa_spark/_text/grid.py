"""Finding the table in rows of cells that may have a title above, notes below, and other tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, takewhile

from bsa_spark._errors import InputError, listed
from bsa_spark._text import dates, numbers
from bsa_spark._text.names import fold_header, is_total
from bsa_spark._text.quoting import rows

Row = Sequence[str]
Known = Mapping[str, float]  # the folded headings that we look for, each with its weight

HEADER_WITHIN = 100
_DELIMITERS = ",;\t|"
_MOST_FOOTER_ROWS = 20
_MOST_TABLES = 1_000
_ROWS_COMPARED = 20  # with a row that may be a header
_TAIL = 2**17  # the characters at the end of a long file in which its footer is sought
_FIGURE = re.compile(r"[-+<>($€£\s]{0,4}\d[\d.,'’\s]{0,40}[%)$€£\s]{0,4}")


@dataclass(frozen=True, order=True)
class HeaderMatch:
    """How much a row looks like the header. The greatest match is the best."""

    known: float  # the weight of the cells that name a column we look for
    filled: int
    earliness: int  # minus the row's number

    @property
    def row(self) -> int:
        return -self.earliness


def filled(row: Row) -> list[str]:
    """List a row's cells that are not blank."""
    return [cell.strip() for cell in row if cell.strip()]


def _known_in(row: Row, known: Known) -> set[str]:
    return set(map(fold_header, row)) & known.keys()


def _weight(row: Row, known: Known) -> float:
    return round(sum(known[name] for name in _known_in(row, known)), 6)


def find_header(first_rows: Sequence[Row], known: Known) -> HeaderMatch:
    """Find the row that has most of the known headings, then most cells, and then comes first."""
    matches = (
        HeaderMatch(_weight(row, known), len(filled(row)), -at)
        for at, row in enumerate(first_rows[:HEADER_WITHIN])
        if filled(row)
    )
    return max(matches, default=HeaderMatch(0, 0, 0))


def find_delimiter(text: str, known: Known, given: str | None = None) -> str:
    """Find the delimiter that shows the best header."""

    def header(mark: str) -> HeaderMatch:
        return find_header(list(islice(rows(text[: 2**20], mark), HEADER_WITHIN)), known)

    return given or max(_DELIMITERS, key=header)


@dataclass(frozen=True)
class Grid:
    """A table's parts. The body has no empty row, no comment, and no copy of the header."""

    above: Sequence[Row]
    header: Row
    body: Sequence[Row]
    footer: Sequence[Row]
    delimiter: str | None = None
    is_whole: bool = True  # whether the body has all its rows
    other_headers: Sequence[Row] = ()  # the headers of the file's other tables

    @classmethod
    def of(
        cls, cells: Sequence[Row], at: int, delimiter: str | None = None, ends: bool = True
    ) -> "Grid":
        """Split cells at the header's row `at`. `ends` says if they reach the end of their file."""
        header, below = list(cells[at]), cells[at + 1 :]
        while not header[-1].strip():
            header.pop()
        end, names = _footer_start(header, below) if ends else len(below), filled(header)
        body = [row for row in below[:end] if filled(row) != names and not _is_comment(row)]
        return cls(cells[:at], header, body, below[end:], delimiter, ends)


def _is_comment(row: Row) -> bool:
    """Tell whether a row is empty, or has one cell that begins with #."""
    return not "".join(row[1:]).strip() and "".join(row[:1]).strip()[:1] in ("", "#")


def _is_figure(cell: str) -> bool:
    return bool(_FIGURE.fullmatch(cell))


def _is_header(row: Row, title: Sequence[Row], before: Sequence[Row], after: Sequence[Row]) -> bool:
    """Tell whether a row after a gap is the header of a further table.

    It must hold only words, repeat no cell of the rows `before` and `after` it, and have a word
    above a number.
    """
    names = filled(row)
    if len(names) < 2 or any(_is_figure(x) or dates.readings(x) or is_total(x) for x in names):
        return False
    if not after:  # Analytics lists tables that have no rows
        return any(line and line[0].startswith("#") for line in title)
    pairs = (pair for other in (*before, *after) for pair in zip(row, other, strict=False))
    if any(cell.strip() and cell == neighbour for cell, neighbour in pairs):
        return False
    over = (name for name, cell in zip(row, after[0], strict=False) if _is_figure(cell))
    return any(re.search(r"[^\W\d_]", x) and not numbers.is_hidden(x) for x in over)


def _is_title(row: Row) -> bool:
    """Tell whether a row is blank, a comment or a single cell, and so is no row of a table."""
    return len(filled(row)) < 2 or row[0].lstrip().startswith("#")


def _table_starts(cells: Sequence[Row], at: int) -> list[tuple[int, int]]:
    """Find where each table's title and header stand. The row `at` is known to be a header."""
    starts, title_start, header = list[tuple[int, int]](), 0, list[str]()
    for index, row in enumerate(cells):
        if index != at and _is_title(row):
            continue
        if index == at or index > title_start or not index:
            if header and filled(row) == header:  # a copy begins a table only under a new title
                is_new = any(filled(title) for title in cells[title_start:index])
            else:
                before = (
                    cells[max(starts[-1][1] + 1, title_start - _ROWS_COMPARED) : title_start]
                    if starts
                    else ()
                )
                after = list(
                    takewhile(lambda x: not _is_title(x), cells[index + 1 : index + _ROWS_COMPARED])
                )
                is_new = index == at or _is_header(row, cells[title_start:index], before, after)
            if is_new:
                starts.append((title_start if starts else 0, index))
                header = filled(row)
        title_start = index + 1
    return starts


def tables_in(
    cells: Sequence[Row], known: Known, place: str, delimiter: str | None = None, ends: bool = True
) -> list[Grid]:
    """Find the table that has the known columns, and each copy of it under a title of its own.

    `ends` says whether the cells reach the end of their file. Two different tables that could both
    be meant are an error.
    """
    if not (match := find_header(cells, known)).filled:
        return []
    starts = _table_starts(cells, match.row)
    if len(starts) > _MOST_TABLES:
        raise InputError(f"{place} holds over {_MOST_TABLES:,} tables. Save the one that is meant.")
    grids = [
        Grid.of(cells[start:stop], at - start, delimiter, ends or stop < len(cells))
        for (start, at), (stop, _) in pairwise([*starts, (len(cells), 0)])
    ]
    best = max(grids, key=lambda grid: (_weight(grid.header, known), len(filled(grid.header))))
    wanted = _known_in(best.header, known)
    chosen = [grid for grid in grids if filled(grid.header) == filled(best.header)]
    others = [grid for grid in grids if filled(grid.header) != filled(best.header)]
    for rival in (grid for grid in others if grid.body):
        offered = _known_in(rival.header, known)
        is_subset = len(offered) > 1 and offered <= wanted
        if is_subset or _weight(rival.header, known) == _weight(best.header, known) > 0:
            raise InputError(
                f"{place} holds several tables that could be meant: one with the columns "
                f"{listed(filled(best.header))}, and one with {listed(filled(rival.header))}. Keep "
                "one in the file, or name a column that only it has under `columns`."
            )
    # The file's own title stands for a table that has none.
    titles = [grid.above if any(map(filled, grid.above)) else grids[0].above for grid in chosen]
    other_headers = [grid.header for grid in others]
    return [
        replace(g, above=title, other_headers=other_headers)
        for g, title in zip(chosen, titles, strict=True)
    ]


def split(
    text: str, known: Known, place: str, delimiter: str, most: int | None = None, whole: bool = True
) -> list[Grid]:
    """Split delimited text as `tables_in` does. Blank text has no table.

    It stops at `most` rows. Unless the text is `whole`, it is a file's start and has no footer.
    """
    cells = list(islice(rows(text, delimiter), most))
    grids = tables_in(cells, known, place, delimiter, whole and len(cells) != most)
    if grids and whole and len(cells) == most:
        last = list(rows(text[-_TAIL:], delimiter))[1:]
        grids[-1] = replace(grids[-1], footer=last[_footer_start(grids[-1].header, last) :])
    return grids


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
