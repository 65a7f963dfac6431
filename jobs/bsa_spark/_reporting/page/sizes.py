"""The one size that the report gives to what is wrong with an event, and the days that it covers.

A window that holds some days of a surge has a bias too, but a smaller one than the surge has. So an
incident's own size stands for that of its events, wherever the page or the download gives one.
"""

from collections.abc import Sequence

from bsa_spark._config.periods import ALL
from bsa_spark._errors import counted
from bsa_spark._reporting.amounts import is_amount
from bsa_spark._reporting.findings import OFF
from bsa_spark._runtime.queries import Row

BIAS = ("bias", "bias_lower", "bias_upper")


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
    return f"{settled} of the {window} to {period}"


def of_verdict(row: Row) -> Row:
    """Size an event by its verdict, with the two totals that give its bias.

    A pooled alarm goes by the best total, since its benchmark is too noisy.
    """
    ipw, other, biases = row["ipw_total"], row["benchmark_total"], [row[name] for name in BIAS]
    is_off, against = (
        row["verdict"] in OFF,
        "benchmark" + " so far" * ("provisional" in row["flags"]),
    )
    if is_off and row["basis"] == "pooled":
        other, against = row["best_total"], "best total"
        truths = (row[f"best_total{end}"] for end in ("", "_upper", "_lower"))
        biases = [ipw / truth - 1 if truth else None for truth in truths]
    if other is None or ipw is None:
        return dict.fromkeys((*BIAS, "at_stake", "compared_ipw", "compared_total")) | {
            "compared_with": "",
            "bias_days": "",
        }
    return dict(zip(BIAS, biases, strict=True)) | {
        "at_stake": abs(ipw - other) if is_off else None,
        "compared_ipw": ipw,
        "compared_total": other,
        "compared_with": against,
        "bias_days": window_in_words(row["period"], row["window"], row["days"]),
    }


def is_explained_by(incident: Row, verdict: Row) -> bool:
    """Tell whether an incident of a flagged event accounts for its verdict."""
    if not incident["ended"]:
        return True
    is_within = (incident["began"] or "") <= verdict["period"] <= incident["ended"]
    holds_its_days = verdict["likely_cause"] == "incident" or "in_incident" in verdict["flags"]
    return incident["direction"] == verdict["verdict"] and (is_within or holds_its_days)


def sizing_incident(verdict: Row, incidents: Sequence[Row]) -> Row | None:
    """Choose among an event's incidents, the largest first, the one whose size it takes.

    An open one comes first. A lasting bias of several events leaves each its own size.
    """
    own = [row for row in incidents if not row["ended"]]
    own = own or [row for row in incidents if is_explained_by(row, verdict)]
    sized = (row for row in own if row["direction"] and row["began"])
    return next((r for r in sized if r["kind"] != "lasting_bias" or len(r["events"]) == 1), None)


def _correction(event: Row) -> float:
    totals = event["totals"]
    return abs((totals["best_total"] or 0) - (totals["ipw_total"] or 0)) or 1e-9


def of_incident(incident: Row, event: Row, events: Sequence[Row]) -> Row:
    """Size one of an incident's `events`. They share what is at stake, so that their rows add up.

    Each one's share goes by how far its best total lies from IPW.
    """
    alike = [other for other in events if other["is_amount"] == event["is_amount"]]
    is_beside_counts = event["is_amount"] and not is_amount(incident)
    stake = incident["amount_at_stake" if is_beside_counts else "at_stake"]
    began, ended = incident["began"], incident["ended"]
    days = f"from {began} to {ended}" if ended else f"since {began}"
    together = ", for its events together" * (len(incident["events"]) > 1)
    return {name: incident[name] for name in BIAS} | {
        "at_stake": stake and stake * _correction(event) / sum(map(_correction, alike)),
        "compared_ipw": None,
        "compared_total": None,
        "compared_with": "",
        "bias_days": f"the incident’s days {days}{together}",
    }
