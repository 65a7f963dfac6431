"""A run up to its last check: the inputs are read and paired, and the fleet is learned from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from bsa_spark._chain.analysis import Analysis
from bsa_spark._chain.history import (
    days_falling_due,
    days_to_compare,
    read_history,
    recent_events,
)
from bsa_spark._config.inputs import Benchmarks, Units
from bsa_spark._config.periods import ALL, Periods, days_before, is_date, period_name, require_dates
from bsa_spark._config.settings import Settings
from bsa_spark._errors import Caution, InputError, NoRows
from bsa_spark._inputs import Context, Faults, Input, Listings, nanoseconds_allowed
from bsa_spark._reporting.findings import common_factors
from bsa_spark._reporting.sources import about_learned, about_sources
from bsa_spark._run.settling import notes_on_stored_days, require_stored_ranges, still_provisional
from bsa_spark._run.shrinkage import require_whole_periods
from bsa_spark._runtime.progress import stage
from bsa_spark._stages import pipeline
from bsa_spark._store import DeltaArchive
from bsa_spark._text.secrets import redact_settings
from bsa_udfs import KEYS, tables


@dataclass(frozen=True)
class Prepared:
    aligned: pipeline.Aligned
    analysis: Analysis
    unmatched: list[dict[str, Any]]
    provisional: list[str]  # the stored days that are so, once this run has been written
    notes: list[str]  # to which the steps after this one may add

    def summary(self, output: str) -> dict[str, Any]:
        """Make the summary of a check, to which a run adds its results."""
        aligned, fits, timeline = self.aligned, self.analysis.fits, self.analysis.timeline
        summaries, last = self.analysis.paired.summaries, timeline.last_period
        found = {
            "status": "succeeded",
            "periods": list(aligned.periods),
            "events": summaries["pairing"][0]["events"],
            "input_rows": dict(sorted(aligned.census.rows_by("input").items())),
            "rejected_rows": dict(aligned.scanned.opened.context.faults.counts),
            "sources": dict(aligned.sources),
            "common_factors": common_factors(summaries["ratios"]),
            "unmatched": self.unmatched,
            "notes": list(dict.fromkeys(map(str, self.notes))),
            "warnings": list(dict.fromkeys(str(x) for x in self.notes if isinstance(x, Caution))),
            "learned": about_learned(fits, aligned.periods),
            "about_sources": about_sources(fits, last, timeline.rules[last]),
            "refreshed_periods": list(timeline.refreshed),
            "provisional_periods": self.provisional,
            "output": output,
            "run_id": None,
            "revised_periods": [],
            "verdicts": None,
            "gate": None,
        }
        return redact_settings(found)


def _days_to_reread(
    stored: DeltaArchive, days: Sequence[str], periods: Periods, settings: Settings
) -> list[str]:
    """Choose the stored `days` just before those asked for, and any read before it had ended."""
    if not (first := min(filter(is_date, periods.wanted), default=None)):
        return []
    start = days_before(first, settings.reread_days)
    return [d for d in days if d < first and (d >= start or stored.summed_by(d).today == d)]


def _may_be_empty(spec: Benchmarks) -> bool:
    return spec.optional or spec.covers_ranges


def _open(
    stored: DeltaArchive, settings: Settings, periods: Periods, listings: Listings
) -> tuple[pipeline.RunInputs, dict[str, NoRows]]:
    """Open the inputs, and name those that have no rows yet, where that may be allowed."""
    spark, specs = stored.store.spark, settings.benchmarks
    faults = Faults(settings.max_bad_share if settings.on_bad_rows == "quarantine" else None)
    inputs, absent, late = {}, {}, settings.settling(specs)
    with stage(spark, "Opening the inputs"):
        days = stored.with_facts(days_to_compare(stored, periods.wanted, settings))
        days = [day for day in days if day not in periods.named]
        reread = _days_to_reread(stored, days, periods, settings)
        clock = settings.time_zone, settings.today
        context = Context(periods, faults, *clock, late, days, reread, listings)
        for name, spec in settings.inputs.named().items():
            try:
                inputs[name] = Input.open(spark, name, spec, context)
            except NoRows as error:
                if not (name in late or (name in specs and _may_be_empty(specs[name]))):
                    raise
                absent[name] = error
        estimates = stored.rows(tables.ESTIMATES, days, required=False)
        keys = estimates.frame.select(*KEYS) if estimates else None
        names = pipeline.StoredNames(keys, recent_events(stored, periods.wanted))
    benchmarks = [inputs.pop(name) for name in specs if name in inputs]
    log = inputs.pop("conversions", None)
    [units] = inputs.values()
    if not units.has("period"):
        reread.clear()  # which the inputs share. These units are of the one day that is asked for
    breakdowns = units.spec.breakdown_names if isinstance(units.spec, Units) else ()
    return pipeline.RunInputs(units, log, benchmarks, None, names, breakdowns), absent


def _require_dates(units: Input, settings: Settings) -> None:
    """Refuse the settings that need dates, where the periods are known to be labels."""
    asked = units.context.periods.wanted
    labels = asked or (units.period_labels if units.has("period") else [ALL])
    needs = {
        f"verdicts.windows: {list(settings.rules.windows)}": settings.rules.long_windows,
        "settles_after": any(x.settles_after is not None for x in settings.inputs.benchmarks),
    }
    for setting in filter(needs.get, needs):
        require_dates(labels, setting, "remove it")
    if settings.gate and settings.gate.verdicts == "new":
        require_dates(labels, "gate.verdicts: new", "set it to true")


def _require_stored_prior(stored: DeltaArchive, settings: Settings) -> str | None:
    """Find the stored period that `analysis.prior` names, if it names one."""
    prior = settings.analysis.prior
    if not (prior and prior.period) or prior.period == "previous":
        return None
    if (period := period_name(prior.period)) not in stored.periods:
        raise InputError(
            f"analysis.prior.period: {stored.store.place} has no results for {period}. Run that "
            "period first, or remove `prior`."
        )
    return period


def prepare(
    stored: DeltaArchive, settings: Settings, periods: Periods, allow_fewer: Sequence[str] = ()
) -> Prepared:
    """Make every check, and run the chain up to the learning."""
    spark, specs, listings = stored.store.spark, settings.benchmarks, Listings()
    with nanoseconds_allowed(spark), listings.watched():
        inputs, absent = _open(stored, settings, periods, listings)
        _require_dates(pipeline.period_input(inputs.units, inputs.log), settings)
        prior_period = _require_stored_prior(stored, settings)
        aligned = pipeline.scan_and_align(
            inputs, settings.analysis, settings.events, settings.rules.needs_sketch, strict=True
        )
    for name, error in absent.items():
        is_waiting = all(inputs.units.context.is_waiting(day, name) for day in aligned.periods)
        if not (is_waiting or _may_be_empty(specs[name])):
            raise error
        if specs[name].covers_ranges:
            aligned = replace(aligned, only_ranges={**aligned.only_ranges, name: {}})
    if settings.gate and settings.gate.verdicts == "new":
        require_dates(aligned.periods, "gate.verdicts: new", "set it to true")
    days = [day for day in inputs.units.context.compared_days if day not in aligned.periods]
    compared = pipeline.compare_with_stored(aligned, settings.verdicts.tolerance, stored, days)
    with stage(spark, "Reading earlier runs"):
        if aligned.only_ranges:
            require_stored_ranges(stored.fits(aligned.periods), aligned, specs)
        before = stored.fits(day for day in stored.provisional if day not in aligned.periods)
        due = days_falling_due(before, inputs.units.context.is_waiting)
        restated = [*compared.days, *due]
        if inputs.log:
            restated += stored.with_facts(
                sorted(compared.days_of_ranges(aligned.ranges, stored.rules))
            )
        history = read_history(
            stored, settings, aligned.periods, restated, None, aligned.reread, aligned.ranges
        )
        if prior_period:
            posteriors = stored.frame(tables.POSTERIORS, [prior_period])
            history = replace(history, priors=pipeline.stored_priors(posteriors, settings.analysis))
    checked = pipeline.estimate_and_pair(
        aligned, compared, settings.analysis, history, settings.analysis
    )
    require_whole_periods(stored, aligned, checked.paired, allow_fewer)
    analysis = Analysis(checked.paired, history, settings.analysis)

    changed = {period: analysis.fits[period] for period in history.timeline.changed}
    daily = {name: spec for name, spec in specs.items() if name not in aligned.only_ranges}
    provisional, notes = still_provisional(before, changed, daily, compared, aligned.everything)
    notes += notes_on_stored_days(compared, history.timeline)
    notes += [f"{error} The run goes on without it." for error in absent.values()]
    notes += [*aligned.notes, *checked.notes]
    return Prepared(aligned, analysis, list(checked.unmatched), provisional, notes)
