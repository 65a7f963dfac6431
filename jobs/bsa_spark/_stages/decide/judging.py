"""Each event's test, for one day and for longer windows. Both give rows of `JUDGED`, lazily."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd
from pyspark.sql import DataFrame

import bsa_udfs as udfs
from bsa_core._kernels import Criteria, Rules
from bsa_spark._runtime.frames import union
from bsa_spark._runtime.materialization import materialize
from bsa_spark._stages import grouping
from bsa_spark._stages.learn import Learned, learn, learn_windows
from bsa_spark._store import Results, parallel_map, tables
from bsa_udfs import POOL


@dataclass(frozen=True)
class Evidence:
    """Some periods' estimates and pairs, and what has been learned from them."""

    estimates: DataFrame
    pairs: DataFrame
    rows: int  # of both
    learned: Learned

    @classmethod
    def stored(cls, results: Results, periods: Sequence[str]) -> "Evidence":
        def read(table: tables.TableSchema) -> tuple[DataFrame, int]:
            return (frame := results.read(table, periods)), frame.count()

        (estimates, events), (pairs, paired) = parallel_map(
            read, (tables.ESTIMATES, tables.DELTA_PAIRS)
        )
        return cls(estimates, pairs, events + paired, learn(estimates, pairs, events, len(periods)))


def of_days(own: Evidence, criteria: Criteria) -> DataFrame:
    function = partial(
        udfs.judge_bucket, sources=own.learned.sources, baselines=own.learned.norms, criteria=criteria
    )
    sides = grouping.udf_inputs(own.estimates, own.pairs)
    return grouping.in_buckets(function, udfs.JUDGED, sides, POOL, grouping.bucket_count(own.rows))


def of_windows(parts: Sequence[Evidence], rules: Mapping[str, Rules]) -> DataFrame:
    """`rules` are those of the periods at which windows end. A pool's days meet in one bucket."""
    function = partial(
        udfs.sum_windows,
        sources={key: found for part in parts for key, found in part.learned.sources.items()},
        windows={period: its.long_windows for period, its in rules.items()},
    )
    each = [grouping.udf_inputs(part.estimates, part.pairs, sketched=True) for part in parts]
    estimates, pairs = map(union, zip(*each, strict=True))
    rows = sum(part.rows for part in parts)
    totals = grouping.in_buckets(
        function, udfs.TOTALS, (estimates, pairs), POOL[1:], grouping.bucket_count(rows)
    )
    # Tasks of adaptive size would be too few for the arithmetic that follows.
    ends = rows * len(rules) // max(len(rules), *(max(its.windows) for its in rules.values()))
    totals = materialize(totals.repartition(max(2, grouping.bucket_count(ends)), *POOL[1:]))
    norms = learn_windows(totals, rows)
    criteria = {period: its.criteria for period, its in rules.items()}

    def judge(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return udfs.judge_totals(frames, norms, criteria)

    return totals.mapInPandas(judge, udfs.wire_schema(udfs.JUDGED))
