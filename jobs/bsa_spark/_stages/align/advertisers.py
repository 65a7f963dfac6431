"""Giving the benchmarks' advertisers the unit data's spelling."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_spark._errors import InputError, listed
from bsa_spark._inputs import Input, google_ads, is_good, meta

# A platform's own marks, and a point that may group thousands.
_MARKED = rf"^(?i:{meta.ACCOUNT_PREFIX})\d+$|^{google_ads.CUSTOMER_ID}$|^[1-9]\d{{0,2}}\.\d{{3}}$"


def is_marked() -> Column:
    """Tell whether an advertiser is a number with marks that the other side may lack."""
    name = F.col("advertiser")
    # Most names fail one of the cheap tests.
    return ((name < ":") | (F.substring(name, 4, 1) == "_")) & name.rlike(_MARKED)


def _digits() -> Column:
    """Strip the marks from an advertiser that has them, and leave any other."""
    digits = F.regexp_replace("advertiser", r"\D", "")
    return F.when(is_marked(), digits).otherwise(F.col("advertiser"))


def respelled(benchmarks: DataFrame, units: DataFrame) -> DataFrame:
    """Respell marked numbers as the unit data does, unless it spells one in two ways."""
    spellings = F.min("advertiser").alias("in_units"), F.max("advertiser").alias("other")
    by_digits = units.where(is_good()).groupBy(_digits().alias("digits")).agg(*spellings)
    unique = by_digits.where("in_units = other").drop("other")
    joined = benchmarks.withColumn("digits", _digits()).join(unique, "digits", "left")
    respelling = F.coalesce("in_units", "advertiser")
    return joined.withColumn("advertiser", respelling).drop("digits", "in_units")


def only_advertiser(rows: DataFrame, name: str, entry: Input) -> str:
    """Find the one advertiser in the rows of the input `name`, for an `entry` that names none."""
    some = rows.select("advertiser").dropna().distinct().limit(4).collect()
    names = sorted(row.advertiser for row in some)
    if len(names) > 1:
        raise InputError(
            f"{entry.place} has no column for advertiser, and {name} has several, such as "
            f"{listed(names)}. Export it with the account's id, or name its column with `columns: "
            "{advertiser: THEIRS}`, or its one advertiser with `constants: {advertiser: ID}`."
        )
    return names[0] if names else ""
