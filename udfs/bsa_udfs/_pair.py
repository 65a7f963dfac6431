"""The pass `pair`: the facts of the periods that change, and their estimates and pairs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from bsa_core import Flag
from bsa_core._kernels import Array, flag_where
from bsa_udfs import _estimates
from bsa_udfs._arrow import to_table
from bsa_udfs._benchmarks import as_benchmarks, is_misread, reconcile, with_zeros
from bsa_udfs._delays import Delays
from bsa_udfs._exports import ExportPlan, exported_rows
from bsa_udfs._figures import (
    as_figures,
    merge_figures,
    new_figures,
    to_pairs,
    with_present_settings,
    without_replaced,
)
from bsa_udfs._findings import summarise_pairs
from bsa_udfs._groups import EMPTY, concat, find_rows, found_in, in_periods, matches, with_columns
from bsa_udfs._packing import Output
from bsa_udfs._ranges import days_of, estimates_for, looks_like_range
from bsa_udfs._summaries import summarise
from bsa_udfs.tables import (
    BENCHMARK_FIGURES,
    DELTA_PAIRS,
    ESTIMATES,
    KEY_COLUMNS,
    KEYS,
    UNIT_SUMS,
    Column,
    Table,
)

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


@dataclass(frozen=True)
class PairPlan:
    """What the driver knows of a run's inputs."""

    estimator: str
    total_label: str  # a pattern for the names that rows of totals have
    benchmarks: ExportPlan
    delays: Delays = field(default_factory=Delays)
    refreshed: Collection[str] = ()  # the stored periods that are paired again
    log_pool_keys: Sequence[str] = ()  # on which the sums of a log meet their units
    days: Collection[str] = ()  # the run's periods, and the recent stored ones
    declared: Collection[str] = ()  # the inputs whose settings say what their rows cover


def _checked(
    rows: pd.DataFrame, estimates: pd.DataFrame, every: pd.DataFrame, plan: PairPlan
) -> pd.DataFrame:
    """Name each reconciled row's `problem`, if it has one, and drop the rows of totals."""
    at, own = find_rows(rows, estimates, KEYS), estimates_for(rows, estimates)
    ipw_total = (own["mean"] * own["units"]).to_numpy()
    unscaled = ipw_total * rows["scale"].fillna(1).to_numpy()
    is_undeclared = ~rows["input"].isin(plan.declared)
    is_settled = ~plan.delays.ranges(rows.assign(exported_on=rows["latest_export"]))["provisional"]
    problems = {
        "repeat": rows["is_repeat"],
        **{kind: (at >= 0) & (rows["clash"] == kind) for kind in set(rows["clash"]) - {""}},
        "misread": is_misread(rows, ipw_total) & is_settled,
        "undeclared": looks_like_range(rows, unscaled, every, plan.days) & is_undeclared,
    }
    is_checked = rows["is_last"] & ~rows["is_bad"]
    problem = np.select([case & is_checked for case in problems.values()], list(problems), "")
    is_label = np.zeros(len(rows), bool)
    for key in KEYS[1:]:
        is_label[at < 0] |= matches(rows[key][at < 0], plan.total_label)
    return rows.assign(problem=problem, is_partial=rows["is_partial"] & is_checked & (at >= 0))[
        ~is_label
    ]


def _has_bad_rows(estimates: pd.DataFrame, bad: pd.DataFrame) -> Array:
    """Find the events that bad rows are of. A key that a bad row lacks matches any value."""
    found, optional = np.zeros(len(estimates), bool), ["period", "segment", "event"]
    for has in product([True, False], repeat=len(optional)) if len(bad) else ():
        keys = ["advertiser", *np.array(optional)[list(has)]]
        found |= found_in(estimates, bad[(bad[optional].notna() == has).all(axis=1)], keys)
    return found


def _summaries(
    estimates: pd.DataFrame, pairs: pd.DataFrame, rows: pd.DataFrame, plan: PairPlan
) -> Output:
    """Count what was paired, and list each side's keys. Refreshed days count apart."""
    estimates, scanned_pairs, scanned_rows = (
        frame[~frame["period"].isin(plan.refreshed)]
        for frame in (with_columns(estimates, KEYS), pairs, rows)
    )
    counts = {
        "events": len(estimates),
        "matched": scanned_pairs["has_units"].sum(),
        "partial": (scanned_rows["is_first"] & scanned_rows["is_partial"]).sum(),
        "faults": (rows["problem"] != "").sum(),
        "named": scanned_pairs["advertiser_name"].notna().sum(),
        "incomplete": (pairs["is_incomplete"] & pairs["has_units"]).sum(),
    }
    values = concat(
        *(
            pd.DataFrame({"key": key, "value": side[key].to_numpy(), "in_units": side is estimates})
            for side, key in product((estimates, scanned_pairs), KEYS[1:])
        )
    )
    is_scaled = pairs["learns_scale"] | pairs["scale"].notna()
    return summarise_pairs(scanned_pairs) | summarise(
        pairing=pd.DataFrame([counts]),
        keys=values.assign(in_benchmarks=~values["in_units"], count=1),
        deliveries=pairs.assign(values=1 * pairs["value"].notna(), is_scaled=is_scaled),
    )


