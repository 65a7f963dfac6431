"""The pass `judge`: each event's E-values, and its test in every window."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core._kernels import Array, Criteria, Rules, Totals, judge, members, totals_of
from bsa_udfs._batches import to_bucket, totals_in
from bsa_udfs._evalues import InferencePlan, infer_bucket, previous_priors
from bsa_udfs._groups import EMPTY, as_text, concat, group_ids
from bsa_udfs._learn import Fits, PeriodFit, apply_sources
from bsa_udfs._packing import Output
from bsa_udfs._summaries import tally
from bsa_udfs.tables import KEYS


def _test(
    keys: Mapping[str, pa.Array],
    window: int,
    days: Array,
    totals: Totals,
    fit: PeriodFit,
    criteria: Criteria,
) -> pa.Table:
    """Test one period's events over one window. The rows keep the kernels' codes."""
    tests = judge(totals, fit.baselines_for(keys["event"], window), criteria)
    values = {**vars(tests.alone), "direction": tests.direction, "days": days}
    for name, value in {"window": window, **vars(criteria)}.items():
        values[name] = np.full(len(days), value, int if name == "window" else float)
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

    `totals` are those of the longer windows. The priors of `subjective` are stored `priors`, or
    are fitted to each period's previous one, which may be among the `previous_…` rows. Beside the
    `tests`, it counts their distinct `p_values`.
    """
    output, tests = {}, []
    if len(estimates) or len(delta_pairs):
        bucket = apply_sources(to_bucket(estimates, delta_pairs), fits)
        if plan and plan.previous is not None:
            sides = concat(estimates, previous_estimates), concat(delta_pairs, previous_delta_pairs)
            priors = previous_priors(*sides, plan)
        if plan:
            output = dict(infer_bucket(bucket, plan, priors))
        days = totals_of(bucket.batch)
        places = members(bucket.codes["period"])
        for period, at in zip(bucket.distinct["period"], places, strict=True):
            if period in rules and 1 in rules[period].windows:
                keys, day = {name: text.take(at) for name, text in bucket.keys.items()}, days[at]
                fit = fits.get(period, PeriodFit())
                tests.append(_test(keys, 1, 1 * day.testable, day, fit, rules[period].criteria))
    for rows in (totals.iloc[at] for at in members(group_ids(totals, ["period", "window"]))):
        period, window = rows["period"].iloc[0], int(rows["window"].iloc[0])
        keys, fit = {name: as_text(rows[name]) for name in KEYS}, fits.get(period, PeriodFit())
        counted = rows["days"].to_numpy()
        tests.append(_test(keys, window, counted, totals_in(rows), fit, rules[period].criteria))
    if tests:
        output["tests"] = every = pa.concat_tables(tests, promote_options="permissive")
        family = ["period", "window", "p_value"]
        tested = every.select(family).to_pandas().dropna().assign(count=1)
        if len(tested):
            output["p_values"] = pa.table(dict(tally(tested, family, count=np.add).items()))
    return output
