"""The snapshot rule: a period's results are those that its last successful run left.

No transaction spans tables, so a run that is killed may have replaced only some. The table `runs`
is written last, and names the version of each table that holds the run's rows.
"""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timezone
from functools import cache, cached_property, partial
from typing import Any, Generic, TypeVar

from bsa_core._kernels import Rules
from bsa_spark._chain.runner import Frame
from bsa_spark._config.periods import ALL, Periods, oldest_first, period_name, today_in
from bsa_spark._config.settings import Judging, Weights
from bsa_spark._errors import BsaError, Caution, InputError, listed
from bsa_spark._runtime import sql
from bsa_spark._runtime.progress import log
from bsa_spark._runtime.queries import Query
from bsa_spark._store.backend import Backend, Part
from bsa_spark._store.damage import period_options, without_runs
from bsa_spark._store.writer import RunRecord
from bsa_udfs import Fits, PeriodFit, Table, tables

# How Delta and Spark say that a version is past its retention, or that its files were vacuumed.
_GONE = re.compile(
    r"TIME_TRAVEL|VERSION_NOT_FOUND|VersionNotFound|time travel|FILE_NOT_EXIST|FILE_NOT_FOUND"
    r"|FileNotFound|TRUNCATED_TRANSACTION_LOG"
)
_RECENT_COMMITS = 64  # enough to check the days of a month's window without reading their rows
_LATER_LISTS = ("revised_periods", "refreshed_periods", "provisional_periods", "reread_periods")

B = TypeVar("B", bound=Backend)


@dataclass(frozen=True)
class SuccessfulRun:
    run_id: str
    periods: Sequence[str]
    revised_periods: Sequence[str]
    row_counts: Mapping[str, int]
    table_versions: Mapping[str, int]
    rules: Rules | None = None  # a run of format 1 made no verdicts
    refreshed_periods: Sequence[str] = ()
    provisional_periods: Sequence[str] = ()
    has_sums: bool = False  # whether it stored those of the periods that it scanned
    reread_periods: Sequence[str] = ()
    today: str | None = None  # the day that it took for today
    weights: Weights = field(default_factory=lambda: Weights("ht", ""))


@cache
def _rules(judging: str, level: float) -> Rules:
    return Judging.model_validate_json(judging).rules(level)


def _successful_run(settings: str, **row: Any) -> SuccessfulRun:
    resolved = json.loads(settings)
    judging = resolved.get("verdicts")
    rules = judging and _rules(json.dumps(judging), resolved["analysis"]["level"])
    has_sums = tables.UNIT_SUMS.name in row["row_counts"] and not resolved["inputs"]["estimates"]
    row |= {name: row[name] or () for name in _LATER_LISTS}
    began = datetime.fromtimestamp(row.pop("began") / 1e6, timezone.utc)
    today = resolved.get("as_of") or str(today_in(resolved.get("time_zone"), began))
    weights = Weights.of(resolved)
    return SuccessfulRun(**row, rules=rules, has_sums=has_sums, today=today, weights=weights)


def has_runs(store: Backend) -> bool:
    """Tell whether the table `runs` is there, and refuse results that have lost it."""
    if store.properties(tables.RUNS) is not None:
        return True
    for table in (table for table in tables.BY_PERIOD if store.properties(table) is not None):
        # A run beside this one may have made all the tables meanwhile.
        if store.history(table, 1)[0].version and store.properties(tables.RUNS) is None:
            raise without_runs(store, table)
    return False


