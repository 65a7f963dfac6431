"""Progress for the log, and names for jobs in Spark's UI."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger("bsa")

_DESCRIPTION = "spark.job.description"


def is_connect(spark: "SparkSession") -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


@contextmanager
def stage(spark: "SparkSession", name: str) -> Iterator[None]:
    """Report a stage, and name the jobs that this thread starts in it."""
    log.info("%s", name)
    start, label = time.perf_counter(), f"bsa: {name}"
    if is_connect(spark):
        # A client cannot describe jobs, but the UI shows its tags.
        spark.addTag(label)
    else:
        before = spark.sparkContext.getLocalProperty(_DESCRIPTION)
        spark.sparkContext.setJobDescription(label)
    try:
        yield
    finally:
        if is_connect(spark):
            spark.removeTag(label)
        else:
            spark.sparkContext.setLocalProperty(_DESCRIPTION, before)  # type: ignore[arg-type]
    log.debug("%s took %.1f s", name, time.perf_counter() - start)
