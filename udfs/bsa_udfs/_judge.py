"""The pass `judge`: each event's E-values, and its test in every window."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bsa_core import Basis, Flag, Status, Verdict
from bsa_core._kernels import (
    Array,
    Criteria,
    Model,
    Pooled,
    Rules,
    can_inform_prior,
    flag_where,
    group_sum,
    in_order,
    judge,
)
from bsa_udfs._arrow import to_frame, to_table
from bsa_udfs._batches import Bucket, to_bucket
from bsa_udfs._evalues import InferencePlan, infer_bucket, previous_priors
from bsa_udfs._findings import EVALUE_LIMITS, SUMMARISED, summarise_evalues
from bsa_udfs._fits import USUAL, Fits, PeriodFit, apply_sources, learns_scale, with_learned_scales
from bsa_udfs._fleet import FleetLevels
from bsa_udfs._groups import EMPTY, Groups, concat, in_periods
from bsa_udfs._incidents.ledger import Ledger, from_frame, to_arrow
from bsa_udfs._packing import Output, stack
from bsa_udfs._series import BucketDays, LookBack, look_backs
from bsa_udfs._summaries import summarise, tally
from bsa_udfs._timeline import Timeline
from bsa_udfs._totals import Estimator
from bsa_udfs._vanished import lacks_units
from bsa_udfs._windows import Window, keys_of, windows_of
from bsa_udfs.tables import DELTA_PAIRS, EVALUES, KEYS


def _test(
    window: Window, model: Model, name: Array, pooled: Pooled, criteria: Criteria, is_waiting: bool
) -> dict[str, Array]:
    """Test one period's events over one window. The columns keep the kernels' codes."""
    status = np.where(window.is_stale, Status.no_benchmark, window.totals.status)
    tests = judge(replace(window.totals, status=status), model, name, pooled, criteria)
    values = {**vars(tests.before_fdr), "direction": tests.direction, "local_fdr": tests.local_fdr}
    values["days"] = window.days
    # Old days alone do not vouch for today.
    is_old = (values["verdict"] == Verdict.sound) & ~(window.has_benchmark | is_waiting)
    values["verdict"] = np.where(is_old, Verdict.undecided, values["verdict"])
    values["basis"] = np.where(is_old, Basis.own, values["basis"])
    return values | {key: np.full(len(name), float(value)) for key, value in vars(criteria).items()}


def _fleet_sums(keys: pd.DataFrame, window: Window, pooled: Pooled) -> pd.DataFrame:
    """Give each event's terms in the sums of the table `fleet`."""
    totals = window.totals
    is_tested = totals.testable & ~totals.provisional & ~window.is_stale
    is_tested &= can_inform_prior(totals) | (totals.signed > 0)
    has_total = np.isfinite(totals.ipw)
    is_first = np.zeros(len(keys), int)  # so that an advertiser's segments count it once
    is_first[np.flatnonzero(has_total)[Groups(keys[has_total], ["advertiser", "event"]).first]] = 1
    tested = {
        "tested_ipw_total": totals.ipw,
        "benchmark_total": totals.benchmark,
        "variance": totals.variance + totals.noise_sd**2,
    }
    return keys[["period", "window", "event", "is_amount"]].assign(
        advertisers=is_first,
        tested=1 * is_tested,
        ipw_total=np.where(has_total, totals.ipw, 0),
        best_total=np.where(has_total, np.nan_to_num(pooled.best_total), 0),
        **{key: np.where(is_tested, values, 0) for key, values in tested.items()},
    )


def _about_series(seen: LookBack) -> dict[str, Array]:
    """Give each series its scatter, and what the pass `finish` needs to know of its days."""
    history, count = seen.history, len(seen.pool)
    age = np.zeros(count, int)
    is_usual = history.by_day.testable & ~history.is_off
    np.maximum.at(age, history.days.series, history.age * is_usual)  # that of its first usual day
    has_converted = group_sum(history.days.series, history.by_day.nonzero > 0, count) > 0
    usual = np.zeros(count)
    usual[history.days.series] = history.usual
    marks = {"age": age, "has_converted": has_converted, "usual": usual}
    return {"scatter": seen.scatter, "is_amount": seen.is_amount, **marks}


