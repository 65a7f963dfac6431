"""What goes wrong unseen when the driver runs in one of YARN's containers."""

import os
from pathlib import Path

from pyspark.sql import SparkSession

from bsa_spark._errors import InputError
from bsa_spark._runtime.conf import setting


def _hosts_driver(spark: SparkSession) -> bool:
    is_yarn = setting(spark, "spark.master") == "yarn"
    return is_yarn and setting(spark, "spark.submit.deployMode") == "cluster"


def retry_warning(spark: SparkSession) -> str | None:
    if not _hosts_driver(spark) or setting(spark, "spark.yarn.maxAppAttempts") == "1":
        return None
    return (
        "YARN takes a tripped gate for a failure, and then runs the whole job again. To run it "
        "once, pass --conf spark.yarn.maxAppAttempts=1 to spark-submit."
    )


def require_lasting(spark: SparkSession, output: str) -> None:
    """Refuse an output in the driver's working folder, where YARN would delete it."""
    if Path(output).is_relative_to(os.getcwd()) and _hosts_driver(spark):
        raise InputError(
            f"output.path: {output} is in the driver's container, which YARN deletes when the job "
            "ends. Nothing was written. Give a URI, such as hdfs:///bsa or s3://bucket/bsa."
        )
