"""Keys that found no partner on the other side, each with its likely match."""

from dataclasses import dataclass
from difflib import get_close_matches

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bsa_spark._errors import counted
from bsa_spark._text.names import fold

_CANDIDATES = 500
_SHOWN = 20


@dataclass(frozen=True)
class Unmatched:
    key: str
    value: str
    only_in: str
    likely: str | None
    others: int = 0  # further values of this key and side that are not listed

    def sentence(self) -> str:
        likely = f" The likely match is {self.likely!r}." if self.likely else ""
        more = f" So are {counted(self.others, 'other')}." if self.others else ""
        return f"The {self.key} {self.value!r} is only in {self.only_in}.{likely}{more}"


def _likely(value: str, candidates: list[str]) -> str | None:
    by_fold = {fold(candidate).lstrip("0"): candidate for candidate in candidates}
    near = get_close_matches(fold(value).lstrip("0"), by_fold, 1, 0.65)
    return by_fold[near[0]] if near else None


def find_unmatched(joined: DataFrame) -> list[Unmatched]:
    """`joined` has a `source` where the benchmarks have the row, and `has_units`.

    An event that only a log's benchmarks have was filled with zeros, and so has a partner.
    """
    keys = [
        F.struct(F.lit(key).alias("key"), F.col(key).alias("value"))
        for key in ("advertiser", "segment", "event")
    ]
    sides = joined.select(
        F.inline(F.array(*keys)), "has_units", F.col("source").isNotNull().alias("has_source")
    )
    sides = sides.groupBy("key", "value").agg(
        F.max("has_units").alias("ours"), F.max("has_source").alias("theirs")
    )
    kind = Window.partitionBy("key", "ours", "theirs")
    ranked = sides.withColumns(
        {"total": F.count("*").over(kind), "at": F.row_number().over(kind.orderBy("value"))}
    )
    rows = ranked.where(F.col("at") <= _CANDIDATES).orderBy("key", "ours", "value").collect()
    found = []
    for row in rows:
        if row.ours != row.theirs and row.at <= _SHOWN:
            across = [r for r in rows if r.key == row.key and (r.theirs if row.ours else r.ours)]
            lonely = [r.value for r in across if r.ours != r.theirs]
            likely = _likely(row.value, lonely) or _likely(
                row.value,
                [r.value for r in across if fold(r.value) == fold(row.value) or row.key == "event"],
            )
            side = "the unit data" if row.ours else "the benchmarks"
            found.append(
                Unmatched(
                    row.key, row.value, side, likely, row.total - _SHOWN if row.at == _SHOWN else 0
                )
            )
    return sorted(found, key=lambda item: item.likely is None)
