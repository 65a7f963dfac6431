"""Best totals over any range of stored days, from the stored sums alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby

from bsa_spark._chain import totals
from bsa_spark._chain.runner import Frame
from bsa_spark._config.periods import (
    days_before,
    is_date,
    last_day_of,
    period_length,
    require_dates,
)
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._reporting.view import require_advertisers
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Row
from bsa_spark._store import Snapshot, period_options
from bsa_spark._text.names import fold_header
from bsa_udfs import KEYS, OF_INTERVAL, RANGE_TOTALS, VALUE_TOTALS, tables

_MARGIN = "sqrt(sum(own_square) + sum(shared) * sum(shared))"
_OF_EVENT = {
    "advertisers": "count(DISTINCT advertiser)",
    "days": "max(days)",
    "settled_days": "max(settled_days)",
    **{name: f"sum({name})" for name in ("ipw_total", "benchmark_total", "best_total")},
    "best_total_lower": f"least(sum(best_total), sum(anchor) - {_MARGIN})",
    "best_total_upper": f"greatest(sum(best_total), sum(anchor) + {_MARGIN})",
    "outage_days": "max(outage_days)",
    "is_amount": "bool_or(is_amount)",
}
# How a day names its week, which is by the Monday, and its month.
EVERY = {
    "week": lambda day: days_before(day, date.fromisoformat(day).weekday()),
    "month": lambda day: day[:7],
}


def range_totals(
    results: Snapshot,
    ranges: Mapping[str, Sequence[str]],
    chosen: str,
    settings: Settings,
    breakdown: str | None = None,
    drawn: Sequence[str] = (),
) -> Frame:
    """Total the advertisers that meet the condition `chosen`. A range's name is its `period`.

    Each row also gets its ratios to the benchmark on the days that are `drawn`.
    """
    periods = [period for each in ranges.values() for period in each]
    if len(periods) > 1:
        require_dates(periods, "A total over several periods", "give one --period")
    plans = (totals.plan_range(*each, settings.rules, results) for each in ranges.items())
    planned = [plan._replace(drawn=drawn) for plan in plans]
    earlier = sorted({day for each in planned for day in each.timeline.earlier})
    # A day that only guides the total may be done without, if it can no longer be read.
    lost = {p for t in tables.PAIRED for p in results.locate_surviving(t, earlier)[1]}
    judged = {each.timeline.last_period for each in planned}
    days, store = sorted({*earlier} - lost | {*periods, *judged}), results.store
    frames = {table.name: results.frame(table, days).where(chosen) for table in tables.PAIRED}
    rows = sum(
        results.estimate_rows(t, days) if chosen == "true" else frames[t.name].count()
        for t in tables.PAIRED
    )
    previous = [each.timeline.previous for each in planned if each.timeline.previous]
    stands = f"ended IS NOT NULL OR {sql.among('period', previous)}"
    read = {*earlier, *previous}
    if breakdown:
        sums = results.frame(tables.BREAKDOWN_SUMS, days, required=False)
        frames["breakdown_sums"] = sums.where(f"breakdown = {sql.text(breakdown)} AND {chosen}")
        rows += frames["breakdown_sums"].count()
        # A change may have been located only after the range's last day.
        stands += " OR extent IS NOT NULL"
        read.update(day for day in results.periods if day >= periods[0])
    changes = results.frame(tables.INCIDENTS, sorted(read), required=False).where(stands)
    frames["stored_incidents"] = changes.where(f"advertiser IS NOT NULL AND {chosen}")
    of_fleet = store.as_query(changes.where("advertiser IS NULL")).rows()
    fits = results.fits(days)
    return totals.range_totals(store.runner, frames, rows, planned, fits, of_fleet, breakdown)


def _find_breakdown(results: Snapshot, periods: Sequence[str], name: str) -> str:
    """Give a breakdown's stored spelling, and require it on every day that has a conversion."""
    stored = results.query(tables.BREAKDOWN_SUMS, periods).select("DISTINCT breakdown, period")
    found = [(row["breakdown"], row["period"]) for row in stored.rows()]
    names = sorted({each for each, _ in found})
    alike = [each for each in names if fold_header(each) == fold_header(name)]
    if not alike:
        raise InputError(
            f"Totals can be by {listed(['advertiser', 'event', *names], 22)}, not by {name!r}."
            f"{did_you_mean(name, names)} To total by another column of the unit data, list it "
            "under `breakdowns` on that input, and run these periods again."
        )
    name = name if name in alike else alike[-1]
    converting = results.query(tables.ESTIMATES, periods).where("nonzero > 0 OR mean != 0")
    needed = {row["period"] for row in converting.select("DISTINCT period").rows()}
    if lacking := sorted(needed - {period for each, period in found if each == name}):
        raise InputError(
            f"No sums by {name!r} are stored for {listed(lacking, 4)}. Leave those periods out, or "
            f"run them again with it under `breakdowns`: {period_options(lacking)}"
        )
    return name


