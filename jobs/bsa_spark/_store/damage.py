"""Plain words for a store that has lost a table, a file, or its room."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date

from bsa_spark._config.periods import is_date, oldest_first
from bsa_spark._errors import BsaError, is_disk_full, plain_message
from bsa_spark._store.backend import Backend
from bsa_udfs import Table, tables

# How Delta, Spark, delta-rs and DuckDB speak of a log or a file that is cut short or absent.
_DAMAGED = re.compile(
    r"NOT_CONTIGUOUS|TRUNCATED_TRANSACTION_LOG|STATE_RECOVER|MALFORMED|Json\w*Exception|FOOTER"
    r"|MismatchedInput|FAILED_READ_FILE|FILE_NOT_(EXIST|FOUND)|FileNotFound|not a Parquet file"
    r"|magic bytes|too small to be a Parquet|Checksum(Exception| error)|MISSING_PART_FILES"
)
_CLOSED = re.compile(r"Permission denied|Read-only file|Too many open")  # Java's FileNotFound too
_MOST_NAMED = 8


def period_options(periods: Sequence[str], option: str = "--period") -> str:
    """Spell the options that name these periods, with a range for days that follow each other."""
    ranges: list[list[str]] = []
    for period in oldest_first(set(periods)):
        last = ranges[-1][-1] if ranges else ""
        follows = is_date(last) and is_date(period)
        if follows and (date.fromisoformat(period) - date.fromisoformat(last)).days == 1:
            ranges[-1][1:] = [period]
        else:
            ranges.append([period])
    options = " ".join(f"{option} {shlex.quote('..'.join(ends))}" for ends in ranges[:_MOST_NAMED])
    return options + " and more" * (len(ranges) > _MOST_NAMED)


def without_runs(store: Backend, other: Table) -> BsaError:
    return BsaError(
        f"The table {store.where(tables.RUNS)} is missing, though {other.name} holds results. "
        "Without it nothing says which rows are whole, or which days are stored. Nothing was "
        "written. Restore it from a backup, or backfill the days into a new output."
    )


def damaged(store: Backend, table: Table, error: Exception) -> BsaError | None:
    """Explain an error in reading a table, if it is one of damage."""
    text = f"{type(error).__name__} {error}"
    if isinstance(error, BsaError) or _CLOSED.search(text) or not _DAMAGED.search(text):
        return None
    otherwise = (
        "backfill the days into a new output"
        if table is tables.RUNS
        else "move the table away and run its periods again"
    )
    return BsaError(
        f"The table {store.where(table)} is damaged: a file of its log or of its rows is missing "
        f"or cut short. Restore it from a backup, or {otherwise}. The reader said: "
        f"{plain_message(error).splitlines()[0][:300]}"
    )


@contextmanager
def explained(store: Backend, table: Table | None = None) -> Iterator[None]:
    """Put a failure in plain words. With no `table`, the error's own text must name one."""
    try:
        yield
    except Exception as error:
        if is_disk_full(error):
            raise BsaError(plain_message(error)) from error
        named = (t for t in tables.TABLES if f"{store.where(t).split(':/')[-1]}/" in str(error))
        if (table := table or next(named, None)) and (found := damaged(store, table, error)):
            raise found from error
        raise
