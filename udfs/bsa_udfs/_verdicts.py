"""From a bucket of pools to their rows of `verdicts`, as far as each can be judged alone."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bsa_core._kernels import Baselines, Criteria, Totals, judge, totals_of
from bsa_udfs._batches import Lessons, Plan, to_bucket
from bsa_udfs._columns import (
    KEY_COLUMNS,
    KEYS,
    Column,
    flags_array,
    to_frame,
    to_table,
    with_limits,
)
from bsa_udfs._windows import totals_in

VERDICTS = (
    *KEY_COLUMNS,
    Column("window", "int", "The number of days, ending at the period, that are judged together."),
    Column("days", "int", "The number of those days that went into the totals."),
    Column("verdict", "string", "'too_low', 'too_high', 'sound', 'undecided' or 'untested'."),
    Column("status", "string", "'ok', or why the event is untested."),
    Column("flags", "array<string>", "Warnings that do not withhold the verdict."),
    Column("likely_cause", "string", "A hint at why the total is too low or too high; else null."),
    Column("ipw_total", "double", "The IPW total over the window."),
    Column("benchmark_total", "double", "The sources' own totals, merged by their precision."),
    Column("noise_sd", "double", "The deviation of its noise: declared, learned or estimated."),
    *with_limits("bias", "ipw_total over benchmark_total, less 1; null if that is not above 0."),
    *with_limits("missing_ratio", "How much the missing units convert, over what IPW assumes."),
    *with_limits("ratio_evalue", "The least strength of a hidden trait that gives that ratio."),
    Column("p_value", "double", "Of the hypothesis that the bias is within the tolerance."),
    Column("q_value", "double", "Benjamini and Hochberg's, within the period and window."),
    Column("tolerance", "double", "The bias that is too small to matter."),
    Column("level", "double", "The level of the intervals."),
    Column("since", "string", "The first period of the unbroken stretch with this verdict."),
)

JUDGED = (
    *(column for column in VERDICTS if column.name not in ("q_value", "since")),
    Column("direction", "string", "The verdict if the q-value is small enough."),
    Column("false_discovery_rate", "double", "How small that is."),
)


def _rows(
    known: Mapping[str, Any], totals: Totals, baselines: Baselines, criteria: Criteria
) -> pd.DataFrame:
    judged = judge(totals, baselines, criteria)
    values = {
        **known,
        **vars(judged.alone),
        **vars(criteria),
        "flags": flags_array(judged.alone.flags),
        "direction": judged.direction,
    }
    return to_frame(to_table(values, JUDGED, len(totals.seen)))


def judge_bucket(
    estimates: pd.DataFrame,
    pairs: pd.DataFrame,
    sources: Lessons,
    baselines: Lessons,
    criteria: Criteria,
) -> pd.DataFrame:
    """For a window of one period."""
    bucket = to_bucket(estimates, pairs, Plan(sources=sources))
    count, totals = bucket.batch.size, totals_of(bucket.batch)
    found = Baselines(*bucket.look_up(baselines, np.arange(count), np.zeros(count, int), [1]))
    return _rows({**bucket.keys, "window": 1, "days": 1 * totals.testable}, totals, found, criteria)


def judge_totals(
    frames: Iterable[pd.DataFrame], baselines: Lessons, criteria: Mapping[str, Criteria]
) -> Iterator[pd.DataFrame]:
    """For the longer windows that `sum_windows` gives. Each period has its own criteria."""
    for frame in frames:
        for (period, window), rows in frame.groupby(["period", "window"]):
            found = [
                baselines.get((period, name, window), (np.nan, np.nan)) for name in rows["event"]
            ]
            known = {**rows[[*KEYS, "window", "days"]]}
            yield _rows(
                known, totals_in(rows), Baselines(*np.array(found, float).T), criteria[period]
            )
