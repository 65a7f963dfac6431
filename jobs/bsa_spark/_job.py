"""The job, which checks, runs and writes, and the functions that read what it has stored."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from bsa_spark._config.file import Config, load
from bsa_spark._config.periods import Periods, PeriodSpec
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, listed
from bsa_spark._reporting.findings import finite
from bsa_spark._reporting.names import advertisers_in, names_of
from bsa_spark._reporting.summary import of_results
from bsa_spark._reporting.totals import EVERY, Totals
from bsa_spark._reporting.view import View
from bsa_spark._run.prepare import Prepared, prepare
from bsa_spark._run.shrinkage import allowed_periods
from bsa_spark._run.write import compute_and_write, revise_after_concurrent_runs, survived
from bsa_spark._runtime import sql
from bsa_spark._runtime.progress import log, stage
from bsa_spark._store import (
    DeltaArchive,
    Overtaken,
    RunRecord,
    Snapshot,
    Store,
    explained,
    has_runs,
    outdated,
    record_failure,
)
from bsa_spark._text.secrets import redact_settings
from bsa_udfs import tables

_ATTEMPTS = 3
# The summaries that a revision after concurrent runs adds to, and those that it outdates.
_NEWS = ("incident_lists", "incident_alarms", "acknowledgements", "alarms")
_OF_VERDICTS = ("verdict_counts", "worst", "changes", "stopped", "fleet")


@dataclass(frozen=True)
class Outcome:
    """What `run` or `check` found.

    Attributes:
        summary: The object that `bsa run --json` prints. `summary["gate"]` is None without a gate,
            unless something was due and nothing could be tested.
        tables: A DataFrame for each table, by name, with the rows of this run's periods.
    """

    summary: dict[str, Any]
    tables: Mapping[str, DataFrame]

    @property
    def tripped(self) -> bool:
        """Whether the gate tripped, which makes the command line exit with status 3."""
        return bool(self.summary["gate"] and self.summary["gate"]["tripped"])


class _LazyTables(Mapping[str, DataFrame]):
    """Each table's rows for some periods, by the table's name. A frame is made on first use."""

    def __init__(
        self, names: Sequence[str], periods: Sequence[str], make: Callable[[str], DataFrame]
    ):
        self._names, self._periods, self._make = names, periods, cache(make)

    def __getitem__(self, name: str) -> DataFrame:
        if name not in self._names:
            raise KeyError(name)
        return self._make(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<the tables {', '.join(self)} for {listed(self._periods, 3)}>"


def _stored_tables(stored: Snapshot[Store], periods: Sequence[str]) -> _LazyTables:
    declared = {table.name: table for table in tables.TABLES}
    return _LazyTables(list(declared), periods, lambda name: stored.frame(declared[name], periods))


def check(
    config: Config,
    periods: PeriodSpec = None,
    spark: SparkSession | None = None,
    *,
    allow_fewer: PeriodSpec = None,
) -> Outcome:
    """Make every check that `run` makes, and write nothing.

    Args:
        config, periods, spark, allow_fewer: As for `run`.

    Returns:
        An outcome like that of `run`. Its summary has no results and no gate. Its tables are
        computed when they are used, and have no `run_id`.

    Raises:
        InputError: The configuration or an input is bad.

    Example:
        >>> bsa.check("config.yaml").summary["unmatched"]
        []
    """
    settings, allowed = load(config, spark=spark), allowed_periods(allow_fewer)
    asked, store = Periods.parse(periods, settings.today), Store.open(settings, spark)
    outdated(store)
    with explained(store):
        prepared = prepare(DeltaArchive(store), settings, asked, allowed)
    analysis, periods = prepared.analysis, prepared.aligned.periods

    def compute(name: str) -> DataFrame:
        made = analysis.paired_tables if name in analysis.paired.tables else analysis.results.tables
        return made[name].frame.where(sql.among("period", periods))

    has_rejected = analysis.paired.tables[tables.REJECTED_ROWS.name].count
    names = [t.name for t in tables.BY_PERIOD if has_rejected or t is not tables.REJECTED_ROWS]
    return Outcome(prepared.summary(store.place), _LazyTables(names, periods, compute))


def _outcome(
    stored: DeltaArchive, settings: Settings, prepared: Prepared, record: RunRecord
) -> Outcome:
    """Reconcile a run that has been written with any concurrent ones, and summarise it."""
    store, analysis, timeline = stored.store, prepared.analysis, prepared.analysis.timeline
    summaries, compared = defaultdict(list, analysis.results.summaries), timeline.compared
    written = Snapshot.of_run(store, record)
    revised = {*record.revised_periods, *record.refreshed_periods}
    fix = "If another run was writing at the same time, run this one again."
    with survived(prepared.notes, "looking for concurrent runs", fix):
        with stage(store.spark, "Looking for concurrent runs"):
            revisions = revise_after_concurrent_runs(stored, settings, record)
        for revision, recorded in revisions:
            revised.update(recorded.revised_periods)
            summaries |= {k: [*summaries[k], *revision.results.summaries[k]] for k in _NEWS}
        if revisions:
            view = View(now := Snapshot(store), timeline.scanned, (), settings)
            current = view.summaries()
            summaries |= {name: current[name] for name in _OF_VERDICTS}
            written, compared = now, view.compared
    found = of_results(analysis, settings, summaries, compared)
    if summaries["pairing"][0]["named"]:
        pairs = store.as_query(analysis.paired.tables[tables.DELTA_PAIRS.name].frame)
        found["verdicts"]["names"] = names_of(pairs, set(advertisers_in(found)))
    found |= {"run_id": record.run_id, "revised_periods": sorted(revised - {*timeline.scanned})}
    summary = prepared.summary(store.place) | finite(redact_settings(found))
    return Outcome(summary, _stored_tables(written, prepared.aligned.periods))


def run(
    config: Config,
    periods: PeriodSpec = None,
    spark: SparkSession | None = None,
    *,
    allow_fewer: PeriodSpec = None,
) -> Outcome:
    """Run the job, as `bsa run` does, and replace its periods in the Delta tables.

    Args:
        config: The configuration, as a path, a URI or a dict. A dict's relative paths start at the
            working folder.
        periods: A period, "yesterday", a range such as "2026-01-01..2026-01-31", or a list of
            these. By default it is every period that the unit data has.
        spark: The session. By default it is the active one, or else a local one that is left
            running.
        allow_fewer: The stored periods that the run may leave with far fewer units or advertisers,
            which it otherwise refuses. Give them as for `periods`, but not as "yesterday".

    Returns:
        An outcome. Its `summary` is the dict that `bsa run --json` prints, and its `tables` holds a
        DataFrame of the run's rows for each table. A tripped gate raises nothing, and sets its
        `tripped`.

    Raises:
        InputError: The configuration or an input is bad. No result has been written.

    Example:
        >>> outcome = bsa.run("config.yaml", "2026-01-31")
        >>> outcome.summary["verdicts"]["counts"]["too_low"], outcome.tripped
        (1, False)
    """
    settings, allowed = load(config, spark=spark), allowed_periods(allow_fewer)
    asked, store = Periods.parse(periods, settings.today), Store.open(settings, spark)
    record, to_upgrade = RunRecord.begin(store.spark, settings, asked), outdated(store)
    has_runs(store)  # before a failure could be recorded, which would make that table anew
    try:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                stored = DeltaArchive(store)
                with explained(store):
                    prepared = prepare(stored, settings, asked, allowed)
                    compute_and_write(stored, prepared, record, to_upgrade)
                break
            except Overtaken:
                if attempt == _ATTEMPTS or record.table_versions:
                    raise
                log.info("Another run has changed days that this one rests on. Starting again")
    except Exception as error:
        # Bad input makes no tables. Where there are some already, it is recorded like any failure.
        if not isinstance(error, InputError) or to_upgrade.get(tables.RUNS, True):
            record_failure(store, record, error)
        raise
    return _outcome(stored, settings, prepared, record)


def read(
    config: Config, period: PeriodSpec = None, spark: SparkSession | None = None
) -> Mapping[str, DataFrame]:
    """Read the stored tables, as the last successful run of a period left them.

    Args:
        config: The configuration, as a path, a URI or a dict.
        period: A period, a range or a list of these. By default it is the latest stored period.
        spark: The session, as for `run`.

    Returns:
        A DataFrame for each table, by name. They belong together even while another run writes, or
        after one has been killed.

    Raises:
        InputError: The configuration is bad, or the period is not stored.

    Example:
        >>> bsa.read("config.yaml")["verdicts"].count()
        10
    """
    settings = load(config, spark=spark)
    stored = Snapshot(Store.open(settings, spark))
    asked = Periods.parse(period, settings.today)
    return _stored_tables(stored, stored.choose(asked, may_be_empty=True))


def totals(
    config: Config,
    period: PeriodSpec = None,
    spark: SparkSession | None = None,
    *,
    advertisers: Sequence[str] | str = (),
    by: str = "advertiser",
    every: str | None = None,
) -> DataFrame:
    """Give the best total and its interval over stored days, as `bsa totals` does.

    Args:
        config: The configuration, as a path, a URI or a dict.
        period: A period, a range or a list of these. By default it is the latest stored period,
            or with `every` all of them.
        spark: The session, as for `run`.
        advertisers: Only these advertisers. By default it is all of them.
        by: "advertiser" for a row for each advertiser, segment and event, "event" for a row
            for each event's name, or a breakdown's name for a row for each of its values too.
        every: "week" or "month" for rows for each. A week begins on Monday.

    Returns:
        A frame with `ipw_total`, `best_total` and its limits over `days`, and `benchmark_total`
        over the `settled_days` among them. `outage_days` counts the unsettled days of an outage,
        for which the best total rests on the days before. A breakdown adds a column of its name,
        and has no benchmarks. `every` adds `week` or `month`, `first_day` and `last_day`.

    Raises:
        InputError: The configuration is bad, or a period, an advertiser or a breakdown is not
            stored.

    Example:
        >>> bsa.totals("config.yaml", by="event").count()
        5
    """
    if every not in (None, *EVERY):
        raise InputError(f"bsa_spark.totals: every must be 'week' or 'month', not {every!r}.")
    settings = load(config, spark=spark)
    results, asked = Snapshot(Store.open(settings, spark)), Periods.parse(period, settings.today)
    periods = results.choose(asked, by_default_all=bool(every))
    names = [advertisers] if isinstance(advertisers, str) else advertisers
    found = Totals.of(results, periods, names, settings, by, every)
    return found.as_frame()
