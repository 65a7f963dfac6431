"""Stored results for `show` and `report`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from bsa_core._kernels import Rules
from bsa_spark._config.paths import is_uri
from bsa_spark._config.periods import Periods
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, listed
from bsa_spark._findings import SUMMARISED, History
from bsa_spark._runtime import sql
from bsa_spark._runtime.frames import union
from bsa_spark._runtime.progress import log
from bsa_spark._runtime.queries import Query
from bsa_spark._store import LocalStore, NeedsSpark, Recorded, Results, Store, parallel_map, tables


@dataclass(frozen=True)
class View:
    tables: dict[str, Query]
    notes: list[str]
    history: History


def open_results(settings: Settings, asked: Periods) -> Recorded:
    """Without Java, where the tables are in a local folder and hold all that is to be shown."""
    if (path := settings.output.path) and not is_uri(path):
        try:
            (store := LocalStore(path)).require_plain()
        except (NeedsSpark, ImportError) as error:
            log.info("Reading with Spark. %s", error)
        else:
            results = Recorded(store)
            if all(results.rules[period] for period in results.choose(asked)):
                return results
    return Results(Store.open(settings))


def _judged_now(
    results: Results, periods: Sequence[str], old: Sequence[str], settings: Settings
) -> Query:
    """The verdicts of `periods`, of which the `old` have none stored."""
    from bsa_spark._pipeline import Choices, Computed, conclude  # which is slow to import

    frames = {t.name: results.read(t, old) for t in (tables.ESTIMATES, tables.DELTA_PAIRS)}
    given = Computed(frames, {name: frame.count() for name, frame in frames.items()}, old)
    fresh = conclude(given, Choices(rules=Rules(settings.rules.criteria), once=True))
    both = union([results.read(tables.VERDICTS, periods), fresh.frames["verdicts"]])
    return results.store.engine.query(both)


def _require_advertisers(every: Query, chosen: Query, advertisers: Sequence[str]) -> None:
    found = {row["advertiser"] for row in chosen.select("DISTINCT advertiser").rows()}
    for name in sorted(set(advertisers) - found):
        distance = f"levenshtein(lower(advertiser), {sql.text(name.lower())})"
        names = every.select("DISTINCT advertiser")
        near = names.select("*", f"ORDER BY {distance}, advertiser LIMIT 3").rows()
        raise InputError(
            f"There are no results for the advertiser {name!r} in this period. The nearest names "
            f"are {listed(row['advertiser'] for row in near)}."
        )


def windows_in(results: Recorded, period: str) -> tuple[int, ...]:
    return rules.windows if (rules := results.rules[period]) else Rules.windows


def _require_window(results: Recorded, periods: Sequence[str], window: int) -> None:
    for period in periods:
        if window not in (stored := windows_in(results, period)):
            raise InputError(
                f"The period {period} has no verdicts for --window {window}. Its windows are "
                f"{listed(stored)}. Add {window} to verdicts.windows, and run the period again."
            )


def view(
    results: Recorded,
    periods: Sequence[str],
    advertisers: Sequence[str],
    settings: Settings,
    *more: str,
    window: int | None = None,
) -> View:
    """The tables that `findings` takes, and those named in `more`. Verdicts may be of one `window`.

    A period of format 1 has no verdicts. They are worked out from its stored sums, and not kept.
    """
    wanted, notes = [t for t in tables.RESULTS if t.name in (*SUMMARISED, *more)], []
    queries = parallel_map(lambda table: results.query(table, periods), wanted)
    found = {table.name: query for table, query in zip(wanted, queries, strict=True)}
    if old := [period for period in periods if not results.rules[period]]:
        found["verdicts"] = _judged_now(cast(Results, results), periods, old, settings)
        notes.append(
            f"The period {listed(old, 3)} was stored without verdicts, so these come from its "
            "stored estimates. Run it again to store exact ones."
        )
    chosen, every = sql.among("advertiser", advertisers) if advertisers else "true", found
    if advertisers:
        found = {name: query.where(chosen).kept() for name, query in every.items()}
        _require_advertisers(every["evalues"], found["evalues"], advertisers)
    history = History(found["verdicts"], periods, results, chosen=chosen)
    if window is not None:
        _require_window(results, periods, window)
        found["verdicts"] = found["verdicts"].where(f"`window` = {window}")
    return View(found, notes, history)
