"""Finding units and conversions that appear twice."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._errors import counted
from bsa_spark._inputs import Check, Input, is_good, values
from bsa_spark._runtime.materialization import materialize


def spelling_of(keys: Sequence[str]) -> Column:
    """Hash keys as they are written. The hash skips nulls, so each key comes with its number."""
    numbered = (x for at, key in enumerate(keys) for x in (F.lit(at), key))
    return F.xxhash64(F.lit(len(keys)), *numbered)


def with_digest(rows: DataFrame, keys: list[str]) -> DataFrame:
    """Add a hash of the keys. Spark sorts fast by a number, and slowly by ids that begin alike."""
    return rows.withColumn("digest", F.xxhash64(*map(_compared, keys)))


def _compared(key: str) -> Column:
    return values.folded(F.col(key)) if key == "event" else F.col(key)


def mark_repeats(opened: Input, rows: DataFrame, by: list[str], fix: str) -> DataFrame:
    """Mark the rows that share the keys `by`, unless all are hidden. They need the keys' digest."""
    same = Window.partitionBy("digest", *map(_compared, by)).orderBy(F.desc("observed"))
    is_repeated = (F.row_number().over(same) > 1) | F.lead("digest").over(same).isNotNull()
    is_repeated &= F.first("observed").over(same)
    return with_repeats_bad(opened, rows.withColumn("is_repeated", is_repeated), fix)


def with_repeats_bad(opened: Input, rows: DataFrame, fix: str) -> DataFrame:
    """Mark every copy that `is_repeated` as bad, since nothing says which is right."""
    heading, unit = opened.tables[0].heading("unit"), F.col("unit")
    cause = "a unit appears more than once"
    check = Check(
        is_good() & F.col("is_repeated") & (F.col("observed") | ~values.is_no_id(unit)),
        heading,
        cause,
        fix,
        unit,
    )
    fault = opened.context.faults.mark(opened.name, opened.place, [check], unit, F.col("fault"))
    return rows.withColumn("fault", fault)


def counted_once(log: Input, rows: DataFrame, keys: list[str]) -> tuple[DataFrame, str]:
    """Count only the largest amount among an event's rows that share a `conversion_id`.

    The others stay, with the amount 0, so that they are still counted as read. One that has no
    amount is a further line of its order, which need not repeat the order's unit either.
    """
    ids = F.col("conversion_id")
    # Rows with no id are no repeats, and must not all meet in one task.
    same = Window.partitionBy(*map(_compared, keys), ids, F.when(ids.isNull(), F.col("unit")))
    sizes: list[str] = [name for name in ("y", "amount") if name in rows.columns]
    same = same.orderBy("fault", *map(F.desc, sizes), F.asc_nulls_last("unit"))
    marks = {
        "is_repeat": ids.isNotNull() & (F.row_number().over(same) > 1),
        "has_total": F.first(is_good()).over(same),
        "first_unit": F.first("unit").over(same),
    }
    rows = materialize(rows.withColumns(marks))
    [(repeats, count)] = rows.agg(F.count_if("is_repeat"), F.count("*")).collect()
    note = (
        f"{log.name}: {repeats:,} of {counted(count, 'row')} repeat a "
        f"{log.tables[0].heading('conversion_id')!r}, and were not counted."
    )
    counted_sizes = {name: F.when(F.col("is_repeat"), 0.0).otherwise(F.col(name)) for name in sizes}
    if "lacks_amount" in rows.columns:
        is_line = F.col("is_repeat") & F.col("lacks_amount") & F.col("has_total")
        counted_sizes["fault"] = F.when(is_line, "").otherwise(F.col("fault"))
        counted_sizes["unit"] = F.when(is_line, F.col("first_unit")).otherwise(F.col("unit"))
    return rows.withColumns(counted_sizes).drop(*marks, "conversion_id"), note
