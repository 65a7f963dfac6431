"""Times in a column of periods: which cells are instants, and on which day of a zone they fall."""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._inputs import values
from bsa_spark._text import dates

EPOCH_TYPES = (T.IntegerType, T.LongType, T.DoubleType, T.DecimalType)
TIME_TYPES = (*EPOCH_TYPES, T.StringType, T.TimestampType, T.TimestampNTZType)
_MICROSECONDS_IN_DAY = 86_400 * 10**6


def _from_epoch(count: Column) -> Column:
    """Read a count since 1970 as an instant. Its size gives its unit."""
    seconds = F.when(F.lit(False), 0.0)
    for unit, counts in dates.EPOCHS.items():
        seconds = seconds.when((count >= counts.start) & (count < counts.stop), count / unit)
    return F.timestamp_seconds(F.floor(seconds))


def _from_clock(text: Column, zone: str, order: str | None) -> Column:
    """Read a date with a time of day, in any of its spellings, as an instant in a zone."""
    hour, minute, half = (F.regexp_extract(text, dates.CLOCK, group) for group in (1, 2, 3))
    hour = F.nullif(hour, F.lit("")).cast("int")
    hour = F.when(half == "", hour).otherwise(hour % 12 + 12 * (F.lower(half) == "p").cast("int"))
    fraction = F.nullif(F.regexp_extract(text, dates.SERIAL_TIME, 1), F.lit(""))
    minutes = F.floor(F.concat(F.lit("0."), fraction).cast("double") * 1_440 + 0.01)
    minutes = F.when(minutes >= 1_440, 1_439).otherwise(minutes)
    hour = F.coalesce(F.floor(minutes / 60), hour)
    minute = F.coalesce((minutes % 60).cast("string"), minute)
    day = values.period(text, T.StringType(), order)
    spelled = F.concat(day, F.lit(" "), hour, F.lit(":"), minute, F.lit(f":00 {zone}"))
    return F.try_to_timestamp(F.when(hour.isNotNull(), spelled))


def instant(
    cell: Column,
    kind: T.DataType,
    has_zone: bool = False,
    written_in: str | None = None,
    order: str | None = None,
) -> Column:
    """Read the cells that are instants, in a column of one of the `TIME_TYPES`.

    Text is read only where the run `has_zone` to move it to, unless it counts from 1970. A time
    with no offset is an instant only if the file says which zone it is `written_in`.
    """
    if isinstance(kind, T.TimestampType):
        return cell
    if isinstance(kind, EPOCH_TYPES):
        return _from_epoch(cell)
    text = values.trimmed(cell.cast("string"))
    # Most periods fail the first test, which is cheap.
    is_count = cell.cast("string").startswith("1") & text.rlike(dates.EPOCH)
    seconds = F.substring(F.regexp_replace(text, r"\D", ""), 1, 10)
    found = [F.timestamp_seconds(F.when(is_count, seconds).cast("bigint"))]
    if has_zone:
        found.append(F.try_to_timestamp(F.when(text.rlike(dates.WITH_OFFSET), text)))
    if has_zone and written_in:
        found.append(_from_clock(text, written_in, order))
    return F.coalesce(*found)


def has_time_of_day(cell: Column, kind: T.DataType) -> Column:
    """Tell whether a time is written as another than midnight. Midnight alone spells a date."""
    found = F.unix_micros(instant(cell, kind)) % _MICROSECONDS_IN_DAY != 0
    if not isinstance(kind, T.StringType | T.TimestampNTZType):
        return found
    text = cell.cast("string")
    return F.coalesce(found, text.rlike(dates.CLOCK) & ~text.rlike(dates.MIDNIGHT))


def day_in_zone(moment: Column, zone: str) -> Column:
    """Find an instant's day in this zone. Casting would take the session's."""
    shifted = F.unix_micros(F.from_utc_timestamp(moment, zone))
    return F.date_from_unix_date(F.floor(shifted / _MICROSECONDS_IN_DAY).cast("int"))


def as_days(cell: Column, kind: T.DataType, moment: Column, zone: str) -> Column:
    """Replace the cells that are instants by their days, in a type that also holds the others."""
    day = day_in_zone(moment, zone)
    if isinstance(kind, T.StringType):
        return F.coalesce(day.cast("string"), cell)
    if isinstance(kind, EPOCH_TYPES):
        return F.coalesce(10_000 * F.year(day) + 100 * F.month(day) + F.dayofmonth(day), cell)
    return day if isinstance(kind, T.TimestampType) else F.coalesce(day, cell.cast("date"))
