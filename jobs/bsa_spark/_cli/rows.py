"""Rows of results as tables, for a person to read, and the columns that those tables share."""

from calendar import monthrange
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter

from bsa_core._kernels import in_order
from bsa_spark._cli.terminal import print_table, safe, say
from bsa_spark._config.periods import ALL, Length, last_day_of
from bsa_spark._reporting import amounts, incidents
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.totals import EVERY
from bsa_spark._runtime.queries import Row
from bsa_udfs import KEYS, POOL

Columns = Mapping[str, Callable[[Row], str]]  # by heading, the function that gives a row's cell
IPW = {"IPW": lambda row: words.total(row["ipw_total"])}
TOTALS = IPW | {"benchmark": lambda row: words.total(row["benchmark_total"])}
BIAS = {"bias (interval)": words.bias}
EVALUE = {"E-value": words.evalue_with_interval}
_BEST = {"best total (interval)": words.best_total}
_WITH_BEST = TOTALS | _BEST
_DAYS = {"days": lambda row: f"{row['days']} of {row['window']}"}


def best_total(row: Row) -> str:
    return words.total(row["best_total"])


def bias_at(level: float) -> Columns:
    return {f"bias ({100 * level:g}% interval)": words.bias}


def event_keys(rows: Sequence[Row], with_period: bool) -> list[str]:
    """Choose the keys that name these events. One that the inputs did not give is left out."""
    given = [key for key in POOL if any(row.get(key, ALL) != ALL for row in rows)]
    return [*(key for key in given if with_period or key != "period"), "event"]


def print_events(rows: Sequence[Row], keys: Sequence[str], columns: Columns, left: int = 1) -> None:
    """Print the keys and then the columns, of which the first `left` are text.

    Where any event is an amount, a column says what each row's totals measure.
    """
    if any(map(amounts.is_amount, rows)):
        columns, left = {"measure": amounts.unit, **columns}, left + 1
    cells = ([*(row[k] for k in keys), *(cell(row) for cell in columns.values())] for row in rows)
    headings = [safe(key).replace("\n", "\\n") for key in keys]  # a breakdown's is users' text
    print_table([*headings, *columns], cells, len(keys) + left)


def print_incident(row: Row, state: str | None, with_advice: bool) -> None:
    description, tags = incidents.describe(row), filter(None, [state, row["incident_id"]])
    say(f"- {description.line} [{', '.join(tags)}]".replace("\n", "\\n"))
    if with_advice:
        say(f"  {description.cause} {description.check}")


def _by_pool(rows: Sequence[Row]) -> dict[tuple, list[Row]]:
    pools = groupby(sorted(rows, key=itemgetter(*KEYS)), itemgetter(*POOL))
    return {pool: list(group) for pool, group in pools}


def print_pools(verdicts: Sequence[Row], evalues: Sequence[Row]) -> None:
    """Print each pool's verdicts, and then its E-value intervals."""
    judged = _by_pool(sorted(verdicts, key=itemgetter("window")))
    days = _DAYS if any(row["window"] > 1 for row in verdicts) else {}
    columns: Columns = {
        **days,
        "verdict": words.verdict,
        **_WITH_BEST,
        **BIAS,
        "cause or status": lambda row: row["likely_cause"] or row["status"].removeprefix("ok"),
        "warnings": lambda row: ", ".join(row["flags"]),
    }
    for pool, rows in _by_pool(evalues).items():
        period, advertiser, segment = pool
        say(", ".join(name for name in (advertiser, segment, period) if name != ALL))
        print_events(judged.get(pool, ()), ["event"], columns, left=len(days) + 1)
        cells = {(row["event"], row["method"]): words.interval(row) for row in rows}
        methods = in_order({row["method"] for row in rows})
        events = dict.fromkeys(e for e, _ in cells)
        say()
        print_table(["E-value", *methods], ([e, *(cells[e, m] for m in methods)] for e in events))
        say()


def _cut_ranges(periods: Sequence[str], every: str) -> dict[str, str]:
    """Label each week or month of which the periods are a part, as "2026-10 (27 of 31 days)"."""
    found = {}
    for name, days in Counter(map(EVERY[every], periods)).items():
        whole = 7 if every == "week" else monthrange(int(name[:4]), int(name[5:7]))[1]
        if days < whole:
            found[name] = f"{name} ({days} of {whole} days)"
    return found


def print_totals(
    rows: Sequence[Row],
    have_benchmarks: Sequence[bool],
    periods: Sequence[str],
    every: str | None,
    breakdown: str | None,
    length: Length = "day",
) -> None:
    """Print totals, each for all the periods or for one week or month, and say how to read them.

    `length` is that of a period. One that is longer than a day is never cut.
    """
    last = periods[-1] if length == "day" else last_day_of(periods[-1], length)
    span = f"{periods[0]} to {last}" if last != periods[0] else repr(last)
    keys = [*filter(None, [every]), *event_keys(rows, with_period=False)]
    if every and length != "day":
        keys[:1] = "first_day", "last_day"
    if cut := _cut_ranges(periods, every) if every and length == "day" else {}:
        rows = [row | {keys[0]: cut.get(row[keys[0]], row[keys[0]])} for row in rows]
    columns: dict[str, Callable[[Row], str]] = {f"{length}s": lambda row: str(row["days"])}
    if breakdown:
        say(f"Totals for {span}. The rows of an event add up to its best total.")
        keys, columns = [*keys, breakdown], columns | IPW | _BEST
    else:
        say(f"Totals for {span}. The benchmark is that of the settled {length}s alone.")
        columns["settled"] = lambda row: str(row["settled_days"])
        if any(row["outage_days"] for row in rows):
            columns["outage"] = lambda row: str(row["outage_days"])
        columns |= _WITH_BEST
    if not all(have_benchmarks):
        # No breakdown can have the empty name.
        rows = [row | {"": has} for row, has in zip(rows, have_benchmarks, strict=True)]
        columns["note"] = lambda row: "" if row[""] else "no benchmark"
    print_events(rows, keys, columns, left=0)
    say("\nUse the best total. IPW is the estimate from the observed users alone.")
    if every == "week" and length == "day":
        say("A week is named by its Monday.")
    if cut:
        say(f"A {every} with brackets is cut short: its totals are of so many of its days alone.")
    if "note" in columns:
        say(f"A total with no benchmark in these {length}s is unchecked, and may share IPW's bias.")
    if "outage" in columns:
        meaning = words.FLAG_MEANINGS["from_recent_days"]
        say(f"The column 'outage' counts the unsettled days on which this holds: {meaning}")


def print_event_rows(rows: Sequence[Row]) -> None:
    keys = event_keys(rows, with_period=True)
    print_events(rows, keys, {"verdict": words.verdict, **_DAYS, **_WITH_BEST, **BIAS, **EVALUE})


def print_incident_rows(rows: Sequence[Row]) -> None:
    for row in rows:
        print_incident(row, row["state"], with_advice=not row["ended"])
    if not rows:
        say("There is no incident on these days.")
