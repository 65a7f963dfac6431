"""All that differs between the versions of Spark, and what goes with each.

The rest of the package uses only calls that Spark 3.5 has, and no expression whose result depends
on ANSI mode: it checks a value before casting it.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from threading import Lock
from typing import TYPE_CHECKING

import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._errors import BsaError
from bsa_spark._runtime.conf import restored
from bsa_spark._runtime.progress import is_connect

if TYPE_CHECKING:
    import pyarrow as pa

Version = tuple[int, ...]


def parse(version: str) -> Version:
    """Parse a version's leading numbers, since vendors add their own, as in `3.5.6-amzn-1`."""
    return tuple(int(number) for number in re.findall(r"\d+", version)[:3])


@dataclass(frozen=True)
class _Series:
    """The releases of Spark from `first` on, with the Java and the Delta that they take."""

    first: Version
    javas: range
    deltas: tuple[Version, Version]  # the first that runs on it, and the first that does not
    delta: str  # the one to fetch where pip has brought none of those


# From Spark's overview pages, and the requirements of delta-spark's releases. Newest first.
_SERIES = (
    _Series((4, 2), range(17, 26), ((4, 4), (5,)), "4.4.1"),
    _Series((4, 1), range(17, 22), ((4, 1), (5,)), "4.2.0"),
    _Series((4, 0, 1), range(17, 22), ((4, 0), (5,)), "4.0.1"),
    _Series((4, 0), range(17, 22), ((4, 0), (4, 1)), "4.0.1"),
    _Series((3, 5, 3), range(11, 18), ((3, 2, 1), (4,)), "3.3.2"),
    _Series((3, 5), range(11, 18), ((3, 2), (3, 2, 1)), "3.2.0"),
)
_FIRST_UNKNOWN = (4, 3)


@dataclass(frozen=True)
class Build:
    """A build of Spark, such as 3.5.6 for Scala 2.12."""

    spark: str
    scala: str

    @property
    def _series(self) -> _Series:
        require_supported(self.spark)
        return next(series for series in _SERIES if series.first <= parse(self.spark))

    @property
    def javas(self) -> range:
        return self._series.javas

    def delta_coordinate(self, installed: str | None) -> str:
        """Name Delta in Maven. `installed` is pip's delta-spark, which is taken if it fits."""
        spark, (first, beyond) = parse(self.spark), self._series.deltas
        if spark >= _FIRST_UNKNOWN:
            raise BsaError(
                f"This release knows no Delta for Spark {self.spark}. Give Spark its own with "
                "--packages, or set BSA_DELTA_JARS to a folder that holds the jars."
            )
        fitting = installed if installed and first <= parse(installed) < beyond else None
        delta = fitting or self._series.delta
        # From 4.1 on, Delta is built once for each version of Spark.
        built_for = f"_{spark[0]}.{spark[1]}" if parse(delta) >= (4, 1) else ""
        return f"io.delta:delta-spark{built_for}_{self.scala}:{delta}"


def require_supported(spark: str) -> None:
    if parse(spark) < _SERIES[-1].first:
        raise BsaError(f"This is Spark {spark}, and bsa needs 3.5 or later. Use a newer runtime.")


def error_class(error: Exception) -> str:
    """Name an error's class, such as PATH_NOT_FOUND. Connect 3.5 has it only in the message."""
    named = re.match(r"\s*\[([A-Z][\w.]+)\]", str(error))
    return named[1] if named else type(error).__name__


_ARROW_SETTING = "spark.sql.execution.arrow.pyspark.enabled"
_VARIABLES_SETTING = "spark.sql.variable.substitute"
_settings_lock = Lock()


@contextmanager
def _temporarily(spark: SparkSession, key: str, value: str) -> Iterator[None]:
    """Change a setting for a block. Threads take turns, or one would undo another's change."""
    with _settings_lock, restored(spark, key):
        spark.conf.set(key, value)
        yield


def from_arrow(spark: SparkSession, table: "pa.Table") -> DataFrame:
    if parse(pyspark.__version__) >= (4,):
        return spark.createDataFrame(table)
    import pandas as pd
    import pyarrow as pa
    from pyspark.sql.pandas.types import from_arrow_schema

    # Spark 3.5 takes only pandas, and sends it through Python workers unless told to use Arrow.
    def cells(column: pa.ChunkedArray) -> pd.Series:
        values = column.to_pylist()
        if pa.types.is_map(column.type):
            values = [None if pairs is None else dict(pairs) for pairs in values]
        return pd.Series(values, dtype=object)

    rows = pd.DataFrame(dict(zip(table.column_names, map(cells, table.columns), strict=True)))
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    if is_connect(spark):
        return spark.createDataFrame(rows, schema)
    with _temporarily(spark, _ARROW_SETTING, "true"):
        return spark.createDataFrame(rows, schema)


def to_arrow(frame: DataFrame) -> "pa.Table":
    if parse(pyspark.__version__) >= (4,):
        return frame.toArrow()
    import pyarrow as pa
    from pyspark.sql.pandas.types import to_arrow_schema

    if is_connect(frame.sparkSession):
        return frame._to_table()[0]  # type: ignore[operator]
    batches = frame._collect_as_arrow()  # type: ignore[operator]
    return pa.Table.from_batches(batches, None if batches else to_arrow_schema(frame.schema))


def rebalanced_by_period(frame: DataFrame) -> DataFrame:
    """Shuffle so that small periods share a partition, and a large one takes several."""
    spark = frame.sparkSession
    if parse(pyspark.__version__) >= (4,):
        return frame.hint("rebalance", "period")
    # Spark 3.5 takes the hint's column only in SQL, and over Connect its SQL takes no frame.
    if is_connect(spark):
        return frame.repartition("period")
    return spark.sql("SELECT /*+ REBALANCE(period) */ * FROM {rows}", rows=frame)


def overwrites_saved_tables(spark: SparkSession) -> bool:
    """Tell whether `saveAsTable` can overwrite part of a Delta table. Spark 3.5.6 refuses to."""
    return parse(spark.version) >= (4,)


def overwrite_periods(rows: DataFrame, table: str, periods: list[str], **options: str) -> None:
    """Replace periods in a catalog's table, on a Spark where `saveAsTable` cannot."""
    # Delta turns the condition into SQL and parses it again, which would fill in a `${…}`.
    as_written = _temporarily(rows.sparkSession, _VARIABLES_SETTING, "false")
    with as_written if any("${" in period for period in periods) else nullcontext():
        rows.writeTo(table).options(**options).overwrite(F.col("period").isin(periods))
