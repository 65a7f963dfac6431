"""Runs without Spark or Delta. They start from sums, and store their tables in memory."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

import bsa_udfs as udfs
from bsa_core._kernels import Rules
from bsa_spark._chain import totals
from bsa_spark._chain.analysis import Analysis
from bsa_spark._chain.compare import compare, export_days
from bsa_spark._chain.history import days_falling_due, days_to_compare, read_history
from bsa_spark._chain.local import LocalRunner
from bsa_spark._chain.pair import pair
from bsa_spark._chain.sources import is_overdue
from bsa_spark._config.periods import ALL, is_date, is_within
from bsa_spark._config.settings import Settings, Weights
from bsa_spark._reporting.summary import news_record, of_results
from bsa_spark._runtime.frames import TableRows
from bsa_spark._runtime.queries import Row
from bsa_spark._text.names import TOTAL_LABEL
from bsa_udfs import Fits, Table, tables


def settings_for(benchmarks: Mapping[str, Any] | None = None, **settings: Any) -> Settings:
    """Make settings as a configuration gives them, for inputs and an output that are no files."""
    nowhere = {"path": "memory"}
    inputs = {"observations": nowhere, "benchmarks": {**nowhere, **(benchmarks or {})}}
    return Settings.model_validate({"inputs": inputs, "output": nowhere, **settings})


def aligned(totals: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Give a long table of totals the columns that the alignment would, where it lacks them.

    A figure of several days has the last as its period, and a `first_day`.
    """
    [(name, spec)] = settings.benchmarks.items()
    rows = totals.rename(columns={"total": "value"}).astype({"value": float})
    rows = rows.assign(**{key: ALL for key in ("period", "segment") if key not in rows})
    is_day = np.array([is_date(period) for period in rows["period"]], bool)
    day = rows["period"].where(is_day)
    delays = {"settles_after": spec.settles_after, "default_settles_after": settings.as_of and 0}
    columns = udfs.BENCHMARK_COLUMNS | {
        **{"source": "a", "input": name, "first_day": day, "last_day": day},
        **{"name": rows["event"], "spelling": rows.get("name", rows["event"])},
        **{key: np.where(is_day, np.array(days, float), np.nan) for key, days in delays.items()},
        "scale": spec.scale if isinstance(spec.scale, float) else np.nan,
        "learns_scale": spec.scale == "learn",
    }
    return rows.assign(**{key: value for key, value in columns.items() if key not in rows})


def _export_plan(rows: pd.DataFrame, scanned: Sequence[str], today: str) -> udfs.ExportPlan:
    """Take from one input's aligned rows what the job takes from its census."""

    def pairs(column: str) -> set[tuple[str, Any]]:
        return set(zip(rows["period"], rows[column], strict=True))

    exports = export_days(pairs("copy_day"), today, rows["is_whole_copy"].any())
    zero_events = {"benchmarks": set(rows["event"])} if rows["omits_zeros"].any() else {}
    return udfs.ExportPlan(today, scanned, pairs("source"), {"benchmarks": exports}, zero_events)


@dataclass(frozen=True)
class MemoryArchive:
    """The tables that runs have left, each by period."""

    stored: Mapping[Table, Mapping[str, pa.Table]] = field(default_factory=dict)
    rules: Mapping[str, Rules] = field(default_factory=dict)
    learned: Fits = field(default_factory=dict)
    reported: Mapping[str, Any] = field(default_factory=dict)
    weighting: Mapping[str, Any] = field(default_factory=dict)

    @property
    def provisional(self) -> list[str]:
        return sorted(day for day, fit in self.learned.items() if fit.is_provisional)

    def weights(self, period: str) -> Weights:
        return self.weighting[period]

    def fits(self, periods: Collection[str]) -> Fits:
        return {period: self.learned[period] for period in periods}

    def rows(self, table: Table, periods: Sequence[str], required: bool = True) -> TableRows | None:
        parts = [rows for period, rows in self.stored.get(table, {}).items() if period in periods]
        return TableRows(udfs.stack(parts), sum(map(len, parts))) if parts else None

    def facts(
        self, days: Sequence[str], without_sums: Collection[str] = ()
    ) -> list[tuple[Table, TableRows | None]]:
        summed = [day for day in days if day not in without_sums]
        return [(t, self.rows(t, summed if t is tables.UNIT_SUMS else days)) for t in tables.FACTS]

    def incidents(self, since: str) -> tuple[TableRows | None, list[Row]]:
        if not (stored := self.rows(tables.INCIDENTS, list(filter(is_date, self.rules)))):
            return None, []
        of_fleet = pc.field("advertiser").is_null()
        return TableRows(stored.frame.filter(~of_fleet), 0), stored.frame.filter(
            of_fleet
        ).to_pylist()

    def news(self, period: str) -> Mapping[str, Any] | None:
        return self.reported.get(period)

    def after(self, run: Analysis) -> "MemoryArchive":
        """Copy the archive, with a run's periods replaced."""
        timeline, results, stored = run.timeline, run.results, {}
        for table in (table for table in tables.BY_PERIOD if table.name in results.tables):
            replaced = timeline.rules if table.revisable else timeline.changed
            kept = {p: rows for p, rows in self.stored.get(table, {}).items() if p not in replaced}
            stored[table] = kept | dict(udfs.split_by_period(results.tables[table.name].frame))
        return MemoryArchive(
            stored,
            {**self.rules, **timeline.rules},
            {**self.learned, **{period: run.fits[period] for period in timeline.rules}},
            {**self.reported, **news_record(run)},
            {**self.weighting, **timeline.weighting},
        )


