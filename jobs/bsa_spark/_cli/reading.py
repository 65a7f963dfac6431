"""What `show` and `report` do. They import no stage of the pipeline, so that they start quickly."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from bsa_spark._cli import export
from bsa_spark._cli.rows import print_event_rows, print_incident_rows, print_pools, print_totals
from bsa_spark._cli.summary import print_findings
from bsa_spark._cli.terminal import complain, say
from bsa_spark._config.periods import Periods, PeriodSpec, is_date, last_day_of, period_length
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, listed
from bsa_spark._reporting import listings
from bsa_spark._reporting.findings import windows_of
from bsa_spark._reporting.incidents import message
from bsa_spark._reporting.names import advertisers_in, labelled, names_of
from bsa_spark._reporting.totals import Totals
from bsa_spark._reporting.view import View, open_results, windows_in
from bsa_spark._reporting.wording import nothing_tested
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._store import Snapshot, explained
from bsa_spark._text.secrets import redact
from bsa_udfs import KEYS, tables

_MOST_ROWS_SHOWN = 1_500


def _print_more(shown: Sequence[Row]) -> None:
    pick = " Or pick some with --advertiser." * (len(set(advertisers_in(shown))) > 1)
    say(f"There are more. Take them all with --format csv.{pick}")


@contextmanager
def _opened(settings: Settings, periods: PeriodSpec) -> Iterator[tuple[Snapshot, Periods]]:
    results = open_results(settings, asked := Periods.parse(periods, settings.today))
    with explained(results.store):
        yield results, asked


def _print_message(found: Mapping[str, Any], tripped: bool) -> None:
    caveats = ["The gate has tripped."] * tripped
    if nothing_tested(found) and found["sources"]["is_waiting"]:
        caveats += ["No event of this day could be tested yet: its benchmarks have not come."]
    elif nothing_tested(found):
        caveats += ["*No event could be tested.*"]
    incidents = labelled(found["incidents"], found["names"])
    say(message(found["sources"]["period"], incidents, caveats))


def _print_stored(stored: View, several_periods: bool, are_picked: bool) -> None:
    evalues, verdicts = stored.tables["evalues"], stored.tables["verdicts"]
    found = stored.findings()
    print_findings(found, several_periods)
    rows = sum(sum(counts["statuses"].values()) for counts in found["methods"].values())
    if rows > _MOST_ROWS_SHOWN and found["has_fleet"] and not are_picked:
        events = [event for judged in windows_of(found) for event in judged["worst"]]
        worst = sql.among("advertiser", [event["advertiser"] for event in events[:1]])
        evalues, verdicts = evalues.where(worst), verdicts.where(worst)
        say("There are too many advertisers to print each. Pick some with --advertiser.\n")
    shown = [verdicts.rows(), evalues.rows()]
    names = names_of(stored.tables["delta_pairs"], set(advertisers_in(shown)))
    print_pools(*labelled(shown, names))


def _print_rows(
    listing: listings.Listing, style: str, print_table: Callable[[list[Row]], None]
) -> None:
    rows = listing.rows.stream()
    if style == "csv":
        export.print_csv(listing.columns, rows)
    elif style == "json":
        export.print_json(rows)
    else:
        shown = list(islice(rows, _MOST_ROWS_SHOWN))
        names = {r["advertiser"]: r["advertiser_name"] for r in shown if r["advertiser_name"]}
        print_table(labelled(shown, names))
        if next(rows, None):
            _print_more(shown)


def show(
    settings: Settings,
    periods: PeriodSpec,
    advertisers: Sequence[str],
    style: str,
    window: int | None,
    rows: str | None,
) -> None:
    with _opened(settings, periods) as (results, asked):
        chosen = results.choose(asked)
        stored = View(results, chosen, advertisers, settings, window=window)
        for note in stored.notes:
            (say if style == "table" else complain)(note)
        windows = {period: window or windows_in(results, period)[0] for period in chosen}
        if style == "markdown":
            _print_message(stored.findings(), stored.tripped)
        elif rows == "incidents":
            _print_rows(listings.incidents(stored, chosen), style, print_incident_rows)
        elif rows == "events":
            _print_rows(listings.events(stored, windows), style, print_event_rows)
        elif style == "table":
            _print_stored(stored, len(chosen) > 1, bool(advertisers))
        else:
            _print_rows(listings.methods(stored, windows), style, print_event_rows)


def _have_benchmarks(pairs: Query, totals: Sequence[Row]) -> list[bool]:
    """Tell for each row of `totals` whether its event has any benchmark among the `pairs`."""
    keys = [key for key in KEYS[1:] if all(key in row for row in totals)]
    shown = sql.among(keys[0], {row[keys[0]] for row in totals})
    given = f"WHERE coalesce(benchmark, unmatched_total) IS NOT NULL AND {shown}"
    found = {
        tuple(row.values()) for row in pairs.select(f"DISTINCT {', '.join(keys)}", given).rows()
    }
    return [tuple(row[key] for key in keys) in found for row in totals]


def totals(
    settings: Settings,
    periods: PeriodSpec,
    advertisers: Sequence[str],
    by: str,
    every: str | None,
    style: str,
) -> None:
    with _opened(settings, periods) as (results, asked):
        chosen = results.choose(asked, by_default_all=bool(every))
        length = period_length(results.periods) if is_date(chosen[-1]) else "day"
        ends = {first: first if length == "day" else last_day_of(first, length) for first in chosen}
        absent = sorted(
            day for day in asked.wanted if not any(a <= day <= b for a, b in ends.items())
        )
        if asked.wanted and (last := ends[chosen[-1]]) > max(asked.wanted) and length != "day":
            complain(f"A {length} cannot be cut, so the totals run to {last}.")
        if absent:
            complain(f"The totals leave out {listed(absent, 4)}, for which nothing is stored.")
        found = Totals.of(results, chosen, advertisers, settings, by, every)
        rows = found.stream()
        if style == "csv":
            export.print_csv(found.columns, rows)
        elif style == "json":
            export.print_json(rows)
        else:
            shown = list(islice(rows, _MOST_ROWS_SHOWN))
            pairs = results.query(tables.DELTA_PAIRS, chosen)
            names = names_of(pairs, set(advertisers_in(shown)))
            checked = _have_benchmarks(pairs, shown)
            print_totals(labelled(shown, names), checked, chosen, every, found.breakdown, length)
            if next(rows, None):
                _print_more(shown)


def report(settings: Settings, periods: PeriodSpec, advertisers: Sequence[str], out: Path) -> None:
    from bsa_spark._reporting.page import gather, html  # matplotlib is slow to import

    with _opened(settings, periods) as (results, asked):
        page = html.render(gather.gather(results, asked, advertisers, settings))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    say(f"The report is {redact(str(out.absolute()))}")
