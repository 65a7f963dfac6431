"""Refusing an input two of whose files hold the same rows, which would then count twice."""

import re
from urllib.parse import unquote

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import InputError
from bsa_spark._inputs.opened import Input
from bsa_spark._inputs.table import Table
from bsa_spark._text.names import fold_header, is_conversion_id

_BYTES_COMPARED = 20 * 10**6  # of a larger input, a sample of about this size is compared
_FEWEST_SHARED = 3  # rows. Fewer may be alike by chance
_TIME = re.compile(r"(event|created|order|conversion)?(date)?(time(stamp)?|at|ts|hour).{0,7}")
_WRITE = re.compile(r"part-\d+-([\da-f-]{36})")  # the files of one write by Spark share an id


def _identifying(table: Table) -> list[int]:
    """Choose the columns that tell a row. Others may be filled in only by a later export."""
    header = table.raw.header
    if isinstance(table.spec, Benchmarks):
        return sorted(range(len(header)), key=lambda at: fold_header(header[at]))
    named = (
        at for at, x in enumerate(header) if _TIME.fullmatch(fold_header(x)) or is_conversion_id(x)
    )
    others = sorted({*named} - {*table.positions.values()}, key=lambda at: fold_header(header[at]))
    return [*(at for _, at in sorted(table.positions.items())), *others]


def _digests(opened: Input) -> DataFrame:
    """Give each row's `file`, `period` and `digest`. Those with a conversion's id count once."""

    def build(table: Table, frame: DataFrame) -> DataFrame:
        if table.has("conversion_id"):
            frame = frame.where(table.text(table.positions["conversion_id"]) == "")
        cells = (
            F.coalesce(F.col(f"c{at}").cast("string"), F.lit("")) for at in _identifying(table)
        )
        return frame.select(
            (F.col("file") if "file" in frame.columns else F.lit(table.raw.place)).alias("file"),
            (table.key("period") if opened.has("period") else F.lit("")).alias("period"),
            F.xxhash64(*cells).alias("digest"),
        )

    one_in = 1 + (opened.size or 0) // _BYTES_COMPARED
    rows = opened.rows(build).where(F.col("digest") % one_in == 0)
    return rows.withColumn("period", opened.clean_key("period", rows))


def require_distinct_files(opened: Input) -> None:
    """Refuse a file that has most of its rows of a period in common with another.

    Rows that repeat within a file are in common only if both files have as many of them.
    """
    writes = {(match[1] if (match := _WRITE.search(file)) else file) for file in opened.files}
    if len(writes) < 2:
        return
    copies = _digests(opened).groupBy("period", "digest", "file").agg(F.count("*").alias("rows"))
    same = Window.partitionBy("period", "digest", "rows").orderBy("file")
    pairs = copies.withColumn("other", F.lead("file").over(same))
    pairs = pairs.groupBy("period", "file", "other").agg(F.sum("rows").alias("rows"))
    files = pairs.groupBy("period", "file").agg(F.sum("rows").alias("own"))
    others = files.toDF("period", "other", "others")
    found = pairs.join(files, ["period", "file"]).join(others, ["period", "other"])
    found = found.withColumn("share", F.col("rows") / F.least("own", "others"))
    found = found.where(f"share > 0.5 AND rows >= {_FEWEST_SHARED}").orderBy("period", "file")
    for row in found.limit(1).collect():
        names = (unquote(re.sub("^file:/*", "/", path)) for path in (row.file, row.other))
        fix = (
            "say which wins with `copies: latest_file`"
            if isinstance(opened.spec, Benchmarks)
            else "set `check_duplicates: false` on this input if they are different rows"
        )
        raise InputError(
            f"{opened.name}: {' and '.join(names)} have {row.share:.0%} of their rows"
            f"{f' of {row.period}' * bool(row.period)} in common, which would count twice. Remove "
            f"one, or narrow the path with a glob so that it matches only one, or {fix}."
        )
