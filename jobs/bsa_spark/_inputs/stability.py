"""Refusing an input whose files change while a run reads them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from pyspark.sql import SparkSession

from bsa_spark._errors import Caution, InputError, listed
from bsa_spark._inputs.formats.folders import folder_values
from bsa_spark._runtime import storage
from bsa_spark._runtime.storage import File
from bsa_spark._text import dates
from bsa_spark._text.names import fold_header


class Listings:
    """The files that a run has opened, with their sizes and times when it did so."""

    def __init__(self) -> None:
        self._inputs: dict[str, tuple[SparkSession, str, Sequence[File]]] = {}

    def add(self, spark: SparkSession, name: str, path: str, files: Sequence[File]) -> None:
        self._inputs[name] = spark, path, files

    def narrow(self, name: str, heading: str, periods: Sequence[str]) -> None:
        """Forget the files in the folders of other days, such as today's, which may be growing."""
        wanted = [day for period in periods for day in dates.readings(period)]
        if not wanted or name not in self._inputs:
            return
        first, last = min(wanted) - timedelta(1), max(wanted) + timedelta(1)

        def is_read(file: File) -> bool:
            folders = {fold_header(k): v for k, v in folder_values(file, "").items()}
            days = dates.readings(value := folders.get(fold_header(heading), ""))
            if len(value) <= len("2026-01-31"):  # so it has no time, which a zone could shift
                return not days or bool(days.intersection(wanted))
            return not days or any(first <= day <= last for day in days)

        spark, path, files = self._inputs[name]
        self._inputs[name] = spark, path, list(filter(is_read, files))

    def require_unchanged(self) -> list[str]:
        """Refuse a file that has changed or gone, and warn of those that have come beside them."""
        notes: list[str] = []
        for name, (spark, path, files) in self._inputs.items():
            now = set(storage.list_files(spark, path))
            for file in (file for file in files if file not in now):
                raise InputError(
                    f"{name}: {file.path} changed while the run was reading it, so its rows may be "
                    "of two versions. No result was written. Run again once it is complete."
                ) from None
            folders = {os.path.dirname(file.path) for file in files}
            if new := sorted(f.path for f in now - {*files} if os.path.dirname(f.path) in folders):
                note = f"{name}: {listed(new, 2)} came after the run had begun to read."
                notes.append(Caution(f"{note} If the export was not yet complete, run again."))
        return notes

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Check the files after a block, even one that fails, since a change may be the cause."""
        try:
            yield
        except Exception:
            self.require_unchanged()
            raise
        self.require_unchanged()
