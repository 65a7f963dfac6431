"""Queries for the report's events: the verdict to show for each, and its E-value."""

from collections.abc import Mapping, Sequence

from bsa_spark._reporting import amounts
from bsa_spark._reporting.stored import AT_STAKE, BY_KEYS, IS_OFF
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_udfs import KEYS

EVENT = KEYS[1:]
BY_EVENT = ", ".join(EVENT)
BEST = ("best_total", "best_total_lower", "best_total_upper")
TOTALS = ("ipw_total", *BEST)
KINDS = ("flagged", "sound", "undecided", "untested")
MOST_OF_ONE = 2_000  # the most events of one advertiser that the page lists
_COLUMNS = (
    f"{BY_KEYS}, `window`, days, verdict, status, flags, likely_cause, {', '.join(TOTALS)}, "
    "benchmark_total, bias, bias_lower, bias_upper, missing_ratio, p_value, since, basis, is_amount"
)
_CONVERSIONS = "abs(coalesce(best_total, ipw_total, benchmark_total, 0))"
_IS_PROVISIONAL = "array_contains(flags, 'provisional')"


def key_of(row: Row) -> tuple[str, ...]:
    return tuple(row[key] for key in EVENT)


def in_windows(windows: Mapping[str, Sequence[int]]) -> str:
    """Spell the condition that a verdict is of one of its period's given windows."""
    periods: dict[int, list[str]] = {}
    for period, window in ((p, w) for p, lengths in windows.items() for w in lengths):
        periods.setdefault(window, []).append(period)
    each = [f"`window` = {w} AND {sql.among('period', days)}" for w, days in periods.items()]
    return f"({sql.joined(each, 'OR')})"


def shown_verdicts(verdicts: Query, is_range: bool) -> Query:
    """Pick the verdict to show for each event.

    It is the flagged one with most at stake, or else a sound one, or else that with the most data.
    For one period the stakes are those of a day, and a longer window's count double, since a single
    day's are often the larger by chance.
    """
    stake = AT_STAKE if is_range else f"{AT_STAKE} / greatest(days, 1)"
    rows = verdicts.select(
        f"{_COLUMNS}, {stake} AS stake, {_CONVERSIONS} / greatest(days, 1) AS conversions"
    )
    weight = "1" if is_range else "least(`window`, 2)"
    order = (
        f"stake * {weight} DESC NULLS LAST, verdict = 'sound' DESC, verdict = 'untested', "
        f"{_IS_PROVISIONAL}, days DESC, `window` DESC, period DESC"
    )
    ranked = rows.select(f"*, row_number() OVER (PARTITION BY {BY_EVENT} ORDER BY {order}) AS nth")
    return ranked.select(f"{_COLUMNS}, stake, conversions", "WHERE nth = 1").kept()


def by_kind(verdicts: Query, is_range: bool) -> tuple[dict[str, int], dict[str, dict[str, float]]]:
    """Count each period's events by kind, and give each kind's share of each unit's totals.

    In a range, a day that settles nothing takes the kind of a longer verdict that covers it.
    """
    tests = {"flagged": IS_OFF, "sound": "verdict = 'sound'", "undecided": "verdict != 'untested'"}
    longest = (f"max(CASE WHEN {test} THEN `window` END) AS {kind}" for kind, test in tests.items())
    days = verdicts.select(
        f"{BY_KEYS}, {', '.join(longest)}, bool_or(is_amount) AS is_amount, "
        f"min_by({_CONVERSIONS}, `window`) AS size",
        f"GROUP BY {BY_KEYS}",
    )
    cases = [f"WHEN {kind} > 0 THEN '{kind}'" for kind in tests]
    if is_range:
        day, later = "CAST(period AS date)", f"OVER (PARTITION BY {BY_EVENT} ORDER BY period DESC)"
        cases[-1:] = (
            f"WHEN min({day} - CAST({kind} AS int)) {later} < {day} THEN '{kind}'" for kind in tests
        )
    days = days.select(f"CASE {' '.join(cases)} ELSE 'untested' END AS kind, is_amount, size")
    rows = days.select("kind, is_amount, count(*) AS n, sum(size) AS size", "GROUP BY 1, 2").rows()
    shares = {}
    for unit, own in amounts.by_unit(rows).items():
        whole = sum(row["size"] for row in own) or 1
        shares[unit] = dict.fromkeys(KINDS, 0.0) | {row["kind"]: row["size"] / whole for row in own}
    return {kind: sum(row["n"] for row in rows if row["kind"] == kind) for kind in KINDS}, shares