@dataclass(frozen=True)
class Totals:
    """The answer of `bsa totals`, which Spark or DuckDB then computes."""

    results: Snapshot
    frame: Frame  # the rows of the pass
    expressions: Mapping[str, str]  # for each column. A breakdown's is called `value` here
    keys: Sequence[str]  # the columns that identify a row, of which the first is `period`
    breakdown: str | None
    is_grouped: bool

    @classmethod
    def of(
        cls,
        results: Snapshot,
        periods: Sequence[str],
        advertisers: Sequence[str],
        settings: Settings,
        by: str = "advertiser",
        every: str | None = None,
    ) -> "Totals":
        """Total the named advertisers, or else all, over the periods or `every` week or month.

        Periods that are weeks or months cannot be cut, so a total of them names its days.
        """
        chosen = sql.among("advertiser", advertisers) if advertisers else "true"
        if advertisers:
            stored = results.query(tables.EVALUES, periods)  # has those with no unit rows too
            require_advertisers(stored, stored.where(chosen), advertisers)
        ranges, expressions = {periods[-1]: periods}, {}
        length = period_length(results.periods)
        if every:
            require_dates(periods, f"A total for every {every}", "leave it out")
            ranges = {name: list(days) for name, days in groupby(periods, EVERY[every])}
            expressions[every] = "period"
        if every or (length != "day" and is_date(periods[-1])):
            ends = {k: (days[0], last_day_of(days[-1], length)) for k, days in ranges.items()}
            for at, column in enumerate(("first_day", "last_day")):
                cases = (f"WHEN '{name}' THEN '{days[at]}'" for name, days in ends.items())
                expressions[column] = f"CASE period {' '.join(cases)} END"
        breakdown = None if by in ("advertiser", "event") else _find_breakdown(results, periods, by)
        table = VALUE_TOTALS if breakdown else RANGE_TOTALS
        names = ["event", *_OF_EVENT] if by == "event" else table.names
        expressions |= {name: f"`{name}`" for name in names if name not in ("period", *OF_INTERVAL)}
        if breakdown and breakdown.lower() in expressions.keys() - {"value"}:
            raise InputError(
                f"The totals have a column {breakdown!r} of their own. Give that breakdown another "
                "heading in the unit data."
            )
        frame = range_totals(results, ranges, chosen, settings, breakdown)
        keys = ["period", "event"] if by == "event" else [*KEYS, *["value"] * bool(breakdown)]
        return cls(results, frame, expressions, keys, breakdown, by == "event")

    @property
    def columns(self) -> list[str]:
        return [(name == "value" and self.breakdown) or name for name in self.expressions]

    def stream(self) -> Iterator[Row]:
        """Yield the rows in order. An event's values come largest first."""
        rows, keys = self.results.store.as_query(self.frame), ", ".join(self.keys)
        if self.is_grouped:
            sums = ", ".join(f"{value} AS {name}" for name, value in _OF_EVENT.items())
            rows = rows.select(f"{keys}, {sums}", f"GROUP BY {keys}")
        order = keys.replace("value", "best_total DESC, value")
        for row in rows.select(", ".join(self._selected), f"ORDER BY {order}").stream():
            yield dict(zip(self.columns, row.values(), strict=True))

    def as_frame(self) -> Frame:
        """Give the rows as a Spark DataFrame."""
        from pyspark.sql import functions as F  # `bsa totals` starts without Spark

        rows = self.frame
        if self.is_grouped:
            rows = rows.groupBy(*self.keys).agg(*(F.expr(x).alias(k) for k, x in _OF_EVENT.items()))
        return rows.selectExpr(*self._selected).toDF(*self.columns)

    @property
    def _selected(self) -> list[str]:
        return [f"{value} AS `{name}`" for name, value in self.expressions.items()]