def _judge_period(
    bucket: Bucket, seen: LookBack, fit: PeriodFit, rules: Rules, has_history: bool
) -> Iterator[tuple[pa.Table, pd.DataFrame]]:
    """Judge each window. The usual days have no part in the table `fleet`."""
    estimator, of_series = Estimator.of(bucket, seen, fit, rules.criteria), _about_series(seen)
    is_unmatched = np.zeros(len(seen.pool), bool)  # as under a new name, which is no stop
    is_unmatched[seen.series_today] = lacks_units(bucket)[seen.rows_today]
    for size, window in windows_of(seen, rules, has_history).items():
        model = fit.model(bucket.distinct["event"], size, rules.criteria)
        series = window.series
        name, pooled = estimator.name[series], estimator.pooled[series]
        about = {key: values[series] for key, values in of_series.items()}
        if size != fit.usual_window:
            pooled = model.apply(window.totals, name, seen.pool[series])[0]
        keys = {**keys_of(bucket, seen, window), "window": np.full(len(name), size)}
        if size != USUAL or model.prior.is_fitted:  # a pooled lasting bias goes by its best total
            best = estimator.best_totals(window.in_range, model)
            pooled = pooled.with_best_totals(best.whole[series])
            flags = flag_where(best.outage_days[series] > 0, Flag.from_recent_days)
            window = replace(
                window, totals=replace(window.totals, flags=window.totals.flags | flags)
            )
        named = pa.table({**keys, "is_amount": about["is_amount"]})
        sums = EMPTY if size == USUAL else _fleet_sums(named.to_pandas(), window, pooled)
        tests = _test(window, model, name, pooled, rules.criteria, fit.is_waiting)
        tests["has_benchmark"] = window.has_benchmark | (is_unmatched | seen.next_range[0])[series]
        tests["missed"] = seen.next_range[1][series]
        yield pa.table({**keys, **tests, **about}), sums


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
    stored_incidents: pd.DataFrame = EMPTY,
    priors: pd.DataFrame = EMPTY,
    previous_estimates: pd.DataFrame = EMPTY,
    previous_delta_pairs: pd.DataFrame = EMPTY,
    *,
    fits: Fits,
    timeline: Timeline,
    fleet: FleetLevels,
    plan: InferencePlan | None,
) -> Output:
    """Test the periods that the timeline judges, and infer the changed ones' E-values by a `plan`.

    It takes the rows of all the days that they look back over. Beside the `tests`, it counts their
    distinct `p_values` and `local_fdrs`, and gives the `changes_found`, which are rows of
    `incidents`. Where a source learns its scale, it returns `delta_pairs` with that scale filled
    in. The priors of `subjective` are stored `priors`, or are fitted to each period's previous one,
    which may be among the `previous_…` rows.
    """
    days, output = BucketDays(estimates, delta_pairs, fits, fleet), dict[str, Any]()
    bucket, ledger = days.bucket, Ledger(from_frame(stored_incidents), timeline)
    tests, scatter_sd = list[tuple[pa.Table, pd.DataFrame]](), np.full(bucket.batch.size, np.nan)
    for seen, rules in look_backs(days, timeline, ledger):
        fit = fits.get(seen.period, PeriodFit())
        tests += _judge_period(bucket, seen, fit, rules, timeline.has_history(seen.period))
        seen.fill_scatter_sd(scatter_sd)
    if ledger.rows:
        output["changes_found"] = to_arrow(ledger.rows)
    if tests:
        output["tests"] = every = stack(table for table, _ in tests)
        output["p_values"] = _counted(every, "p_value")
        output["local_fdrs"] = _counted(every, "false_discovery_rate", "local_fdr")
        output |= summarise(fleet_sums=concat(*(sums for _, sums in tests)))

    is_changed = np.isin(bucket.distinct["period"], timeline.changed)[bucket.codes["period"]]
    estimates, pairs = (in_periods(rows, timeline.changed) for rows in (estimates, delta_pairs))
    if len(pairs) and learns_scale(fits, timeline.changed):
        pairs = with_learned_scales(pairs, fits)
        output[DELTA_PAIRS.name] = to_table(pairs, DELTA_PAIRS.columns)
    if plan and is_changed.any():
        bucket = apply_sources(to_bucket(estimates, pairs), fits)
        as_mean = scatter_sd[bucket.rows_in(days.bucket)] / np.fmax(bucket.batch.events.units, 1)
        bucket = replace(bucket, batch=replace(bucket.batch, scatter_sd=as_mean))
        if plan.previous is not None:
            sides = concat(estimates, previous_estimates), concat(pairs, previous_delta_pairs)
            priors = previous_priors(*sides, plan, fits)
        output |= _with_summaries(infer_bucket(bucket, plan, priors), pairs, plan, timeline)
    return output
