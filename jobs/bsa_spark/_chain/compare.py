"""The first pass, which sets a run's benchmarks beside the stored ones and learns their delay."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial

import pandas as pd

import bsa_udfs as udfs
from bsa_spark._chain.history import Archive, days_within
from bsa_spark._chain.runner import Frame, Runner, Summaries
from bsa_spark._config.periods import days_before, is_date
from bsa_spark._text.names import TOTAL_LABEL
from bsa_udfs import KEYS, Delays, ExportPlan, Exports, tables

_MOST_NAMED = 50  # the commonest event names, which may each have a delay of their own
_EPOCH = date(1970, 1, 1)


def export_days(copies: Collection[tuple[str, str | None]], today: str, are_files: bool) -> Exports:
    """Date one input's exports, from the periods of its rows and the days that their copies name.

    A file is a whole export of its own days, and may be named after the last of them. Other copies
    may be only the rows that changed, so the latest one stands for all days.
    """
    days, periods = defaultdict(list), {period for period, _ in copies}
    for period, named in copies:
        days[named or ""].append(period)
    if "" in days or not (days and all(map(is_date, periods)) and max(days) >= max(periods)):
        return Exports(dict.fromkeys(periods, today))
    is_early = int(are_files and max(days) < today)
    dated = {
        named: min(max(named, days_before(max(own), -is_early)), today)
        for named, own in days.items()
    }

    def latest(period: str) -> str:
        covers = (k for k, own in days.items() if not are_files or min(own) <= period <= max(own))
        return max(dated[named] for named in covers)

    return Exports({period: latest(period) for period in periods}, dated)


@dataclass(frozen=True)
class Compared:
    """What a run's benchmarks have to say of the stored days."""

    plan: ExportPlan
    delays: Delays = field(default_factory=Delays)
    days: Collection[str] = ()  # the stored days that must be paired again
    moved: Mapping[tuple[str, str], int] = field(default_factory=dict)  # by period and source
    unread: Collection[str] = ()  # the other stored days, if some of their figures are unusable
    stalled: Mapping[str, str] = field(default_factory=dict)  # by input, its last export's day

    def days_of_ranges(self, ranges: Mapping[str, int], stored: Collection[str]) -> set[str]:
        """List the `stored` days of the ranges that may be new.

        A log has rows for an event with no conversion only once a figure names it, so those days
        must be paired again.
        """
        last_days = {*self.plan.scanned, *(day for day, _ in self.moved)}
        return days_within(ranges, last_days).intersection(stored)

    def plan_for(self, periods: Collection[str]) -> ExportPlan:
        """Plan to take the benchmarks of the periods that change."""
        taken = set(periods).difference(self.unread)
        return replace(self.plan, delivered={key for key in self.plan.delivered if key[0] in taken})


def _stalled(summaries: Summaries, plan: ExportPlan) -> dict[str, str]:
    """Date the inputs that name no day of export and bring nothing new, by when they last did."""
    found = dict[str, str]()
    for row in summaries["exports"]:
        exports = plan.exports[row["input"]]
        if row["was_exported"] and not (row["moved"] or exports.of_copies):
            after_last = (days_before(day, -1) for day in filter(is_date, exports.latest))
            day = max([str(_EPOCH + timedelta(row["was_exported"])), *after_last])
            found |= {row["input"]: day} if day < plan.today else {}
    return found


def _days_to_pair(summaries: Summaries, plan: ExportPlan, delays: Delays) -> set[str]:
    """Find the days that have changed or settled, and the provisional ones with a later export."""
    days = {row["period"] for row in summaries["restated"] if row["moved"] or row["redeclared"]}
    if ages := summaries["ages"]:
        rows = pd.DataFrame(ages).astype({"settles_after": float, "default_settles_after": float})
        is_provisional = delays.ranges(rows)["provisional"]
        days.update(rows["period"][is_provisional & rows["is_later"]])
        still = set(map(tuple, rows[is_provisional][["period", "source"]].to_numpy()))
        days.update(day for day, _ in plan.provisional - still)
    return days


def compare(
    runner: Runner,
    benchmarks: Frame | None,
    rows: int,
    plan: ExportPlan,
    events: Counter[str],
    tolerance: float,
    archive: Archive | None = None,
    days: Sequence[str] = (),
) -> Compared:
    """Run the pass `compare` on so many `rows` of benchmarks, and on the facts of stored `days`.

    `events` counts those rows by event. With no earlier export of any day there is nothing to do.
    """
    facts, deliveries = [], dict[tuple[str, str], bool]()
    if archive:
        figures = archive.rows(tables.BENCHMARK_FIGURES, list(plan.scanned), required=False)
        # A day's sums only say which of the input's figures have units.
        without_figures = set(days) - {day for day, _ in plan.delivered}
        facts = [*archive.facts(days, without_figures), (tables.BENCHMARK_FIGURES, figures)]
        for day, fit in archive.fits(days).items():
            deliveries |= {(day, s): x.provisional for s, x in fit.deliveries.items() if x.values}
    stored, plan = [(t, each) for t, each in facts if each], replace(plan, stored=deliveries)
    has_copies = any(len(exports.of_copies) > 1 for exports in plan.exports.values())
    if not (has_copies or (stored and any(map(is_date, [*days, *plan.scanned])))):
        return Compared(plan, Delays(tolerance=tolerance))

    buckets = runner.bucket_count(rows + sum(each.count for _, each in stored))
    packed = [] if benchmarks is None else [runner.pack("benchmarks", benchmarks, buckets)]
    for table, each in stored:
        columns = () if table is tables.BENCHMARK_FIGURES else [*KEYS, "units"]
        packed.append(runner.pack(f"stored_{table.name}", each.frame, buckets, columns))
    named = [name for name, _ in sorted(events.items(), key=lambda x: (-x[1], x[0]))[:_MOST_NAMED]]

    def summarise(plan: ExportPlan) -> Summaries:
        function = partial(udfs.compare_bucket, plan=plan, total_label=TOTAL_LABEL, named=named)
        return runner.summarise(runner.by_bucket(function, packed, buckets))

    summaries = summarise(plan)
    if stalled := _stalled(summaries, plan):
        dated = {k: Exports(dict.fromkeys(plan.exports[k].latest, x)) for k, x in stalled.items()}
        summaries = summarise(plan := replace(plan, exports={**plan.exports, **dated}))
    delays = Delays.fit(summaries["growth"], tolerance)
    changed = _days_to_pair(summaries, plan, delays).intersection(days)
    restated = [row for row in summaries["restated"] if row["period"] in days]
    unread = {row["period"] for row in restated if row["unread"]} - changed
    # A source's first figures of a day are needed, so their faults must show.
    changed |= {day for day, _ in plan.delivered - plan.stored.keys() if day in unread}
    moved = {(row["period"], row["source"]): row["moved"] for row in restated if row["moved"]}
    return Compared(plan, delays, changed, moved, unread - changed, stalled)