def ranked(shown: Query, incidents: Query, most: int) -> list[Row]:
    """List the advertisers: those with an open incident, then by what is at stake, then by size.

    Each of these goes by the counts, and only then by the amounts.
    """

    def sums(value: str, name: str, is_amount: str = "is_amount") -> str:
        return (
            f"sum(CASE WHEN NOT {is_amount} THEN {value} END) AS {name}_count, "
            f"sum(CASE WHEN {is_amount} THEN {value} END) AS {name}_amount"
        )

    each = shown.select(
        f"advertiser, count(*) AS events, {sums('stake', 'stake')}, {sums('conversions', 'size')}",
        "GROUP BY advertiser",
    )
    is_amount = amounts.condition(incidents, "incident_id", "events")
    in_incidents = incidents.select(
        f"advertiser, {sums('coalesce(at_stake, 0)', 'open', is_amount)}",
        "WHERE ended IS NULL GROUP BY 1",
    )
    order = "".join(
        f"{name}_count DESC NULLS LAST, {name}_amount DESC NULLS LAST, "
        for name in ("open", "stake", "size")
    )
    return each.select(
        "advertiser, events, count(*) OVER () AS advertisers",
        f"LEFT JOIN {in_incidents} AS b USING (advertiser) ORDER BY {order}advertiser LIMIT {most}",
    ).rows()


def listed(shown: Query, chosen: str) -> Query:
    """Select the chosen advertisers' events, each one's worst and largest first."""
    order = "stake IS NULL, is_amount, stake DESC, conversions DESC, segment, event"
    nth = f"row_number() OVER (PARTITION BY advertiser ORDER BY {order}) AS nth"
    return shown.select(f"*, {nth}", f"WHERE {chosen}").where(f"nth <= {MOST_OF_ONE}").kept()


def _only(rows: Query, events: Query) -> Query:
    return rows.select("*", f"SEMI JOIN {events} AS e USING ({BY_EVENT})")


def by_key(rows: Query, events: Query) -> dict[tuple[str, ...], Row]:
    return {key_of(row): row for row in _only(rows, events).rows()}


def days_flagged(shortest: Query) -> Query:
    return shortest.select(
        f"{BY_EVENT}, count_if({IS_OFF}) AS flagged, count(*) AS periods", f"GROUP BY {BY_EVENT}"
    )


def evalues(of_method: Query, events: Query) -> Query:
    """Pick each event's E-value: that of its verdict's day, or else the latest that there is."""
    verdict_days = events.select(f"{BY_EVENT}, period AS verdict_period")
    order = "status = 'ok' DESC, period = verdict_period DESC, period DESC"
    return of_method.select(
        f"{BY_KEYS}, status, flags, evalue, evalue_lower, evalue_upper, "
        f"row_number() OVER (PARTITION BY {BY_EVENT} ORDER BY {order}) AS nth",
        f"JOIN {verdict_days} AS e USING ({BY_EVENT})",
    ).where("nth = 1")


def funnel(shown: Query) -> list[Row]:
    """Find, for each range of sizes, the bias that noise alone gives a typical event there."""
    # An interval says how far the measured ratio can lie from the true one.
    low, high = (f"try_divide(1 + bias, 1 + bias_{end}) - 1" for end in ("upper", "lower"))
    return shown.select(
        "median(round(log10(benchmark_total), 2)) AS log_size, "
        f"median(round({low}, 3)) AS low, median(round({high}, 3)) AS high",
        "WHERE benchmark_total >= 1 AND bias IS NOT NULL AND bias_lower > -1 "
        "GROUP BY floor(3 * log10(benchmark_total)) ORDER BY 1, 2, 3",
    ).rows()
