"""Tables in a local folder, read without Java. delta-rs reads the log, and DuckDB the files."""

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from bsa_spark._errors import BsaError, plain_message
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query
from bsa_spark._runtime.storage import is_local_delta
from bsa_spark._store import duck
from bsa_spark._store.backend import Backend, Commit, Part, require_known
from bsa_udfs import Table, tables

if TYPE_CHECKING:
    from deltalake import DeltaTable


class NeedsSpark(BsaError):
    def __init__(self, folder: Path, cause: str) -> None:
        super().__init__(
            f"Only Spark can read {folder}: {cause}. An output.path that begins with file:// is "
            "always read with Spark."
        )


class LocalStore(Backend):
    def __init__(self, root: str) -> None:
        self.place = root.rstrip("/") or "/"
        self._versions: dict[tuple[str, int | None], DeltaTable] = {}

    @cached_property
    def engine(self) -> duck.DuckEngine:
        return duck.DuckEngine()

    @cached_property
    def runner(self) -> duck.DuckRunner:  # type: ignore[override]
        return duck.DuckRunner(self.engine)

    def _folder(self, table: Table) -> Path:
        return Path(self.place, table.name)

    def _uri(self, table: Table) -> str:
        if unquote(str(folder := self._folder(table))) != str(folder):
            raise NeedsSpark(folder, "delta-rs would decode the % in its path")
        return folder.as_uri()

    def _is_there(self, table: Table) -> bool:
        return is_local_delta(str(self._folder(table)))

    def require_plain(self) -> None:
        """Open all tables, `runs` first, so that no table is older than the runs that it lists."""
        for table in filter(self._is_there, reversed(tables.TABLES)):
            self._open(table)

    def _open(self, table: Table, version: int | None = None) -> "DeltaTable":
        # A cluster's job never comes here, so a platform need not have this package.
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError

        if (table.name, version) not in self._versions:
            folder = self._folder(table)
            try:
                opened = DeltaTable(self._uri(table), version)
            except (DeltaError, OSError) as error:
                if version is not None:
                    raise FileNotFoundError(f"{folder} has no version {version}.") from error
                raise NeedsSpark(folder, plain_message(error)) from None
            # Past this version a table is more than the sum of its files.
            if opened.protocol().min_reader_version > 1:
                raise NeedsSpark(folder, "it has features such as deletion vectors")
            if opened.metadata().partition_columns != ([] if table is tables.RUNS else ["period"]):
                raise NeedsSpark(folder, "it is not partitioned as bsa made it")
            for key in (version, opened.version()):
                self._versions[table.name, key] = opened
        return self._versions[table.name, version]

    def properties(self, table: Table) -> dict[str, str] | None:
        if not self._is_there(table):
            return None
        properties = self._open(table).metadata().configuration
        return require_known(str(self._folder(table)), table, properties)

    def history(self, table: Table, most: int | None = None) -> list[Commit]:
        """Read the log's own files, since delta-rs misnumbers them if a commit has just landed."""
        commits = list[Commit]()
        for version in range(self._open(table).version(), -1, -1)[:most]:
            file = self._folder(table) / "_delta_log" / f"{version:020}.json"
            try:
                with file.open(encoding="utf-8") as log:
                    first = next((line for line in log if line.startswith('{"commitInfo"')), "{}")
            except FileNotFoundError:  # it is past the log's retention
                break
            info = json.loads(first).get("commitInfo", {})
            commits.append(Commit.of(version, info, info.get("timestamp", 0) / 1e3))
        return commits

    def _files(self, table: Table, part: Part) -> Iterator[tuple[str, str]]:
        """Yield a part's files, each with its period, which is empty for `runs`."""
        added = self._open(table, part.version).get_add_actions(flatten=True)
        paths = added["path"].to_pylist()
        periods = (
            [""] * len(paths) if table is tables.RUNS else added["partition.period"].to_pylist()
        )
        for period, path in zip(periods, paths, strict=True):
            if part.periods is None or period in part.periods:
                file = os.path.join(self._folder(table), unquote(path))
                os.stat(file)  # it may have been vacuumed
                yield period, file

    def as_query(self, rows: Query) -> Query:
        return rows

    def kept(self, rows: Query) -> Query:
        return rows.kept()

    def read_parts(self, table: Table, parts: Sequence[Part]) -> Query:
        nulls = (
            f"CAST(NULL AS {duck.type_of(c.type)}) AS `{c.name}`" for c in table.stored_columns
        )
        nothing = f"SELECT {', '.join(nulls)} WHERE false"
        selects = []
        for part in parts:
            by_period = defaultdict(list)
            for period, file in self._files(table, part):
                by_period[period].append(file)
            for period, files in by_period.items():
                # Only some versions of Delta put the partition's value in the file too.
                columns = (
                    f"`{c.name}`" if c.name != "period" else f"{sql.text(period)} AS period"
                    for c in table.stored_columns
                )
                rows = f"{nothing} UNION ALL BY NAME SELECT * FROM {duck.parquet(files)}"
                selects.append(f"SELECT {', '.join(columns)} FROM ({rows}) WHERE {part.condition}")
        return Query(self.engine, sql.joined(selects or [nothing], "UNION ALL"))
