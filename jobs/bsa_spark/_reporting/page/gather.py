"""The rows that a report shows, out of tables of any size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from bsa_core._kernels import Rules
from bsa_spark._config.periods import Periods, days_before, days_up_to, earlier_than, is_date
from bsa_spark._config.settings import Settings
from bsa_spark._reporting import amounts
from bsa_spark._reporting.findings import count_methods
from bsa_spark._reporting.names import advertisers_in, names_of
from bsa_spark._reporting.page import events, pools
from bsa_spark._reporting.page.gap import Gap, NameTotals, gap_of, name_totals
from bsa_spark._reporting.page.sizes import days_in_words, days_sized, window_in_words
from bsa_spark._reporting.page.weights import Weights, weights
from bsa_spark._reporting.stored import latest, method_counts
from bsa_spark._reporting.totals import range_totals
from bsa_spark._reporting.view import View, windows_in
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._store import Snapshot
from bsa_udfs import Table, tables

MOST_CHANGES = 40
MOST_IN_DETAIL = 3
# The page holds no more events than these, nor more days of theirs to fit the levels to.
MOST_EVENTS, MOST_EVENT_DAYS = 30_000, 350_000
_DAYS_DRAWN = 28  # up to a single period, unless its longest window has more


@dataclass(frozen=True)
class ReportData:
    periods: list[str]  # those that were asked for
    totalled: list[str]  # those that its totals add up: a range, or a period's longest window
    findings: dict[str, Any]
    rules: Rules
    notes: list[str]
    counts: dict[str, int]  # of each period's events, by kind
    shares: dict[str, dict[str, float]]  # of their conversions, and of their value
    gap: Gap | None
    gap_days: str
    by_name: NameTotals
    draws_amounts: bool  # whether the picture of biases is of amounts, for want of a tested count
    funnel: list[Row]
    weights: Weights
    chosen: bool  # whether the user picked the advertisers
    advertisers: int
    listed: dict[str, int]  # the advertisers that the page has room for, with their events
    events: list[Row]  # their verdicts, with `totals`, `last_day`, `evalue` and `tally`
    incidents: list[Row]  # of those advertisers and of the fleet, each as it last stood
    names: dict[str, str]  # of the accounts that have one
    days: list[str]  # in the pictures
    gone: list[str]  # earlier periods that can no longer be read whole
    paper_period: str  # the last that has settled, since E-values wait for that
    methods: dict[str, dict[str, Any]]  # the counts of its E-values
    details: pools.Details


class _Reader:
    """The stored rows of the periods that a report covers, and of the days that it draws."""

    def __init__(self, results: Snapshot, asked: Sequence[str], settings: Settings) -> None:
        self.results, self.settings, self.last = results, settings, asked[-1]
        self.periods = list(asked if all(map(is_date, asked)) else asked[-1:])
        self.is_range, self.gone = len(self.periods) > 1, set[str]()
        self.windows = {period: windows_in(results, period) for period in self.periods}
        self.earlier = [*earlier_than(self.last, results.periods), self.last]
        self.totalled, self.days = self.periods, self.periods
        if is_date(self.last) and not self.is_range:
            longest = self.windows[self.last][-1]
            near = days_up_to(self.earlier, self.last, max(_DAYS_DRAWN, longest))
            self.gone.update(*(results.locate_surviving(t, near)[1] for t in tables.PAIRED))
            self.days = [day for day in near if day not in self.gone]
            self.totalled = list(days_up_to(self.days, self.last, longest))
        # A benchmark of several days has a verdict on its last one, in a window of its own length.
        self.ranges = {
            day: sorted(
                {x.length for x in fit.deliveries.values()} - {1, *windows_in(results, day)}
            )
            for day, fit in results.fits(self.days).items()
        }
        at, waiting = len(self.earlier) - 1, set(results.provisional)
        while at and self.earlier[at] in waiting:
            at -= 1
        self.settled = self.earlier[at:]  # the last settled period, and those since

    def surviving(self, table: Table, periods: Sequence[str]) -> Query:
        parts, gone = self.results.locate_surviving(table, periods)
        self.gone.update(gone)
        return self.results.store.query(table, parts)

    def _inside(self, day: str, windows: Sequence[int]) -> list[int]:
        """Select the windows, ending on a day of the range, that hold no day from outside it."""
        return [w for w in windows if {*days_up_to(self.earlier, day, w)} <= {*self.periods}]

    def _ranges_inside(self, day: str) -> list[int]:
        return [n for n in self.ranges.get(day, ()) if days_before(day, n - 1) >= self.periods[0]]

    def inside(self) -> str:
        """Spell the condition for the verdicts that hold no day from outside a range."""
        if not self.is_range:
            return "true"
        return events.in_windows(
            {
                day: [windows[0], *self._inside(day, windows[1:]), *self._ranges_inside(day)]
                for day, windows in self.windows.items()
            }
        )

    def with_last_ranges(self, verdicts: Query, picked: str) -> Query:
        """Add to one day's verdicts those of the last week or month that has a benchmark."""
        ends = {length: day for day, lengths in sorted(self.ranges.items()) for length in lengths}
        before = {day: self.ranges[day] for day in ends.values() if day != self.last}
        if self.is_range or not before:
            return verdicts
        rows = self.surviving(tables.VERDICTS, list(before))
        rows = rows.where(f"{events.in_windows(before)} AND {picked}")
        rows = rows.select("*", f"SEMI JOIN {verdicts} AS v USING ({events.BY_EVENT})")
        names = [column.name for column in tables.VERDICTS.stored_columns]
        return verdicts.union(amounts.filled_in(rows, names))

    def gap(self) -> tuple[Gap | None, str]:
        """Size the fleet's gap, and name its days.

        They are a range's days and weeks, or else the longest window, or the last settled day.
        """
        if self.is_range and all(windows[0] == 1 for windows in self.windows.values()):
            windows = {day: [1, *self._ranges_inside(day)] for day in self.periods}
            days = f"the settled days from {days_in_words(self.periods)}"
            return gap_of(self.fleet(windows)), days
        window = self.windows[self.last][-1]
        day = self.settled[0] if window == 1 else self.last
        return gap_of(self.fleet({day: [window]})), window_in_words(day, window)

    def fleet(self, windows: Mapping[str, Sequence[int]]) -> list[Row]:
        rows = self.results.query(tables.FLEET, list(windows))
        # An event with no benchmark has no total in a longer window, and its sums of 0 are none.
        return rows.where(f"advertisers > 0 AND {events.in_windows(windows)}").rows()

    def by_name(self, every_event: Sequence[Row] | None) -> NameTotals:
        """Add up the page's own totals, or if it lacks some, take the last period's stored sums."""
        if every_event:
            totals = [row | row["totals"] for row in every_event]
            return name_totals(totals, days_in_words(self.totalled))
        window = self.windows[self.last][0]
        return name_totals(self.fleet({self.last: [window]}), window_in_words(self.last, window))

    def of_settled_day(self, stored: View, picked: str) -> dict[str, Query]:
        """Select the rows of the paper's section."""
        day, wanted = self.settled[0], (*tables.PAIRED, tables.EVALUES, tables.POSTERIORS)
        found = {t.name: self.surviving(t, [day]).where(picked) for t in (*wanted, tables.VERDICTS)}
        if day in self.periods:  # where an old format's verdicts have been worked out
            found["verdicts"] = stored.tables["verdicts"].where(sql.among("period", [day]))
        return found

    def events(self, stored: View, shown: Query, chosen: str, method: str) -> list[Row]:
        """Fetch the chosen advertisers' events, each with all that the page shows of it."""
        listed = events.listed(shown, chosen)
        first = events.in_windows({day: windows[:1] for day, windows in self.windows.items()})
        shortest = stored.tables["verdicts"].where(f"{first} AND {chosen}")
        evalues = self.surviving(tables.EVALUES, self.periods if self.is_range else self.settled)
        by_method = f"method = {sql.text(method)} AND {chosen}"
        found = {"evalue": events.evalues(evalues.where(by_method), listed)}
        stored_totals = f"{events.BY_EVENT}, {', '.join(events.TOTALS)}"
        if self.days[1:]:
            days = {self.last: self.totalled}
            totals = range_totals(self.results, days, chosen, self.settings, drawn=self.days)
            found["totals"] = self.results.store.as_query(totals)
        else:  # the run has stored what the same function gave for its one period
            found["totals"] = shortest.select(stored_totals)
        if self.is_range:
            found["tally"] = events.days_flagged(shortest)
        elif self.totalled[1:]:
            found["last_day"] = shortest.select(stored_totals, "WHERE `window` = 1")
        parts = {name: events.by_key(rows, listed) for name, rows in found.items()}
        nothing = {"totals": dict.fromkeys(events.TOTALS)}
        return [
            row | {k: part.get(events.key_of(row), nothing.get(k)) for k, part in parts.items()}
            for row in listed.select("*", "ORDER BY advertiser, nth").rows()
        ]


