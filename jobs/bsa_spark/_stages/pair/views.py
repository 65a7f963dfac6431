"""One benchmark for each event and source, from however many rows the source has.

Rows with one spelling of the event, at one level, are a *view* of its conversions. A view's parts,
such as campaigns, add up. Different views show the same conversions, so they never do: they must
agree, or a setting must choose.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._inputs import Check, Input, is_good
from bsa_udfs import KEYS

_ROUNDING = 0.005  # of a part that is given to two decimals

# By what keeps the views apart: the cause, and the fix.
_CLASHES = {
    "channels": (
        "one source has the app's conversions and the website's, which are different ones",
        "If the unit data holds both, add them with `channels: {app: SEGMENT, website: SEGMENT}` "
        "on the benchmarks. The segment is `all` where it has none. If it holds one, name that "
        "one alone.",
    ),
    "spellings": (
        "one source has several spellings of an event, with different figures",
        "They overlap, so they are never summed. Pick the one that counts what the unit data "
        "counts, by its name, prefix or suffix. `events: {prefer: [omni_, _total]}` takes all "
        "channels, and `[offsite_conversion., _website]` the website alone.",
    ),
    "levels": (
        "one source has an event at several levels, which do not add up alike",
        "Some rows lack a campaign or a breakdown that others have. Remove them if they are "
        "totals, and fill in the empty cell if they are parts.",
    ),
}
_REPEATS = (
    "If a row was loaded twice, remove the copy. If the rows are parts of one total, such as "
    "campaigns, export the column that tells them apart and name it under `sum_over`. If they are "
    "of different days or segments, name that column under `columns`."
)


def _has_copies(benchmarks: DataFrame) -> bool:
    """It may say yes for two keys with one digest, which costs only time."""
    copies = benchmarks.groupBy(F.xxhash64(*KEYS, "source")).count()
    return bool(copies.agg(F.count_if(F.col("count") > 1)).collect()[0][0])


def _added_up(rows: DataFrame) -> DataFrame:
    """Each row with its view's sums. One part that is hidden leaves the whole unknown."""
    view = Window.partitionBy(*KEYS, "source", "spelling", "level")
    # Means do not add up.
    part = Window.partitionBy(
        *KEYS, "source", "spelling", "level", F.expr("if(is_total, part, '')")
    )
    value, has_value = F.col("value"), F.col("value").isNotNull()
    is_known = F.bool_and(has_value | F.col("is_nothing")).over(view)
    has_noise = F.bool_and(F.col("noise_sd").isNotNull() | ~has_value).over(view)
    parts = F.count("*").over(view)
    return rows.withColumns(
        {
            "copies": F.count("*").over(part),
            "parts": parts,
            "is_partial": ~is_known & F.bool_or(has_value).over(view),
            "value": F.when(is_known, F.sum(value).over(view)),
            "regrouped": F.when(is_known, F.sum(F.coalesce("regrouped", value)).over(view)),
            "noise_sd": F.when(
                has_noise, F.sqrt(F.sum(F.when(has_value, F.col("noise_sd") ** 2)).over(view))
            ),
            "suppressed_below": F.when(parts == 1, F.col("suppressed_below")),
        }
    )


def one_for_each_source(benchmarks: DataFrame) -> DataFrame:
    """All rows stay, for their faults. That with `is_first` has the benchmark, if `is_trusted`."""
    rows = benchmarks.where(F.concat(*KEYS, "source").isNotNull()).withColumn("own", F.col("value"))
    # The windows cost several times as much as asking whether they are needed.
    if not _has_copies(rows):
        facts = {"copies": 1, "clash": "", "is_partial": False, "is_first": True}
        return rows.withColumns({k: F.lit(v) for k, v in facts.items()} | {"is_trusted": is_good()})
    same, value = Window.partitionBy(*KEYS, "source"), F.col("value")
    best = rows.withColumn("best", F.min("rank").over(same)).where(F.col("rank") == F.col("best"))

    def varies(column: Column) -> Column:
        shown = F.when(value.isNotNull(), column)
        return F.min(shown).over(same) != F.max(shown).over(same)

    most, least = F.max(value).over(same), F.min(value).over(same)
    differ = most - least > _ROUNDING * (F.max("parts").over(same) - 1) + 1e-9 * F.abs(most)
    of_all = F.bool_or(value.isNotNull() & F.col("channel").isNull()).over(same)
    is_sound = F.bool_and(is_good() & (F.col("copies") == 1)).over(same)
    clash = (
        F.when(~is_sound, "")
        .when(varies(F.col("channel")) & ~(of_all & differ), "channels")
        .when(differ & varies(F.col("spelling")), "spellings")
        .when(differ, "levels")
        .otherwise("")
    )
    order = same.orderBy(value.isNull(), "parts", "name", "level", "part")
    return _added_up(best).withColumns(
        {
            "clash": clash,
            "is_trusted": is_sound & (clash == ""),
            "is_first": F.row_number().over(order) == 1,
        }
    )


def _is_misread() -> Column:
    """Whether a total such as 1.203 is far too small, and fits the estimate as 1203."""
    ipw = F.col("estimate") * F.col("units")
    read, other = (F.abs(F.log(F.try_divide(F.col(name), ipw))) for name in ("value", "regrouped"))
    fits = (other < F.log(F.lit(3))) & (other < read) & (F.col("value") < ipw / 1.5)
    return F.col("is_total") & (F.col("regrouped") > F.col("value")) & fits


def new_faults(entries: Sequence[Input]) -> Column:
    """For these rows beside their estimates."""
    fault, shown = F.lit(""), F.concat_ws(": ", "source", F.concat_ws(" = ", "name", "own"))
    for entry in entries:
        here, table = is_good() & (F.col("input") == entry.name), entry.tables[0]
        heading, repeated = table.heading("event"), "an event has more than one row from one source"
        checks = [
            Check(here & (F.col("copies") > 1), heading, repeated, _REPEATS, shown),
            *(
                Check(
                    here & F.col("has_units") & (F.col("clash") == kind),
                    heading,
                    cause,
                    fix,
                    shown,
                    True,
                )
                for kind, (cause, fix) in _CLASHES.items()
            ),
            Check(
                here & _is_misread(),
                table.heading("total"),
                "the total is far below what was observed, and fits if its point groups thousands",
                'If it does, set `decimal: ","` on this input. Otherwise set `decimal: "."`.',
                shown,
                fatal=True,
            ),
        ]
        fault = entry.context.faults.mark(entry.name, entry.place, checks, otherwise=fault)
    return fault