def _unit_side(
    scanned: pd.DataFrame,
    stored_sums: pd.DataFrame,
    stored_estimates: pd.DataFrame,
    named: pd.DataFrame,
    plan: PairPlan,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make the rows of `unit_sums` and of `estimates`. The benchmarks have `named` these events."""
    if len(scanned) and plan.log_pool_keys:
        periods = {*plan.benchmarks.scanned, *named["period"]}.difference(plan.refreshed)
        scanned = _estimates.sums_of_log(scanned, plan.log_pool_keys, periods)
    elif len(scanned):
        scanned = _estimates.merge_sums(scanned)
    sums = concat(scanned, _estimates.with_slots(stored_sums))
    estimates = _estimates.with_slots(stored_estimates)
    if len(estimates) and plan.log_pool_keys:
        estimates, pools = _estimates.migrate_log(estimates, stored_sums)
        sums, named = concat(sums, pools), named[~found_in(named, estimates, KEYS)]
    if len(sums):
        events = _estimates.sums_of_events(sums, named)
        estimates = concat(_estimates.estimates_of_sums(events, plan.estimator), estimates)
    return sums, estimates


def pair_bucket(
    sums: pd.DataFrame = EMPTY,
    given: pd.DataFrame = EMPTY,
    estimates: pd.DataFrame = EMPTY,
    benchmarks: pd.DataFrame = EMPTY,
    stored_unit_sums: pd.DataFrame = EMPTY,
    stored_estimates: pd.DataFrame = EMPTY,
    stored_benchmark_figures: pd.DataFrame = EMPTY,
    stored_rejected_rows: pd.DataFrame = EMPTY,
    other_estimates: pd.DataFrame = EMPTY,
    other_delta_pairs: pd.DataFrame = EMPTY,
    *,
    plan: PairPlan,
) -> Output:
    """Merge a bucket's inputs into its stored facts, and make its estimates and pairs from those.

    The unit side of the input is one of the scan's `sums`, estimates `given` by the user, and our
    own table `estimates`, which is only paired. A refreshed day that has no sums brings its
    `stored_estimates` in their place. The `other_…` rows are of unchanged days that share a range
    with a changed one.
    """
    stored, exports, output = as_figures(stored_benchmark_figures), plan.benchmarks, {}
    sides = sums, given, stored_unit_sums, stored_estimates
    units, every = concat(*(with_columns(x, KEYS) for x in sides)), as_benchmarks(benchmarks)
    benchmarks = exported_rows(every, stored, units, exports)
    stored = without_replaced(with_present_settings(stored, every), benchmarks, exports)
    standing, only_pairs = stored[~stored["superseded"]], bool(len(estimates))
    if not only_pairs:
        within = concat(*map(days_of, (benchmarks, standing, other_delta_pairs)))
        within = in_periods(within, {*exports.scanned, *plan.refreshed})
        named = concat(benchmarks[KEYS], standing[KEYS], within[KEYS]).dropna()
        named = named[~matches(named["event"], plan.total_label)]
        unit_sums, estimates = _unit_side(sums, stored_unit_sums, stored_estimates, named, plan)
        if len(given):
            estimates = concat(_estimates.estimates_of_given(given), estimates)
        if len(unit_sums):
            output[UNIT_SUMS.name] = _estimates.with_sketch(unit_sums, UNIT_SUMS)

    rows = reconcile(with_zeros(benchmarks, estimates, exports.zero_events, every))
    all_days = concat(*map(_estimates.with_slots, (estimates, other_estimates)))
    rows = _checked(rows, all_days, every, plan)
    figures = merge_figures(stored, new_figures(rows), exports.today)
    standing = figures[~figures["superseded"]]
    pairs = to_pairs(standing, estimates_for(standing, all_days), plan.delays)
    faults = rows[rows["problem"] != ""]
    if len(estimates) and not only_pairs:
        bad = [side[side["is_bad"]] for side in (sums, given, benchmarks) if len(side)]
        bad = [with_columns(side, KEYS) for side in (*bad, faults, stored_rejected_rows)]
        estimates["flags"] |= flag_where(_has_bad_rows(estimates, concat(*bad)), Flag.rows_rejected)
        output[ESTIMATES.name] = _estimates.with_sketch(estimates, ESTIMATES)
    return {
        **output,
        BENCHMARK_FIGURES.name: to_table(figures, BENCHMARK_FIGURES.columns),
        DELTA_PAIRS.name: to_table(pairs, DELTA_PAIRS.columns),
        FAULTS.name: to_table(faults, FAULTS.columns),
        **_summaries(estimates, pairs, rows, plan),
    }
