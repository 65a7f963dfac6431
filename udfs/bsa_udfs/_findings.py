"""The summaries of results: counts, the worst events, and the changes since the day before.

A run makes each in the pass that has the rows at hand. `show` and `report` make the same ones from
stored tables, with the pass `summarise_stored`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bsa_core import Basis, Verdict
from bsa_udfs._amounts import named_as_amounts
from bsa_udfs._arrow import NAMES
from bsa_udfs._groups import (
    EMPTY,
    Groups,
    concat,
    distinct,
    find_rows,
    found_in,
    in_periods,
    take,
    with_columns,
)
from bsa_udfs._incidents.ledger import from_frame
from bsa_udfs._incidents.news import NewsScope
from bsa_udfs._stops import stopped_pools
from bsa_udfs._summaries import MOST_LISTED, largest, summarise
from bsa_udfs.tables import INCIDENTS, KEYS, VERDICTS

Summaries = dict[str, pd.DataFrame]

EVENT = KEYS[1:]
OF_CHANGE = [
    *EVENT,
    "window",
    "verdict",
    "bias",
    "bias_lower",
    "bias_upper",
    "likely_cause",
    "is_amount",
]
EVALUE_LIMITS = ["evalue", "evalue_lower", "evalue_upper"]  # which a summary gives beside a verdict
_OF_PAIR = ["source", "estimate", "benchmark", "delta", "provisional", "scale", "learns_scale"]
_OF_METHOD = ["method", "status", "flags", "level", "excludes_one", "estimate", "gap"]
_ADJUSTED = ["adjusted_mean", "adjusted_mean_lower", "adjusted_mean_upper"]
# The columns that the summaries need of each table.
SUMMARISED = {
    "estimates": [*KEYS, "se"],
    "delta_pairs": [*KEYS, *_OF_PAIR],
    "evalues": [*KEYS, *_OF_METHOD, *EVALUE_LIMITS, *_ADJUSTED],
    "verdicts": VERDICTS.names,
    "incidents": INCIDENTS.names,
}
_RATIO_STEP = 0.05  # the width of a bin in the histogram of log ratios
USABLE, _PRECISE = 0.25, 0.05  # bounds on an estimate's relative error, for that histogram


def _scaled_benchmark(pairs: pd.DataFrame) -> pd.Series:
    return pairs["benchmark"] / pairs["scale"].astype(float).fillna(1)


def _rows_of(rows: pd.DataFrame, events: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Select these columns in the rows of a few events."""
    if len(rows):  # this spares the join most rows
        rows = rows[rows["advertiser"].isin(events["advertiser"])]
    return with_columns(rows[found_in(rows, events, KEYS)], columns)


def summarise_pairs(pairs: pd.DataFrame) -> Summaries:
    """Count the pairs that have both sides, and bin the log ratios of benchmark to estimate."""
    pairs = pairs[pairs["delta"].notna()]
    compared = pd.DataFrame({"count": [len(pairs)]})
    pairs = pairs.assign(error=pairs["se"] / pairs["estimate"].abs())
    pairs = pairs[(pairs["error"] <= USABLE) & ~(pairs["provisional"] | pairs["learns_scale"])]
    # A benchmark of 0, or of the other sign, is off by no factor.
    log = np.log(np.maximum(_scaled_benchmark(pairs) / pairs["estimate"], 1e-12))
    ratios = pairs[["source", "period"]].assign(
        is_precise=pairs["error"] <= _PRECISE,
        bin=np.round(log / _RATIO_STEP),
        events=1,
        log_sum=log,
    )
    return summarise(compared=compared, ratios=ratios)


def of_method(evalues: pd.DataFrame, method: str) -> pd.DataFrame:
    return evalues[evalues["method"] == NAMES["method"].index(method)]


def summarise_evalues(
    evalues: pd.DataFrame, pairs: pd.DataFrame, main_method: str, most: int = MOST_LISTED
) -> Summaries:
    """Count each method's results, and list all rows of the main method's largest E-values."""
    by_main = of_method(evalues, main_method)
    top = largest(by_main[by_main["excludes_one"]], [], "evalue", KEYS, most)
    given = _rows_of(pairs, top, SUMMARISED["delta_pairs"])
    given = given[given["benchmark"].notna() & ~given["provisional"].astype(bool)]
    sources, values = Groups(given, KEYS), _scaled_benchmark(given).to_numpy(float)
    given = given.assign(mean=sources.over(np.add, values) / np.bincount(sources.ids)[sources.ids])
    rows = _rows_of(evalues, top, SUMMARISED["evalues"])
    return summarise(
        most,
        method_counts=evalues.assign(events=1, lower=evalues["evalue_lower"]),
        largest=rows.assign(
            main_evalue=take(top, "evalue", find_rows(rows, top, KEYS)),
            benchmark=take(given, "mean", find_rows(rows, given, KEYS)),
        ),
    )


