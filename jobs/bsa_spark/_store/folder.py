"""A job's few rows in a local folder. delta-rs commits them in a fraction of Spark's time."""

import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa

from bsa_spark._runtime.sql import unquoted
from bsa_spark._store.backend import Part
from bsa_spark._store.duck import DuckEngine
from bsa_spark._store.local import LocalStore, NeedsSpark
from bsa_udfs import Table, arrow_schema, arrow_type, tables

_MOST_BYTES = 2 * 10**6  # of the files that are read on the driver
_PLAIN = re.compile(r"[A-Za-z0-9_-]+")  # a period that needs no escape in a path or a predicate
_shared_engine = cache(DuckEngine)


class Folder(LocalStore):
    """The tables as they are now. Each method raises `NeedsSpark` for what it leaves to Spark."""

    @property
    def engine(self) -> DuckEngine:
        return _shared_engine()

    def _require_plain_place(self) -> None:
        """Refuse where delta-rs cannot commit: a path that needs escapes, or no hard links."""
        if quote(self.place) != self.place:
            raise NeedsSpark(Path(self.place), "its path needs escapes")
        try:
            with tempfile.TemporaryDirectory(prefix=".bsa-", dir=self.place) as scratch:
                (file := Path(scratch, "file")).touch()
                os.link(file, Path(scratch, "link"))
        except OSError as error:
            raise NeedsSpark(Path(self.place), str(error)) from None

    def few_rows(self, table: Table, parts: Sequence[Part]) -> pa.Table:
        """Read some parts whole, if their files are small."""
        try:
            size = sum(os.path.getsize(f) for part in parts for _, f in self._files(table, part))
        except FileNotFoundError as error:
            raise NeedsSpark(self._folder(table), str(error)) from None
        if size > _MOST_BYTES:
            raise NeedsSpark(self._folder(table), "its rows are many")
        rows = self.engine.arrow(self.read_parts(table, parts).sql)
        return rows.cast(arrow_schema(table.stored_columns))

    def create(self, table: Table, properties: Mapping[str, object]) -> None:
        from deltalake import DeltaTable

        self._require_plain_place()
        fields = (
            pa.field(c.name, arrow_type(c.type), metadata={"comment": unquoted(c.comment)})
            for c in table.stored_columns
        )
        DeltaTable.create(
            self._uri(table),
            pa.schema(fields),
            mode="ignore",
            partition_by=None if table is tables.RUNS else ["period"],
            description=unquoted(table.comment),
            configuration={key: str(value) for key, value in properties.items()},
            raise_if_key_not_exists=False,
        )

    def require_writable(self, table: Table, periods: Sequence[str]) -> None:
        """Refuse the commits that are left to Spark.

        Those are the ones to a table with added features, of periods that need escapes, and that
        are due a checkpoint. So Spark alone makes checkpoints, and removes the expired log.
        """
        self._require_plain_place()
        opened = self._open(table)
        every = int(opened.metadata().configuration.get("delta.checkpointInterval", 10))
        is_plain = opened.protocol().min_writer_version <= 2 and all(map(_PLAIN.fullmatch, periods))
        if not is_plain or (opened.version() + 1) % every == 0:
            raise NeedsSpark(self._folder(table), "the commit is not a plain one")

    def save(self, table: Table, rows: pa.Table, note: str, periods: Sequence[str] | None) -> None:
        """Replace some periods in one commit, or else append. `require_writable` comes first."""
        from deltalake import CommitProperties, PostCommitHookProperties, write_deltalake

        write = partial(
            write_deltalake,
            self._open(table),
            rows.cast(arrow_schema(table.stored_columns)),
            commit_properties=CommitProperties(custom_metadata={"userMetadata": note}),
            post_commithook_properties=PostCommitHookProperties(False, False),
        )
        if periods is None:
            write(mode="append")
        else:
            write(mode="overwrite", predicate=f"period IN ({', '.join(map(repr, periods))})")
