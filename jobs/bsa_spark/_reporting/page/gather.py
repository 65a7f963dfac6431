"""The rows that a report shows, out of tables of any size."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from bsa_core._kernels import Criteria
from bsa_spark._config.periods import Periods, days_up_to, earlier_than, is_date
from bsa_spark._config.settings import Settings
from bsa_spark._reporting.names import advertisers_in, names_of
from bsa_spark._reporting.page import events, pools
from bsa_spark._reporting.page.gap import Gap, gap_of
from bsa_spark._reporting.page.weights import Weights, weights
from bsa_spark._reporting.stored import latest
from bsa_spark._reporting.totals import range_totals
from bsa_spark._reporting.view import View, windows_in
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._store import Snapshot
from bsa_udfs import Table, tables

MOST_CHANGES = 40
MOST_IN_DETAIL = 3
# The page holds no more events than these, nor more of their days.
MOST_EVENTS, MOST_EVENT_DAYS = 30_000, 900_000
_DAYS_DRAWN = 28  # up to a single period, unless its longest window has more


@dataclass(frozen=True)
class ReportData:
    periods: list[str]  # those that it covers
    findings: dict[str, Any]
    criteria: Criteria
    notes: list[str]
    counts: dict[str, int]  # of each period's events, by kind
    shares: dict[str, dict[str, float]]  # of their conversions, and of their value
    gap: Gap | None
    draws_amounts: bool  # whether the picture of biases is of amounts, for want of a tested count
    funnel: list[Row]
    weights: Weights
    chosen: bool  # whether the user picked the advertisers
    advertisers: int
    listed: dict[str, int]  # the advertisers that the page has room for, with their events
    events: list[Row]  # a verdict for each of those, with `totals`, `evalue`, `daily` and `tally`
    incidents: list[Row]  # of those advertisers, each as it last stood
    names: dict[str, str]  # of the accounts that have one
    days: list[str]  # in the pictures
    gone: list[str]  # earlier periods that can no longer be read whole
    details: pools.Details


class _Reader:
    """The stored rows of the periods that a report covers, and of the days that it draws."""

    def __init__(self, results: Snapshot, asked: Sequence[str], settings: Settings) -> None:
        self.results, self.settings, self.last = results, settings, asked[-1]
        self.periods = list(asked if all(map(is_date, asked)) else asked[-1:])
        self.is_range, self.gone = len(self.periods) > 1, set[str]()
        self.windows = {period: windows_in(results, period) for period in self.periods}
        self.earlier = [*earlier_than(self.last, results.periods), self.last]
        most = max(_DAYS_DRAWN, *self.windows[self.last])
        near = days_up_to(self.earlier, self.last, most) if is_date(self.last) else self.earlier
        self.days = list(asked if asked[1:] else near[-most:])

    def surviving(self, table: Table, periods: Sequence[str]) -> Query:
        parts, gone = self.results.locate_surviving(table, periods)
        self.gone.update(gone)
        return self.results.store.query(table, parts)

    def inside(self) -> str:
        """Spell the condition for the verdicts that hold no day from outside a range."""
        if not self.is_range:
            return "true"
        dates, covered = sorted(filter(is_date, self.results.runs)), set(self.periods)
        return events.in_windows(
            {
                day: [
                    w for w in windows if w == windows[0] or covered >= {*days_up_to(dates, day, w)}
                ]
                for day, windows in self.windows.items()
            }
        )

    def gap(self) -> Gap | None:
        """Add up a range's single days, or else take the last period's longest window."""
        windows: dict[str, Sequence[int]] = {self.last: self.windows[self.last][-1:]}
        if self.is_range and all(windows[0] == 1 for windows in self.windows.values()):
            windows = dict.fromkeys(self.periods, (1,))
        rows = self.results.query(tables.FLEET, list(windows))
        # An event with no benchmark has no total in a longer window, and its sums of 0 are none.
        return gap_of(rows.where(f"advertisers > 0 AND {events.in_windows(windows)}").rows())

    def _evalue_days(self) -> list[str]:
        """List the covered periods, and before a provisional one the days back to a settled one."""
        at, waiting = len(self.earlier) - 1, set(self.results.provisional)
        while at and self.earlier[at] in waiting:
            at -= 1
        return self.periods if self.is_range else self.earlier[at:]

    def events(self, stored: View, shown: Query, chosen: str, method: str) -> list[Row]:
        """Fetch the chosen advertisers' events, each with all that the page shows of it."""
        listed = events.listed(shown, chosen)
        first = events.in_windows({day: windows[:1] for day, windows in self.windows.items()})
        shortest = stored.tables["verdicts"].where(f"{first} AND {chosen}")
        by_method = f"method = {sql.text(method)} AND {chosen}"
        found = {
            "evalue": events.evalues(
                self.surviving(tables.EVALUES, self._evalue_days()).where(by_method), listed
            ),
            "totals": shortest.select(
                f"{events.BY_EVENT}, days, flags, {', '.join(events.TOTALS)}"
            ),
        }
        if self.is_range:
            totals = range_totals(
                self.results, {self.periods[-1]: self.periods}, chosen, self.settings
            )
            found["totals"] = self.results.store.as_query(totals)
            found["tally"] = events.days_flagged(shortest)
        if self.days[1:]:
            sides = [self.surviving(table, self.days).where(chosen) for table in tables.PAIRED]
            found["daily"] = events.daily(sides[0], sides[1], listed, self.days)
        parts = {name: events.by_key(rows, listed) for name, rows in found.items()}
        return [
            row | {name: part.get(events.key_of(row)) for name, part in parts.items()}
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
    stored = View(
        results, periods, advertisers, settings, tables.POSTERIORS, with_window=not reader.is_range
    )
    found = stored.findings(MOST_CHANGES)
    verdicts = stored.tables["verdicts"].where(reader.inside())
    shown, incidents = events.shown_verdicts(verdicts, reader.is_range), latest(stored.incidents)
    ranked = events.ranked(shown, incidents, MOST_EVENTS)
    listed = _with_room(ranked, len(reader.days))
    is_all = len(listed) == ranked[0]["advertisers"] and not advertisers
    chosen = "true" if is_all else sql.among("advertiser", listed)
    rows = reader.events(stored, shown, chosen, found["lead"])
    today = {name: rows.where(sql.among("period", [last])) for name, rows in stored.tables.items()}
    over_time = (wanted if wanted[1:] else reader.earlier)[-pools.MOST_PERIODS :]
    history = reader.surviving(tables.EVALUES, over_time).where(
        sql.among("method", [found["lead"]])
    )
    in_detail = list(listed)[: len(advertisers) or MOST_IN_DETAIL]
    counts, shares = events.by_kind(verdicts)
    tested_counts = shown.where("NOT is_amount AND bias IS NOT NULL")
    draws_amounts = not tested_counts.count()
    unsummed = f"Periods that are not dates do not add up, so the figures are those of {last}."
    return ReportData(
        periods=periods,
        findings=found,
        criteria=(results.rules[last] or settings.rules).criteria,
        notes=stored.notes + [unsummed] * (periods != wanted),
        counts=counts,
        shares=shares,
        gap=reader.gap(),
        draws_amounts=draws_amounts,
        funnel=events.funnel(shown.where("is_amount") if draws_amounts else tested_counts),
        weights=weights(today["estimates"], results.propensity_fit(last)),
        chosen=bool(advertisers),
        advertisers=ranked[0]["advertisers"],
        listed=listed,
        events=rows,
        incidents=incidents.where(f"advertiser IS NOT NULL AND {chosen}").rows(),
        names=names_of(stored.tables["delta_pairs"], {*listed, *advertisers_in(found)}),
        days=reader.days,
        gone=sorted(reader.gone),
        details=pools.fetch(in_detail, rows, today, history, bool(advertisers)),
    )
