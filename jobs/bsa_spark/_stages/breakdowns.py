"""The table `breakdown_sums`, from the scan's sums for each combination of the breakdowns' values.

It is made in Spark alone, so a breakdown's values never reach the driver, however many they are.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._inputs import is_good, trait_columns, values
from bsa_spark._runtime.frames import conform
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._stages.align import Aligned
from bsa_udfs import KEYS, OF_OUTCOMES, tables

_NOT_SET, _LONGEST_VALUE = "(not set)", 200
_OF_OUTCOMES = [name for name in tables.OF_VALUE if name in OF_OUTCOMES]
_OF_UNITS = [name for name in tables.OF_VALUE if name not in OF_OUTCOMES]
_VALUE = ["breakdown", "value"]


def _summed(rows: DataFrame, keys: Sequence[str], names: Sequence[str]) -> DataFrame:
    return rows.groupBy(*keys).agg(*(F.sum(name).alias(name) for name in names))


def _by_value(cells: DataFrame, breakdowns: Sequence[str]) -> DataFrame:
    """Give each cell a row for each breakdown, with its clean value."""

    def value(name: str, column: str) -> Column:
        text = values.key(F.col(column), cells.schema[column].dataType)
        text = F.coalesce(F.substring(text, 1, _LONGEST_VALUE), F.lit(_NOT_SET))
        return F.struct(F.lit(name).alias("breakdown"), text.alias("value"))

    return cells.select("*", F.inline(F.array(*map(value, breakdowns, trait_columns(breakdowns)))))


def _is_common(rows: DataFrame, keys: Sequence[str]) -> DataFrame:
    """Mark the values that have the most units, among the rows that share the `keys`."""
    rank = F.row_number().over(
        Window.partitionBy(*keys, "breakdown").orderBy(F.desc("units"), "value")
    )
    return rows.withColumn("is_common", rank <= tables.MOST_VALUES)


def _rest_as_other(rows: DataFrame, keys: Sequence[str], names: Sequence[str]) -> DataFrame:
    label = F.when(F.col("is_common"), F.col("value")).otherwise(tables.OTHER)
    return _summed(rows.withColumn("value", label), [*keys, *_VALUE], names)


def _of_log(rows: DataFrame, pool: list[str]) -> DataFrame:
    """Give each logged event a row for every value of its pool's units, even with no conversion."""
    units = _is_common(_summed(rows.where("NOT is_logged"), [*pool, *_VALUE], _OF_UNITS), pool)
    common = units.where("is_common").select(*pool, *_VALUE, "is_common")
    logged = rows.where("is_logged")
    outcomes = _rest_as_other(logged.join(common, [*pool, *_VALUE], "left"), KEYS, _OF_OUTCOMES)
    every = logged.select(*KEYS).distinct().join(_rest_as_other(units, pool, _OF_UNITS), pool)
    return every.join(outcomes, [*KEYS, *_VALUE], "left")


def breakdown_sums(aligned: Aligned) -> DataFrame | None:
    """Make the rows of the periods whose units the run has read, if it has breakdowns."""
    scanned = aligned.scanned
    if scanned.cells is None:
        return None
    rows = _by_value(scanned.cells.where(is_good()), scanned.breakdowns)
    if renamed := {name: event for name, event in aligned.events.items() if name != event}:
        rows = rows.replace(renamed, subset=["event"])  # type: ignore[arg-type]
    if scanned.log:
        rows = _of_log(rows, scanned.log_pool_keys)
    else:
        rows = _is_common(_summed(rows, [*KEYS, *_VALUE], tables.OF_VALUE), KEYS)
        rows = _rest_as_other(rows, KEYS, tables.OF_VALUE)
    rows = rows.where(F.col("period").isin([*aligned.periods, *aligned.reread])).fillna(0)
    return materialize_by_period(conform(rows, tables.BREAKDOWN_SUMS))
