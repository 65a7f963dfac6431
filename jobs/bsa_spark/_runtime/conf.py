"""A session's settings, which a platform may hide or lock."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession


def setting(spark: SparkSession, key: str, if_hidden: str | None = None) -> str | None:
    """Read a session's setting, which is None where it is unset."""
    try:
        return spark.conf.get(key, None)
    except PySparkException:
        return if_hidden


@contextmanager
def restored(spark: SparkSession, key: str) -> Iterator[None]:
    """Give the caller's session its own value back, whatever the block sets it to."""
    before = setting(spark, key)
    try:
        yield
    finally:
        if setting(spark, key) != before:
            if before is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, before)
