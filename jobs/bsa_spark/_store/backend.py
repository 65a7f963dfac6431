"""What reading the results needs of the place that holds them."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bsa_spark._chain.runner import Frame, Runner
from bsa_spark._errors import InputError
from bsa_spark._runtime.queries import Query
from bsa_udfs import Table, tables

FORMAT_PROPERTY, NAME_PROPERTY = "bsa.formatVersion", "bsa.table"
ELSEWHERE = "Nothing was written. Choose another output, or move what is there."


@dataclass(frozen=True)
class Commit:
    """A version of a table. A run notes its id and its periods on those that it makes."""

    version: int
    run_id: str | None = None
    periods: Sequence[str] = ()
    revised: Sequence[str] = ()
    restored: Sequence[str] = ()  # the periods whose last good rows it has put back
    at: float = 0  # in seconds since 1970

    def replaced(self, period: str) -> bool:
        return period in self.periods or period in self.revised

    @staticmethod
    def note(
        run_id: str, periods: Sequence[str], revised: Sequence[str], restored: Sequence[str] = ()
    ) -> str:
        rare = {"restored": restored} if restored else {}
        return json.dumps({"run_id": run_id, "periods": periods, "revised": revised, **rare})

    @classmethod
    def of(cls, version: int, note: str | None, at: float) -> "Commit":
        try:
            fields = json.loads(note or "")
            revised, restored = (fields.get(name, ()) for name in ("revised", "restored"))
            return cls(version, fields["run_id"], fields["periods"], revised, restored, at)
        except (ValueError, TypeError, KeyError):
            return cls(version)


class Part(NamedTuple):
    """Some periods of one version of a table. By default it is all of the current version."""

    version: int | None = None
    periods: Sequence[str] | None = None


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
