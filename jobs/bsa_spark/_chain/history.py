"""What a run needs of earlier runs: which stored days a change reaches, and their rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from bsa_core._kernels import ENOUGH_DAYS, Rules
from bsa_spark._chain.runner import Frame
from bsa_spark._chain.sources import RECENT_RANGES
from bsa_spark._config.periods import (
    days_before,
    days_up_to,
    earlier_than,
    is_date,
    oldest_first,
    require_dates,
)
from bsa_spark._config.settings import Gate, Settings, Weights
from bsa_spark._runtime.frames import TableRows
from bsa_spark._runtime.queries import Row
from bsa_udfs import (
    Acknowledgement,
    Fits,
    NewsScope,
    Table,
    Timeline,
    learns_scale,
    reported_in,
    tables,
)


class Fitted(Protocol):
    """How the stored periods were judged, and what was learned from them."""

    @property
    def rules(self) -> Mapping[str, Rules | None]:
        """How each stored period was judged, or None where it has no verdicts."""

    def fits(self, periods: Collection[str]) -> Fits:
        """Read what was learned from these periods."""


class Archive(Fitted, Protocol):
    """What earlier runs have stored, in Delta tables or in memory."""

    @property
    def provisional(self) -> list[str]:
        """The stored days that a source may still deliver, or revise."""

    def weights(self, period: str) -> Weights:
        """Read the settings by which a period's IPW totals were made."""

    def rows(self, table: Table, periods: Sequence[str], required: bool = True) -> TableRows | None:
        """Read a table's rows, if there are any. Lost ones are an error if they are `required`."""

    def facts(
        self, days: Sequence[str], without_sums: Collection[str] = ()
    ) -> list[tuple[Table, TableRows | None]]:
        """Read what these days need to be paired again: their figures, and their sums."""

    def incidents(self, since: str) -> tuple[TableRows | None, list[Row]]:
        """Read the advertisers' incidents, and the fleet's.

        Before the day `since`, the rows on which an incident only goes on may be left out.
        """

    def news(self, period: str) -> Mapping[str, Any] | None:
        """Read what the run that ended at this period has reported, if there was one."""


@dataclass(frozen=True)
class History:
    """A run's timeline, and the stored rows that its passes take."""

    timeline: Timeline
    news_scope: NewsScope = field(default_factory=NewsScope)
    gate: Gate | None = None  # whose outcome is recorded with the news
    fits: Fits = field(default_factory=dict)  # of the days that it leaves as they are
    facts: Sequence[tuple[Table, TableRows]] = ()  # of the days that it changes
    # The estimates and pairs of the other days that share a range with those.
    others: Mapping[Table, TableRows] = field(default_factory=dict)
    rejected: TableRows | None = None  # the rejected rows of the days that it refreshes
    kept_breakdown_sums: Frame | None = None  # of those days, unless it reads their units again
    breakdown_sums: TableRows | None = None  # of the other days, as for `paired`
    # The estimates and pairs of the other days that it judges, or looks back over.
    paired: Mapping[Table, TableRows] = field(default_factory=dict)
    results: Mapping[Table, TableRows] = field(default_factory=dict)  # verdicts and incidents
    fleet_incidents: Sequence[Row] = ()
    priors: Mapping[str, Frame] = field(default_factory=dict)  # by their names in the pass `judge`
    prior_periods: Mapping[str, str] | None = None  # for each period, the one that gives its prior

    @property
    def rows(self) -> int:
        """Estimate the stored rows that meet the new ones in a bucket."""
        return sum(rows.count for _, rows in (*self.facts, *self.results.items()))

    @classmethod
    def of_first_run(cls, periods: Sequence[str], rules: Rules) -> "History":
        return cls(plan_timeline(periods, (), rules, {}))


def days_to_compare(archive: Archive, asked: Collection[str], settings: Settings) -> list[str]:
    """List the stored days whose benchmarks a run reads again: the recent and the provisional."""
    stored = sorted(filter(is_date, archive.rules))
    last = max(filter(is_date, [*stored, *asked]), default=None)
    length = max(settings.rules.look_back, settings.reread_days + 1)
    recent = days_up_to(stored, last, length) if last else ()
    return sorted({*recent, *archive.provisional})


def days_falling_due(provisional: Fits, is_waiting: Callable[[str], bool]) -> list[str]:
    """Choose the provisional days for which the time to wait has run out, or has been extended."""
    return [
        day
        for day, fit in provisional.items()
        if (fit.is_waiting and not fit.is_between) != is_waiting(day)
    ]


