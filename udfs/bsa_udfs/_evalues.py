"""From a bucket to its rows of `evalues` and `posteriors`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Flag, Prior, Result, Status
from bsa_core._kernels import (
    Array,
    Batch,
    GivenPriors,
    Options,
    PoolFits,
    flag_where,
    group_sum,
    infer,
    route_of,
    shared_prior,
)
from bsa_udfs._amounts import named_as_amounts
from bsa_udfs._arrow import as_lists, to_table
from bsa_udfs._batches import Bucket, to_bucket
from bsa_udfs._fits import Fits, apply_sources
from bsa_udfs._groups import EMPTY, find_rows
from bsa_udfs.tables import EVALUES, POOL, POSTERIORS

STORED_PRIOR = ["source_names", "prior_location", "prior_nu", "prior_psi"]


@dataclass(frozen=True)
class InferencePlan:
    """The settings of the inference, as the driver has checked them."""

    options: Options = field(default_factory=Options)
    nu: float | None = None
    prior: Prior | None = None
    prior_sources: Sequence[str] = ()  # the names of the rows of its Ψ
    has_stored_priors: bool = False
    previous: Mapping[str, str] | None = None  # for each period, the one that gives its priors


def _pools(bucket: Bucket) -> dict[str, pa.Array]:
    first = np.unique(bucket.batch.events.pool, return_index=True)[1]
    return {name: bucket.keys[name].take(first) for name in POOL}


def _priors_of_pools(bucket: Bucket, priors: pd.DataFrame) -> GivenPriors:
    """Serve rows of `posteriors` as priors. A null period serves every period."""
    keys = POOL if len(priors) and priors["period"].notna().all() else POOL[1:]
    at = find_rows(pa.table(_pools(bucket)).to_pandas(), priors, keys)
    fitted_to = [tuple(names) for names in priors.get("source_names", ())]

    def find(pools: Array, sources: Array) -> tuple[Array, Prior | None]:
        names = tuple(bucket.sources[sources])
        found = np.array([row >= 0 and fitted_to[row] == names for row in at[pools]])
        if not found.any():
            return found, None
        rows = priors.iloc[at[pools[found]]]
        psi = np.array(np.concatenate(rows["prior_psi"].to_numpy()).tolist())
        return found, Prior(
            rows["prior_location"], psi.reshape(len(rows), len(sources), -1), rows["prior_nu"]
        )

    return find


def previous_priors(
    estimates: pd.DataFrame, pairs: pd.DataFrame, plan: InferencePlan, fits: Fits
) -> pd.DataFrame:
    """Fit the empirical priors of earlier periods, and label each with the period that follows."""
    following = {old: new for new, old in (plan.previous or {}).items()}
    sides = [
        side[side["period"].isin(following)] if len(side) else side for side in (estimates, pairs)
    ]
    if not any(map(len, sides)):
        return sides[0]
    empirical = InferencePlan(replace(plan.options, methods=("subjective",), inference="exact"))
    bucket = apply_sources(to_bucket(*sides), fits)
    rows = infer_bucket(bucket, empirical)[POSTERIORS.name].to_pandas().dropna(subset="prior_nu")
    return rows.assign(period=[following[period] for period in rows["period"]])


def _with_plan(bucket: Bucket, plan: InferencePlan, priors: pd.DataFrame) -> Batch:
    events, given = bucket.batch.events, None
    if plan.options.inference == "simulation":
        seeds = pd.util.hash_pandas_object(pa.table(bucket.keys).to_pandas(), index=False)
        events = replace(events, keys=seeds.to_numpy())
    if plan.prior is not None:
        given = shared_prior(plan.prior, pd.Index(plan.prior_sources).get_indexer(bucket.sources))
    elif plan.has_stored_priors or plan.previous is not None:
        given = _priors_of_pools(bucket, priors)
    scale = plan.options.delta_scale
    is_amount = named_as_amounts(bucket.distinct["event"])[bucket.codes["event"]]
    batch = replace(bucket.batch, events=events, is_amount=is_amount)
    return replace(batch, delta_scale=scale, nu=plan.nu, priors=given)


def _evalue_rows(bucket: Bucket, method: str, result: Result, options: Options) -> pa.Table:
    values = {
        **bucket.keys,
        **vars(options),
        **vars(result),
        "method": method,
        "inference": route_of(method, options),
        "excludes_one": pa.array(result.excludes_one, mask=result.status != Status.ok),
    }
    return to_table(values, EVALUES.columns)


def _posterior_rows(bucket: Bucket, method: str, fits: PoolFits, options: Options) -> pa.Table:
    has_prior, k = ~np.isnan(fits.prior_nu), fits.sources
    numbers = np.concatenate([np.zeros(0, int), *fits.source_numbers[k > 0]])
    cells = np.concatenate([np.zeros(0), *fits.prior_psi[has_prior]], axis=None)
    psi_rows = as_lists(pa.array(cells), np.repeat(k[has_prior], k[has_prior]))
    values = {
        **_pools(bucket),
        **vars(fits),
        "method": method,
        "delta_scale": options.delta_scale,
        "source_names": as_lists(pa.array(bucket.sources, pa.string()).take(numbers), k),
        "prior_psi": as_lists(psi_rows, k * has_prior, ~has_prior),
    }
    return to_table(values, POSTERIORS.columns)


def _settled(bucket: Bucket) -> Bucket:
    """Leave out the provisional benchmarks, and warn on their events. E-values are two-sided."""
    batch, given = bucket.batch.settled(), bucket.batch.benchmarks
    is_provisional = group_sum(given.event, given.provisional, batch.size) > 0
    events = replace(
        batch.events, flags=batch.events.flags | flag_where(is_provisional, Flag.provisional)
    )
    return replace(bucket, batch=replace(batch, events=events))


def infer_bucket(
    bucket: Bucket, plan: InferencePlan, priors: pd.DataFrame = EMPTY
) -> dict[str, pa.Table]:
    """Run each method, and make the rows of `evalues` and of `posteriors`."""
    bucket = _settled(bucket)
    batch, options, tables = _with_plan(bucket, plan, priors), plan.options, defaultdict(list)
    for method in options.methods:
        result, fits = infer(batch, method, options)
        tables[EVALUES.name].append(_evalue_rows(bucket, method, result, options))
        if fits:
            tables[POSTERIORS.name].append(_posterior_rows(bucket, method, fits, options))
    return {name: pa.concat_tables(parts) for name, parts in tables.items()}
