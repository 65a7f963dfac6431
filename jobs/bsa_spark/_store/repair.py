"""Undoing what an unfinished run has written, so that plain SQL sees only good rows."""

from collections.abc import Sequence
from functools import partial

from bsa_spark._errors import Caution, listed
from bsa_spark._runtime.progress import stage
from bsa_spark._store.backend import Commit
from bsa_spark._store.concurrency import file_lock, with_retries
from bsa_spark._store.damage import period_options
from bsa_spark._store.snapshot import Snapshot
from bsa_spark._store.spark import Store, parallel_map
from bsa_spark._store.writer import Logs, RunRecord
from bsa_udfs import Table


def _unfinished(stored: Snapshot, table: Table, commits: Sequence[Commit]) -> dict[str, Commit]:
    """Find the periods that hold what no successful run has left, each with its last commit."""
    known = {run.run_id for run in stored.successes}
    strays = [commit for commit in commits if commit.run_id not in known or commit.restored]
    periods = {period for commit in strays for period in commit.replaced}
    later = {period: stored.replacements(table, period, commits) for period in periods}
    return {period: found[-1] for period, found in later.items() if found and found[-1] in strays}


def _restore(stored: Snapshot[Store], table: Table, periods: list[str], run_id: str) -> list[str]:
    """Put back the periods' last good rows, if any. Return those whose rows are no longer kept."""
    parts, gone = stored.locate_surviving(table, [p for p in periods if p in stored.runs])
    if restored := {p: stored.written(table, p) for p in periods if p not in gone}:
        store, note = stored.store, Commit.note(run_id, (), (), restored=restored)
        rows = store.read_parts(table, parts)
        with_retries(partial(store.save, table, rows, note, [*restored]), store.where(table))
    return gone


def repair(seen: Snapshot[Store], own: RunRecord, logs: Logs) -> list[str]:
    """Undo the unfinished runs that the tables' `logs` show, and say what to run again.

    A run is taken for dead if it has committed nothing since this one began. Should it be alive
    and finish, its rows stand by the snapshot rule, and the next repair puts them back.
    """
    store = seen.store
    stored = Snapshot.of_run(store, own, seen.successes)
    if not any(_unfinished(stored, table, commits) for table, commits in logs.items()):
        return []
    with file_lock(store.root), stage(store.spark, "Repairing the tables"):
        stored = Snapshot(store)
        known = {run.run_id for run in stored.successes}
        logs = dict(zip(logs, parallel_map(stored.recent_commits, logs), strict=True))
        began = own.started_at.timestamp()
        alive = {c.run_id for commits in logs.values() for c in commits if c.at >= began} - known
        undone, again, lost = set[str](), set[str](), set[str]()
        for table, commits in logs.items():
            found = _unfinished(stored, table, commits).items()
            dead = {period: commit for period, commit in found if commit.run_id not in alive}
            lost.update(_restore(stored, table, sorted(dead), own.run_id))
            undone.update(period for period, commit in dead.items() if not commit.restored)
            again.update(period for period, commit in dead.items() if period in commit.periods)
    said = ["An earlier run did not finish."]
    if restored := sorted((undone & stored.runs.keys()) - lost):
        said.append(f"The last good rows of {listed(restored, 4)} have been put back.")
    if never := sorted(undone - stored.runs.keys()):
        said.append(f"No run has finished {listed(never, 4)}, so those rows have been removed.")
    if lost:
        said.append(f"The last good rows of {listed(sorted(lost), 4)} are no longer kept.")
    if again | lost:
        said.append(f"Run it again: {period_options(sorted(again | lost))}")
    return [Caution(" ".join(said))] * bool(undone or lost)
