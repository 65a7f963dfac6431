"""The pass `judge`: each event's E-values, and its test in every window."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core import Verdict
from bsa_core._kernels import Criteria, Rules, judge
from bsa_udfs._batches import to_bucket, totals_in
from bsa_udfs._evalues import InferencePlan, infer_bucket, previous_priors
from bsa_udfs._fits import Fits, PeriodFit, apply_sources
from bsa_udfs._groups import EMPTY, as_text, concat, families
from bsa_udfs._packing import Output
from bsa_udfs._summaries import tally
from bsa_udfs._windows import day_totals
from bsa_udfs.tables import KEYS


def _test(rows: pd.DataFrame, window: int, fit: PeriodFit, criteria: Criteria) -> pa.Table:
    """Test one period's events over one window. The rows keep the kernels' codes."""
    keys = {name: as_text(rows[name]) for name in KEYS}
    tests = judge(totals_in(rows), fit.baselines_for(keys["event"], window), criteria)
    values = {**vars(tests.alone), "direction": tests.direction}
    values |= {name: rows[name].to_numpy() for name in ("window", "days", "has_benchmark")}
    # Old days alone do not vouch for today.
    is_stale = (values["verdict"] == Verdict.sound) & ~(values["has_benchmark"] | fit.is_waiting)
    values["verdict"] = np.where(is_stale, Verdict.undecided, values["verdict"])
    values |= {name: np.full(len(rows), float(value)) for name, value in vars(criteria).items()}
    return pa.table({**keys, **values})


def judge_bucket(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    totals: pd.DataFrame = EMPTY,
    priors: pd.DataFrame = EMPTY,
    previous_estimates: pd.DataFrame = EMPTY,
    previous_delta_pairs: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    rules: Mapping[str, Rules],
    plan: InferencePlan | None,
) -> Output:
    """Infer the E-values if there is a `plan`, and test the periods that have `rules`.

    `totals` are by default those of each day alone. The priors of `subjective` are stored `priors`,
    or are fitted to each period's previous one, which may be among the `previous_…` rows. Beside
    the `tests`, it counts their distinct `p_values`.
    """
    output, tests = {}, []
    if len(estimates) or len(delta_pairs):
        bucket = apply_sources(to_bucket(estimates, delta_pairs), fits)
        if plan and plan.previous is not None:
            sides = concat(estimates, previous_estimates), concat(delta_pairs, previous_delta_pairs)
            priors = previous_priors(*sides, plan, fits)
        if plan:
            output = dict(infer_bucket(bucket, plan, priors))
        if rules and not any(each.long_windows for each in rules.values()):
            totals = day_totals(bucket, fits).to_pandas()
    for period, window, at in families(totals):
        if period in rules:
            fit = fits.get(period, PeriodFit())
            tests.append(_test(totals.iloc[at], window, fit, rules[period].criteria))
    if tests:
        output["tests"] = every = pa.concat_tables(tests, promote_options="permissive")
        family = ["period", "window", "p_value"]
        tested = every.select(family).to_pandas().dropna().assign(count=1)
        if len(tested):
            output["p_values"] = pa.table(dict(tally(tested, family, count=np.add).items()))
    return output