def plan_timeline(
    scanned: Sequence[str],
    refreshed: Sequence[str],
    rules: Rules,
    stored: Mapping[str, Rules | None],
    first: str | None = None,
) -> Timeline:
    """Plan a run from the `first` day that has changed, by default the first that it changes.

    The periods that it changes are judged by its own rules, and the later days by their `stored`
    ones. A day that was stored without verdicts gets none.
    """
    judged = dict.fromkeys([*scanned, *refreshed], rules)
    if rules.long_windows:
        require_dates(judged, f"verdicts.windows: {list(rules.windows)}", "remove it")
    days = {day: own for day, own in stored.items() if own and is_date(day)}
    previous = None
    if first := first or min(filter(is_date, judged), default=None):
        previous = max((day for day in days if day < first), default=None)
        judged = {day: own for day, own in days.items() if day >= first} | judged
    dates = sorted(filter(is_date, judged))
    start = min((days_before(day, judged[day].look_back - 1) for day in dates), default="")
    earlier = sorted(
        d for d in stored if is_date(d) and d not in judged and dates and start <= d <= dates[-1]
    )
    return Timeline(oldest_first(scanned), sorted(refreshed), judged, dates, previous, earlier)


def recent_fits(archive: Fitted, first: str, settings: Settings, last: str | None = None) -> Fits:
    """Read the fits of the days from `first` to `last`, and of those that they may rest on."""
    spans = (rules.look_back for rules in (settings.rules, *archive.rules.values()) if rules)
    longest_wait = max(spec.settles_after or 0 for spec in settings.inputs.benchmarks)
    start = days_before(first, max(RECENT_RANGES, *spans) + longest_wait)
    return archive.fits([d for d in archive.rules if is_date(d) and start <= d <= (last or d)])


def recent_events(archive: Fitted, periods: Sequence[str]) -> set[str]:
    """Find the events' names in the look-back of the last stored day before some periods."""
    first = min(filter(is_date, periods), default=None)
    days = [day for day in archive.rules if is_date(day) and (first is None or day < first)]
    return {name for fit in archive.fits(sorted(days)[-1:]).values() for name, _ in fit.baselines}


def _takes_previous_prior(settings: Settings) -> bool:
    return bool(settings.analysis.prior and settings.analysis.prior.period == "previous")


def _dependent_days(
    changed: Collection[str], stored: Mapping[str, Rules | None], fits: Fits, settings: Settings
) -> list[str]:
    """Find the stored days whose E-values rest on a changed day: by scatter, a scale or a prior."""
    dates, rules = sorted(filter(is_date, changed)), settings.rules
    days = sorted(filter(is_date, {*changed, *stored}))

    def has_scatter(day: str) -> bool:
        return bool(stored[day]) and len(days_up_to(days, day, rules.look_back)) >= ENOUGH_DAYS

    return [
        day
        for before, day in zip([None, *days], days, strict=False)
        if day not in changed
        and (
            (
                (has_scatter(day) or learns_scale(fits, [day]))
                and days_up_to(dates, day, rules.look_back)
            )
            or (_takes_previous_prior(settings) and before in changed)
        )
    ]


def _read_paired(archive: Archive, periods: Sequence[str]) -> dict[Table, TableRows]:
    return {table: rows for table in tables.PAIRED if (rows := archive.rows(table, periods))}


def days_within(ranges: Mapping[str, int], last_days: Collection[str]) -> set[str]:
    """List the days of the ranges that end on some days. `ranges` has lengths by last day."""
    return {days_before(day, age) for day in last_days for age in range(ranges.get(day, 0))}


def ranges_in(fits: Fits) -> dict[str, int]:
    """Find the days on which figures of several days end, each with the most that one covers."""
    return {day: fit.longest_range for day, fit in fits.items() if fit.longest_range > 1}


def ends_of_ranges(ranges: Mapping[str, int], days: Collection[str]) -> set[str]:
    """Find the last days of the ranges that hold any of these days."""
    return {last for last in ranges if not days_within(ranges, [last]).isdisjoint(days)}


def _news_scope(archive: Archive, timeline: Timeline, settings: Settings) -> NewsScope:
    last = timeline.last_period
    recent = days_before(last, settings.rules.look_back - 1) if is_date(last) else last
    reported = reported_in(archive.news(timeline.last_day) if timeline.last_day else None)
    known = [Acknowledgement(str(each.until), **each.keys) for each in settings.acknowledged]
    return NewsScope(last or None, recent or None, reported, str(settings.today), known)


