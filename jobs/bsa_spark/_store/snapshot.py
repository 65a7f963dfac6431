"""Stored results as the last successful run of each period left them."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from bsa_core._kernels import Rules
from bsa_spark._config.periods import ALL, Periods, oldest_first
from bsa_spark._errors import BsaError, InputError, listed
from bsa_spark._runtime import sql
from bsa_spark._runtime.progress import log
from bsa_spark._runtime.queries import Query
from bsa_spark._store.backend import Backend, Part
from bsa_spark._store.ledger import Entry, entries
from bsa_spark._store.tables import RUNS, VERDICTS, TableSchema

# How Delta and Spark say that a version is past its retention, or that its files were vacuumed.
_GONE = re.compile(
    r"TIME_TRAVEL|VERSION_NOT_FOUND|VersionNotFound|time travel|FILE_NOT_EXIST|FILE_NOT_FOUND"
    r"|FileNotFound|TRUNCATED_TRANSACTION_LOG"
)


class Recorded:
    """It writes nothing. A table or a column that an older format lacks reads as empty."""

    def __init__(self, store: Backend) -> None:
        self.store = store
        # The periods that had to be read from an older version.
        self.displaced: dict[TableSchema, set[str]] = defaultdict(set)

    @cached_property
    def recorded(self) -> list[Entry]:
        return entries(self.store)

    @cached_property
    def runs(self) -> dict[str, Entry]:
        """The last successful run of each period."""
        return {period: run for run in self.recorded for period in run.periods}

    @cached_property
    def rules(self) -> dict[str, Rules | None]:
        """How each period was judged, or None where it was stored without verdicts."""
        return {period: run.rules for period, run in self.runs.items()}

    @cached_property
    def _judges(self) -> dict[str, list[Entry]]:
        """Each period's last successful run, and the runs that have revised its verdicts since."""
        found: dict[str, list[Entry]] = {}
        for run in self.recorded:
            found |= {period: [run] for period in run.periods}
            for period in found.keys() & run.revised_periods:
                found[period].append(run)
        return found

    def _writers(self, table: TableSchema, period: str) -> list[Entry]:
        """The runs whose rows may stand for the period, the latest last."""
        return self._judges[period] if table is VERDICTS else [self.runs[period]]

    def _written(self, table: TableSchema, period: str) -> int:
        return max(run.table_versions[table.name] for run in self._writers(table, period))

    @property
    def periods(self) -> list[str]:
        return oldest_first(self.runs)

    def choose(self, asked: Periods) -> list[str]:
        """The periods asked for, or else the latest."""
        if not self.periods:
            raise InputError(f"{self.store.place} holds no results. Make some with `bsa run`.")
        chosen = [period for period in asked.wanted if period in self.runs]
        absent = [period for period in asked.named if period not in self.runs]
        if absent or (asked.wanted and not chosen):
            raise InputError(
                f"There are no results for the period {listed(absent or asked.wanted, 3)}. The "
                f"stored periods are {listed(reversed(self.periods))}."
            )
        return oldest_first(chosen) or self.periods[-1:]

    def query(self, table: TableSchema, periods: Sequence[str]) -> Query:
        return self.store.query(table, self.locate(table, periods))

    def query_surviving(
        self, table: TableSchema, periods: Sequence[str]
    ) -> tuple[Query, list[str]]:
        parts, gone = self.locate_surviving(table, periods)
        return self.store.query(table, parts), gone

    def fit(self, period: str) -> dict[str, Any] | None:
        """What was recorded of the period's propensity model, if its scores were fitted."""
        own = f"WHERE status = 'succeeded' AND run_id = {sql.text(self.runs[period].run_id)}"
        fits = self.store.query(RUNS, [Part()]).select("propensity_fit", own).rows()[0]
        by_period = json.loads(fits["propensity_fit"] or "{}")
        # Units with no period have one fit, which serves every day of their log.
        return by_period.get(period, by_period.get(ALL))

    def run_ids(self, periods: Sequence[str]) -> list[str]:
        """Of the runs whose rows stand in these periods."""
        return list({run.run_id for period in periods for run in self._judges[period]})

    def locate(self, table: TableSchema, periods: Sequence[str]) -> list[Part]:
        """The parts name their versions, so a later run does not change them."""
        parts, gone = self.locate_surviving(table, periods)
        if gone:
            raise BsaError(
                f"A run that did not finish has changed {table.name} for the period "
                f"{listed(gone)}, and the version before it is no longer kept. Run that period "
                f"again: {' '.join(f'--period {period}' for period in gone[:8])}"
            )
        return parts

    def locate_surviving(
        self, table: TableSchema, periods: Sequence[str]
    ) -> tuple[list[Part], list[str]]:
        """Where the periods are that can still be read, and the names of the others."""
        left = [period for period in periods if self.runs[period].row_counts.get(table.name)]
        parts = []
        for at, (version, some) in enumerate(self._candidates(table, left) if left else ()):
            if whole := self._intact(table, version, some, at == 0):
                if at:
                    self.displaced[table].update(whole)
                    log.warning(
                        "%s for %s has changed since its last successful run. Using version %d.",
                        table.name,
                        listed(whole),
                        version,
                    )
                parts.append(Part(version, whole))
                left[:] = [period for period in left if period not in whole]
        return parts, left

    def _candidates(self, table: TableSchema, left: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Versions that may hold the periods that are still `left`, the likeliest to be kept first.

        They are the current one, the last before another run replaced the period, and the one that
        the period's run wrote. The last may be months old, and so past the table's retention.
        """
        yield self.store.history(table, 1)[0].version, list(left)
        history = self.store.history(table) if left else []

        written = partial(self._written, table)

        def before_replacement(period: str) -> int:
            later = (
                c.version for c in history if c.replaced(period) and c.version > written(period)
            )
            return min(later, default=written(period) + 1) - 1

        for version_of in (before_replacement, written):
            by_version = defaultdict(list)
            for period in left:
                by_version[version_of(period)].append(period)
            yield from by_version.items()

    def _intact(
        self, table: TableSchema, version: int, periods: list[str], is_current: bool
    ) -> list[str]:
        """The periods whose rows, in this version, are those of their last successful run."""
        if is_current and all(self._written(table, p) == version for p in periods):
            return periods
        writers = defaultdict[str, list[str]](list)
        try:
            rows = self.store.query(table, [Part(version, periods)])
            for row in rows.select("DISTINCT period, run_id").rows():
                writers[row["period"]].append(row["run_id"])
        except Exception as error:
            if is_current or not _GONE.search(f"{type(error).__name__} {error}"):
                raise
            return []
        # A run of several periods may have had rows for only some, in `rejected_rows` above all.
        suspects = [p for p in periods if p not in writers and len(self.runs[p].periods) > 1]
        whole = [
            p
            for p in periods
            if writers.get(p, []) in ([r.run_id] for r in self._writers(table, p))
        ]
        return whole + [p for p in suspects if self._untouched(table, version, p)]

    def _untouched(self, table: TableSchema, version: int, period: str) -> bool:
        """Whether no run has replaced a period that has no rows, up to this version."""
        written = self._written(table, period)
        later = [c for c in self.store.history(table) if written < c.version <= version]
        return not any(commit.replaced(period) for commit in later)
