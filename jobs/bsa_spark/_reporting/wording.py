"""Numbers and verdicts in words, alike in the terminal and in the report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bsa_core._kernels import METHODS, STATUS_MEANINGS
from bsa_spark._errors import counted, listed

LARGER_IS_WORSE = (
    "The E-value measures the departure from missing at random: 1 is none, and larger is worse."
)
_HUGE = 1e300  # JSON's stand-in for infinity is above this

# For each usual factor: why the benchmarks may be that much larger, and why that much smaller.
_USUAL = {
    2: (
        "the benchmarks count each conversion twice, or cover two days",
        "the export is one page or one campaign of several, or the unit data counts twice",
    ),
    7: ("the benchmarks cover a week, and the unit data a day", "the unit data covers a week"),
    30: ("the benchmarks cover a month, and the unit data a day", "the unit data covers a month"),
    100: ("the benchmarks are in cents", "the unit data is in cents"),
    1_000: (
        "a decimal mark in the benchmarks was read as a thousands separator (see `decimal`)",
        "a thousands separator in the benchmarks was read as a decimal mark (see `decimal`)",
    ),
    1_000_000: ("the benchmarks are in micros", "the unit data is in micros"),
}
_OTHERWISE = (
    "the benchmarks cover more days or users, are in another currency, or are totals read as means",
    "the benchmarks cover fewer days, campaigns or users, are in another currency, or are means "
    "read as totals",
)
_NEAR = 1.3


def evalue(value: float | None) -> str:
    if value is None:
        return "–"
    if value > _HUGE:
        return "∞"
    if value == 1:
        return "1"
    # An interval that only just excludes 1 must not print as if it held it.
    return (
        f"{max(value, 1.001):.3f}"
        if value < 1.005
        else f"{value:.2f}"
        if value < 1000
        else f"{value:.2g}"
    )


def interval(row: Mapping[str, Any]) -> str:
    if row.get("status", "ok") != "ok":
        return row["status"]
    return f"({evalue(row['evalue_lower'])}, {evalue(row['evalue_upper'])})"


def number(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def evalue_with_interval(row: Mapping[str, Any], name: str = "evalue") -> str:
    if row[name] is None:
        return "–"
    return f"{evalue(row[name])} ({evalue(row[f'{name}_lower'])}, {evalue(row[f'{name}_upper'])})"


def total(value: float | None) -> str:
    return "–" if value is None else f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}"


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    if abs(share) > _HUGE:
        return "+∞" if math.copysign(1, share) > 0 else "-∞"
    return f"{share:+,.{1 if abs(share) < 0.995 else 0}%}"


def limits(row: Mapping[str, Any]) -> str:
    if row["bias_lower"] is None:
        return ""
    return f"({percent(row['bias_lower'])}, {percent(row['bias_upper'])})"


def bias(row: Mapping[str, Any]) -> str:
    """Such as "-25.0% (-31.2%, -18.0%)"."""
    return f"{percent(row['bias'])} {limits(row)}".rstrip()


def spaced(name: str | None) -> str:
    return (name or "").replace("_", " ")


def span(window: Mapping[str, Any], windows: Sequence[Any]) -> str:
    """Which window is meant, where that needs saying."""
    days = window["window"]
    return f" over {days} days" if days > 1 else " in one day" * (len(windows) > 1)


def count_line(window: Mapping[str, Any], windows: Sequence[Any]) -> str:
    counts = window["counts"]
    parts = [f"{count:,} {spaced(verdict)}" for verdict, count in counts.items()]
    return (
        f"Verdicts on {counted(sum(counts.values()), 'event')}{span(window, windows)}, at a "
        f"tolerance of {100 * window['tolerance']:g}%: {', '.join(parts[:-1])} and {parts[-1]}."
    )


def change_line(changes: Mapping[str, Any]) -> str:
    new, cleared = changes["new"]["count"], changes["cleared"]["count"]
    if not (new or cleared):
        return f"The same events are flagged on {changes['period']} as on {changes['before']}."
    return (
        f"From {changes['before']} to {changes['period']}: {counted(new, 'event')} newly flagged, "
        f"and {cleared:,} no longer flagged."
    )


def change(event: Mapping[str, Any]) -> str:
    """Such as "was too low, now undecided"."""
    now = spaced(event["verdict"])
    return f"was {spaced(event['was'])}, now {now}" if event["was"] else f"newly {now}"


def tested(window: Mapping[str, Any]) -> int:
    return sum(window["counts"].values()) - window["counts"]["untested"]


def nothing_tested(found: Mapping[str, Any]) -> str | None:
    if tested(found) and found["no_new_evidence"]:
        return (
            "No event of this period could be tested, since none has both an estimate and a "
            "benchmark. The verdicts rest on earlier days alone."
        )
    if tested(found):
        return None
    reasons = (
        f"{counted(n, 'event')}, {status}: {STATUS_MEANINGS[status]}"
        for status, n in found["untested"].items()
    )
    return f"No event could be tested. {' '.join(reasons)}"


def common_factor(found: Mapping[str, Any]) -> str:
    factor, periods = found["factor"], found["periods"]
    size = max(factor, 1 / factor)
    near = [
        words for usual, words in _USUAL.items() if abs(math.log(size / usual)) < math.log(_NEAR)
    ]
    causes = [pair[factor < 1] for pair in near] or [_OTHERWISE[factor < 1]]
    times = f"{size:,.0f}" if size >= 20 else f"{size:.1f}"
    side = "smaller" if factor < 1 else "larger"
    when = "" if periods == ["all"] else f" in {listed(periods, 3)}"
    return (
        f"The source {found['source']!r} probably counts something else: {found['share']:.0%} of "
        f"its larger benchmarks{when} are about {times} times {side} than IPW's totals. That is "
        f"usual where {', or where '.join(causes)}. Check this before acting on any verdict."
    )


def caveats(found: Mapping[str, Any]) -> list[str]:
    """What a reader must know before any verdict."""
    if nothing := nothing_tested(found):
        return [nothing]
    said = list(map(common_factor, found["common_factors"]))
    if not (unknown := found["flags"].get("noise_unknown")):
        return said
    return [
        *said,
        f"The benchmarks' noise is unknown for {unknown:,} of "
        f"{counted(tested(found), 'tested event')}, so their verdicts assume none, and may be "
        "false alarms. Declare it with `noise` on the benchmarks, as {sd: 0} if there is none.",
    ]


def learned(source: Mapping[str, Any]) -> list[str]:
    name, said = source["source"], []
    if source["noise_sd"] is not None:
        least, most = map(total, source["noise_sd_range"])
        by_event = f" ({least} to {most}, by event)" * (least != most)
        said.append(
            f"The source {name!r} declares no noise. Its small events show a deviation of "
            f"{total(source['noise_sd'])}{by_event}, which the results allow for."
        )
    if (source["suppressed_below"] or 0) > 0:
        said.append(
            f"The source {name!r} is taken to hide totals under "
            f"{total(source['suppressed_below'])}."
        )
    return said


def headline(found: Mapping[str, Any]) -> str:
    """Of the E-values, which test each event alone and have no tolerance."""
    lead, counts = found["lead"], found["methods"][found["lead"]]
    if not counts["tested"]:
        return f"No event has an E-value by {lead}."
    more = "" if METHODS[lead].calibrated else f", and {lead} can give far more"
    return (
        f"With no tolerance, the E-value's interval excludes 1 for {counts['flagged']:,} of "
        f"{counted(counts['tested'], 'event')} ({lead}, {100 * found['level']:g}% level). "
        f"Chance alone would give about {counts['by_chance']:,.1f}{more}."
    )
