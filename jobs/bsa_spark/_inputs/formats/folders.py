"""Columns that stand in folder names, as in `period=2026-01-31/part-0.csv`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import unquote

from pyspark.sql import Column
from pyspark.sql import functions as F

from bsa_spark._inputs.table import RawTable
from bsa_spark._runtime.storage import File

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def glob_root(path: str) -> str:
    """Find the folder above the first wildcard, or the path itself."""
    return re.sub(r"/[^/]*[*?\[{].*$", "", path).rstrip("/")


def folder_values(file: File, root: str) -> dict[str, str]:
    """Read the `key=value` folder names between the root and a file."""
    above = root.split("/")
    parts = (part.partition("=") for part in file.path.split("/")[:-1] if part not in above)
    return {name: unquote(value) for name, equals, value in parts if equals}


def unescaped(path: Column) -> Column:
    """Undo a path's percent escapes. A plus in it is no space."""
    return F.url_decode(F.replace(path, F.lit("+"), F.lit("%2B")))


def with_folder_columns(table: RawTable, files: Sequence[File], path: str) -> RawTable:
    """Add the columns in folder names as text. Spark would make a number of `007`."""
    frame, header, samples = table.frame, list(table.header), dict(table.samples)
    found = [folder_values(file, glob_root(path)) for file in files]
    for name in found[0]:
        if name in header:
            continue
        if "file" in frame.columns:
            # The path is escaped twice, as a URI and as a folder name.
            value = F.regexp_extract(unescaped(F.col("file")), rf".*/\Q{name}\E=([^/]*)/", 1)
            value = F.when(~value.rlike("%(?![0-9A-Fa-f]{2})"), unescaped(value))
        else:
            value = F.lit(found[0][name])
        samples[len(header)] = {values.get(name, "") for values in found}
        frame = frame.withColumn(f"c{len(header)}", F.when(value != _NO_VALUE, value))
        header.append(name)
    return replace(table, frame=frame, header=header, samples=samples)
