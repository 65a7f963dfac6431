"""Which of an input's files is the latest. Names decide, since copying a file changes its time."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

from pyspark.sql import functions as F

from bsa_spark._errors import InputError
from bsa_spark._inputs.formats.folders import unescaped
from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime.storage import File
from bsa_spark._text import dates

RANK, DAY = "file_rank", "file_day"
BY_COLUMN = (
    "Put each export in a folder such as exported=2026-01-31, with `copies: {largest: exported}`."
)
_SCHEME = r"^(\w+:)?/*"
_MONTH = f"(?:{'|'.join(dates.MONTHS)})[a-z]*"
_DATE = re.compile(
    r"(?i)(?<!\d)(?:(?:19|20)\d\d(?:[-_.]\d\d?[-_.]\d\d?|\d{4})"
    rf"|(?:{_MONTH}[-_. ]\d\d?,?|\d\d?[-_. ](?:\d\d?|{_MONTH}))[-_. ](?:19|20)\d\d)(?!\d)"
)


def _days_in(path: str, order: str | None) -> list[date]:
    """Find the dates in a path, oldest first."""
    found: list[date] = []
    for text in _DATE.findall(path):
        spelled = re.sub(r"[-_.]", " " if re.search("[A-Za-z]", text) else "-", text)
        if len(readings := dates.readings(spelled, order)) > 1:
            raise InputError(
                f"the date in the name {path} can be read two ways, so the latest file is not "
                "known. Set `date_order` to dmy or mdy."
            )
        found += readings
    return sorted(found)


def oldest_first(files: Sequence[File], order: str | None) -> dict[File, date | None]:
    """Sort files by the last date in their paths, and then by name, with 9 before 10.

    Each comes with that date, if it has one.
    """
    if any(file.name.startswith("part-") for file in files):
        raise InputError(
            f"its files are parts of larger exports, so none is the latest. {BY_COLUMN}"
        )
    above = len(os.path.commonpath([re.sub(_SCHEME, "/", os.path.dirname(f.path)) for f in files]))
    relative = {
        file: os.path.splitext(re.sub(_SCHEME, "/", file.path)[above:])[0] for file in files
    }
    numeric = (
        re.split(r"[-_.]", text) for path in relative.values() for text in _DATE.findall(path)
    )
    order = order or dates.order_shown("-".join(parts) for parts in numeric)

    def key(file: File) -> tuple[list[date], list[object]]:
        parts = enumerate(re.split(r"([0-9]+)", relative[file].lower()))
        name = [int(part) if at % 2 else part for at, part in parts]
        return _days_in(relative[file], order)[-1:], name

    return {file: max(key(file)[0], default=None) for file in sorted(files, key=key)}


def with_rank(table: RawTable, ranked: Mapping[File, date | None]) -> RawTable:
    """Give each row its file's place among the `ranked`, and the day that the file names."""
    ranks = {re.sub(_SCHEME, "", file.path): at for at, file in enumerate(ranked)}
    if "file" in table.frame.columns:
        path = F.regexp_replace(unescaped(F.col("file")), _SCHEME, "")
        at = F.call_function("array_position", F.lit(list(ranks)), path)
        rank = F.when(at > 0, at - 1)
    else:  # the driver has read it, and so it is one file
        rank = F.lit(ranks[re.sub(_SCHEME, "", table.place)])
    days = F.lit([str(day or "") for day in ranked.values()])
    day = F.nullif(F.get(days, rank.cast("int")), F.lit(""))
    return replace(table, frame=table.frame.withColumns({RANK: rank, DAY: day}))
