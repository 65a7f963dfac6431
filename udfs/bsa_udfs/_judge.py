"""The pass `judge`: each event's E-values, and its test in every window."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bsa_core import Basis, Status, Verdict
from bsa_core._kernels import (
    Array,
    Criteria,
    Model,
    Pooled,
    can_inform_prior,
    in_order,
    judge,
    members,
)
from bsa_udfs._arrow import to_frame, to_table
from bsa_udfs._batches import LIKE_TODAY, to_bucket, totals_in
from bsa_udfs._evalues import InferencePlan, infer_bucket, previous_priors
from bsa_udfs._findings import EVALUE_LIMITS, SUMMARISED, summarise_evalues
from bsa_udfs._fits import Fits, PeriodFit, apply_sources, learns_scale, with_learned_scales
from bsa_udfs._groups import (
    EMPTY,
    Groups,
    as_text,
    by_window,
    concat,
    find_rows,
    group_ids,
    numbered,
)
from bsa_udfs._packing import Output, stack
from bsa_udfs._summaries import summarise, tally
from bsa_udfs._timeline import Timeline
from bsa_udfs._windows import day_totals
from bsa_udfs.tables import DELTA_PAIRS, EVALUES, KEYS, POOL


def _test(
    rows: pd.DataFrame,
    model: Model,
    name: Array,
    pooled: Pooled,
    criteria: Criteria,
    is_waiting: bool,
) -> pa.Table:
    """Test one period's events over one window. The rows keep the kernels' codes."""
    totals = totals_in(rows)
    totals = replace(totals, status=np.where(rows["is_stale"], Status.no_benchmark, totals.status))
    tests = judge(totals, model, name, pooled, criteria)
    values = {**vars(tests.before_fdr), "direction": tests.direction, "local_fdr": tests.local_fdr}
    values |= {
        key: rows[key].to_numpy()
        for key in ("window", "days", "has_benchmark", "has_change", "is_mended")
    }
    # Old days alone do not vouch for today.
    is_old = (values["verdict"] == Verdict.sound) & ~(values["has_benchmark"] | is_waiting)
    values["verdict"] = np.where(is_old, Verdict.undecided, values["verdict"])
    values["basis"] = np.where(is_old, Basis.own, values["basis"])
    values |= {key: np.full(len(rows), float(value)) for key, value in vars(criteria).items()}
    return pa.table({**{key: as_text(rows[key]) for key in KEYS}, **values})


def _fleet_sums(rows: pd.DataFrame, pooled: Pooled) -> pd.DataFrame:
    """Give each event's terms in the sums of the table `fleet`."""
    totals = totals_in(rows)
    is_tested = totals.testable & ~totals.provisional & ~rows["is_stale"]
    is_tested &= can_inform_prior(totals) | (totals.signed > 0)
    has_total = np.isfinite(totals.ipw)
    is_first = np.zeros(len(rows), int)  # so that an advertiser's segments count it once
    is_first[np.flatnonzero(has_total)[Groups(rows[has_total], ["advertiser", "event"]).first]] = 1
    tested = {
        "tested_ipw_total": totals.ipw,
        "benchmark_total": totals.benchmark,
        "variance": totals.variance + totals.noise_sd**2,
    }
    return rows[["period", "window", "event"]].assign(
        advertisers=is_first,
        tested=1 * is_tested,
        ipw_total=np.where(has_total, totals.ipw, 0),
        best_total=np.where(has_total, np.nan_to_num(pooled.best_total), 0),
        **{key: np.where(is_tested, values, 0) for key, values in tested.items()},
    )


