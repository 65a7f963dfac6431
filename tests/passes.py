"""The passes, chained without Spark, from unit rows."""

import pandas as pd

import bsa_udfs as udfs
from bsa_core._ipw.sums import sums_of
from bsa_core._kernels import SUMS, Criteria, Rules
from bsa_spark import _in_process
from bsa_spark._in_process import aligned, apply, only, pack, pair, summaries, table  # noqa: F401

KEYS = udfs.KEYS


def scanned(observations):
    """What the scan gives for good rows."""
    rows, found = observations.reindex(columns=KEYS).fillna("all"), []
    for keys, at in rows.groupby(KEYS).indices.items():
        y, score = (
            observations[name].to_numpy(float, na_value=float("nan"))[at]
            for name in ("conversions", "propensity")
        )
        sums = sums_of(y, score, y == y)
        found.append([*keys, *(float(getattr(sums, name)) for name in SUMS)])
    return pd.DataFrame(found, columns=[*KEYS, *SUMS]).assign(clipped=0.0, is_bad=False)


def judge(paired, earlier=None, windows=(1,), plan=None, **criteria):
    rules = Rules(Criteria(**criteria), windows)
    return _in_process.Run(paired, rules, plan or udfs.InferencePlan(), earlier)


def run(observations, benchmarks, buckets=1, **settings):
    return judge(pair(scanned(observations), aligned(benchmarks), buckets), **settings)
