"""All of a period's events, reduced to what the report's pictures and its table can hold."""

from dataclasses import dataclass

import pandas as pd

from bsa_spark._reporting.stored import AT_STAKE, BY_KEYS, IS_OFF
from bsa_spark._runtime.queries import Query, Row

MOST_EVENT_NAMES = 16
# How many events of each kind the table lists, and which. Together they keep the page under 5 MB.
LISTED = {
    "flagged": (IS_OFF, 1_500, "stake DESC"),
    "undecided": ("verdict = 'undecided'", 1_000, "p_value NULLS LAST"),
    "sound": ("verdict = 'sound'", 500, "benchmark_total DESC"),
    "untested": ("verdict = 'untested'", 200, "status"),
}
_COLUMNS = (
    f"{BY_KEYS}, `window`, days, verdict, status, flags, likely_cause, ipw_total, benchmark_total, "
    "bias, bias_lower, bias_upper, missing_ratio, p_value, since, basis, "
    "best_total, best_total_lower, best_total_upper"
)


@dataclass(frozen=True)
class Scatter:
    """One window's bias against size.

    `points` has one event for each cell of a fine grid, so its size does not grow with the fleet.
    `funnel` has, for each range of sizes, the bias that noise alone gives a typical event there.
    """

    window: int
    points: pd.DataFrame
    funnel: pd.DataFrame


def one_for_each_event(verdicts: Query, windows: int) -> Query:
    """Pick each event's flagged window with most at stake a day, else a sound or the longest."""
    rows = verdicts.select(f"{_COLUMNS}, {AT_STAKE} / greatest(days, 1) AS stake")
    if windows == 1:
        return rows
    order = "stake DESC NULLS LAST, verdict = 'sound' DESC, verdict = 'untested', `window` DESC"
    ranked = rows.select(f"*, row_number() OVER (PARTITION BY {BY_KEYS} ORDER BY {order}) AS nth")
    return ranked.select(f"{_COLUMNS}, stake", "WHERE nth = 1").kept()


def counts(events: Query) -> dict[str, int]:
    kinds = (f"count_if({condition}) AS {kind}" for kind, (condition, *_) in LISTED.items())
    return {kind: int(n or 0) for kind, n in events.select(", ".join(kinds)).rows()[0].items()}


def listed(events: Query, there: dict[str, int]) -> list[Row]:
    """Fetch the flagged events with most at stake, the undecided nearest an alarm, and so on."""
    return [
        row | {"kind": kind}
        for kind, (condition, most, order) in LISTED.items()
        if there[kind]
        for row in events.select(
            "*", f"WHERE {condition} ORDER BY {order}, {BY_KEYS} LIMIT {most}"
        ).rows()
    ]


def by_event(events: Query) -> pd.DataFrame:
    """Count verdicts by the event's name, for the names that are flagged most often."""
    verdicts = ("too_low", "too_high", "sound", "undecided", "untested")
    counted = ", ".join(f"count_if(verdict = '{name}') AS {name}" for name in verdicts)
    names = events.select(f"event, {counted}, count(*) AS events", "GROUP BY event")
    order = f"ORDER BY too_low + too_high DESC, events DESC, event LIMIT {MOST_EVENT_NAMES}"
    return pd.DataFrame(names.select("*, count(*) OVER () AS names", order).rows())


def scatter(verdicts: Query, window: int) -> Scatter:
    """Bin one window's events. It takes minima and medians, since sums depend on their order."""
    drawn = verdicts.select(
        "verdict, benchmark_total AS size, bias, bias_lower, bias_upper",
        f"WHERE `window` = {window} AND benchmark_total >= 1 AND bias IS NOT NULL",
    )
    held = "greatest(least(bias, 1), -1)"
    points = drawn.select(
        f"verdict, min(size) AS size, min({held}) AS bias, count(*) AS events",
        f"GROUP BY verdict, floor(40 * log10(size)), floor(100 * {held}) ORDER BY 1, 2, 3",
    )
    # An interval says how far the measured ratio can lie from the true one.
    low, high = (f"try_divide(1 + bias, 1 + bias_{end}) - 1" for end in ("upper", "lower"))
    funnel = drawn.select(
        f"median(round(log10(size), 2)) AS log_size, median(round({low}, 3)) AS low, "
        f"median(round({high}, 3)) AS high",
        "WHERE bias_lower > -1 GROUP BY floor(3 * log10(size)) ORDER BY 1, 2, 3",
    )
    return Scatter(
        window,
        pd.DataFrame(points.rows(), columns=["verdict", "size", "bias", "events"]),
        pd.DataFrame(funnel.rows(), columns=["log_size", "low", "high"]),
    )
