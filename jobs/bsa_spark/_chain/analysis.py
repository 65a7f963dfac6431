"""The passes after the pairing, in their order: learn, judge and finish."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import bsa_udfs as udfs
from bsa_core._kernels import require_nu
from bsa_spark._chain.fleet import fleet_rows
from bsa_spark._chain.fleet_incidents import FleetIncidents
from bsa_spark._chain.history import History
from bsa_spark._chain.learn import learn
from bsa_spark._chain.pair import Paired
from bsa_spark._chain.runner import Frame, Packed, Summaries
from bsa_spark._chain.sources import stop_threshold
from bsa_spark._config.settings import Inference
from bsa_spark._errors import InputError, listed
from bsa_spark._runtime.frames import TableRows
from bsa_udfs import InferencePlan, tables


def _plan_inference(settings: Inference, sources: Collection[str]) -> InferencePlan:
    """Check the prior against the sources here, where an error can still be a plain message."""
    prior = settings.prior
    if prior is None:
        return InferencePlan(settings.options)
    if (whole := prior.whole) is None:
        try:
            if prior.nu is not None:
                require_nu(prior.nu, len(sources))
        except ValueError as error:
            raise InputError(f"analysis.prior: {error}.") from None
        return InferencePlan(settings.options, prior.nu)
    names = prior.sources or tuple(sorted(sources))
    if len(names) != len(whole.psi) or not set(sources) <= set(names):
        raise InputError(
            f"analysis.prior: psi is {len(whole.psi)} by {len(whole.psi)}"
            f"{f' for {listed(names)}' if prior.sources else ''}, and the benchmarks have the "
            f"sources {listed(sorted(sources))}. Give psi a row for each, and name the rows under "
            "`sources`."
        )
    return InferencePlan(settings.options, None, whole, names)


@dataclass(frozen=True)
class Results:
    """The rows of the periods that a run computes, by table, and their summaries."""

    tables: Mapping[str, TableRows]
    summaries: Summaries


class Analysis:
    """Making one checks the settings and learns from the fleet. The other passes run on first use.

    It infers E-values only if it has the settings of the `inference`.
    """

    def __init__(self, paired: Paired, history: History, inference: Inference | None = None):
        self.paired, self.history, self.timeline = paired, history, history.timeline
        self._runner, self._plan = paired.runner, None
        if inference:
            self._plan = replace(
                _plan_inference(inference, paired.sources),
                has_stored_priors="priors" in history.priors,
                previous=history.prior_periods,
            )
        with self._runner.stage("Learning the noise and the levels"):
            self._learned = learn(paired, history)
        self.fits = self._learned.fits

    @cached_property
    def _judged(self) -> Packed:
        runner, buckets, inputs = self._runner, self._learned.buckets, list(self._learned.days)
        inputs += [runner.pack(name, rows, buckets) for name, rows in self.history.priors.items()]
        function = partial(
            udfs.judge_bucket,
            fits=self.fits,
            timeline=self.timeline,
            fleet=self._learned.fleet.levels,
            plan=self._plan,
        )
        with runner.stage("Judging"):
            return runner.by_bucket(function, inputs, buckets)

    @property
    def evalues(self) -> Frame:
        return self._runner.unpack(self._judged, tables.EVALUES)

    @property
    def paired_tables(self) -> dict[str, TableRows]:
        """The facts, the estimates and the pairs. They need no judging, but for a learned scale."""
        found, pairs = dict(self.paired.tables), tables.DELTA_PAIRS
        if udfs.learns_scale(self.fits, self.timeline.changed):
            scaled = self._runner.unpack(self._judged, pairs)
            found[pairs.name] = replace(found[pairs.name], frame=scaled)
        return found

    def _breakdown_sums(self) -> list[Packed]:
        """Pack the sums by value of the advertisers that have a change to locate."""
        runner, name = self._runner, tables.BREAKDOWN_SUMS.name
        new = self.paired.tables.get(name)
        sides = [new if new and new.count else None, self.history.breakdown_sums]
        changes = runner.unpack(self._judged, replace(tables.INCIDENTS, name="changes_found"))
        return [
            runner.pack(name, runner.of_advertisers(side.frame, changes), self.paired.buckets)
            for side in filter(None, sides)
        ]

    def _finish(self, fleet: FleetIncidents) -> Packed:
        """Control the false discovery rate over all buckets, and run the pass `finish`."""
        runner, buckets, timeline = self._runner, self.paired.buckets, self.timeline
        counts = runner.select(self._judged, "p_values", "local_fdrs")
        steps = runner.by_period(udfs.fit_q_values, [counts], len(timeline.rules))
        inputs = [runner.select(self._judged, "tests", "main_evalues", "changes_found")]
        for table, rows in self.history.results.items():
            inputs.append(runner.pack(f"stored_{table.name}", rows.frame, buckets))
        inputs += self._breakdown_sums()
        function = partial(
            udfs.finish_bucket,
            q_values=udfs.to_q_values(steps["q_values"].to_pandas()) if steps else {},
            timeline=timeline,
            stop_thresholds={day: stop_threshold(self.fits, day) for day in timeline.days},
            fleet=fleet.states,
            news_scope=self.history.news_scope,
        )
        return runner.by_bucket(function, inputs, buckets)

    @cached_property
    def results(self) -> Results:
        runner, judged = self._runner, self._judged
        fleet = FleetIncidents(self.fits, self.history, self._learned.fleet)
        with runner.stage("Finishing the verdicts"):
            finished = self._finish(fleet)
            summaries = runner.summarise(judged, finished)
        fleet.add_to(summaries)
        summaries["fleet"] = fleet_rows(summaries["fleet_sums"], self.fits, self.timeline.rules)
        made = self.paired_tables
        made |= runner.tables_in(judged, summaries, tables.EVALUES, tables.POSTERIORS)
        made |= runner.tables_in(finished, summaries, tables.VERDICTS, tables.INCIDENTS)
        made[tables.FLEET.name] = runner.with_rows(None, tables.FLEET, summaries["fleet"])
        made["incidents"] = runner.with_rows(made["incidents"], tables.INCIDENTS, fleet.rows)
        summaries |= self.paired.summaries
        if any(self.fits[period].longest_range > 1 for period in self.timeline.scanned):
            # Where only ranges have figures, their verdicts lead the summary, and not empty days'.
            counts = summaries["verdict_counts"]
            if tested := {row["window"] for row in counts if row["verdict"] != "untested"}:
                summaries["verdict_counts"] = [row for row in counts if row["window"] in tested]
        return Results(made, summaries)