def flagged(verdicts: pd.DataFrame) -> pd.DataFrame:
    """Select the totals that are too low or too high, each with how far off it is."""
    rows = verdicts[verdicts["verdict"].isin([Verdict.too_low, Verdict.too_high])]
    truth = rows["benchmark_total"].where(rows["basis"] == Basis.own, rows["best_total"])
    return rows.assign(at_stake=(rows["ipw_total"] - truth).abs())


def newly_flagged(verdicts: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """Select the flagged rows whose event no `known` row flags in the same direction."""
    rows = flagged(verdicts)
    return rows[~found_in(rows, flagged(known), [*EVENT, "verdict"])]


def with_evalues(verdicts: pd.DataFrame, evalues: pd.DataFrame) -> pd.DataFrame:
    """Add the E-value of each verdict's own day, whatever its window."""
    evalues = _rows_of(evalues, verdicts, [*KEYS, *EVALUE_LIMITS])
    at = find_rows(verdicts, evalues, KEYS)
    return verdicts.assign(**{name: take(evalues, name, at) for name in EVALUE_LIMITS})


def _changes(today: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """List the events that are newly flagged or cleared, by the shortest window that shows it.

    An event counts as flagged if any of its windows is. A lasting fault comes and goes in the
    verdicts of single days, and would otherwise be news again each time.
    """
    new, were_off = newly_flagged(today, before).assign(change="new", was=np.nan), flagged(before)
    rows = today[today["advertiser"].isin(were_off["advertiser"])]
    at = find_rows(rows, were_off, [*EVENT, "window"])
    cleared = rows.assign(
        change="cleared", was=take(were_off, "verdict", at), at_stake=take(were_off, "at_stake", at)
    )[(at >= 0) & ~found_in(rows, flagged(rows), EVENT)]
    both = distinct(concat(new, cleared).sort_values("window"), ["change", *EVENT])
    return both[["change", *OF_CHANGE, "was", "at_stake"]].assign(count=1)


def _scope(verdicts: pd.DataFrame, periods: int) -> pd.DataFrame:
    """Count each advertiser and each of its events once in a window, however many days it has."""
    events = distinct(verdicts[["window", *EVENT]], ["window", *EVENT])
    is_first = np.isin(np.arange(len(events)), Groups(events, ["window", "advertiser"]).first)
    return events.assign(advertisers=1 * is_first, events=1, periods=periods)


def summarise_verdicts(
    verdicts: pd.DataFrame,
    evalues: pd.DataFrame,
    periods: Sequence[str],
    last_day: str | None,
    day_before: str | None,
    window: int | None = None,
    most: int = MOST_LISTED,
) -> Summaries:
    """Count the verdicts of the `periods`, list the worst, and compare the last two days.

    `evalues` are those of the main method. The counts and lists may be of one `window` alone.
    """
    rows = in_periods(verdicts, periods)
    rows = rows if window is None else rows[rows["window"] == window]
    conversions = rows["best_total"].fillna(rows["ipw_total"]).abs().fillna(0)
    today, before = (verdicts[verdicts["period"] == day] for day in (last_day, day_before))
    return summarise(
        most,
        verdict_counts=rows.assign(count=1, conversions=conversions),
        scope=_scope(rows, len(periods)),
        worst=with_evalues(largest(flagged(rows), ["window"], "at_stake", KEYS, most), evalues),
        changes=_changes(today, before) if day_before else EMPTY,
        stopped=stopped_pools(rows[rows["period"] == last_day]),
    )


def summarise_stored(
    estimates: pd.DataFrame = EMPTY,
    delta_pairs: pd.DataFrame = EMPTY,
    evalues: pd.DataFrame = EMPTY,
    verdicts: pd.DataFrame = EMPTY,
    incidents: pd.DataFrame = EMPTY,
    *,
    periods: Sequence[str],
    last_day: str | None,
    day_before: str | None,
    main_method: str,
    window: int | None,
    most: int,
    news_scope: NewsScope,
) -> Summaries:
    """Summarise a bucket's stored rows as the run did. `periods` are oldest first."""
    found, last = Summaries(), periods[-1]
    if len(delta_pairs):
        se = take(estimates, "se", find_rows(delta_pairs, estimates, KEYS))
        found |= summarise_pairs(delta_pairs.assign(se=se))
    if len(evalues):
        found |= summarise_evalues(evalues, delta_pairs, main_method, most)
        evalues = of_method(evalues, main_method)
    # Older formats did not store `is_amount`, so there the events' names decide.
    if len(verdicts):
        verdicts["is_amount"] |= named_as_amounts(verdicts["event"])
        found |= summarise_verdicts(verdicts, evalues, periods, last_day, day_before, window, most)
    rows = from_frame(incidents)
    for row in rows:
        if row["is_amount"] is None and row["events"] and named_as_amounts(row["events"]).all():
            row["is_amount"] = True
    earlier = [row for row in rows if row["period"] < last]
    own = [  # a run that corrected the period may have reported on later days
        row
        for row in rows
        if row["period"] == last
        or (row["period"] > last and (row["incident_id"], row["state"]) in news_scope.reported)
    ]
    return found | summarise(most, **news_scope.summarise(own, earlier, last))