def _judge_period(
    totals: pd.DataFrame, fit: PeriodFit, criteria: Criteria
) -> Iterator[tuple[pa.Table, pd.DataFrame]]:
    """Judge each window, the longest first. All have the same events, in the same order.

    A day with no settled benchmark takes the prior of its best total from that window. Where its
    pool has had a change, it takes it from those of the days that are like it.
    """
    windows = {window: totals.iloc[at] for _, window, at in by_window(totals)}
    alike = windows.pop(LIKE_TODAY, None)
    shortest, longest = windows[min(windows)], max(windows)
    (name, events), pool = numbered(as_text(shortest["event"])), group_ids(shortest, POOL)
    today = totals_in(shortest)
    models = {days: fit.model(events.to_pylist(), days, criteria) for days in windows}
    unsettled = np.flatnonzero(
        (~today.testable | today.provisional) & (min(windows) == 1 < longest)
    )
    for window, rows in sorted(windows.items(), reverse=True):
        model = models[window]
        pooled, kept = model.apply(
            totals_in(rows), name, pool, unsettled if window == longest else None
        )
        if window == longest:
            earlier = kept
            if alike is not None:
                same = find_rows(alike, shortest, KEYS)
                at = np.flatnonzero(np.isin(same, unsettled))
                earlier[np.searchsorted(unsettled, same[at])] = model.apply(
                    totals_in(alike), name[same], pool[same], at
                )[1]
        elif window == 1 and len(unsettled):
            pooled = pooled.with_best_totals(
                unsettled,
                models[longest].forecast(today[unsettled], name[unsettled], earlier, model),
            )
        yield _test(rows, model, name, pooled, criteria, fit.is_waiting), _fleet_sums(rows, pooled)


def _counted(tests: pa.Table, *columns: str) -> pa.Table:
    """Count the tests that have each combination of values, by period and window."""
    rows = tests.select(keys := ["period", "window", *columns]).to_pandas().dropna()
    return pa.table(dict(tally(rows.assign(count=1), keys, count=np.add).items()))


def _with_summaries(
    inferred: dict[str, pa.Table], pairs: pd.DataFrame, plan: InferencePlan, timeline: Timeline
) -> Output:
    """Summarise the E-values, and keep those of the main method for the pass `finish`."""
    evalues = to_frame(inferred[EVALUES.name].select(SUMMARISED[EVALUES.name]))
    main_method = in_order(plan.options.methods)[0]
    is_refreshed = evalues["period"].isin(timeline.refreshed)
    by_main = inferred[EVALUES.name].filter(pc.field("method") == main_method)
    return {
        **inferred,
        "main_evalues": by_main.select([*KEYS, "status", *EVALUE_LIMITS]),
        **summarise_evalues(evalues[~is_refreshed], pairs, main_method),
        **summarise(refreshed_methods=evalues[is_refreshed]),
    }


def judge_bucket(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    totals: pd.DataFrame = EMPTY,
    priors: pd.DataFrame = EMPTY,
    previous_estimates: pd.DataFrame = EMPTY,
    previous_delta_pairs: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    timeline: Timeline,
    plan: InferencePlan | None,
) -> Output:
    """Infer the E-values if there is a `plan`, and test the periods that the timeline judges.

    `totals` are by default those of each day alone. The priors of `subjective` are stored `priors`,
    or are fitted to each period's previous one, which may be among the `previous_…` rows. Beside
    the `tests`, it counts their distinct `p_values` and `local_fdrs`. Where a source learns its
    scale, it also returns `delta_pairs` with that scale filled in.
    """
    output, tests = dict[str, Any](), list[tuple[pa.Table, pd.DataFrame]]()
    if len(delta_pairs) and learns_scale(fits, timeline.changed):
        delta_pairs = with_learned_scales(delta_pairs, fits)
        output[DELTA_PAIRS.name] = to_table(delta_pairs, DELTA_PAIRS.columns)
    if len(estimates) or len(delta_pairs):
        bucket = apply_sources(to_bucket(estimates, delta_pairs), fits)
        if plan and plan.previous is not None:
            sides = concat(estimates, previous_estimates), concat(delta_pairs, previous_delta_pairs)
            priors = previous_priors(*sides, plan, fits)
        if plan:
            inferred = infer_bucket(bucket, plan, priors)
            output |= _with_summaries(inferred, delta_pairs, plan, timeline)
        if timeline.rules and not timeline.needs_windows:
            totals = day_totals(bucket, fits).to_pandas()
    for rows in (totals.iloc[at] for at in members(group_ids(totals, ["period"]))):
        period = rows["period"].iloc[0]
        tests += _judge_period(rows, fits.get(period, PeriodFit()), timeline.rules[period].criteria)
    if tests:
        output["tests"] = every = stack(table for table, _ in tests)
        output["p_values"] = _counted(every, "p_value")
        output["local_fdrs"] = _counted(every, "false_discovery_rate", "local_fdr")
        output |= summarise(fleet_sums=concat(*(sums for _, sums in tests)))
    return output