def _with_room(ranked: Sequence[Row], days: int) -> dict[str, int]:
    """Keep the first advertisers, as far as the page has room for their events."""
    most = min(MOST_EVENTS, MOST_EVENT_DAYS // days)
    taken = accumulate((min(row["events"], events.MOST_OF_ONE) for row in ranked[1:]), initial=0)
    rows = zip(ranked, taken, strict=True)
    return {row["advertiser"]: row["events"] for row, count in rows if count < most}


def gather(
    results: Snapshot, asked: Periods, advertisers: Sequence[str], settings: Settings
) -> ReportData:
    """Fetch what the page shows of the periods that are asked for."""
    reader = _Reader(results, wanted := results.choose(asked), settings)
    periods, last = reader.periods, reader.last
    stored = View(results, periods, advertisers, settings, with_window=not reader.is_range)
    found = stored.findings(MOST_CHANGES)
    verdicts = stored.tables["verdicts"].where(reader.inside())
    picked = sql.among("advertiser", advertisers) if advertisers else "true"
    shown = events.shown_verdicts(reader.with_last_ranges(verdicts, picked), reader.is_range)
    ranked = events.ranked(shown, incidents := latest(stored.incidents), MOST_EVENTS)
    rules = results.rules[last] or settings.rules
    fitted = days_up_to(reader.earlier, last, rules.look_back) if is_date(last) else ()
    listed = _with_room(ranked, len({*fitted, *reader.days}))
    is_all = len(listed) == ranked[0]["advertisers"] and not advertisers
    chosen = "true" if is_all else sql.among("advertiser", listed)
    rows = reader.events(stored, shown, chosen, found["lead"])
    is_whole = is_all and len(rows) == sum(listed.values())
    settled = reader.of_settled_day(stored, picked)
    over_time = (wanted if wanted[1:] else reader.earlier)[-pools.MOST_PERIODS :]
    history = reader.surviving(tables.EVALUES, over_time).where(
        sql.among("method", [found["lead"]])
    )
    in_detail = list(listed)[: len(advertisers) or MOST_IN_DETAIL]
    counts, shares = events.by_kind(verdicts, reader.is_range)
    gap, gap_days = reader.gap()
    tested_counts = shown.where("NOT is_amount AND bias IS NOT NULL")
    draws_amounts = not tested_counts.count()
    unsummed = f"Periods that are not dates do not add up, so the figures are those of {last}."
    return ReportData(
        periods=periods,
        totalled=reader.totalled,
        findings=found,
        rules=rules,
        notes=stored.notes + [unsummed] * (periods != wanted),
        counts=counts,
        shares=shares,
        gap=gap,
        gap_days=gap_days,
        by_name=reader.by_name(rows if is_whole else None),
        draws_amounts=draws_amounts,
        funnel=events.funnel(shown.where("is_amount") if draws_amounts else tested_counts),
        weights=weights(
            stored.tables["estimates"].where(sql.among("period", [last])),
            results.propensity_fit(last),
        ),
        chosen=bool(advertisers),
        advertisers=ranked[0]["advertisers"],
        listed=listed,
        events=rows,
        incidents=[
            row | {"days_sized": days_sized(row, reader.settled[0], rules.look_back)}
            for row in incidents.where(f"advertiser IS NULL OR {chosen}").rows()
        ],
        names=names_of(stored.tables["delta_pairs"], {*listed, *advertisers_in(found)}),
        days=reader.days,
        gone=sorted(reader.gone),
        paper_period=reader.settled[0],
        methods=count_methods(method_counts(settled["evalues"])),
        details=pools.fetch(in_detail, rows, settled, history, bool(advertisers)),
    )
