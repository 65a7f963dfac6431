"""Java, and Delta's jars: resolved once through Spark's own Ivy, then taken from a cache."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

from bsa_spark._errors import BsaError
from bsa_spark._runtime.progress import log
from bsa_spark._runtime.versions import Build

# The other jars that resolve are older copies of Spark's own, and must not shadow them.
_GROUPS = ("io.delta", "io.unitycatalog")
_IVY_SETTINGS = ("spark.jars.ivySettings", "spark.jars.repositories")
_RESOLVE_SECONDS = 900


def _spark_home() -> Path:
    from pyspark.find_spark_home import _find_spark_home

    return Path(_find_spark_home())


def local_build() -> Build:
    """Find the Spark that this process would start. `SPARK_HOME` may name another than pip's."""
    for jar in _spark_home().glob("jars/spark-core_*.jar"):
        scala, _, spark = jar.stem.removeprefix("spark-core_").partition("-")
        return Build(spark, scala)
    raise BsaError(
        f"{_spark_home()} holds no Spark. Set SPARK_HOME to a Spark release, or unset it to use "
        "pip's pyspark."
    )


def local_spark_has_delta() -> bool:
    return any(_spark_home().glob("jars/*delta-spark*.jar"))


def require_java() -> None:
    home, build = os.environ.get("JAVA_HOME"), local_build()
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    fix = "Install Java 17, and put it on PATH or set JAVA_HOME to it."
    if java is None:
        where = f"JAVA_HOME is {home}, which has no bin/java" if home else "none is on PATH"
        raise BsaError(f"Spark needs Java, and {where}. {fix}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True)
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    if answer.returncode:
        raise BsaError(f"{java} does not run. {fix}")
    if version and int(version[1]) not in build.javas:
        raise BsaError(
            f"{java} is Java {version[1]}, and Spark {build.spark} needs {build.javas[0]} to "
            f"{build.javas[-1]}. {fix}"
        )


def coordinate(build: Build | None = None) -> str:
    """Name the Maven package of Delta for this build of Spark, by default the local one."""
    try:
        installed = metadata.version("delta-spark")
    except metadata.PackageNotFoundError:
        installed = None
    return (build or local_build()).delta_coordinate(installed)


def delta_jars(spark_settings: Mapping[str, str], build: Build | None = None) -> list[Path]:
    """List Delta's jars, which are fetched first if the cache lacks them."""
    if given := os.environ.get("BSA_DELTA_JARS"):
        jars = sorted(Path(given).absolute().glob("*.jar"))
        if not any("delta-spark" in jar.name for jar in jars):
            raise BsaError(
                f"BSA_DELTA_JARS is {given}, which holds no delta-spark jar. Unset it, or fill the "
                "folder with `bsa jars --to FOLDER` on a machine that reaches Maven."
            )
        return jars
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bsa-evalue")
    package = coordinate(build)
    folder = cache / package.replace(":", "_")
    if not folder.is_dir():
        _resolve(package, folder, spark_settings)
    return sorted(folder.glob("*.jar"))


def maven_mirror(settings: Path) -> str | None:
    """Find the mirror of Maven Central in a `settings.xml`. Spark does not read that file."""
    try:
        mirrors = ElementTree.parse(settings).findall(".//{*}mirror")
    except (OSError, ElementTree.ParseError):
        return None
    for mirror in mirrors:
        covers = {part.strip() for part in mirror.findtext("{*}mirrorOf", "").split(",")}
        if covers & {"*", "central", "external:*"} and "!central" not in covers:
            return mirror.findtext("{*}url", "").strip() or None
    return None


def _fetch(command: list[str], environment: dict[str, str]) -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_RESOLVE_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise _unresolved(f"no answer in {_RESOLVE_SECONDS} seconds") from None


def _resolve(package: str, folder: Path, spark_settings: Mapping[str, str]) -> None:
    require_java()
    log.info("Fetching Delta's jars, once (%s)", package)
    environment = {**os.environ, "PYSPARK_PYTHON": sys.executable}
    if mirror := maven_mirror(Path.home() / ".m2" / "settings.xml"):
        environment.setdefault("DEFAULT_ARTIFACT_REPOSITORY", mirror)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as work:
        empty_script = Path(work, "nothing.py")
        empty_script.touch()
        command = [str(_spark_home() / "bin" / "spark-submit"), "--master", "local[1]"]
        command += ["--packages", package, "--conf", f"spark.jars.ivy={work}/ivy"]
        for key in _IVY_SETTINGS:
            if key in spark_settings:
                command += ["--conf", f"{key}={spark_settings[key]}"]
        command.append(str(empty_script))
        answer = _fetch(command, environment)
        if "download failed" in answer.stderr:
            # Ivy looks no further where Maven's own cache in ~/.m2 has a package without its jar.
            options = f'{environment.get("SPARK_SUBMIT_OPTS", "")} "-Duser.home={work}"'
            shutil.rmtree(Path(work, "ivy"), ignore_errors=True)
            answer = _fetch(command, environment | {"SPARK_SUBMIT_OPTS": options})
        jars = [jar for jar in Path(work).glob("ivy/jars/*.jar") if jar.name.startswith(_GROUPS)]
        if answer.returncode or not jars:
            cause = re.search(r"Exception: (.{1,200})", answer.stderr)
            raise _unresolved(cause[1] if cause else f"exit status {answer.returncode}")
        ready = Path(work, "ready")
        ready.mkdir()
        for jar in jars:
            jar.rename(ready / jar.name)
        # One rename, so that a run at the same moment sees all the jars or none.
        try:
            ready.rename(folder)
        except OSError:
            if not folder.is_dir():
                raise


def _unresolved(cause: str) -> BsaError:
    return BsaError(
        f"Could not fetch Delta's jars: {cause}\n"
        "Behind a Maven mirror, set DEFAULT_ARTIFACT_REPOSITORY to its URL. With no network, set "
        "BSA_DELTA_JARS to a folder that `bsa jars --to FOLDER` filled elsewhere."
    )
