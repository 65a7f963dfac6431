"""Listing files and reading their first bytes, on any file system that Spark can reach.

A path with no scheme is local, and Python reads it. URIs go through Spark's own readers, which work
over Spark Connect too.
"""

import glob
import os
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from bsa_spark._runtime.versions import error_class
from bsa_spark._text.paths import is_uri

COMPRESSED = (".gz", ".bz2", ".zst", ".snappy", ".lz4", ".deflate")
DELTA_LOG = "/_delta_log/*.json"
_HIDDEN = re.compile(r"\.|_[^=]*$|~\$|Thumbs\.db$|desktop\.ini$")
_PLAIN_TEXT = re.compile(r"(?i)\.([ct]sv|txt|jsonl?)$")
_COMPRESSION = 20  # any other file is taken to hold this many times its size in text
_HEAD_LINES = 20_000  # that are read from the start of a compressed or remote file
_TAIL_BYTES = 2**23


@dataclass(frozen=True)
class File:
    path: str
    size: int
    stamp: Hashable = None  # changes whenever the file does

    @property
    def name(self) -> str:
        return self.path.rsplit("/", 1)[-1]


def location(path: str) -> str:
    """Give a path its scheme, since Spark's default file system need not be the local one."""
    return path if is_uri(path) else f"file:{path}"


def literal(path: str) -> str:
    """Escape a location for Spark's file readers, which would take some characters for a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", location(path))


def _binary_files(spark: SparkSession, pattern: str) -> DataFrame:
    return spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern)


def nearest_existing(path: str) -> str:
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return path


def _local_matches(path: str) -> list[str]:
    """List the path itself if it exists, and otherwise what it matches as a glob."""
    root = nearest_existing(path)
    return sorted(glob.glob(glob.escape(root) + path[len(root) :], recursive=True))


def _walk(path: str) -> Iterator[File]:
    if os.path.isdir(path):
        for name in sorted(os.listdir(path)):
            if not _HIDDEN.match(name):
                yield from _walk(os.path.join(path, name))
    elif os.path.isfile(path):
        found = os.stat(path)
        yield File(path, found.st_size, (found.st_ino, found.st_mtime_ns, found.st_ctime_ns))


def size_as_text(paths: Sequence[str | None], limit: int) -> int:
    """Estimate these inputs' size as plain text, up to `limit`. A remote one counts as that."""
    size = 0
    for path in paths:
        if not path or is_uri(path):
            return limit
        for file in (file for match in _local_matches(path) for file in _walk(match)):
            size += file.size * (1 if _PLAIN_TEXT.search(file.name) else _COMPRESSION)
            if size >= limit:
                return limit
    return size


def list_files(spark: SparkSession, path: str, most: int | None = None) -> list[File]:
    """List the data files at a file, folder or glob, without hidden and bookkeeping files."""
    if not is_uri(path):
        matches = _local_matches(path)
        shown = (m for m in matches if m == path or not _HIDDEN.match(os.path.basename(m)))
        return list(dict.fromkeys(islice((file for m in shown for file in _walk(m)), most)))
    try:
        listing = _binary_files(spark, path).select("path", "length", "modificationTime")
    except AnalysisException as error:
        if error_class(error) == "PATH_NOT_FOUND":
            return []
        raise
    rows = (listing.limit(most) if most else listing.orderBy("path")).collect()
    return [File(unquote(row.path), row.length, row.modificationTime) for row in rows]


def has_files(spark: SparkSession, path: str) -> bool:
    """Tell whether there are data files at a path that is no glob."""
    return has_match(spark, path, "") if is_uri(path) else any(_walk(path))


def _has_local_match(folder: str, pattern: str) -> bool:
    return any(glob.iglob(glob.escape(folder) + pattern))


def has_match(spark: SparkSession, folder: str, pattern: str) -> bool:
    """Tell whether a folder has a file that matches a glob, which begins with a slash."""
    if is_uri(folder):
        return bool(list_files(spark, literal(folder.rstrip("/")) + pattern, 1))
    return _has_local_match(folder, pattern)


def is_local_delta(path: str) -> bool:
    return _has_local_match(path, DELTA_LOG)


def is_delta(spark: SparkSession, path: str) -> bool:
    return has_match(spark, path, DELTA_LOG)


def read_whole(spark: SparkSession, file: File) -> bytes:
    if is_uri(file.path):
        return bytes(_binary_files(spark, literal(file.path)).select("content").collect()[0][0])
    with open(file.path, "rb") as stream:
        return stream.read()


def read_tail(spark: SparkSession, file: File) -> bytes:
    """Read the end of a remote file. Only that much comes to the driver."""
    tail = f"substring(content, -{min(file.size, _TAIL_BYTES)})"
    return bytes(_binary_files(spark, literal(file.path)).selectExpr(tail).collect()[0][0])


def describe(files: Sequence[File]) -> str:
    return files[0].path + (f" and {len(files) - 1} more" if len(files) > 1 else "")


def read_head(spark: SparkSession, file: File, size: int) -> tuple[bytes, bool]:
    """Read a file's first bytes, unpacked, and say whether that is all of it."""
    compressed = file.name.endswith(COMPRESSED)
    if not compressed and file.size <= size:
        return read_whole(spark, file), True
    if not (compressed or is_uri(file.path)):
        with open(file.path, "rb") as stream:
            return stream.read(size), False
    text = spark.read.option("lineSep", "\n").text(literal(file.path))
    lines = text.select(text.value.cast("binary")).limit(_HEAD_LINES).collect()
    return b"\n".join(line[0] for line in lines), len(lines) < _HEAD_LINES
