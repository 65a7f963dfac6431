"""The rows of benchmarks that are bad only beside other rows, or beside their estimates."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._inputs import Check, Input, meta, require_distinct_files

# For each problem that the pass `pair` finds: the column's role, the cause and the fix.
_PROBLEMS = {
    "repeat": (
        "event",
        "an event has more than one row from one source",
        "If a row was loaded twice, remove the copy. If the rows are parts of one total, such as "
        "campaigns, export the column that tells them apart and name it under `sum_over`. If they "
        "are of different days or segments, name that column under `columns`. If exports overlap, "
        "say which wins with `copies: latest_file` or `copies: {largest: COLUMN}`.",
    ),
    "channels": (
        "event",
        "one source has the app's conversions and the website's, which are different ones",
        "If the unit data holds both, add them with `channels: {app: SEGMENT, website: SEGMENT}` "
        "on the benchmarks. The segment is `all` where it has none. If it holds one, name that "
        "one alone.",
    ),
    "spellings": (
        "event",
        "one source has several spellings of an event, with different figures",
        "They overlap, so they are never summed. Pick the one that counts what the unit data "
        f"counts, by its name, prefix or suffix. {meta.PREFER_EXAMPLE}",
    ),
    "levels": (
        "event",
        "one source has an event at several levels, which do not add up alike",
        "Some rows lack a campaign or a breakdown that others have. Remove them if they are "
        "totals, and fill in the empty cell if they are parts.",
    ),
    "ranges": (
        "period",
        "one source has figures of different lengths for an event, which end on the same day",
        "They overlap, so they are never summed. Remove the totals of several days, or give them "
        "a `source` of their own.",
    ),
    "undeclared": (
        "period",
        "the dates are a week or a month apart, and the figures fit such ranges, not single days",
        "Set `covers: week` or `covers: month` on this input, or give those rows a column "
        "`last_day`. If they are of single days after all, set `covers: day`.",
    ),
    "misread": (
        "total",
        "the total is far below what was observed, and fits if its point groups thousands",
        'If it does, set `decimal: ","` on this input. Otherwise set `decimal: "."`.',
    ),
}


def with_problems_bad(rows: DataFrame, entries: Sequence[Input]) -> DataFrame:
    """Give rows of `FAULTS` their `fault`. Repeats that come of two like files are refused so."""
    faults, fault = entries[0].context.faults, F.lit("")
    repeating = {
        row.input for row in rows.where("problem = 'repeat'").select("input").distinct().collect()
    }
    shown = F.concat_ws(": ", "source", F.concat_ws(" = ", "name", "own"))
    for entry in entries:
        if entry.name in repeating and faults.max_share is None:
            require_distinct_files(entry)
        checks = []
        for problem, (role, cause, fix) in _PROBLEMS.items():
            bad = (F.col("input") == entry.name) & (F.col("problem") == problem)
            heading, is_fatal = entry.tables[0].heading(role), problem != "repeat"
            checks.append(Check(bad, heading, cause, fix, shown, is_fatal))
        fault = faults.mark(entry.name, entry.place, checks, otherwise=fault)
    return rows.withColumn("fault", fault)
