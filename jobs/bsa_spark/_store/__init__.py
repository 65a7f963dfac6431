"""The Delta tables: what they hold, where they are, and how runs write and read them."""

from bsa_spark._store import tables
from bsa_spark._store.local import LocalStore, NeedsSpark
from bsa_spark._store.reader import Results, Snapshot
from bsa_spark._store.snapshot import Recorded
from bsa_spark._store.spark import Store, parallel_map
from bsa_spark._store.upgrade import outdated
from bsa_spark._store.writer import RunRecord, record_failure, write_revision, write_run
