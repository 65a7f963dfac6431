"""The pass `pair`: estimates, the benchmarks beside them, and what found no partner."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from bsa_core import Flag
from bsa_core._kernels import Array, flag_where
from bsa_udfs import _estimates
from bsa_udfs._arrow import to_table
from bsa_udfs._benchmarks import BENCHMARK_COLUMNS, is_misread, reconcile
from bsa_udfs._groups import EMPTY, as_text, concat, find_rows, numbered, take, with_columns
from bsa_udfs._packing import Output
from bsa_udfs._summaries import PRECISE, RATIO_STEP, USABLE, summarise
from bsa_udfs.tables import DELTA_PAIRS, KEY_COLUMNS, KEYS, Column, Table

FAULTS = Table(
    "faults",
    "Rows of benchmarks that are bad only beside other rows, or beside their estimate.",
    (),
    (
        *KEY_COLUMNS,
        *(Column(name, "string", "") for name in ("input", "source", "name", "problem")),
        Column("own", "double", "The row's own value."),
    ),
)


def _matches(values: pd.Series, pattern: str) -> Array:
    codes, distinct = numbered(as_text(values))
    found = [bool(re.search(pattern, text or "", re.ASCII)) for text in distinct.to_pylist()]
    return np.array(found, bool)[codes]


def _beside_estimates(
    rows: pd.DataFrame, estimates: pd.DataFrame, total_label: str
) -> pd.DataFrame:
    """Put reconciled benchmarks on the scale of means, beside their estimates.

    One with no estimate stays, so that its event does not vanish, unless it is a row of totals.
    """
    at = find_rows(rows, estimates, KEYS)
    units, estimate, se = (take(estimates, name, at) for name in ("units", "mean", "se"))
    is_total = rows["is_total"].to_numpy(bool)
    divisor = np.where(is_total, np.where(units > 0, units, np.nan), 1)
    benchmark = np.where(rows["is_trusted"], rows["value"] / divisor, np.nan)
    problems = {
        "repeat": rows["is_repeat"],
        **{kind: (at >= 0) & (rows["clash"] == kind) for kind in set(rows["clash"]) - {""}},
        "misread": is_misread(rows, estimate * units),
    }
    problem = np.select([case & ~rows["is_bad"] for case in problems.values()], list(problems), "")
    is_label = np.zeros(len(rows), bool)
    for key in KEYS[1:]:
        is_label[at < 0] |= _matches(rows[key][at < 0], total_label)
    return rows.assign(
        at=at,
        estimate=estimate,
        se=se,
        benchmark=benchmark,
        benchmark_se=np.where(np.isnan(benchmark), np.nan, rows["noise_sd"] / divisor),
        delta=estimate - benchmark,
        suppressed_below=rows["suppressed_below"] * np.where(is_total, 1, units),
        problem=problem,
    )[~is_label]


def _has_bad_rows(estimates: pd.DataFrame, bad: pd.DataFrame) -> Array:
    """Find the events that bad rows are of. A key that a bad row lacks matches any value."""
    found, optional = np.zeros(len(estimates), bool), ["period", "segment", "event"]
    for has in product([True, False], repeat=len(optional)) if len(bad) else ():
        keys = ["advertiser", *np.array(optional)[list(has)]]
        found |= find_rows(estimates, bad[(bad[optional].notna() == has).all(axis=1)], keys) >= 0
    return found


def _summaries(estimates: pd.DataFrame, pairs: pd.DataFrame, faults: int) -> Output:
    has_units = pairs["at"] >= 0
    counts = {
        "matched": has_units.sum(),
        "partial": (has_units & pairs["is_partial"]).sum(),
        "compared": pairs["delta"].notna().sum(),
        "faults": faults,
    }
    sides = (with_columns(estimates, KEYS), "ours"), (pairs, "theirs")
    keys = [
        pd.DataFrame({"key": key, "value": frame[key].to_numpy(), "ours": side == "ours"})
        for (frame, side), key in product(sides, KEYS[1:])
    ]
    error = pairs["se"] / pairs["estimate"].abs()
    usable = pairs[pairs["delta"].notna() & (error <= USABLE)]
    # A benchmark of 0, or of the other sign, is off by no factor.
    log = np.log(np.maximum(usable["benchmark"] / usable["estimate"], 1e-12))
    ratios = usable[["source", "period"]].assign(
        is_precise=error <= PRECISE, bin=np.round(log / RATIO_STEP), events=1, log_sum=log
    )
    values = concat(*keys)
    return summarise(
        pairing=pd.DataFrame([counts]),
        keys=values.assign(theirs=~values["ours"], count=1),
        ratios=ratios if len(usable) else EMPTY,
    )


def pair_bucket(
    sums: pd.DataFrame = EMPTY,
    given: pd.DataFrame = EMPTY,
    estimates: pd.DataFrame = EMPTY,
    benchmarks: pd.DataFrame = EMPTY,
    *,
    estimator: str,
    total_label: str,
    log_pool_keys: Sequence[str] = (),
) -> Output:
    """Estimate a bucket's events, and pair them with their benchmarks.

    The unit side is one of the scan's `sums`, estimates `given` by the user, and our own
    `estimates`. The sums of a log meet their units on `log_pool_keys`. `total_label` is a pattern
    for the names that rows of totals have.
    """
    flags = dict.fromkeys(["is_bad", "is_total", "is_nothing"], bool)
    benchmarks = with_columns(benchmarks, BENCHMARK_COLUMNS).astype(flags)
    is_ours = bool(len(estimates))
    if len(given):
        estimates = _estimates.estimates_of_given(given)
    elif len(sums) and log_pool_keys:
        named = benchmarks[~_matches(benchmarks["event"], total_label)][KEYS]
        events = _estimates.sums_of_log(sums, log_pool_keys, named)
        estimates = _estimates.estimates_of_sums(events, estimator)
    elif len(sums):
        estimates = _estimates.estimates_of_sums(_estimates.sums_of_events(sums), estimator)

    rows = _beside_estimates(reconcile(benchmarks), estimates, total_label)
    pairs, faults = rows[rows["is_first"]], rows[rows["problem"] != ""]
    output = {
        DELTA_PAIRS.name: to_table(pairs, DELTA_PAIRS.columns),
        FAULTS.name: to_table(faults, FAULTS.columns),
        **_summaries(estimates, pairs, len(faults)),
    }
    if len(estimates) and not is_ours:
        bad = (side[side["is_bad"]][KEYS] for side in (sums, given, benchmarks) if len(side))
        is_affected = _has_bad_rows(estimates, concat(*bad, faults[KEYS]))
        estimates["flags"] |= flag_where(is_affected, Flag.rows_rejected)
        output["estimates"] = _estimates.estimates_table(estimates)
    return output
