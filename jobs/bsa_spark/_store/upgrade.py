"""Creating the tables, and bringing those of an older release up to this one's format.

A format only ever adds tables and columns, so no stored row is rewritten. (`archive.py` migrates an
older day's facts when a run first needs them.) Each step is one commit
that is skipped where it has been made. So a run may be killed between any two, and another run may
make the same steps at the same time.
"""

from collections.abc import Mapping, Sequence

from bsa_spark._runtime.conf import setting
from bsa_spark._runtime.progress import log, stage
from bsa_spark._store.backend import FORMAT_PROPERTY, NAME_PROPERTY
from bsa_spark._store.concurrency import with_retries
from bsa_spark._store.spark import Store, assignments, definitions, parallel_map
from bsa_udfs import Table, tables

# Time travel ends with the shorter of these, and Delta's default for the first is 7 days.
_RETENTION = dict.fromkeys(
    ("delta.deletedFileRetentionDuration", "delta.logRetentionDuration"), "interval 30 days"
)
# The oldest protocol, so that other engines can read the tables.
_PROTOCOL = {
    "delta.minReaderVersion": "1",
    "delta.minWriterVersion": "2",
    "delta.ignoreProtocolDefaults": "true",
    "delta.enableDeletionVectors": "false",
}
# A session's default for one of these would raise the protocol, or forbid replacing a period. They
# are set only against such a default, since an older Delta refuses a property unknown to it.
_SESSION_DEFAULT = "spark.databricks.delta.properties.defaults."
_NEUTRAL = {
    "columnMapping.mode": "none",
    "checkpointPolicy": "classic",
    "universalFormat.enabledFormats": "",
    "appendOnly": "false",
    **{
        f"enable{feature}": "false"
        for feature in (
            "ChangeDataFeed",
            "ChangeDataCapture",
            "RowTracking",
            "TypeWidening",
            "InCommitTimestamps",
            "VariantShredding",
            "MaterializePartitionColumnsFeature",
            *(f"IcebergCompatV{version}" for version in (1, 2, 3)),
        )
    },
}
_INDEXED_COLUMNS = 5  # the keys, which lead every table


def _lacking(properties: Mapping[str, str]) -> dict[str, str]:
    """Find the properties that a table still needs. A retention that its owner has set stays."""
    lacking = {key: value for key, value in _RETENTION.items() if key not in properties}
    if int(properties[FORMAT_PROPERTY]) < tables.FORMAT_VERSION:
        lacking[FORMAT_PROPERTY] = str(tables.FORMAT_VERSION)
    return lacking


def outdated(store: Store) -> dict[Table, bool]:
    """Find the tables that need creating or upgrading, each with whether it is there."""
    store.require_writable()
    found = zip(tables.TABLES, parallel_map(store.properties, tables.TABLES), strict=True)
    return {table: bool(has) for table, has in found if not has or _lacking(has)}


def _create(store: Store, table: Table) -> None:
    """Create a table empty, so that a run killed at any point leaves no data file without a log."""
    properties = {
        FORMAT_PROPERTY: tables.FORMAT_VERSION,
        NAME_PROPERTY: table.name,
        **_RETENTION,
        **_PROTOCOL,
        **{
            f"delta.{name}": value
            for name, value in _NEUTRAL.items()
            if setting(store.spark, _SESSION_DEFAULT + name)
        },
        # Statistics and dictionaries of the numbers take a third of a write's time. Every file
        # spans their range, and they seldom repeat, so neither would help a reader.
        "delta.dataSkippingNumIndexedCols": _INDEXED_COLUMNS,
        **{
            f"parquet.enable.dictionary#{column.name}": "false"
            for column in table.stored_columns
            if column.type == "double"
        },
    }
    store.create(table, properties)


def _upgrade(store: Store, table: Table) -> None:
    if (properties := store.properties(table)) is None:
        _create(store, table)
    elif lacking := _lacking(properties):
        log.info("Upgrading %s", table.name)
        stored, alter = store.read(table).columns, f"ALTER TABLE {store.name(table)}"
        if new := [column for column in table.stored_columns if column.name not in stored]:
            store.spark.sql(f"{alter} ADD COLUMNS ({definitions(new)})")
        # The version goes last, since it is what tells the next run that nothing is left to do.
        store.spark.sql(f"{alter} SET TBLPROPERTIES ({assignments(lacking)})")


def upgrade(store: Store, pending: Sequence[Table]) -> None:
    def upgrade_with_retries(table: Table) -> None:
        with_retries(lambda: _upgrade(store, table), store.where(table))

    with stage(store.spark, "Preparing the tables"):
        parallel_map(upgrade_with_retries, pending)