class Night:
    """A run of the periods that the `sums` have, beside an `export` of benchmarks of any days."""

    def __init__(
        self,
        sums: pd.DataFrame,
        export: pd.DataFrame,
        settings: Settings,
        earlier: "Night | None" = None,
        runner: LocalRunner | None = None,
        breakdown_sums: pd.DataFrame | None = None,
    ) -> None:
        before, today = earlier.archive if earlier else MemoryArchive(), settings.today
        waits, runner = settings.settling(settings.benchmarks).values(), runner or LocalRunner()

        def is_waiting(period: str) -> bool:
            return any(is_within(period, today, days) for days in waits)

        scanned = sorted(set(sums["period"]))
        days = [day for day in days_to_compare(before, scanned, settings) if day not in scanned]
        rows = aligned(export, settings)
        lengths = udfs.lengths_of(rows)
        ranges = dict(
            sorted(zip(rows["period"][lengths > 1], lengths[lengths > 1].tolist(), strict=True))
        )
        has_only_ranges = bool(ranges) and lengths.min() > 1
        rows = rows[rows["period"].isin([*scanned, *days])]
        frames = {"sums": sums, "benchmarks": rows}
        inputs = {k: pa.Table.from_pandas(v, preserve_index=False) for k, v in frames.items()}
        plan, events = _export_plan(rows, scanned, str(today)), Counter(rows["event"])
        tolerance = settings.verdicts.tolerance
        self.compared = found = compare(
            runner, inputs["benchmarks"], len(rows), plan, events, tolerance, before, days
        )
        due = days_falling_due(before.fits(before.provisional), is_waiting)
        due += found.days_of_ranges(ranges, before.rules) if "is_logged" in sums else ()
        history = read_history(before, settings, scanned, [*found.days, *due], ranges=ranges)
        timeline = history.timeline
        pairing = udfs.PairPlan(
            settings.analysis.estimator,
            TOTAL_LABEL,
            found.plan_for(timeline.changed),
            found.delays,
            timeline.refreshed,
            udfs.POOL if "is_logged" in sums else (),
            [*scanned, *days],
        )
        size, waiting = sum(map(len, inputs.values())), list(filter(is_waiting, timeline.changed))
        schema = udfs.arrow_schema(tables.BREAKDOWN_SUMS.columns)
        by_value = None if breakdown_sums is None else pa.Table.from_pandas(breakdown_sums, schema)
        between = [
            day for day in timeline.changed if has_only_ranges and not is_overdue(ranges, day)
        ]
        paired = pair(runner, inputs, size, pairing, history, waiting, by_value, between)
        self.settings, self.analysis = settings, Analysis(paired, history, settings.analysis)
        self.archive: MemoryArchive = before.after(self.analysis)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The `verdicts` and the `gate` of the job's summary."""
        run = self.analysis
        return of_results(run, self.settings, run.results.summaries, run.timeline.compared)

    def totals(self, periods: Sequence[str], breakdown: str | None = None) -> pd.DataFrame:
        """Give what `bsa totals` does for some stored days."""
        stored, days = self.archive, list(self.archive.rules)
        planned = totals.plan_range(periods[-1], periods, self.settings.rules, stored)
        frames = {table.name: self.table(table) for table in tables.PAIRED}
        own, of_fleet = stored.incidents(periods[0])
        frames |= {"stored_incidents": own.frame} if own else {}
        if breakdown:
            sums = self.table(tables.BREAKDOWN_SUMS)
            frames["breakdown_sums"] = sums.filter(pc.field("breakdown") == breakdown)
        given = frames, 0, [planned], stored.fits(days), of_fleet, breakdown
        return totals.range_totals(LocalRunner(), *given).to_pandas()

    def table(self, table: Table) -> pa.Table:
        """Give all the rows that are stored after this run, in the order of their keys."""
        nothing = udfs.arrow_schema(table.columns).empty_table()
        rows = udfs.stack([nothing, *self.archive.stored[table].values()])
        return rows.sort_by([(key, "ascending") for key in table.keys])
