"""What reading the results needs of the place that holds them."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from bsa_spark._chain.runner import Frame, Runner
from bsa_spark._errors import InputError
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query
from bsa_udfs import Table, tables

FORMAT_PROPERTY, NAME_PROPERTY = "bsa.formatVersion", "bsa.table"
ELSEWHERE = "Nothing was written. Choose another output, or move what is there."
RECENT_COMMITS = 64  # as a rule, all that a log of 30 days holds


@dataclass(frozen=True)
class Commit:
    """A version of a table. A run notes its id and its periods on those that it makes.

    Attributes:
        restored: The periods whose last good rows it has put back, each with the version in which
            those rows were first written. That is -1 where no run had finished the period.
        at: Its time, in seconds since 1970.
        edits: Whether it is a user's DELETE, UPDATE or MERGE. One that picks rows by `run_id` only
            tidies up after a run, and does not count.
        rewrites: Whether a user has written or restored the table, with rows of any run.
    """

    version: int
    run_id: str | None = None
    periods: Sequence[str] = ()
    revised: Sequence[str] = ()
    restored: Mapping[str, int] = field(default_factory=dict)
    at: float = 0
    edits: bool = False
    rewrites: bool = False

    @cached_property
    def replaced(self) -> set[str]:
        return {*self.periods, *self.revised, *self.restored}

    @staticmethod
    def note(run_id: str, periods: Sequence[str], revised: Sequence[str], **more: object) -> str:
        return json.dumps({"run_id": run_id, "periods": periods, "revised": revised, **more})

    @classmethod
    def of(cls, version: int, info: Mapping[str, Any], at: float) -> "Commit":
        """Read Delta's `commitInfo`."""
        try:
            note = json.loads(info.get("userMetadata") or "")
            run_id, periods, restored = note["run_id"], note["periods"], note.get("restored", {})
        except (ValueError, TypeError, KeyError):
            operation = info.get("operation") or ""
            predicate = (info.get("operationParameters") or {}).get("predicate", "")
            edits = operation in ("DELETE", "UPDATE", "MERGE", "TRUNCATE")
            edits &= not re.search(r"\brun_id\b", predicate)
            rewrites = bool(re.search(r"WRITE|RESTORE|REPLACE TABLE|CLONE", operation))
            return cls(version, at=at, edits=edits, rewrites=rewrites)
        if isinstance(restored, list):  # as up to format 5
            restored = dict.fromkeys(restored, version)
        return cls(version, run_id, periods, note.get("revised", ()), restored, at)


class Part(NamedTuple):
    """Some periods of one version of a table. By default it is all of the current version."""

    version: int | None = None
    periods: Sequence[str] | None = None
    without: Sequence[str] = ()  # the advertisers to leave out

    @property
    def condition(self) -> str:
        """Spell `without` in SQL."""
        return f"NOT coalesce({sql.among('advertiser', self.without)}, false)"


class Backend(ABC):
    place: str
    runner: Runner  # which runs passes on its rows

    def where(self, table: Table) -> str:
        return f"{self.place}/{table.name}"

    @abstractmethod
    def properties(self, table: Table) -> dict[str, str] | None:
        """Read our table's properties, or None if it is absent. Anything else there is refused."""

    @abstractmethod
    def history(self, table: Table, most: int | None = None) -> list[Commit]:
        """List the latest commits, newest first."""

    @abstractmethod
    def read_parts(self, table: Table, parts: Sequence[Part]) -> Frame:
        """Select the rows of these parts. A column that an older format lacks is null.

        They are a DataFrame in Spark, and a `Query` without it. Both have `where` and `count`.
        """

    @abstractmethod
    def as_query(self, rows: Frame) -> Query:
        """Make such rows, or those that the `runner` has unpacked, open to SQL."""

    def kept(self, rows: Frame) -> Frame:
        """Keep a few rows at hand, where that makes them cheaper to ask for again."""
        return rows

    def query(self, table: Table, parts: Sequence[Part]) -> Query:
        return self.as_query(self.read_parts(table, parts))

    def runs(self) -> Query:
        """Open the table `runs` to queries that join it to nothing."""
        return self.query(tables.RUNS, [Part()])


def require_known(where: str, table: Table, properties: dict[str, str]) -> dict[str, str]:
    """Refuse a table that bsa did not write, or that a later release did."""
    if properties.get(NAME_PROPERTY) != table.name:
        raise InputError(f"{where} is a table that bsa did not write. {ELSEWHERE}")
    version = properties.get(FORMAT_PROPERTY, "")
    if not version.isdecimal() or int(version) > tables.FORMAT_VERSION:
        raise InputError(
            f"{where} has format version {version}, and this release knows up to "
            f"{tables.FORMAT_VERSION}. Nothing was written. Upgrade bsa-evalue."
        )
    return properties
