"""Stored results as the last successful run of each period left them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import Rules
from bsa_spark._config.periods import Periods, oldest_first
from bsa_spark._errors import BsaError, InputError, listed
from bsa_spark._runtime.frames import union
from bsa_spark._runtime.progress import log
from bsa_spark._store.ledger import Entry, all_runs, entries
from bsa_spark._store.store import Store
from bsa_spark._store.tables import RUNS, TABLES, VERDICTS, TableSchema
from bsa_spark._store.writer import RunRecord

# How Delta and Spark say that a version is past its retention, or that its files were vacuumed.
_GONE = re.compile(
    r"TIME_TRAVEL|VERSION_NOT_FOUND|VersionNotFound|time travel|FILE_NOT_EXIST|FILE_NOT_FOUND"
    r"|FileNotFound|TRUNCATED_TRANSACTION_LOG"
)


class Results:
    """It writes nothing. A table or a column that an older format lacks reads as empty."""

    def __init__(self, store: Store) -> None:
        self.store = store
        # The periods that had to be read from an older version.
        self.displaced: dict[TableSchema, set[str]] = defaultdict(set)

    @classmethod
    def of_run(cls, store: Store, run: RunRecord) -> "Results":
        results = cls(store)
        results.recorded = [Entry(run.run_id, run.periods, (), run.row_counts, run.table_versions)]
        return results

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

    def read(self, table: TableSchema, periods: Sequence[str]) -> DataFrame:
        """The frame names its versions, so a later run does not change it."""
        frame, gone = self.read_surviving(table, periods)
        if gone:
            raise BsaError(
                f"A run that did not finish has changed {table.name} for the period "
                f"{listed(gone)}, and the version before it is no longer kept. Run that period "
                f"again: {' '.join(f'--period {period}' for period in gone[:8])}"
            )
        return frame

    def read_surviving(
        self, table: TableSchema, periods: Sequence[str]
    ) -> tuple[DataFrame, list[str]]:
        """The rows of the periods that can still be read, and the names of the others."""
        if table is RUNS:
            ids = list({run.run_id for period in periods for run in self._judges[period]})
            return all_runs(self.store).where(F.col("run_id").isin(ids)), []
        left = [period for period in periods if self.runs[period].row_counts.get(table.name)]
        frames = [self.store.frame(table)]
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
                frames.append(self.store.read(table, version).where(F.col("period").isin(whole)))
                left[:] = [period for period in left if period not in whole]
        return union(frames).select(*frames[0].columns), left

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
        try:
            rows = self.store.read(table, version).where(F.col("period").isin(periods))
            writers: dict[str, list[str]] = dict(
                rows.groupBy("period").agg(F.collect_set("run_id")).collect()
            )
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


class Snapshot(Mapping[str, DataFrame]):
    """Each table's rows for some periods, by the table's name. A table is opened on first use."""

    def __init__(self, results: Results, periods: Sequence[str]) -> None:
        self._results, self._periods = results, periods
        self._tables = {table.name: table for table in TABLES}
        self._frames: dict[str, DataFrame] = {}

    def __getitem__(self, name: str) -> DataFrame:
        if name not in self._frames:
            self._frames[name] = self._results.read(self._tables[name], self._periods)
        return self._frames[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<the tables {', '.join(self)} for {listed(self._periods, 3)}>"


def require_advertisers(frame: DataFrame, advertisers: Sequence[str]) -> None:
    """Each must have rows."""
    chosen = frame.where(F.col("advertiser").isin(list(advertisers)))
    found = {row.advertiser for row in chosen.select("advertiser").distinct().collect()}
    for name in sorted(set(advertisers) - found):
        distance = F.levenshtein(F.lower("advertiser"), F.lit(name.lower()))
        near = (
            frame.select("advertiser").distinct().orderBy(distance, "advertiser").limit(3).collect()
        )
        raise InputError(
            f"There are no results for the advertiser {name!r} in this period. The nearest names "
            f"are {listed(row.advertiser for row in near)}."
        )
