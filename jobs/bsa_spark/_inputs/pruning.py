"""A period filter that reaches the scan. It may keep too much, and never too little."""

import re
from datetime import date, timedelta

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._inputs.values import DATE_TYPES
from bsa_spark._text import dates


def may_be_in(value: Column, kind: T.DataType, periods: list[str]) -> Column:
    """Empty periods are kept too, to be reported. The exact filter comes once dates are read."""
    days = sorted(day for name in periods for day in dates.readings(name))
    if isinstance(kind, T.DateType):
        wanted = value.isin(days)
    elif isinstance(kind, DATE_TYPES) and days:
        start, end = F.lit(days[0]).cast(kind), F.lit(days[-1] + timedelta(1)).cast(kind)
        wanted = (value >= start) & (value < end)
    elif isinstance(kind, T.IntegralType):
        digits = [f"{day:%Y%m%d}" for day in days] + periods
        wanted = value.isin([int(text) for text in digits if re.fullmatch(r"-?[0-9]{1,18}", text)])
    elif isinstance(kind, T.StringType) and len(days) == len(periods):
        wanted = ~_is_another_day(value, days)
    elif isinstance(kind, T.StringType) and not days:
        # A label has one spelling, apart from padding and a trailing `.0`.
        wanted = ~value.between("!", "~")
        for label in periods:
            wanted |= value.startswith(label)
    else:
        return F.lit(True)
    return wanted | value.isNull()


def _is_another_day(value: Column, days: list[date]) -> Column:
    """Text can spell a day in many ways, so this names only what surely spells another one."""
    first, last = days[0].year, days[-1].year
    start, end = date(first, 1, 1), date(last, 12, 31)
    others = {start + timedelta(i) for i in range((end - start).days + 1)} - set(days)
    return (
        value.isin(sorted(day.isoformat() for day in others))
        | value.between("1900-", f"{first - 1}-~") & value.like("____-%")
        | value.between(f"{last + 1}-", "2999-~") & value.like("____-%")
    )
