"""The one size that the report gives to what is wrong with an event, and the days that it covers.

A window that holds some days of a surge has a bias too, but a smaller one than the surge has. So an
incident's own size stands for that of its events, wherever the page or the download gives one.
"""

from collections.abc import Sequence

from bsa_spark._config.periods import ALL, days_before
from bsa_spark._errors import counted
from bsa_spark._reporting.amounts import is_amount
from bsa_spark._reporting.findings import OFF
from bsa_spark._runtime.queries import Row

BIAS = ("bias", "bias_lower", "bias_upper")
_NOT_COMPARED: Row = {"compared_ipw": None, "compared_total": None, "compared_with": ""}
_UNSIZED = (
    dict.fromkeys((*BIAS, "at_stake")) | {"bias_days": "", "at_stake_days": ""} | _NOT_COMPARED
)


def days_in_words(periods: Sequence[str]) -> str:
    """Name some periods, such as "2026-01-18 to 2026-01-31"."""
    if periods[1:]:
        return f"{periods[0]} to {periods[-1]}"
    return "the period" if periods[0] == ALL else periods[0]


def window_in_words(period: str, window: int, days: int | None = None) -> str:
    """Name the days of a window that went into its totals, which may be of an unknown number."""
    if window == 1:
        return days_in_words([period])
    if days == window:
        return f"the {window} days to {period}"
    settled = "the settled days" if days is None else counted(days, "settled day")
    return f"{settled} among the {window} to {period}"


def of_verdict(row: Row) -> Row:
    """Size an event by its verdict, with the two totals that give its bias.

    A pooled alarm goes by the best total, since its benchmark is too noisy.
    """
    ipw, other, biases = row["ipw_total"], row["benchmark_total"], [row[name] for name in BIAS]
    is_off = row["verdict"] in OFF
    against = "benchmark so far" if "provisional" in row["flags"] else "benchmark"
    if is_off and row["basis"] == "pooled":
        other, against = row["best_total"], "best total"
        truths = (row[f"best_total{end}"] for end in ("", "_upper", "_lower"))
        biases = [ipw / truth - 1 if truth else None for truth in truths]
    if other is None or ipw is None:
        return _UNSIZED
    days = window_in_words(row["period"], row["window"], row["days"])
    found = _UNSIZED | dict(zip(BIAS, biases, strict=True)) | {"bias_days": days}
    found |= {"compared_ipw": ipw, "compared_total": other, "compared_with": against}
    return found | ({"at_stake": abs(ipw - other), "at_stake_days": days} if is_off else {})


def is_explained_by(incident: Row, verdict: Row) -> bool:
    """Tell whether an incident of a flagged event accounts for its verdict."""
    if not incident["ended"]:
        return True
    is_within = (incident["began"] or "") <= verdict["period"] <= incident["ended"]
    holds_its_days = verdict["likely_cause"] == "incident" or "in_incident" in verdict["flags"]
    return incident["direction"] == verdict["verdict"] and (is_within or holds_its_days)


def sizing_incident(verdict: Row, incidents: Sequence[Row]) -> Row | None:
    """Choose among an event's incidents, which come the largest first, the one that sizes it.

    An open one comes before a closed one, and a change before a lasting bias.
    """
    own = [row for row in incidents if not row["ended"]]
    own = own or [row for row in incidents if is_explained_by(row, verdict)]
    sized = (row for row in own if row["direction"] and row["began"])
    return min(sized, key=lambda row: row["kind"] == "lasting_bias", default=None)


def days_sized(incident: Row, settled: str, look_back: int) -> str:
    """Say which of an incident's days give its size, up to the last `settled` period.

    It is empty if all do. Provisional days count in an outage, or where none has settled.
    """
    if not (incident["began"] and incident["direction"]):
        return ""
    began, last = incident["began"], incident["ended"] or incident["period"]
    days = "settled days" if began <= settled < last and incident["kind"] != "outage" else ""
    if began < days_before(incident["period"], look_back - 1):
        return f"{days or 'days'} among the last {look_back}"
    return days


def _days_of(incident: Row) -> str:
    began, ended, days = incident["began"], incident["ended"], incident["days_sized"] or "days"
    span = f"from {began} to {ended}" if ended else f"since {began}"
    return f"the incident’s {days}" + f" {span}" * days.endswith("days")


def bias_of(incident: Row, event: Row, events: Sequence[Row]) -> Row:
    """Give one of an incident's `events` the incident's bias, with no totals beside it."""
    whose = ", over all its events" * (
        sum(x["is_amount"] == event["is_amount"] for x in events) > 1
    )
    if event["is_amount"] and not is_amount(incident):
        whose = ", by its conversions"
    days = {"bias_days": _days_of(incident) + whose}
    return {name: incident[name] for name in BIAS} | days | _NOT_COMPARED


def share_of_stake(incident: Row, event: Row, events: Sequence[Row]) -> Row:
    """Share what an incident has at stake among its `events`, so that their rows add up to it.

    Each one's share goes by how far its best total lies from IPW.
    """

    def correction(row: Row) -> float:
        return abs((row["totals"]["best_total"] or 0) - (row["totals"]["ipw_total"] or 0)) or 1e-9

    whole = sum(correction(row) for row in events if row["is_amount"] == event["is_amount"])
    is_beside_counts = event["is_amount"] and not is_amount(incident)
    stake = incident["amount_at_stake" if is_beside_counts else "at_stake"]
    if stake is None:
        return {}
    return {"at_stake": stake * correction(event) / whole, "at_stake_days": _days_of(incident)}
