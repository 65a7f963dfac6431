"""From a bucket of pools to their rows of `evalues` and `posteriors`.

Both tables come from one call, so that no fit is made twice. A posterior's row has no event.
"""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bsa_core import Result, Status
from bsa_core._kernels import PoolFits, infer
from bsa_udfs._batches import Bucket, Plan, to_bucket
from bsa_udfs._columns import (
    CODED,
    KEY_COLUMNS,
    POOL,
    Column,
    flags_array,
    json_lists,
    to_frame,
    to_table,
    with_limits,
)

_METHOD = Column("method", "string", "The method.")
_STATUS = Column("status", "string", "'ok', or why the numbers are null.")
_DELTA_SCALE = Column("delta_scale", "string", "The scale that δ is on.")

EVALUES = (
    *KEY_COLUMNS,
    _METHOD,
    _STATUS,
    Column("flags", "array<string>", "Warnings that do not withhold the result."),
    Column("level", "double", "The level of the intervals."),
    Column("threshold", "double", "The E-value that prob_above refers to."),
    Column("inference", "string", "The route from δ to the intervals."),
    _DELTA_SCALE,
    Column("estimate", "double", "The IPW mean that the method judges."),
    Column("gap", "double", "δ as a difference of means. Above 0, IPW is too high."),
    *with_limits("delta", "The location of δ, on delta_scale."),
    *with_limits("rr", "The risk ratio at that location."),
    *with_limits("evalue", "The E-value. Larger means further from missing at random."),
    *with_limits("adjusted_mean", "The best estimate of the true mean; hierarchical only."),
    Column("excludes_one", "boolean", "Whether evalue_lower is above 1."),
    Column("prob_above", "double", "The probability that the E-value is above threshold."),
)

POSTERIORS = (
    *KEY_COLUMNS[: len(POOL)],
    _METHOD,
    _STATUS,
    _DELTA_SCALE,
    Column("events", "bigint", "m, the number of usable events that have every source."),
    Column("sources", "bigint", "K, the number of sources."),
    Column("source_names", "array<string>", "The sources, in the order of prior_psi."),
    Column("location", "double", "The location of δ's Student's t posterior."),
    Column("scale", "double", "Its scale."),
    Column("df", "double", "Its degrees of freedom."),
    Column("prior_location", "double", "δ₀; subjective only, like the columns after it."),
    Column("prior_nu", "double", "ν."),
    Column("prior_psi", "array<array<double>>", "Ψ, by rows."),
    Column("log_marginal_likelihood", "double", "The log of the paper's marginal likelihood."),
    Column("prior_convex", "boolean", "Whether δ₀ meets the condition of Proposition 1."),
)

# The driver knows these from the settings, so they need not cross from every row.
_SETTINGS = ("level", "threshold", "inference", "delta_scale")
INFERRED = tuple(c for c in dict.fromkeys(EVALUES + POSTERIORS) if c.name not in _SETTINGS)


def _evalue_rows(bucket: Bucket, method: int, result: Result) -> pa.Table:
    values = {
        **bucket.keys,
        **vars(result),
        "method": method,
        "flags": flags_array(result.flags),
        "excludes_one": pa.array(result.excludes_one, mask=result.status != Status.ok),
    }
    return to_table(values, INFERRED, bucket.batch.size)


def _posterior_rows(bucket: Bucket, method: int, fits: PoolFits) -> pa.Table:
    first = np.unique(bucket.batch.events.pool, return_index=True)[1]
    has_prior, k = ~np.isnan(fits.prior_nu), fits.sources
    numbers = np.concatenate([np.zeros(0, int), *fits.source_numbers[k > 0]])
    cells = np.concatenate([np.zeros(0), *fits.prior_psi[has_prior]], axis=None)
    psi_rows = json_lists(pa.array(cells).cast(pa.string()), np.repeat(k[has_prior], k[has_prior]))
    names = pa.array(map(json.dumps, bucket.sources), pa.string())
    values = {
        **{name: bucket.keys[name].take(first) for name in POOL},
        **vars(fits),
        "method": method,
        "source_names": json_lists(names.take(numbers), k),
        "prior_psi": pc.if_else(has_prior, json_lists(psi_rows, k * has_prior), None),
    }
    return to_table(values, INFERRED, len(first))


def infer_bucket(estimates: pd.DataFrame, pairs: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    bucket = to_bucket(estimates, pairs, plan)
    tables = []
    for method in plan.options.methods:
        result, fits = infer(bucket.batch, method, plan.options)
        code = CODED["method"].index(method)
        tables.append(_evalue_rows(bucket, code, result))
        if fits is not None:
            tables.append(_posterior_rows(bucket, code, fits))
    return to_frame(pa.concat_tables(tables))
