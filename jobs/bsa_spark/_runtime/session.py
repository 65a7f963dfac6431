"""The caller's Spark session where there is one, and otherwise a local one of our own."""

import atexit
import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4
from weakref import WeakSet

from py4j.protocol import Py4JError
from pyspark import SparkConf, SparkContext
from pyspark.errors import ParseException, PySparkException, PySparkRuntimeError
from pyspark.sql import SparkSession

from bsa_spark._errors import BsaError, InputError
from bsa_spark._runtime import jars, storage
from bsa_spark._runtime.progress import log
from bsa_spark._runtime.versions import Build, require_supported
from bsa_spark._text import secrets

_EXTENSIONS = "spark.sql.extensions"
_EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
DELTA_SETTINGS = {
    _EXTENSIONS: _EXTENSION,
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_CATALOG, _WAREHOUSE = "spark.sql.catalogImplementation", "spark.sql.warehouse.dir"
_JAVA_OPTIONS = "spark.driver.defaultJavaOptions"
# Compiling pays only in a long scan. For inputs under `_SMALL` bytes of text a session does without
# Java's optimising compiler, and under `_TINY` without Spark's generated code too.
_SMALL, _TINY = 50 * 10**6, 3 * 10**6
# A small young generation reuses its pages, where a growing one keeps asking for new ones.
QUICK_JAVA = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m -XX:MetaspaceSize=512m -Xmn128m"
)
INTERPRETER = {
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
}
# The settings that take effect only when Java starts.
_AT_LAUNCH = re.compile(r"spark\.(driver\.(memory|extra\w+|defaultJavaOptions)|jars\.packages)")
_NO_DELTA = re.compile(r"DELTA_CONFIGURE_SPARK_SESSION|Cannot find catalog plugin class")
_started_early = False
_have_delta: WeakSet[SparkSession] = WeakSet()


def existing_session() -> SparkSession | None:
    """Find this thread's session or else the process's, as in a scheduler's worker thread."""
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None


def get_session(
    settings: Mapping[str, str], catalog: bool = False, inputs: Sequence[str | None] = (None,)
) -> SparkSession:
    """Return the session that there is, or start one. `settings` yield to what a caller has set.

    `catalog` asks for a lasting metastore. Give the paths of the `inputs` where a new session will
    serve them alone, so that it can start faster if they are small.
    """
    if active := existing_session():
        return active
    if remote := os.environ.get("SPARK_REMOTE") or settings.get("spark.remote"):
        return _connect(remote, settings)
    defaults = {_CATALOG: "hive"} if catalog else {}
    if _is_submitted():
        return _build_submitted(defaults | dict(settings))
    if _started_early and (late := [key for key in settings if _AT_LAUNCH.fullmatch(key)]):
        raise InputError(
            f"Java had to start before a configuration at a URI could be read, so {late[0]} can "
            "have no effect there. Use a local file, or pass it to spark-submit."
        )
    wanted = defaults | settings_for_size(inputs) | dict(settings)
    return _build(_launch_settings(_with_warehouse(wanted)))


def settings_for_size(inputs: Sequence[str | None]) -> dict[str, str]:
    """Give the settings that make Java and Spark start faster, if the inputs are small."""
    if (size := storage.size_as_text(inputs, _SMALL)) >= _SMALL:
        return {}
    quick = {_JAVA_OPTIONS: f"{local_settings()[_JAVA_OPTIONS]} {QUICK_JAVA}"}
    return quick | INTERPRETER if size < _TINY else quick


def _with_warehouse(settings: Mapping[str, str]) -> dict[str, str]:
    """Keep a catalog that lives in memory from making `spark-warehouse` in the working folder."""
    if settings.get(_CATALOG, "in-memory") != "in-memory" or _WAREHOUSE in settings:
        return dict(settings)
    folder = tempfile.mkdtemp(prefix="bsa-warehouse-")
    atexit.register(_remove_if_empty, folder)
    return {**settings, _WAREHOUSE: Path(folder).as_uri()}


def _remove_if_empty(folder: str) -> None:
    with contextlib.suppress(OSError):
        os.rmdir(folder)


def _is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def start_java() -> Any:
    """Start Java with no session yet, so that a configuration can still choose its settings."""
    global _started_early
    launch = None
    if not (_is_submitted() or SparkContext._jvm):
        launch = SparkConf().setAll(list(_launch_settings({}).items()))
        _started_early = True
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


def _with_delta(settings: Mapping[str, str]) -> dict[str, str]:
    """Add Delta's extension to any others, and its catalog unless one is set."""
    names = [name.strip() for name in settings.get(_EXTENSIONS, "").split(",") if name.strip()]
    extensions = ",".join(dict.fromkeys([*names, _EXTENSION]))
    return DELTA_SETTINGS | dict(settings) | {_EXTENSIONS: extensions}


