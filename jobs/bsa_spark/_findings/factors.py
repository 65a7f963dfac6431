"""Sources whose benchmarks are nearly all off by one factor, and so count something else."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bsa_spark._findings.verdicts import BY_KEYS
from bsa_spark._runtime.queries import Query, Row

_STEP = 0.05  # of the histogram of log ratios, which is all that comes to the driver
_LEAST_FACTOR, _ALIKE, _NEARLY_ALL = 1.5, 1.35, 0.8
# An estimate's error, as a share of it. The precise ones decide where there are enough.
_USABLE, _PRECISE, _ENOUGH_PRECISE = 0.25, 0.05, 20
_MOST_EVENTS = 200_000


def _factor(bins: Sequence[Row]) -> dict[str, Any] | None:
    precise = [row for row in bins if row["is_precise"]]
    bins = precise if sum(row["events"] for row in precise) >= _ENOUGH_PRECISE else bins
    logs, counts = np.array(sorted((row["log"], row["events"]) for row in bins)).T
    middle = logs[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    near = np.abs(logs - middle) <= math.log(_ALIKE)
    alike, factor = counts[near].sum(), math.exp(np.average(logs[near], weights=counts[near]))
    size = max(factor, 1 / factor)
    # Two events may well be biased alike, but hardly fivefold.
    if size < _LEAST_FACTOR or alike < max(_NEARLY_ALL * counts.sum(), 3 - (size >= 5)):
        return None
    return {"factor": factor, "share": float(alike / counts.sum())}


def _drawn(events: int) -> str:
    """The condition for a sample of the advertisers. MD5 is the hash that both engines have."""
    one_in = math.ceil(events / _MOST_EVENTS)
    return f"md5(advertiser) < '{16**8 // one_in:08x}'" if one_in > 1 else "true"


def common_factors(tables: Mapping[str, Query], events: int) -> list[dict[str, Any]]:
    """For each such source: the benchmarks over IPW in the last such period, and those periods."""
    drawn, error = _drawn(events), "try_divide(se, abs(mean))"
    usable = tables["estimates"].select(
        f"{BY_KEYS}, {error} <= {_PRECISE} AS is_precise", f"WHERE {error} <= {_USABLE} AND {drawn}"
    )
    # A benchmark of 0, or of the other sign, is off by no factor.
    log, by = "ln(greatest(try_divide(benchmark, estimate), 1e-12))", "source, period, is_precise"
    pairs = tables["delta_pairs"].where(f"delta IS NOT NULL AND {drawn}")
    histogram = pairs.select(
        f"{by}, count(*) AS events, avg({log}) AS log",
        f"JOIN {usable} AS u USING ({BY_KEYS}) GROUP BY {by}, round({log} / {_STEP})",
    )
    groups = defaultdict(list)
    for row in histogram.rows():
        groups[row["source"], row["period"]].append(row)
    found: dict[str, dict[str, Any]] = {}
    for (source, period), bins in sorted(groups.items()):
        if (off := _factor(bins)) and off["factor"] > 1e-11:
            periods = [*found.get(source, {}).get("periods", ()), period]
            found[source] = {"source": source, **off, "periods": periods}
    return list(found.values())
