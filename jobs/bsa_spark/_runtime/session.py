"""The caller's Spark session where there is one, and otherwise a local one of our own."""

import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JError
from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from bsa_spark._config import secrets
from bsa_spark._errors import BsaError, InputError
from bsa_spark._runtime import jars
from bsa_spark._runtime.progress import log

_EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
DELTA_SETTINGS = {
    "spark.sql.extensions": _EXTENSION,
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_AT_LAUNCH = re.compile(r"spark\.(driver\.(memory|extra\w+|defaultJavaOptions)|jars\.packages)")
_started_early = False


def existing_session() -> SparkSession | None:
    """This thread's session or else the process's, as in a scheduler's worker thread."""
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None


def get_session(settings: Mapping[str, str], catalog: bool = False) -> SparkSession:
    """`settings` yield to whatever a caller has set. `catalog` asks for a lasting metastore."""
    if active := existing_session():
        return active
    if remote := os.environ.get("SPARK_REMOTE") or settings.get("spark.remote"):
        return _connect(remote, settings)
    defaults = {"spark.sql.catalogImplementation": "hive"} if catalog else {}
    if _is_submitted():
        return _submitted(DELTA_SETTINGS | defaults | dict(settings))
    if _started_early and (late := [key for key in settings if _AT_LAUNCH.fullmatch(key)]):
        raise InputError(
            f"Java had to start before a configuration at a URI could be read, so {late[0]} can "
            "have no effect there. Use a local file, or pass it to spark-submit."
        )
    return _build(_embedded(defaults | dict(settings)))


def _is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def start_java() -> Any:
    """Java with no session yet, so that a configuration can still choose its settings."""
    global _started_early
    launch = None
    if not (_is_submitted() or SparkContext._jvm):
        launch, _started_early = SparkConf().setAll(list(_embedded({}).items())), True
    SparkContext._ensure_initialized(conf=launch)
    return SparkContext._jvm


def _build(settings: Mapping[str, Any]) -> SparkSession:
    return SparkSession.builder.config(map=dict(settings)).getOrCreate()


def _connect(remote: str, settings: Mapping[str, str]) -> SparkSession:
    secrets.remember("", remote)
    log.info("Connecting to Spark")
    try:
        return _build({**settings, "spark.remote": remote})
    except ImportError:
        raise BsaError("Spark Connect needs its client: pip install 'pyspark[connect]'.") from None


def _submitted(settings: dict[str, str]) -> SparkSession:
    """Under spark-submit Java is running, and already holds the caller's settings."""
    SparkContext._ensure_initialized()
    theirs = dict(SparkConf().getAll())
    for key, value in theirs.items():
        secrets.remember(key, value)
    settings = {key: value for key, value in settings.items() if key not in theirs}
    java: Any = SparkContext._jvm
    loader = java.Thread.currentThread().getContextClassLoader()
    try:
        loader.loadClass(_EXTENSION)
    except Py4JError:
        found = [jar.as_uri() for jar in jars.delta_jars(settings | theirs)]
        for jar in found:
            loader.addURL(java.java.net.URL(jar))
        others = (settings | theirs).get("spark.jars")
        settings["spark.jars"] = ",".join([others, *found] if others else found)
    return _build(settings)


def local_settings() -> dict[str, str]:
    """Settings for one machine, where a run's fixed cost matters."""
    cores = os.cpu_count() or 1
    logging = Path(__file__).with_name("log4j2.properties").as_uri()
    return DELTA_SETTINGS | {
        "spark.app.name": "bsa",
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "4g",
        "spark.driver.defaultJavaOptions": (
            f"-XX:+UseParallelGC -Dlog4j2.configurationFile={logging}"
        ),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.sql.codegen.cache.maxEntries": "2000",
        # These two are explained in conf/spark-defaults.conf.
        "spark.sql.codegen.hugeMethodLimit": "8000",
        "spark.sql.codegen.aggregate.fastHashMap.capacityBit": "18",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.databricks.delta.snapshotPartitions": "1",
    }


def _embedded(settings: dict[str, str]) -> dict[str, str]:
    """All the settings of a session that this process starts."""
    jars.require_java()
    found = [str(jar) for jar in jars.delta_jars(settings)]
    log.info("Starting Spark")
    ours = local_settings()
    if settings.get("spark.master", "local").startswith("local"):
        os.environ["PYSPARK_PYTHON"] = sys.executable
        key, separator = "spark.driver.extraClassPath", os.pathsep
    else:
        ours.pop("spark.sql.shuffle.partitions")
        key, separator = "spark.jars", ","
    os.environ.setdefault("SPARK_LOCAL_IP", (ours | settings)["spark.driver.bindAddress"])
    # Each task has one core, so threads inside NumPy would only compete.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    given = [settings[key]] if key in settings else []
    return ours | settings | {key: separator.join(given + found)}


def require_delta(spark: SparkSession) -> None:
    if any("Delta" not in (spark.conf.get(key, None) or "") for key in DELTA_SETTINGS):
        options = " ".join(f"--conf {key}={value}" for key, value in DELTA_SETTINGS.items())
        raise BsaError(
            f'This Spark session lacks Delta. Start it with --jars "$(bsa jars)" {options}'
        )