def _succeeds(call: Callable[[], object]) -> bool:
    try:
        call()
    except (Py4JError, PySparkException):
        return False
    return True


def _add_delta_jars(java: Any, settings: Mapping[str, str]) -> dict[str, str]:
    """Put Delta's jars on the running driver's path, and return the setting that sends them on."""
    scala = ".".join(java.scala.util.Properties.versionNumberString().split(".")[:2])
    spark = getattr(getattr(java.org.apache.spark, "package$"), "MODULE$").SPARK_VERSION()
    build = Build(spark, scala)
    if settings.get("spark.submit.deployMode") == "cluster" and "BSA_DELTA_JARS" not in os.environ:
        raise BsaError(
            "This Spark lacks Delta, and a driver in cluster mode cannot fetch it. Pass "
            f"--packages {jars.coordinate(build)} to spark-submit."
        )
    uris = [jar.as_uri() for jar in jars.delta_jars(settings, build)]
    for jar in uris:
        java.Thread.currentThread().getContextClassLoader().addURL(java.java.net.URL(jar))
    return {"spark.jars": ",".join(filter(None, [settings.get("spark.jars"), *uris]))}


def _build_submitted(settings: dict[str, str]) -> SparkSession:
    """Build the session under spark-submit, whose Java already holds the caller's settings."""
    SparkContext._ensure_initialized()
    submitted = dict(SparkConf().getAll())
    for key, value in submitted.items():
        secrets.remember(key, value)
    settings = _with_warehouse(settings | submitted)
    java: Any = SparkContext._jvm
    sql, loader = java.org.apache.spark.sql, java.Thread.currentThread().getContextClassLoader()
    sources = sql.execution.datasources.DataSource
    if _succeeds(lambda: loader.loadClass(_EXTENSION)):
        settings = _with_delta(settings)
    # A platform's own Delta may go by other names, and need no setting.
    elif not _succeeds(lambda: sources.lookupDataSource("delta", sql.internal.SQLConf())):
        settings = _with_delta(settings) | _add_delta_jars(java, settings)
    return _build({key: value for key, value in settings.items() if submitted.get(key) != value})


def local_settings() -> dict[str, str]:
    """Give the settings for one machine, where a run's fixed cost matters."""
    cores = os.cpu_count() or 1
    logging = Path(__file__).with_name("log4j2.properties").as_uri()
    return DELTA_SETTINGS | {
        "spark.app.name": "bsa",
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "4g",
        _JAVA_OPTIONS: f"-XX:+UseParallelGC -Dlog4j2.configurationFile={logging}",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.sql.codegen.cache.maxEntries": "2000",
        # These two are explained in conf/spark-defaults.conf.
        "spark.sql.codegen.hugeMethodLimit": "8000",
        "spark.sql.codegen.aggregate.fastHashMap.capacityBit": "18",
        # ICU takes seconds to load, and Spark 3.5 does without it.
        "spark.sql.icu.caseMappings.enabled": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.databricks.delta.snapshotPartitions": "1",
    }


def _launch_settings(settings: dict[str, str]) -> dict[str, str]:
    """Gather all the settings of a session that this process starts."""
    jars.require_java()
    delta = [] if jars.local_spark_has_delta() else [str(jar) for jar in jars.delta_jars(settings)]
    log.info("Starting Spark")
    defaults = local_settings()
    if settings.get("spark.master", "local").startswith("local"):
        os.environ["PYSPARK_PYTHON"] = sys.executable
        key, separator = "spark.driver.extraClassPath", os.pathsep
    else:
        defaults.pop("spark.sql.shuffle.partitions")
        key, separator = "spark.jars", ","
    os.environ.setdefault("SPARK_LOCAL_IP", (defaults | settings)["spark.driver.bindAddress"])
    # Each task has one core, so threads inside NumPy would only compete.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    given = [settings[key]] if key in settings else []
    return defaults | _with_delta(settings) | {key: separator.join(given + delta)}


def require_delta(spark: SparkSession) -> None:
    """Raise `BsaError` unless the session has a working Delta.

    It asks for the history of a table that is not there, and tells by the error that it gets.
    """
    if spark in _have_delta:
        return
    require_supported(spark.version)
    try:
        # Delta checks a session only when it meets a path for the first time.
        spark.sql(f"DESCRIBE HISTORY delta.`file:/bsa-{uuid4().hex}` LIMIT 1").collect()
    except (PySparkException, Py4JError) as error:
        if isinstance(error, ParseException) or _NO_DELTA.search(str(error)):
            options = " ".join(f"--conf {key}={value}" for key, value in DELTA_SETTINGS.items())
            raise BsaError(
                f'This Spark session lacks Delta. Start it with --jars "$(bsa jars)" {options}'
            ) from None
    _have_delta.add(spark)
