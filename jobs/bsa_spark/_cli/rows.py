"""Rows of results as tables, for a person to read, and the columns that those tables share."""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter

from bsa_core._kernels import in_order
from bsa_spark._cli.terminal import print_table, say
from bsa_spark._reporting import incidents
from bsa_spark._reporting import wording as words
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
    """Choose the keys that name these events. The segment is left out where none has one."""
    is_shown = {"period": with_period, "segment": any(row["segment"] != "all" for row in rows)}
    return [key for key in KEYS if is_shown.get(key, True)]


def print_events(rows: Sequence[Row], keys: Sequence[str], columns: Columns, left: int = 1) -> None:
    """Print the keys and then the columns, of which the first `left` are text."""
    cells = ([*(row[k] for k in keys), *(cell(row) for cell in columns.values())] for row in rows)
    print_table([*keys, *columns], cells, len(keys) + left)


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
        say(", ".join([advertiser, *(name for name in (segment, period) if name != "all")]))
        print_events(judged.get(pool, ()), ["event"], columns, left=len(days) + 1)
        cells = {(row["event"], row["method"]): words.interval(row) for row in rows}
        methods = in_order({row["method"] for row in rows})
        events = dict.fromkeys(e for e, _ in cells)
        say()
        print_table(["E-value", *methods], ([e, *(cells[e, m] for m in methods)] for e in events))
        say()


def print_totals(
    rows: Sequence[Row], periods: Sequence[str], every: str | None, breakdown: str | None
) -> None:
    span = f"{periods[0]} to {periods[-1]}" if periods[1:] else repr(periods[0])
    keys = [key for key in KEYS[1:] if any(row.get(key, "all") != "all" for row in rows)]
    keys = [*filter(None, [every]), *keys]
    days = {"days": lambda row: str(row["days"])}
    if breakdown:
        say(f"Totals for {span}. The rows of an event add up to its best total.")
        print_events(rows, [*keys, breakdown], days | IPW | _BEST, left=0)
        return
    say(f"Totals for {span}. The benchmark is that of the settled days alone.")
    days["settled"] = lambda row: str(row["settled_days"])
    if has_outage := any(row["outage_days"] for row in rows):
        days["outage"] = lambda row: str(row["outage_days"])
    print_events(rows, keys, days | _WITH_BEST, left=0)
    if has_outage:
        meaning = words.FLAG_MEANINGS["from_recent_days"]
        say(f"The column 'outage' counts the unsettled days on which this holds: {meaning}")


def print_event_rows(rows: Sequence[Row]) -> None:
    keys = [key for key in KEYS if any(row[key] != "all" for row in rows)]
    print_events(rows, keys, {"verdict": words.verdict, **_DAYS, **_WITH_BEST, **BIAS, **EVALUE})


def print_incident_rows(rows: Sequence[Row]) -> None:
    for row in rows:
        print_incident(row, row["state"], with_advice=not row["ended"])
    if not rows:
        say("There is no incident on these days.")
