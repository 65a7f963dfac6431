"""Stored results for `show` and `report`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from bsa_core._kernels import Rules
from bsa_spark._chain.analysis import Analysis
from bsa_spark._chain.history import History, recent_fits
from bsa_spark._chain.pair import Paired
from bsa_spark._chain.runner import Frame, Summaries
from bsa_spark._config.periods import Periods, days_up_to, earlier_than, is_date
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, listed
from bsa_spark._reporting import amounts
from bsa_spark._reporting.findings import findings
from bsa_spark._reporting.names import advertisers_in, names_of
from bsa_spark._reporting.stored import summarise
from bsa_spark._runtime import sql
from bsa_spark._runtime.frames import TableRows, union
from bsa_spark._runtime.progress import log
from bsa_spark._runtime.queries import Query
from bsa_spark._store import LocalStore, NeedsSpark, Snapshot, Store, explained, parallel_map
from bsa_spark._text.paths import is_uri
from bsa_udfs import MOST_LISTED, NewsScope, Table, reported_in, tables

_SHOWN = (*tables.PAIRED, tables.EVALUES, tables.VERDICTS)


def open_results(settings: Settings, asked: Periods) -> Snapshot:
    """Open stored results, without Java where they are local and hold all that is to be shown."""
    if (path := settings.output.path) and not is_uri(path):
        try:
            (store := LocalStore(path)).require_plain()
        except (NeedsSpark, ImportError) as error:
            log.info("Reading with Spark. %s", error)
        else:
            results = Snapshot(store)
            with explained(store):
                if all(results.rules[period] for period in results.choose(asked)):
                    return results
    return Snapshot(Store.open(settings))


def require_advertisers(every: Query, chosen: Query, advertisers: Sequence[str]) -> None:
    found = {row["advertiser"] for row in chosen.select("DISTINCT advertiser").rows()}
    for name in sorted(set(advertisers) - found):
        distance = f"levenshtein(lower(advertiser), {sql.text(name.lower())})"
        names = every.select("DISTINCT advertiser")
        near = names.select("*", f"ORDER BY {distance}, advertiser LIMIT 3").rows()
        raise InputError(
            f"There are no results for the advertiser {name!r} in this period. The nearest names "
            f"are {listed(row['advertiser'] for row in near)}."
        )


def windows_in(results: Snapshot, period: str) -> tuple[int, ...]:
    return rules.windows if (rules := results.rules[period]) else Rules.windows


def _require_window(results: Snapshot, periods: Sequence[str], window: int) -> None:
    for period in periods:
        if window not in (stored := windows_in(results, period)):
            raise InputError(
                f"The period {period} has no verdicts for --window {window}. Its windows are "
                f"{listed(stored)}. Add {window} to verdicts.windows, and run the period again."
            )


def _judged_now(results: Snapshot, periods: Sequence[str], settings: Settings) -> Frame:
    """Work out the verdicts of periods of format 1, which stored none."""
    given = {
        t.name: TableRows(results.frame(t, periods), results.estimate_rows(t, periods))
        for t in tables.PAIRED
    }
    history = History.of_first_run(periods, Rules(settings.rules.criteria))
    analysis = Analysis(Paired.of_tables(results.store.runner, given, periods), history)
    return analysis.results.tables[tables.VERDICTS.name].frame


class View:
    """The stored rows of some periods, for all advertisers or a few, and their summary.

    Attributes:
        tables: The estimates, pairs, E-values and verdicts, and any `more` tables, by name.
        incidents: Those of the periods and, `with_window`, of the days that the last one sees.
        notes: What a reader should know of how the rows were made.
    """

    def __init__(
        self,
        results: Snapshot,
        periods: Sequence[str],
        advertisers: Sequence[str],
        settings: Settings,
        *more: Table,
        window: int | None = None,
        with_window: bool = True,
    ) -> None:
        """`periods` are oldest first. The verdicts may be those of one `window` alone."""
        self._results, self._periods, self._settings = results, periods, settings
        self._window, self._advertisers = window, advertisers
        self._chosen = sql.among("advertiser", advertisers) if advertisers else "true"
        self._rules, store = results.rules[periods[-1]] or settings.rules, results.store
        read = parallel_map(lambda table: results.frame(table, periods), [*_SHOWN, *more])
        frames = {table.name: rows for table, rows in zip([*_SHOWN, *more], read, strict=True)}
        self.notes = list[str]()
        if old := [period for period in periods if not results.rules[period]]:
            frames["verdicts"] = union([frames["verdicts"], _judged_now(results, old, settings)])
            self.notes.append(
                f"The period {listed(old, 3)} was stored without verdicts, so these come from its "
                "stored estimates. Run it again to store exact ones."
            )
        self._of_everyone = every = store.as_query(frames["evalues"])
        if advertisers:
            frames = {name: store.kept(rows.where(self._chosen)) for name, rows in frames.items()}
            require_advertisers(every, store.as_query(frames["evalues"]), advertisers)
        self._frames = frames
        self.tables = {name: store.as_query(rows) for name, rows in frames.items()}
        columns = [column.name for column in tables.VERDICTS.stored_columns]
        self.tables["verdicts"] = amounts.filled_in(self.tables["verdicts"], columns)
        if window is not None:
            _require_window(results, periods, window)
            self.tables["verdicts"] = self.tables["verdicts"].where(f"`window` = {window}")

        days: Sequence[str] = ()
        if with_window and is_date(periods[-1]):
            dates = sorted(filter(is_date, results.runs))
            days = days_up_to(dates, periods[-1], self._rules.look_back)
        self._incident_periods = sorted({*days, *periods})
        self.incidents = store.as_query(self._incidents_of(self._incident_periods))

    def _incidents_of(self, periods: Sequence[str]) -> Frame:
        rows = self._results.frame(tables.INCIDENTS, periods, required=False)
        return rows.where(f"advertiser IS NULL OR {self._chosen}")

    @cached_property
    def _recorded(self) -> Mapping[str, Any]:
        """What the run that ended at the last period has recorded in `runs.news`."""
        return self._results.news(self._periods[-1]) or {}

    @property
    def tripped(self) -> bool:
        """Whether that run recorded that its gate tripped."""
        return bool(self._recorded.get("tripped"))

    @property
    def compared(self) -> list[str]:
        """The last day and the day before it, if that one has verdicts."""
        last, rules = self._periods[-1], self._results.rules
        judged = (period for period in rules if rules[period] or period in self._periods)
        return (
            [last, *before] if is_date(last) and (before := earlier_than(last, judged)[-1:]) else []
        )

    def summaries(self, most: int = MOST_LISTED) -> Summaries:
        """Summarise the rows as their run did. A list has at `most` so many."""
        results, periods, last = self._results, self._periods, self._periods[-1]
        scope = NewsScope(last, self._incident_periods[0], reported_in(self._recorded))
        # A run's news may be of any day that it has judged.
        days = filter(is_date, results.runs) if scope.reported and is_date(last) else ()
        incidents = self._incidents_of(sorted({*days, *self._incident_periods}))
        frames = {**self._frames, "incidents": incidents}
        day_before = self.compared[1] if self.compared else None
        if day_before and day_before not in periods:
            before = results.frame(tables.VERDICTS, [day_before], required=False)
            frames["verdicts"] = frames["verdicts"].union(before.where(self._chosen))
        rows = sum(results.estimate_rows(t, periods) for t in (*tables.PAIRED, tables.VERDICTS))
        buckets = 1 if self._advertisers else results.store.runner.bucket_count(rows)
        found = summarise(
            results.store, frames, periods, day_before, self._window, most, buckets, scope
        )
        found["fleet"] = [] if self._advertisers else results.query(tables.FLEET, [last]).rows()
        return found

    def findings(self, most: int = MOST_LISTED) -> dict[str, Any]:
        results, last = self._results, self._periods[-1]
        if is_date(last):
            fits = recent_fits(results, last, self._settings, last)
        else:
            fits = results.fits([last])
        found = findings(self.summaries(most), fits, last, self._rules, self.compared)
        if self._advertisers:
            found["has_fleet"] = self._of_everyone.select("DISTINCT advertiser").count() > 1
        return found | {"names": names_of(self.tables["delta_pairs"], set(advertisers_in(found)))}