class Snapshot(Generic[B]):
    """A store's results. It writes nothing, and what an older format lacks reads as empty."""

    def __init__(self, store: B) -> None:
        self.store = store
        self.recent_commits = cache(partial(store.history, most=_RECENT_COMMITS))
        self._all_commits = cache(store.history)
        self._learned: dict[str, dict[str, Any]] = {}  # by run, and then by period

    @classmethod
    def of_run(cls, store: B, run: RunRecord) -> "Snapshot[B]":
        """Take the results of one run that has just been written, whatever runs later."""
        snapshot = cls(store)
        snapshot.successes = [
            SuccessfulRun(run.run_id, run.periods, (), run.row_counts, run.table_versions)
        ]
        return snapshot

    @cached_property
    def successes(self) -> list[SuccessfulRun]:
        """Read the successful runs, in the order of their ends."""
        if not has_runs(self.store):
            return []
        good = self.store.query(tables.RUNS, [Part()]).select(
            "unix_micros(started_at) AS began, unix_micros(finished_at) AS ended, settings, "
            f"run_id, periods, row_counts, table_versions, {', '.join(_LATER_LISTS)}",
            "WHERE status = 'succeeded'",
        )
        rows = sorted(good.rows(), key=lambda row: row.pop("ended"))
        return [_successful_run(**row) for row in rows]

    @cached_property
    def runs(self) -> dict[str, SuccessfulRun]:
        """The last successful run of each period."""
        return {period: run for run in self.successes for period in run.periods}

    @cached_property
    def rules(self) -> dict[str, Rules | None]:
        """How each period was judged, or None where it was stored without verdicts."""
        return {period: run.rules for period, run in self.runs.items()}

    @cached_property
    def _revisers(self) -> dict[str, list[SuccessfulRun]]:
        """Each period's last successful run, and the runs that have revised it since."""
        found: dict[str, list[SuccessfulRun]] = {}
        for run in self.successes:
            found |= {period: [run] for period in run.periods}
            for period in found.keys() & run.revised_periods:
                found[period].append(run)
        return found

    def _writers(self, table: Table, period: str) -> list[SuccessfulRun]:
        """List the runs whose rows may stand for the period, the latest last."""
        return self._revisers[period] if table.revisable else [self.runs[period]]

    def _written(self, table: Table, period: str) -> int:
        return max(run.table_versions.get(table.name, -1) for run in self._writers(table, period))

    @property
    def periods(self) -> list[str]:
        return oldest_first(self.runs)

    @property
    def provisional(self) -> list[str]:
        return sorted(day for day, run in self.runs.items() if day in run.provisional_periods)

    def fits(self, periods: Iterable[str]) -> Fits:
        """Read what was last learned from these periods. One of an earlier format has nothing."""
        writers = {p: [run.run_id for run in self._revisers[p]] for p in periods if p in self.runs}
        if unread := {run for runs in writers.values() for run in runs} - self._learned.keys():
            which = f"WHERE status = 'succeeded' AND {sql.among('run_id', sorted(unread))}"
            for row in (
                self.store.query(tables.RUNS, [Part()]).select("run_id, learned", which).rows()
            ):
                self._learned[row["run_id"]] = json.loads(row["learned"] or "{}")
        found = {
            p: self._learned[run][p]
            for p, runs in writers.items()
            for run in runs
            if p in self._learned[run]
        }
        return {period: PeriodFit.from_json(plain) for period, plain in found.items()}

    def replaced_since(self, periods: Iterable[str]) -> list[str]:
        """Find those of the periods that a run has replaced since this snapshot was taken."""
        if self.store.history(tables.RUNS, 1)[0].run_id == self.successes[-1].run_id:
            return []
        now = Snapshot(self.store).runs
        return [period for period in periods if now[period].run_id != self.runs[period].run_id]

    def is_followed_by(self, run_id: str) -> bool:
        """Tell from the log of `runs` whether this run is the only one that has ended since."""
        last, *before = self.store.history(tables.RUNS, 2)
        known = {run.run_id for run in self.successes}
        return last.run_id == run_id and any(c.version == 0 or c.run_id in known for c in before)

    def choose(self, asked: Periods) -> list[str]:
        """Choose the periods asked for, or else the latest."""
        if not self.periods:
            raise InputError(f"{self.store.place} holds no results. Make some with `bsa run`.")
        # A spreadsheet's serial number may have been stored as a label.
        stored = {period_name(p): p for p in self.runs if p.isdigit()} | {p: p for p in self.runs}
        chosen = [stored[period] for period in asked.wanted if period in stored]
        absent = [period for period in asked.named if period not in stored]
        if absent or (asked.wanted and not chosen):
            raise InputError(
                f"There are no results for the period {listed(absent or asked.wanted, 3)}. The "
                f"stored periods are {listed(reversed(self.periods))}."
            )
        return oldest_first(chosen) or self.periods[-1:]

    def query(self, table: Table, periods: Sequence[str]) -> Query:
        return self.store.query(table, self.locate(table, periods))

    def frame(self, table: Table, periods: Sequence[str], required: bool = True) -> Frame:
        rows = self.store.read_parts(table, self.locate(table, periods, required))
        ids = {run.run_id for period in periods for run in self._revisers[period]}
        return rows.where(sql.among("run_id", sorted(ids))) if table is tables.RUNS else rows

    def estimate_rows(self, table: Table, periods: Sequence[str]) -> int:
        """Estimate a table's rows in these periods, from the counts of the runs that wrote them."""
        runs = [self.runs[period] for period in periods]
        return sum(run.row_counts.get(table.name, 0) // len(run.periods) for run in runs)

    def scan_of(self, period: str) -> SuccessfulRun:
        """Find the last run that was asked to run the period."""
        return [r for r in self.successes if period in {*r.periods} - {*r.refreshed_periods}][-1]

    def summed_by(self, period: str) -> SuccessfulRun:
        """Find the run that made the period's sums: its own, or one that has read it again."""
        scan = self.scan_of(period)
        return [r for r in self.successes if r is scan or period in r.reread_periods][-1]

    def weights(self, period: str) -> Weights:
        """Read the settings by which a period's IPW totals were made."""
        return self.runs[period].weights._replace(scores=self.summed_by(period).weights.scores)

    def _recorded(self, column: str, period: str) -> dict[str, Any]:
        """Read a column of JSON from the last run that scanned the period."""
        own = f"WHERE status = 'succeeded' AND run_id = {sql.text(self.scan_of(period).run_id)}"
        [row] = self.store.query(tables.RUNS, [Part()]).select(column, own).rows()
        return json.loads(row[column] or "{}")

    def propensity_fit(self, period: str) -> dict[str, Any] | None:
        """Read what was recorded of the period's propensity model, if its scores were fitted."""
        by_period = self._recorded("propensity_fit", period)
        # Units with no period have one fit, which serves every day of their log.
        return by_period.get(period, by_period.get(ALL))

    def news(self, period: str) -> dict[str, Any] | None:
        """Read the news of the run that ended at this period, if there was one."""
        return self._recorded("news", period).get(period) if period in self.runs else None

    def locate(self, table: Table, periods: Sequence[str], required: bool = True) -> list[Part]:
        """Find the versions that hold these periods. A lost one is an error if it is `required`."""
        parts, gone = self.locate_surviving(table, periods)
        if gone and required:
            raise BsaError(self._why_gone(table, gone))
        return parts

    def _why_gone(self, table: Table, periods: Sequence[str]) -> str:
        where, which = self.store.where(table), listed(periods, 4)
        if self.store.properties(table) is None:
            cause = f"The table {where} is missing, though runs lists rows of {which} in it"
        elif self._is_cut_short(table, periods):
            cause = f"The log of the table {where} ends before the rows of {which} were written"
        else:
            cause = (
                f"The rows of {which} in {where} are not those of their last successful run, and "
                "its version is no longer kept. A run did not finish, or the table was changed"
            )
        those = "those periods" if periods[1:] else "that period"
        return f"{cause}. Restore it from a backup, or run {those} again: {period_options(periods)}"

    def _is_cut_short(self, table: Table, periods: Sequence[str]) -> bool:
        last = self.recent_commits(table)[0].version
        return any(self._written(table, period) > last for period in periods)

    def _with_rows(self, table: Table, periods: Iterable[str]) -> list[str]:
        """Select the periods for which a run may have written rows to the table."""
        return [
            period
            for period in periods
            if self.runs[period].row_counts.get(table.name)
            or any(table.name in run.row_counts for run in self._writers(table, period)[1:])
        ]

    def losses(self, absent: Iterable[Table], replaced: Collection[str]) -> list[str]:
        """Warn of the absent tables that had rows of periods which are not being replaced."""
        kept = [period for period in self.runs if period not in replaced]
        lost = (
            (table, self._with_rows(table, kept))
            for table in absent
            if not self.store.properties(table)
        )
        return [Caution(self._why_gone(table, periods)) for table, periods in lost if periods]

    def locate_surviving(
        self, table: Table, periods: Sequence[str]
    ) -> tuple[list[Part], list[str]]:
        """Locate the periods that can still be read, and name the others."""
        if table is tables.RUNS:
            return [Part()], []
        left, parts = self._with_rows(table, periods), list[Part]()
        if left and self.store.properties(table) is None:
            return [], left
        for at, (version, some) in enumerate(self._candidates(table, left) if left else ()):
            if whole := self._intact(table, version, some, at == 0):
                if at:
                    changed = f"{table.name} for {listed(whole)} has changed since its last"
                    log.warning("%s successful run. Using version %d.", changed, version)
                parts.append(Part(version, whole))
                left[:] = [period for period in left if period not in whole]
        return parts, left

    def _candidates(self, table: Table, left: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Yield versions that may hold the periods still `left`, the likeliest to be kept first.

        They are the current one, the last before another run replaced the period, and the one that
        the period's run wrote. The last may be months old, and so past the table's retention.
        """
        yield self.recent_commits(table)[0].version, list(left)
        history = self._all_commits(table) if left else []

        written = partial(self._written, table)

        def before_replacement(period: str) -> int:
            later = (
                c.version for c in history if c.replaced(period) and c.version > written(period)
            )
            return min(later, default=written(period) + 1) - 1

        for version_of in (before_replacement, written):
            by_version = defaultdict(list)
            for period in (period for period in left if written(period) <= history[0].version):
                by_version[version_of(period)].append(period)
            yield from by_version.items()

    def _intact(
        self, table: Table, version: int, periods: list[str], is_current: bool
    ) -> list[str]:
        """Find the periods whose rows, in this version, are those of their last successful run."""
        if is_current and all(self._log_shows_intact(table, period) for period in periods):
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
        suspects = [p for p in periods if p not in writers and self._may_be_empty(table, p)]
        allowed = {p: [[run.run_id] for run in self._writers(table, p)] for p in periods}
        whole = [p for p in periods if writers.get(p) in allowed[p]]
        return whole + [p for p in suspects if self._untouched(table, version, p)]

    def _log_shows_intact(self, table: Table, period: str) -> bool:
        """Tell whether every commit since the period's own is a run's that left it alone."""
        written, commits = self._written(table, period), self.recent_commits(table)
        later = [commit for commit in commits if commit.version > written]
        own = [c.run_id for c in commits if c.version == written and c.replaced(period)]
        is_known = any(run.run_id in own for run in self._writers(table, period))
        is_alone = all(commit.run_id and not commit.replaced(period) for commit in later)
        wrote_nothing = not self._writers(table, period)[-1].row_counts.get(table.name)
        return (is_known and is_alone) or (wrote_nothing and commits[0].version == written)

    def _may_be_empty(self, table: Table, period: str) -> bool:
        run = self._writers(table, period)[-1]
        periods = len(run.periods) + len(run.revised_periods) * table.revisable
        return periods > 1 or not run.row_counts.get(table.name)

    def _untouched(self, table: Table, version: int, period: str) -> bool:
        """Tell whether no run has replaced a period that has no rows, up to this version."""
        written = self._written(table, period)
        run, commits = self._writers(table, period)[-1], self._all_commits(table)
        own = (c.run_id == run.run_id for c in commits if c.version == written)
        if written > version or (run.row_counts.get(table.name) and not all(own)):
            return False  # the table was cut short, or made anew
        later = (c for c in commits if written < c.version <= version)
        last = next((c for c in later if c.replaced(period) or period in c.restored), None)
        return last is None or period in last.restored
