"""Reading a configuration at a URI, which may have to come before there is a session."""

import os

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from bsa_spark._errors import InputError, plain_message
from bsa_spark._runtime import session, storage
from bsa_spark._text.secrets import redact


def _through_hadoop(uri: str, most: int) -> bytes:
    java = session.start_java()
    spark = java.org.apache.spark
    settings = spark.deploy.SparkHadoopUtil.get().newConfiguration(spark.SparkConf())
    path = java.org.apache.hadoop.fs.Path(uri)
    stream = path.getFileSystem(settings).open(path)
    try:
        return bytes(stream.readNBytes(most))
    finally:
        stream.close()


def read_uri(uri: str, most: int, spark: SparkSession | None) -> bytes:
    """Read up to `most` bytes of one file."""
    spark = spark or session.existing_session()
    if spark is None and os.environ.get("SPARK_REMOTE"):
        spark = session.get_session({})
    try:
        if spark is None:
            return _through_hadoop(uri, most)
        files = storage.list_files(spark, storage.literal(uri), 2)
        if len(files) == 1:
            return storage.read_whole(spark, files[0]) if files[0].size < most else bytes(most)
        cause = "it is a folder" if files else "there is no such file"
    except Py4JJavaError as error:
        cause = str(error.java_exception.getMessage())
    except PySparkException as error:
        cause = plain_message(error)
    fix = "Check the URI, and that Spark has this file system's jars and credentials."
    raise InputError(redact(f"Cannot read the configuration {uri}: {cause}. {fix}"))
