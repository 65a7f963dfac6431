"""The Delta tables: where they are, and how runs write and read them."""

from bsa_spark._store.archive import DeltaArchive
from bsa_spark._store.backend import Backend
from bsa_spark._store.concurrency import Overtaken
from bsa_spark._store.damage import damaged, explained, period_options
from bsa_spark._store.local import LocalStore, NeedsSpark
from bsa_spark._store.repair import repair
from bsa_spark._store.revisions import without_unchanged_days
from bsa_spark._store.snapshot import Snapshot, has_runs
from bsa_spark._store.spark import Store, parallel_map
from bsa_spark._store.upgrade import outdated
from bsa_spark._store.writer import Logs, RunRecord, record_failure, write_run
