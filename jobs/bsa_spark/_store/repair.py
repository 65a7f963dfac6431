"""Putting back the rows that an unfinished run has replaced, so that plain SQL sees good ones."""

import time
from collections.abc import Iterator, Sequence
from functools import partial

from bsa_spark._errors import Caution, listed
from bsa_spark._runtime.progress import stage
from bsa_spark._store.backend import Commit
from bsa_spark._store.concurrency import file_lock, with_retries
from bsa_spark._store.damage import period_options
from bsa_spark._store.snapshot import Snapshot
from bsa_spark._store.spark import Store
from bsa_spark._store.writer import Logs, RunRecord
from bsa_udfs import Table, tables

_STILL_WRITING = 6 * 3600  # seconds for which a run may be, where no lock says that it has ended


def _unrecorded(
    stored: Snapshot, table: Table, commits: Sequence[Commit]
) -> Iterator[tuple[str, Commit]]:
    """Yield the periods that a run has written and not recorded, and that none has since."""
    known, done = {run.run_id for run in stored.successes}, set[str]()
    for commit in commits:
        if commit.run_id and commit.run_id not in known:
            yield from ((p, commit) for p in {*commit.periods, *commit.revised} - done)
        done.update(commit.periods, commit.revised, commit.restored)


def _restore(stored: Snapshot[Store], table: Table, periods: list[str], run_id: str) -> list[str]:
    parts, gone = stored.locate_surviving(table, periods)
    if periods := [period for period in periods if period not in gone]:
        store, note = stored.store, Commit.note(run_id, (), (), periods)
        rows = store.read_parts(table, parts)
        with_retries(partial(store.replace, table, rows, periods, note), store.where(table))
    return periods


def repair(seen: Snapshot[Store], own: RunRecord, logs: Logs) -> list[str]:
    """Undo the unfinished runs that the tables' `logs` show, and say what to run again."""
    known = {None, own.run_id, *(run.run_id for run in seen.successes)}
    if all(commit.run_id in known for commits in logs.values() for commit in commits):
        return []
    again, restored = set[str](), set[str]()
    with file_lock(seen.store.root) as is_alone, stage(seen.store.spark, "Repairing the tables"):
        stored = Snapshot(seen.store)
        for table in tables.BY_PERIOD:
            found = dict(_unrecorded(stored, table, stored.recent_commits(table)))
            found = {
                p: c for p, c in found.items() if is_alone or time.time() - c.at > _STILL_WRITING
            }
            again |= {period for period, commit in found.items() if period in commit.periods}
            if periods := sorted(found.keys() & stored.runs.keys()):
                restored.update(_restore(stored, table, periods, own.run_id))
    said = ["An earlier run did not finish."]
    if restored:
        said.append(f"The last good rows of {listed(sorted(restored), 4)} have been put back.")
    if never := sorted(again - stored.runs.keys()):
        said.append(f"No run has finished {listed(never, 4)}, so no window holds it.")
    if again:
        said.append(f"Run it again: {period_options(sorted(again))}")
    return [Caution(" ".join(said))] * bool(again or restored)
