"""What a path that a user wrote stands for: a URI, or an absolute local path."""

import os
import posixpath
import re

# On Databricks these name storage that all nodes share, which Spark reaches under `dbfs:`. `/dbfs`
# is where the driver mounts that file system's root.
_DATABRICKS = re.compile(r"/dbfs(/.*)?|(/(?:Volumes|mnt|FileStore|databricks-datasets)/.*)", re.S)


def is_uri(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path))


def anchored(path: str, folder: str) -> str:
    """Make a path absolute. A relative one starts at `folder`, which may be a URI."""
    if is_uri(path):
        return path
    path = os.path.expanduser(path)
    if is_uri(folder) and not os.path.isabs(path):
        root, inner = re.findall(r"([^:]+:(?://[^/]*)?)(.*)", folder, re.DOTALL)[0]
        return root + posixpath.normpath(posixpath.join(inner or "/", path))
    path = os.path.normpath(os.path.join(folder, path))
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and (shared := _DATABRICKS.fullmatch(path)):
        return f"dbfs:{shared[1] or shared[2] or '/'}"
    return path
