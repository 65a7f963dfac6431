"""A rough filter by period, which Spark can push down to the files. It never drops too much."""

import re
from datetime import date, timedelta
from functools import reduce
from operator import or_

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._inputs.times import EPOCH_TYPES
from bsa_spark._inputs.values import DATE_TYPES
from bsa_spark._text import dates

_YEARS_AROUND = 10


def may_be_in(value: Column, kind: T.DataType, periods: list[str], shifts: bool = False) -> Column:
    """Filter roughly by period, keeping empty ones to be reported. The exact filter comes later.

    `shifts` says whether a time zone may move text to the day before or after the one it spells.
    """
    days = sorted(day for name in periods for day in dates.readings(name))
    if isinstance(kind, T.DateType):
        wanted = value.isin(days)
    elif isinstance(kind, DATE_TYPES) and days:
        # The session's zone, which casts these, is up to 26 hours from the input's.
        slack = timedelta(2 * (shifts or isinstance(kind, T.TimestampType)))
        start, end = days[0] - slack, days[-1] + timedelta(1) + slack
        wanted = (value >= F.lit(start).cast(kind)) & (value < F.lit(end).cast(kind))
    elif isinstance(kind, T.IntegralType):
        digits = (
            [f"{day:%Y%m%d}" for day in days] + [str(dates.serial(day)) for day in days] + periods
        )
        wanted = value.isin([int(text) for text in digits if re.fullmatch(r"-?[0-9]{1,18}", text)])
        for unit in dates.EPOCHS if days and isinstance(kind, EPOCH_TYPES) else ():
            first, last = ((day - date(1970, 1, 1)).days for day in (days[0], days[-1]))
            limits = (min(day * 86_400 * unit, 2**63 - 1) for day in (first - 1, last + 2))
            wanted |= value.between(*(max(limit, 0) for limit in limits))
    elif isinstance(kind, T.StringType) and len(days) == len(periods):
        near = {day + timedelta(by) for day in days for by in (range(-2, 3) if shifts else [0])}
        wanted = value.isin(periods) | ~_is_another_day(value, sorted(near))
    elif isinstance(kind, T.StringType) and not days:
        # A label has one spelling, apart from padding and a trailing `.0`.
        wanted = ~value.between("!", "~")
        for label in periods:
            wanted |= value.startswith(label)
    else:
        return F.lit(True)
    return wanted | value.isNull()


def _is_another_day(value: Column, days: list[date]) -> Column:
    """Tell where text surely spells a day that is not one of these.

    A day has many spellings, so only ISO text is ruled out: of nearby years, of other months of the
    wanted years, and of other days of the wanted months. Parquet's statistics can answer all these
    tests.
    """
    years, months = {day.year for day in days}, {f"{day:%Y-%m}-" for day in days}
    nearby = range(days[0].year - _YEARS_AROUND, days[-1].year + _YEARS_AROUND + 1)
    starts = {f"{year}-{month:02}-" for year in years for month in range(1, 13)} - months
    starts |= {f"{year}-" for year in nearby if year not in years}
    others = {f"{month}{day:02}" for month in months for day in range(1, 32)} - set(map(str, days))
    return reduce(or_, map(value.startswith, sorted(starts)), value.isin(sorted(others)))
