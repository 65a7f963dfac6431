"""The snapshot rule: a period's results are those that its last successful run left.

No transaction spans tables, so a run that is killed may have replaced only some. The table `runs`
is written last, and names the version of each table that holds the run's rows. A period is read
from a table's current version, and so with whatever a user has deleted or updated. Only where the
log shows that another run has replaced it since is it read from the version before that.
"""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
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
from bsa_spark._store.backend import RECENT_COMMITS, Backend, Commit, Part
from bsa_spark._store.damage import period_options, without_runs
from bsa_spark._store.writer import RunRecord
from bsa_udfs import Fits, PeriodFit, Table, tables

# How Delta and Spark say that a version is past its retention, or that its files were vacuumed.
_GONE = re.compile(
    r"TIME_TRAVEL|VERSION_NOT_FOUND|VersionNotFound|time travel|FILE_NOT_EXIST|FILE_NOT_FOUND"
    r"|FileNotFound|TRUNCATED_TRANSACTION_LOG"
)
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
    resolved = json.loads(settings)  # the manual's erasure must keep every key that is read here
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
        self.recent_commits = cache(partial(store.history, most=RECENT_COMMITS))
        self._all_commits = cache(store.history)
        self._erased = cache(lambda table, at: self._removed(table, at, "advertiser").rows())
        self._learned: dict[str, dict[str, Any]] = {}  # by run, and then by period

    @classmethod
    def of_run(
        cls, store: B, run: RunRecord, earlier: Sequence[SuccessfulRun] = ()
    ) -> "Snapshot[B]":
        """Take the results of a run that has just been written, whatever runs later."""
        snapshot = cls(store)
        own = run.run_id, run.periods, run.revised_periods, run.row_counts, run.table_versions
        snapshot.successes = [*earlier, SuccessfulRun(*own)]
        return snapshot

    @cached_property
    def successes(self) -> list[SuccessfulRun]:
        """Read the successful runs, in the order of their ends."""
        if not has_runs(self.store):
            return []
        good = self.store.runs().select(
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

    def written(self, table: Table, period: str) -> int:
        """Find the version in which a successful run last wrote the period, or else -1."""
        writers = self._writers(table, period) if period in self.runs else ()
        return max((run.table_versions.get(table.name, -1) for run in writers), default=-1)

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
            for row in self.store.runs().select("run_id, learned", which).rows():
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

    def choose(
        self, asked: Periods, may_be_empty: bool = False, by_default_all: bool = False
    ) -> list[str]:
        """Choose the periods asked for, or else the latest, of those that still have rows."""
        if not self.periods:
            raise InputError(f"{self.store.place} holds no results. Make some with `bsa run`.")
        # A spreadsheet's serial number may have been stored as a label.
        stored = {period_name(p): p for p in self.runs if p.isdigit()} | {p: p for p in self.runs}
        chosen = [stored[period] for period in asked.wanted if period in stored]
        chosen = self.periods if by_default_all and not asked.wanted else chosen
        absent = [period for period in asked.named if period not in stored]
        if absent or (asked.wanted and not chosen):
            raise InputError(
                f"There are no results for the period {listed(absent or asked.wanted, 3)}. The "
                f"stored periods are {listed(reversed(self.periods))}."
            )
        for periods in [oldest_first(chosen)] if chosen else ([p] for p in self.periods[::-1]):
            for table in () if may_be_empty else (tables.ESTIMATES, tables.EVALUES):
                periods = self._not_emptied(table, periods)
            if periods:
                return periods
        raise InputError(
            f"Every row of {listed(chosen or self.periods[::-1], 3)} has been deleted from "
            f"the estimates or the E-values in {self.store.place}. Choose another period, or "
            "run it again."
        )

    def _not_emptied(self, table: Table, periods: list[str]) -> list[str]:
        """Leave out the periods of which a user has deleted all of a table's rows."""
        if not periods or self.store.properties(table) is None:
            return periods
        commits = self._log(table, first := min(self.written(table, p) for p in periods))
        if commits and commits[-1].version == first and not any(c.edits for c in commits):
            return periods
        parts, gone = self.locate_surviving(table, periods)
        rows = self.store.query(table, parts).select("DISTINCT period").rows()
        return oldest_first([*gone, *(row["period"] for row in rows)])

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

    def _recorded(self, column: str, run: SuccessfulRun) -> dict[str, Any]:
        """Read a column of JSON from a run's record."""
        own = f"WHERE status = 'succeeded' AND run_id = {sql.text(run.run_id)}"
        [row] = self.store.runs().select(column, own).rows()
        return json.loads(row[column] or "{}")

    def propensity_fit(self, period: str) -> dict[str, Any] | None:
        """Read what was recorded of the period's propensity model, if its scores were fitted."""
        by_period = self._recorded("propensity_fit", self.summed_by(period))
        # Units with no period have one fit, which serves every day of their log.
        return by_period.get(period, by_period.get(ALL))

    def news(self, period: str) -> dict[str, Any] | None:
        """Read the news of the run that ended at this period, if there was one."""
        if period not in self.runs:
            return None
        return self._recorded("news", self.scan_of(period)).get(period)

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
        return any(self.written(table, period) > last for period in periods)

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
        wanted = self._with_rows(table, periods)
        if not wanted or self.store.properties(table) is None:
            return [], wanted
        current, by_version = self.recent_commits(table)[0].version, defaultdict(list)
        for period in wanted:
            later = self.replacements(table, period, self._log(table, self.written(table, period)))
            by_version[later[0].version - 1 if later else current].append(period)
        parts = list[Part]()
        for version, some in by_version.items():
            if version != current:
                parts += self._fall_back(table, version, some)
            elif all(self._log_shows_intact(table, period) for period in some):
                parts.append(Part(version, some))
            elif whole := self._intact(table, version, some):
                parts.append(Part(version, whole))
        found = {period for part in parts for period in part.periods or ()}
        return parts, [period for period in wanted if period not in found]

    def _log(self, table: Table, since: int) -> list[Commit]:
        """List the commits that the log still has from a version on, newest first."""
        commits = self.recent_commits(table)
        if len(commits) == RECENT_COMMITS and commits[-1].version > since:
            commits = self._all_commits(table)
        return [commit for commit in commits if commit.version >= since]

    def replacements(self, table: Table, period: str, commits: Sequence[Commit]) -> list[Commit]:
        """Select the commits that have replaced a period's last good rows, oldest first.

        Those that a repair has undone do not count. A repair is itself such a commit if it has put
        back older rows, because it took a slow run for a dead one.
        """
        written, found = self.written(table, period), list[Commit]()
        for commit in commits:
            is_restored = period in commit.restored and commit.restored[period] >= written
            if commit.version <= written or is_restored or commit.rewrites:
                break
            if period in commit.replaced:
                found.insert(0, commit)
        return found

    def _fall_back(self, table: Table, version: int, periods: list[str]) -> list[Part]:
        """Locate periods in an older version, without the advertisers that a user has since edited.

        An edit cannot be made again on the older rows, so they are left out whole.
        """
        try:
            whole = self._intact(table, version, periods)
            edited = self._edited(table, version, whole) if whole else {}
        except Exception as error:
            if not _GONE.search(f"{type(error).__name__} {error}"):
                raise
            return []
        if whole:
            changed = f"{table.name} for {listed(whole)} has changed since its last successful run"
            log.warning("%s. Using version %d.", changed, version)
        if not any(edited.values()):
            return [Part(version, whole)] if whole else []
        return [Part(version, [period], sorted(edited[period])) for period in whole]

    def _edited(self, table: Table, version: int, periods: list[str]) -> dict[str, set[str]]:
        """Find each period's advertisers whose rows a user has changed since this version.

        The rows that replaced the version may have lacked an advertiser, so that a DELETE found
        nothing there. So one that has gone from all of this table, or of `estimates`, counts too.
        """
        if "advertiser" not in table.names:
            return {}
        later, edited = self._log(table, version + 1), {period: set[str]() for period in periods}
        edits = [(table, commit.version) for commit in later if commit.edits]
        for edit in edits:
            for row in (
                self._removed(*edit, "*", periods).select("DISTINCT period, advertiser").rows()
            ):
                edited[row["period"]].add(row["advertiser"])
        if table is not tables.ESTIMATES and self.store.properties(tables.ESTIMATES):
            since = (c for c in self._log(tables.ESTIMATES, 0) if c.at >= later[-1].at)
            edits += [(tables.ESTIMATES, commit.version) for commit in since if commit.edits]
        erased = {row["advertiser"] for edit in edits for row in self._erased(*edit)}
        return {period: names | erased for period, names in edited.items()}

    def _removed(
        self, table: Table, version: int, columns: str, periods: list[str] | None = None
    ) -> Query:
        """Select the advertisers' rows that a version has lost, as far as these columns show."""
        before, after = (
            self.store.query(table, [Part(at, periods)]).select(columns)
            for at in (version - 1, version)
        )
        return Query(before.engine, f"{before} EXCEPT {after}").where("advertiser IS NOT NULL")

    def _intact(self, table: Table, version: int, periods: list[str]) -> list[str]:
        """Find the periods that hold, in this version, no rows but those of their last good run."""
        found = defaultdict[str, list[str]](list)
        rows = self.store.query(table, [Part(version, periods)])
        for row in rows.select("DISTINCT period, run_id").rows():
            found[row["period"]].append(row["run_id"])
        return [
            period
            for period in periods
            if found[period] in ([run.run_id] for run in self._writers(table, period))
            or (not found[period] and self._was_written_here(table, period))
        ]

    def _log_shows_intact(self, table: Table, period: str) -> bool:
        """Tell whether the log reaches back to the period's own commit, with no rewrite since."""
        commits = self._log(table, written := self.written(table, period))
        is_logged = bool(commits) and commits[-1].version == written
        is_rewritten = any(commit.rewrites for commit in commits)
        return is_logged and not is_rewritten and self._was_written_here(table, period)

    def _was_written_here(self, table: Table, period: str) -> bool:
        """Tell whether this is the table that the period's run wrote: not cut short, nor made anew.

        If it is, a period with no rows either had none, or has lost them to a user's DELETE.
        """
        commits = self._log(table, written := self.written(table, period))
        writers = self._writers(table, period)
        ids = [run.run_id for run in writers]
        is_own = all(commit.run_id in ids for commit in commits if commit.version == written)
        # Delta records no commit that changes nothing, so that version may be another's.
        return bool(commits) and (is_own or not writers[-1].row_counts.get(table.name))
