"""The passes, chained in this process, for generated data. Tables are packed between them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import bsa_udfs as udfs
from bsa_core._kernels import Rules
from bsa_spark._fleet import about_fleet, fleet_rows
from bsa_spark._fleet_incidents import FleetIncidents, follow_changes
from bsa_spark._history import History, least_missed, plan_history, with_history
from bsa_spark._reporting.findings import findings
from bsa_spark._reporting.sources import about_sources
from bsa_spark._runtime.queries import Row
from bsa_spark._text.names import TOTAL_LABEL
from bsa_udfs import Fits, InferencePlan, PairPlan, tables

# What the alignment gives a plain total.
_BENCHMARK = {
    **{"period": "all", "segment": "all", "source": "a", "input": "benchmarks", "rank": 0},
    **{"channel": None, "level": "", "part": "", "is_total": True, "advertiser_name": None},
    **dict.fromkeys(
        ["is_bad", "is_nothing", "gaussian_noise", "is_whole_copy", "floor_is_total"], False
    ),
    **dict.fromkeys(["provisional", "learns_scale", "omits_zeros"], False),
    **dict.fromkeys(["regrouped", "noise_sd", "suppressed_below", "scale", "copy"], np.nan),
}
_NOTHING = pd.DataFrame(columns=["name", "bucket", "period", "rows"])
_PAIRED = [table.name for table in tables.PAIRED]


def pack(name: str, rows: pd.DataFrame, buckets: int = 1) -> pd.DataFrame:
    """Pack rows. Advertisers go to buckets by the sum of their characters."""
    table = pa.Table.from_pandas(rows, preserve_index=False)
    bucket = [sum(map(ord, each or "")) % buckets if buckets > 1 else 0 for each in rows.advertiser]
    batches = table.append_column("bucket", pa.array(bucket, pa.int32())).to_batches()
    return pd.concat([batch.to_pandas() for batch in udfs.pack(batches, name)] or [_NOTHING])


def only(packed: pd.DataFrame, *names: str, periods: Sequence[str] | None = None) -> pd.DataFrame:
    return packed[packed.name.isin(names) & (periods is None or packed.period.isin(periods))]


def apply(function: udfs.Pass, *inputs: pd.DataFrame, by: str | None = "bucket") -> pd.DataFrame:
    packed = pd.concat([part for part in inputs if len(part)] or [_NOTHING])
    groups = packed.groupby(by, dropna=False) if by else [(None, packed)]
    return pd.concat([udfs.call_pass(function, group) for _, group in groups] or [_NOTHING])


def table(packed: pd.DataFrame, name: str) -> pd.DataFrame:
    parts = only(packed, name).rows
    return udfs.deserialize(parts).to_pandas() if len(parts) else pd.DataFrame()


def summaries(*inputs: pd.DataFrame) -> dict[str, list[Row]]:
    packed = apply(udfs.summarise, *(only(each, *udfs.SUMMARIES) for each in inputs), by=None)
    found = {name: udfs.deserialize(rows) for name, rows in packed.groupby("name").rows}
    return {name: udfs.to_records(found[name]) if name in found else [] for name in udfs.SUMMARIES}


def aligned(benchmarks: pd.DataFrame) -> pd.DataFrame:
    """Give a long table of totals the columns that the alignment would."""
    rows = benchmarks.rename(columns={"total": "value"}).astype({"value": float})
    defaults = _BENCHMARK | {"name": rows.event, "spelling": rows.get("name", rows.event)}
    return rows.assign(**{k: v for k, v in defaults.items() if k not in rows})


def pair(
    sums: pd.DataFrame,
    benchmarks: pd.DataFrame,
    buckets: int = 1,
    stored: pd.DataFrame = _NOTHING,
    **plan: Any,
) -> pd.DataFrame:
    """Run the pass `pair`. `stored` are the packed estimates and pairs of the days to refresh."""
    function = partial(udfs.pair_bucket, plan=PairPlan("ht", TOTAL_LABEL, **plan))
    stored = stored.assign(name="stored_" + stored.name)
    return apply(
        function, pack("sums", sums, buckets), pack("benchmarks", benchmarks, buckets), stored
    )


class Run:
    """The passes after `pair`, for the periods of `paired`. It follows an `earlier` run."""

    def __init__(
        self,
        paired: pd.DataFrame,
        rules: Rules,
        plan: InferencePlan,
        earlier: "Run | None" = None,
        refreshed: Sequence[str] = (),
        waiting: Sequence[str] = (),
        **of_history: Any,
    ) -> None:
        new = only(paired, *_PAIRED)
        own = dict.fromkeys(sorted(set(only(new, "estimates").period)), rules)
        history = plan_history(own, earlier.rules if earlier else {}, own, refreshed)
        line = history.timeline
        self.rules: Mapping[str, Rules] = {**(earlier.rules if earlier else {}), **own}
        kept = earlier.packed[~earlier.packed.period.isin(own)] if earlier else _NOTHING
        fits: Fits = {
            day: fit for day, fit in (earlier.fits if earlier else {}).items() if day not in own
        }
        old = only(earlier.packed, "incidents") if earlier else _NOTHING
        self._incidents = old.assign(name="stored_incidents")
        shared = earlier.fleet_incidents if earlier else []
        history = replace(history, fits=fits, fleet_incidents=shared, **of_history)
        deliveries, self._changes = summaries(paired)["deliveries"], _NOTHING

        is_summed = any(each.long_windows for each in history.rules.values())
        fits = self._learn(new, fits, {} if is_summed else history.rules)
        self.fits: Fits = with_history(fits, history, list(own), deliveries, waiting)
        changes = follow_changes(self.fits, history)
        totals = self._sum_windows(history, new, kept, changes[1]) if is_summed else _NOTHING
        plan = replace(plan, refreshed=refreshed)
        function = partial(udfs.judge_bucket, fits=self.fits, rules=history.rules, plan=plan)
        judged = apply(function, new, totals)
        ours = FleetIncidents(self.fits, history, changes)
        self.fleet_incidents: list[Row] = [
            row for row in shared if row["period"] not in (*own, *line.carried)
        ] + ours.rows
        finished = self._finish(judged, history, ours, earlier.packed if earlier else _NOTHING)

        revised = kept.name.isin(
            [t.name for t in tables.RESULTS if t.revisable]
        ) & kept.period.isin(line.carried)
        made = [only(each, *(t.name for t in tables.RESULTS)) for each in (judged, finished)]
        self.packed: pd.DataFrame = pd.concat([kept[~revised], new, *made])  # all that is stored
        self.evalues, self.posteriors = table(judged, "evalues"), table(judged, "posteriors")
        self.summaries = summaries(paired, judged, finished)
        ours.add_to(self.summaries)
        self.fleet = fleet_rows(self.summaries["fleet_sums"], self.fits, history.rules)
        sources = about_sources(self.fits, line.own, rules)
        fleet = about_fleet(self.fleet, self.fits, sources["period"], rules)
        self.findings = findings(self.summaries, line.compared, sources, fleet)
        self.revised = sorted({*line.rejudged, *(row["period"] for row in self.summaries["moved"])})

    @property
    def verdicts(self) -> pd.DataFrame:
        return table(self.packed, "verdicts")

    @property
    def incidents(self) -> list[Row]:
        parts = only(self.packed, "incidents").rows
        rows = (udfs.deserialize(parts).to_pylist() if len(parts) else []) + self.fleet_incidents
        return sorted(rows, key=lambda row: (row["period"], row["incident_id"]))

    def _sum_windows(
        self,
        history: History,
        new: pd.DataFrame,
        kept: pd.DataFrame,
        fleet: Mapping[str, list[Row]],
    ) -> pd.DataFrame:
        line = history.timeline
        function = partial(
            udfs.sum_windows,
            fits=self.fits,
            rules=history.rules,
            previous=line.previous,
            fleet=fleet,
        )
        summed = apply(function, new, only(kept, *_PAIRED, periods=line.summed), self._incidents)
        self._changes = only(summed, "changes_found")
        self.fits = self._learn(totals := only(summed, udfs.TOTALS.name), self.fits, history.rules)
        return totals

    def _finish(
        self, judged: pd.DataFrame, history: History, ours: FleetIncidents, old: pd.DataFrame
    ) -> pd.DataFrame:
        line = history.timeline
        steps = table(
            apply(udfs.fit_q_values, only(judged, "p_values", "doubts"), by="period"), "q_values"
        )
        stored = only(old, "verdicts", periods=[*line.settled, *line.carried, *line.own[:-1]])
        function = partial(
            udfs.finish_bucket,
            q_values=udfs.to_q_values(steps),
            timeline=line,
            least_missed=least_missed(line, self.fits),
            fleet=ours.states,
            telling=ours.telling,
        )
        return apply(
            function,
            only(judged, "tests", "lead"),
            self._changes,
            self._incidents,
            stored.assign(name="stored"),
        )

    @staticmethod
    def _learn(packed: pd.DataFrame, fits: Fits, rules: Mapping[str, Rules]) -> Fits:
        function = partial(udfs.learn_period, fits=fits, rules=rules)
        return udfs.to_fits(table(apply(function, packed, by="period"), "fits"), fits)


def run_night(
    earlier: Run | None,
    sums: pd.DataFrame,
    export: pd.DataFrame,
    rules: Rules,
    plan: InferencePlan,
    first_provisional: str = "9999",
    **of_history: Any,
) -> Run:
    """Run the days of `sums`, and refresh the provisional ones, from an `export` of any days."""
    own, fits = set(sums.period), earlier.fits if earlier else {}
    refreshed = [day for day, fit in sorted(fits.items()) if fit.is_waiting and day not in own]
    rows = aligned(export[export.period.isin([*own, *refreshed])])
    waiting = [day for day in (*own, *refreshed) if day >= first_provisional]
    old = rows[rows.period.isin(refreshed)]
    paired = pair(
        sums,
        rows.assign(provisional=rows.period >= first_provisional),
        stored=only(earlier.packed, *_PAIRED, periods=refreshed) if earlier else _NOTHING,
        waiting=waiting,
        retaken=set(zip(old.period, old.source, strict=True)),
    )
    return Run(paired, rules, plan, earlier, refreshed, waiting, **of_history)
