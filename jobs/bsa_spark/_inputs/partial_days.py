"""The days of which a file of hourly or timed benchmarks has only a part, in the run's zone."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta, timezone

from pyspark.sql import Column, Row
from pyspark.sql import functions as F

from bsa_spark._inputs.formats.latest import RANK
from bsa_spark._inputs.table import Table
from bsa_spark._runtime.frames import union
from bsa_spark._text.zones import as_tzinfo

_HOUR = 3_600  # seconds


def _covered(found: Row, zone: str, written_in: str) -> tuple[int, int] | None:
    """Find the seconds from which and until which an export reaches, if its rows show that.

    They do if it has a row for every hour. They also do if they fill fewer days in the zone that
    they are written in than in the run's, since the export is then of those days.
    """

    def day(second: int, name: str) -> datetime:
        return datetime.combine(datetime.fromtimestamp(second, tz := as_tzinfo(name)), time(), tz)

    is_moved = day(found.start, zone).utcoffset() != day(found.start, written_in).utcoffset()
    is_hourly = found.minutes == 1 and found.times == (found.end - found.start) // _HOUR + 1
    if is_hourly and (found.times >= 24 or (is_moved and found.times > 1)):
        return found.start, found.end + _HOUR
    cut, written = ([day(x, name) for x in (found.start, found.end)] for name in (zone, written_in))
    if written[1] - written[0] < cut[1] - cut[0]:
        return int(written[0].timestamp()), int((written[1] + timedelta(1)).timestamp())
    return None


def _export(table: Table) -> Column:
    """Number a row's export. All files are one, unless each is a whole copy."""
    return F.col(RANK) if RANK in table.raw.frame.columns else F.lit(0)


def partial_days(tables: Sequence[Table], today: str) -> list[tuple[int, str]]:
    """List each export's first and last day, if it covers only some of their hours.

    Today is left alone, since its figures are provisional anyway.
    """
    timed = [table for table in tables if "period" in table.positions and table.period.has_times]
    if not timed:
        return []
    zone = timed[0].period.days_zone or "UTC"
    column = timed[0].period
    written_in = column.written_in or ("UTC" if column.is_in_utc else zone)
    seconds = union(
        table.raw.frame.select(
            _export(table).alias("export"),
            F.unix_seconds(table.period.instants(zone)).alias("second"),
        )
        for table in timed
    ).dropna()
    facts = (
        "min(second) AS start",
        "max(second) AS end",
        "count(DISTINCT second) AS times",
        f"count(DISTINCT second % {_HOUR}) AS minutes",
    )
    found = []
    for row in seconds.groupBy("export").agg(*map(F.expr, facts)).collect():
        for at, second in enumerate(_covered(row, zone, written_in) or ()):
            edge = datetime.fromtimestamp(second, timezone.utc).astimezone(as_tzinfo(zone))
            if edge.time() != time() and (at == 0 or str(edge.date()) != today):
                found.append((row.export, str(edge.date())))
    return found


def is_on(table: Table, days: Sequence[tuple[int, str]]) -> Column:
    """Tell whether a row is of one of the `partial_days`."""
    day = F.regexp_replace(table.key("period").cast("string"), r"\D|\.0*$", "")
    spelled = [f"{export} {each.replace('-', '')}" for export, each in days]
    return F.concat_ws(" ", _export(table), F.substring(day, 1, 8)).isin(spelled)