def _with_results(history: History, archive: Archive, since: str, settings: Settings) -> History:
    """Add the verdicts and incidents that the run continues, or that say what is no longer news."""
    timeline = history.timeline
    # The gate on new verdicts compares a backfill with what its days had before.
    rerun = timeline.scanned[:-1] if settings.gate and settings.gate.verdicts == "new" else ()
    days = [*filter(None, [timeline.previous]), *rerun, *timeline.refreshed, *timeline.revised]
    incidents, of_fleet = archive.incidents(since)
    found = {
        tables.VERDICTS: archive.rows(tables.VERDICTS, days, required=False),
        tables.INCIDENTS: incidents,
    }
    results = {table: rows for table, rows in found.items() if rows}
    return replace(history, results=results, fleet_incidents=of_fleet)


def _with_previous_prior(history: History, archive: Archive) -> History:
    """Add the period before each changed one, to which the prior of `subjective` is fitted."""
    changed = history.timeline.changed
    known = {*changed, *archive.rules}
    previous = {new: old for new in changed for old in earlier_than(new, known)[-1:]}
    stored = [old for old in previous.values() if old not in changed]
    priors = {f"previous_{t.name}": rows.frame for t, rows in _read_paired(archive, stored).items()}
    fits = {**archive.fits(stored), **history.fits}
    return replace(history, fits=fits, priors=priors, prior_periods=previous)


def _with_weighting(timeline: Timeline, archive: Archive, settings: Settings) -> Timeline:
    """Note how each day is weighted. A refreshed one keeps its scores, but not its estimator."""
    found = dict.fromkeys([*timeline.scanned, *timeline.reread], settings.weights)
    for day in {*timeline.earlier, *timeline.days} - found.keys():
        own = archive.weights(day)
        found[day] = (
            own._replace(estimator=settings.weights.estimator) if day in timeline.refreshed else own
        )
    return replace(timeline, weighting=found)


def read_history(
    archive: Archive,
    settings: Settings,
    scanned: Sequence[str] = (),
    restated: Collection[str] = (),
    first: str | None = None,
    reread: Sequence[str] = (),
    ranges: Mapping[str, int] | None = None,
) -> History:
    """Plan a run that scans some periods and pairs some stored days again, and read for it.

    Those are the `restated` days, the days whose unit rows it has `reread`, and the recent days
    that have another estimator. With no period to scan, it judges the days from the `first` on.
    `ranges` has the lengths of the input's figures of several days, by their last days.
    """
    recent = days_to_compare(archive, scanned, settings) if any(map(is_date, scanned)) else ()
    other = [day for day in recent if archive.weights(day).estimator != settings.weights.estimator]
    changed = {*scanned, *restated, *reread, *other}
    first = first or min(filter(is_date, changed), default=None)
    fits = recent_fits(archive, first, settings) if first else {}
    stored = ranges_in(fits)
    changed |= ends_of_ranges(stored, {*scanned, *reread, *other})
    refreshed = [*changed - {*scanned}, *_dependent_days(changed, archive.rules, fits, settings)]
    timeline = plan_timeline(scanned, refreshed, settings.rules, archive.rules, first)
    timeline = _with_weighting(replace(timeline, reread=reread), archive, settings)

    # A scanned day keeps its earlier figures, but can do without them: a rerun mends a lost table.
    figures = archive.rows(tables.BENCHMARK_FIGURES, timeline.scanned, required=False)
    facts = [*archive.facts(timeline.refreshed, reread), (tables.BENCHMARK_FIGURES, figures)]
    others = [*timeline.earlier, *timeline.revised]
    kept, by_value = (
        archive.rows(tables.BREAKDOWN_SUMS, days, required=False)
        for days in ([day for day in timeline.refreshed if day not in reread], others)
    )
    sharing = days_within(stored, timeline.changed) | days_within(ranges or {}, timeline.changed)
    shared = {
        tables.ESTIMATES: sharing,
        tables.DELTA_PAIRS: ends_of_ranges(stored, timeline.changed),
    }
    unchanged = archive.rules.keys() - timeline.changed
    history = History(
        timeline,
        news_scope=_news_scope(archive, timeline, settings),
        gate=settings.gate,
        fits={day: fit for day, fit in fits.items() if day not in timeline.changed},
        facts=[(table, rows) for table, rows in facts if rows],
        others={
            t: x for t, days in shared.items() if (x := archive.rows(t, sorted(days & unchanged)))
        },
        rejected=archive.rows(tables.REJECTED_ROWS, timeline.refreshed),
        kept_breakdown_sums=kept.frame if kept else None,
        breakdown_sums=by_value,
        paired=_read_paired(archive, others),
    )
    if first:
        history = _with_results(history, archive, timeline.previous or first, settings)
    return _with_previous_prior(history, archive) if _takes_previous_prior(settings) else history
