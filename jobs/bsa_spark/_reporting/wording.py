"""The wording of results, alike in the terminal, the report and the manual's tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bsa_core._kernels import ENOUGH_ADVERTISERS, METHODS
from bsa_spark._errors import counted, listed
from bsa_spark._reporting.amounts import by_unit
from bsa_spark._reporting.findings import OFF
from bsa_spark._runtime.queries import Row

STATUS_MEANINGS = {
    "ok": "The method gave a result.",
    "no_units": "A benchmark has this event, but the unit data does not.",
    "too_few_observed": "Fewer than two units were observed. A verdict needs only one.",
    "nothing_missing": "Every unit was observed, so there is no assumption to test.",
    "constant_outcome": "Every observed unit has the same outcome, so no gap can be standardized.",
    "no_benchmark": "No source gives a value for this event.",
    "too_few_events": "A pooled fit needs more events with every source than there are sources.",
    "singular_sources": "The sources' gaps are constant, or one source repeats the others.",
    "assumption_not_met": (
        "The chosen theorem's condition fails, or the outcome varies too little beside its size "
        "for its deviation to be computed."
    ),
}

FLAG_MEANINGS = {
    "few_conversions": "Few conversions carry the estimate: the interval may be too narrow.",
    "extreme_weights": "A few units carry much of the weight.",
    "weights_off": "The weights do not add up to the number of units: inverted or stale scores.",
    "mixed_scales": "One raw δ was fitted to events whose deviations differ more than tenfold.",
    "not_in_fit": "The event lacks a source, so it takes a δ that was fitted to the other events.",
    "noise_estimated": "Benchmark noise is undeclared, and comes from the sources' disagreement.",
    "noise_unknown": "Unknown benchmark noise counts as zero: the interval may be too narrow.",
    "clipped": "Some scores were raised to the configured minimum.",
    "rows_rejected": "Bad input rows for this event were set aside.",
    "prior_refitted": "No stored prior fits this pool's sources, so the empirical prior was used.",
    "noise_learned": "Benchmark noise is undeclared, and was learned from the run's small events.",
    "overlap_unknown": (
        "A day of the window has no sketch, so the same units are taken to convert on every day. "
        "The interval is wider than it need be."
    ),
    "often_suppressed": "The benchmark was hidden on over a quarter of the window's days.",
    "provisional": (
        "The benchmark has not settled, so IPW is tested against the range in which it may end. "
        "E-values wait until it has."
    ),
    "scale_unknown": "The source's scale could not be learned, and is taken to be 1.",
    "source_stopped": "The advertiser had benchmarks, and has none any more.",
    "in_incident": "The totals hold days of an outage, a drop or a surge.",
    "from_recent_days": (
        "IPW is in an outage, or is tenfold off, so the best total rests on the days before and on "
        "the benchmark so far."
    ),
    "dominant_unit": (
        "One unit carries much of the total, and the run is too small to show how often such units "
        "are missing. An unseen one could explain a total that is too low."
    ),
    "largest_unknown": (
        "A day was stored without its largest outcome, so unseen large units are less allowed for."
    ),
}

VERDICT_MEANINGS = {
    "too_low": "The IPW total is below the truth by more than the tolerance.",
    "too_high": "The IPW total is above the truth by more than the tolerance.",
    "sound": "IPW's bias is within the tolerance. A small total may still be imprecise.",
    "undecided": "The data cannot tell. The interval says how far off the total could be.",
    "untested": "The event has no units, no observed unit or no benchmark. Its status says which.",
}

CAUSE_MEANINGS = {
    "nothing_seen": "No observed unit converts: tracking is dead, or the event has another name.",
    "benchmark_below_seen": (
        "The benchmark is under what was observed directly, so it counts something else."
    ),
    "sources_disagree": "The sources differ from each other by more than noise and the tolerance.",
    "scores": "The weights do not add up to the units, and rescaling them closes most of the gap.",
    "run_wide": "Most advertisers are off alike on this event: suspect what the benchmark counts.",
    "incident": "The totals hold days of an incident, which missing units do not explain.",
    "not_at_random": "No other cause fits, so the missing units probably convert differently.",
}

# The report filters by these.
CAUSE_LABELS = {
    "nothing_seen": "Dead tracking",
    "benchmark_below_seen": "The benchmark counts something else",
    "sources_disagree": "The benchmarks disagree",
    "scores": "The weights do not add up",
    "run_wide": "A gap that most advertisers share",
    "incident": "Days of an incident",
    "not_at_random": "Hidden users convert differently",
}

# For each likely cause: what it means, and the next thing to check.
ADVICE = {
    "nothing_seen": (
        "No visible user converted, so tracking is probably dead.",
        "Check that the pixel or SDK still sends this event, under this name.",
    ),
    "benchmark_below_seen": (
        "The benchmark is below what you saw directly, so it probably counts something else.",
        "Check its attribution window and campaigns, and that your rows count nothing twice.",
    ),
    "sources_disagree": (
        "The benchmarks disagree with each other, so at least one counts something else.",
        "Compare their definitions of this event before you blame IPW.",
    ),
    "scores": (
        "The weights do not add up to the number of users, which explains most of the gap.",
        "Check that the scores are current, and are the chance of being seen.",
    ),
    "run_wide": (
        "Most advertisers are off in the same way on this event, so the cause is a shared one.",
        "Check what the benchmark counts as this event, and any recent change to its tracking.",
    ),
    "incident": (
        "These totals hold days of an incident, so the gap says nothing of hidden users.",
        "See the incident. Once it is over, the gap fades as its days leave the window.",
    ),
    "not_at_random": (
        "The hidden users probably convert {differently}.",
        "Check that the benchmark covers the same users and days. If it does, use the best total.",
    ),
}

LARGER_IS_WORSE = (
    "The E-value measures the departure from missing at random: 1 is none, and larger is worse."
)
_LEAST_SCATTER = 0.02  # that is worth a sentence
_HUGE = 1e300  # JSON's stand-in for infinity is above this

# For each usual factor: why the benchmarks may be that much larger, and why that much smaller.
_CAUSES_BY_FACTOR = {
    2: (
        "the benchmarks count everything twice, or cover two days",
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
_OTHER_CAUSES = (
    "the benchmarks cover more days or users, are in another currency, or are totals read as means",
    "the benchmarks cover fewer days, campaigns or users, are in another currency, or are means "
    "read as totals",
)
_NEAR = 1.3  # a factor within this ratio of a usual one is taken for it


def evalue(value: float | None) -> str:
    if value is None:
        return "–"
    if value > _HUGE:
        return "∞"
    if value == 1:
        return "1"
    # An interval that only just excludes 1 must not print as if it held it.
    if value < 1.005:
        return f"{max(value, 1.001):.3f}"
    return f"{value:.2f}" if value < 1000 else f"{value:.2g}"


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


def part(value: float) -> str:
    """Spell a share of a whole, so that rounding makes neither all nor none of some."""
    return "under 1%" if 0 < value < 0.005 else "over 99%" if 0.995 <= value < 1 else f"{value:.0%}"


def limits(row: Mapping[str, Any]) -> str:
    if row["bias_lower"] is None:
        return ""
    return f"({percent(row['bias_lower'])}, {percent(row['bias_upper'])})"


def bias(row: Mapping[str, Any]) -> str:
    """Spell a bias with its interval, such as "-25.0% (-31.2%, -18.0%)"."""
    if row["bias"] == row["bias_lower"] == row["bias_upper"]:
        return percent(row["bias"])
    return f"{percent(row['bias'])} {limits(row)}".rstrip()


def spaced(name: str | None) -> str:
    return (name or "").replace("_", " ")


def with_and(parts: Sequence[str]) -> str:
    """Join two or more parts, as in "a, b and c"."""
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def verdict(row: Mapping[str, Any]) -> str:
    return spaced(row["verdict"]) + " (pooled)" * (row["basis"] == "pooled")


def span(window: Mapping[str, Any], windows: Sequence[Any]) -> str:
    """Name a window, as in " over 7 days", or give nothing if one day is the only window."""
    if (days := window["window"]) > 1:
        return f" over {days} days"
    return f" in one {windows[0]['scope']['period']}" if windows[1:] else ""


def worst_heading(rows: Sequence[Row], windows: Sequence[Any]) -> str:
    return f"The worst{span(rows[0], windows)}, by {' and then by '.join(by_unit(rows))} at stake:"


def counted_noun(window: Mapping[str, Any], of_several: str = "verdict") -> str:
    """Name what a window's counts are of. They are events only if there is one period."""
    return "event" if window["scope"]["periods"] == 1 else of_several


def events_over(events: int, periods: int, noun: str) -> str:
    return f"{counted(events, 'event')} over {counted(periods, noun)}"


def count_line(window: Mapping[str, Any], windows: Sequence[Any]) -> str:
    scope, tolerance = window["scope"], 100 * window["tolerance"]
    parts = [f"{count:,} {spaced(verdict)}" for verdict, count in window["counts"].items()]
    subject = counted(scope["events"], "event") + span(window, windows)
    if scope["periods"] > 1:
        subject = events_over(scope["events"], scope["periods"], noun := scope["period"])
        at_a_time = counted(window["window"], noun if window["window"] == 1 else "day")
        subject += f", {at_a_time} at a time" * (noun != "period")
    return f"Verdicts on {subject}, at a tolerance of {tolerance:g}%: {with_and(parts)}."


def share_line(window: Mapping[str, Any], windows: Sequence[Any]) -> str:
    """Give the verdicts' shares of the conversions, and apart from those, of the value."""
    sentences = list[str]()
    for unit, shares in window["shares_by_unit"].items():
        shares = shares | {"off": sum(shares[name] for name in OFF)}
        names = ["sound", "off", "undecided"] + ["untested"] * bool(shares["untested"])
        parts = [f"{shares[name]:.0%} {name}" for name in names]
        sentences.append(
            f"By {unit}{'' if sentences else span(window, windows)}: {with_and(parts)}."
        )
    # A longer window adds up only the days that have a benchmark.
    is_shared = any(shares["untested"] for shares in window["shares_by_unit"].values())
    if window["counts"]["untested"] and tested(window) and not is_shared:
        sentences.append("The shares leave out what is untested.")
    if window["pooled"]:
        sentences.append(f"Pooling settled {counted(window['pooled'], counted_noun(window))}.")
    return " ".join(sentences)


def pooling_notes(findings: Mapping[str, Any]) -> list[str]:
    """Say why a fleet's longest window was not pooled, if it was not."""
    fits = findings["fleet"]["pooling"]
    if not (fits and findings["has_fleet"]) or (fit := fits[-1])["is_fitted"]:
        return []
    reason = "the fleet's model could not be fitted"
    if fit["advertisers"] < fit["needed"]:
        reason = (
            f"that needs {fit['needed']} advertisers with enough settled data, and it found "
            f"{fit['advertisers']:,}"
        )
    return [f"Nothing was pooled, since {reason}. Each event has its own test alone."]


def best_total(row: Mapping[str, Any]) -> str:
    if row["best_total"] is None:
        return "–"
    best, lower, upper = (total(row[f"best_total{end}"]) for end in ("", "_lower", "_upper"))
    return f"{best} ({lower} to {upper})"


def change_line(changes: Mapping[str, Any]) -> str:
    new, cleared = changes["new"]["count"], changes["cleared"]["count"]
    if not (new or cleared):
        return f"The same events are flagged on {changes['period']} as on {changes['before']}."
    return (
        f"From {changes['before']} to {changes['period']}: {counted(new, 'event')} newly flagged, "
        f"and {cleared:,} no longer flagged."
    )


def change(event: Mapping[str, Any]) -> str:
    """Describe a change, such as "was too low, now undecided"."""
    now = spaced(event["verdict"])
    return f"was {spaced(event['was'])}, now {now}" if event["was"] else f"newly {now}"


def tested(window: Mapping[str, Any]) -> int:
    return sum(window["counts"].values()) - window["counts"]["untested"]


def nothing_tested(findings: Mapping[str, Any]) -> str | None:
    """Say why no event of the period was tested, or give None if one was."""
    if tested(findings) and findings["no_new_evidence"]:
        return (
            "No event of this period could be tested, since none has both an estimate and a "
            "benchmark. The verdicts rest on earlier days alone."
        )
    if tested(findings):
        return None
    if findings["sources"]["is_waiting"] and "no_benchmark" in findings["untested"]:
        day = findings["sources"]["period"]
        return f"No event could be tested, since no benchmark has come yet for {day}."
    reasons = (
        f"{counted(n, counted_noun(findings))}, {status}: {STATUS_MEANINGS[status]}"
        for status, n in findings["untested"].items()
    )
    return f"No event could be tested. {' '.join(reasons)}"


def common_factor(finding: Mapping[str, Any]) -> str:
    factor, periods = finding["factor"], finding["periods"]
    size = max(factor, 1 / factor)
    near = [usual for usual in _CAUSES_BY_FACTOR if abs(math.log(size / usual)) < math.log(_NEAR)]
    causes = [_CAUSES_BY_FACTOR[usual][factor < 1] for usual in near] or [_OTHER_CAUSES[factor < 1]]
    times = f"{size:,.0f}" if size >= 20 else f"{size:.1f}"
    side = "smaller" if factor < 1 else "larger"
    when = "" if periods == ["all"] else f" in {listed(periods, 3)}"
    return (
        f"The source {finding['source']!r} probably counts something else: {finding['share']:.0%} "
        f"of its larger benchmarks{when} are about {times} times {side} than IPW's totals. That is "
        f"usual where {', or where '.join(causes)}. Check this before acting on any verdict."
    )


def _shared_gap(gap: Mapping[str, Any]) -> str:
    events = f" of {listed(gap['events'], 3)}" if gap["events"] else ""
    late = " If its newest days are incomplete, set `settles_after`." * (gap["ratio"] < 1)
    return (
        f"For most advertisers the source {gap['source']!r} counts {gap['ratio']:.2f} "
        f"({gap['ratio_lower']:.2f}, {gap['ratio_upper']:.2f}) times IPW's total{events}. That is "
        "one finding, and not one for each of them. Either IPW is off for all, or the source "
        f"counts otherwise: if so, set `scale` on it.{late}"
    )


def _unexpected_delay(delay: Mapping[str, Any]) -> str:
    start, days = f"The figures of {delay['source']!r}", counted(delay["settles_after"], "day")
    if delay["is_open"]:
        late = " after their `settles_after`, and" * delay["is_overruled"]
        return (
            f"{start} still move{late} at the oldest age that its exports have shown, so they stay "
            "provisional until they are seen to stop. Keep older days in each export."
        )
    return f"{start} move after their `settles_after`, so they stay provisional for {days}."


def source_caveats(
    sources: Mapping[str, Any], factors: Sequence[Mapping[str, Any]], has_fleet: bool
) -> list[str]:
    """Say which sources have stopped, look incomplete, or count something else or other days."""
    lines = [
        f"The source {each['source']!r} has stopped: it has given no benchmark since "
        f"{each['since']}. Check its export."
        for each in sources["stopped"]
    ]
    lines += [
        f"The newest benchmarks of {each['source']!r} are probably incomplete: for most "
        f"advertisers they are about {each['share']:.0%} of what the earlier days suggest. Set "
        "`settles_after` on them to the number of days for which the source adds to its figures."
        for each in sources["incomplete"]
    ]
    lines += [_unexpected_delay(x) for x in sources["delays"] if x["is_open"] or x["is_overruled"]]
    if shift := sources["day_shift"]:
        lines.append(
            f"The benchmarks book about {abs(shift):.0%} of each day's total on the day "
            f"{'after' if shift > 0 else 'before'}, so their days are probably cut in another time "
            "zone. Set `time_zone` to the zone of the export."
        )
    explained = {each["source"] for each in (*sources["incomplete"], *factors)}
    lines += map(common_factor, factors)
    lines += [_shared_gap(gap) for gap in sources["shared_gaps"] if gap["source"] not in explained]
    fix = (
        f"Learning it needs a settled day with {ENOUGH_ADVERTISERS} advertisers. With fewer, give"
        if has_fleet
        else "It cannot be learned from your data alone, so give"
    )
    return lines + [
        f"The scale of {each['source']!r} is not known, so it is taken as 1. "
        f"{fix} `scale` a number."
        for each in sources["scales"]
        if each["scale"] is None
    ]


def source_notes(sources: Mapping[str, Any]) -> list[str]:
    """Say what is provisional, how far the days scatter, and which scales were learned."""
    lines = [
        f"The benchmarks of {listed(sources['provisional'])} for {sources['period']} are "
        "provisional, so IPW is tested against the range in which they may end."
    ] * bool(sources["provisional"])
    lines += [
        f"The figures of {x['source']!r} settle after {counted(x['settles_after'], 'day')}."
        for x in sources["delays"]
        if x["source"] in sources["provisional"] and not (x["is_open"] or x["is_overruled"])
    ]
    if (sources["scatter"] or 0) >= _LEAST_SCATTER:
        lines.append(
            f"On an ordinary day IPW and the benchmarks differ by about {sources['scatter']:.0%}, "
            "beyond sampling and noise. The results allow for that scatter."
        )
    for each in (each for each in sources["scales"] if each["scale"]):
        every = [each["scale"], *each["by_event"].values()]
        least, most = f"{min(every):.3f}", f"{max(every):.3f}"
        lines.append(
            f"The source {each['source']!r} is divided by a learned scale of {each['scale']:.3f}"
            f"{f' ({least} to {most}, by event)' * (least != most)}. A bias that all advertisers "
            "share would be hidden in it."
        )
    return lines


def _stopped(stopped: Mapping[str, Any], has_fleet: bool) -> list[str]:
    if stopped["pools"] and not has_fleet:
        return ["Benchmarks have stopped, so the events that had them are untested."]
    names = dict.fromkeys(pool["advertiser"] for pool in stopped["pools"])
    more = " and more" * (stopped["count"] > len(stopped["pools"]) or len(names) > 5)
    return [
        f"Benchmarks have stopped for {counted(stopped['count'], 'advertiser')}: "
        f"{listed(list(names)[:5])}{more}. Their events are untested."
    ] * bool(names)


def late_line(count: int) -> str:
    return f"{counted(count, 'event')} newly too low or too high on days whose figures have moved."


def caveats(findings: Mapping[str, Any]) -> list[str]:
    """List what a reader must know before any verdict."""
    lines = source_caveats(findings["sources"], findings["common_factors"], findings["has_fleet"])
    lines += _stopped(findings["stopped"], findings["has_fleet"])
    if nothing := nothing_tested(findings):
        return [*lines, nothing]
    if unknown := findings["flags"].get("noise_unknown"):
        noun = f"tested {counted_noun(findings, 'total')}"
        lines.append(
            f"The benchmarks' noise is unknown for {unknown:,} of "
            f"{counted(tested(findings), noun)}, so their verdicts assume none, and may "
            "be false alarms. Declare it with `noise` on the benchmarks, as {sd: 0} if there is "
            "none."
        )
    return lines


def learned(source: Mapping[str, Any]) -> list[str]:
    """Say what noise and what floor were learned for a source."""
    name, lines = source["source"], []
    if source["noise_sd"] is not None:
        least, most = map(total, source["noise_sd_range"])
        by_event = f" ({least} to {most}, by event)" * (least != most)
        lines.append(
            f"The source {name!r} declares no noise. Its small events show a deviation of "
            f"{total(source['noise_sd'])}{by_event}, which the results allow for."
        )
    if (source["suppressed_below"] or 0) > 0:
        lines.append(
            f"The source {name!r} is taken to hide totals under "
            f"{total(source['suppressed_below'])}."
        )
    return lines


def headline(findings: Mapping[str, Any]) -> str:
    """Sum up the E-values, which test each event alone and have no tolerance."""
    method, counts = findings["lead"], findings["methods"][findings["lead"]]
    if not counts["tested"] and "provisional" in counts["flags"]:
        return "The E-values wait until the benchmarks have settled."
    if not counts["tested"]:
        return f"No event has an E-value by {method}."
    more = "" if METHODS[method].calibrated else f", and {method} can give far more"
    noun = counted_noun(findings, "total")
    return (
        f"With no tolerance, the E-value's interval excludes 1 for {counts['flagged']:,} of "
        f"{counted(counts['tested'], noun)} ({method}, {100 * findings['level']:g}% level). "
        f"Chance alone would give about {counts['by_chance']:,.1f}{more}."
    )


def newly_off(count: int) -> str:
    return f"{counted(count, 'event')} newly too low or too high."


def totals_off(count: int, window: Mapping[str, Any], windows: Sequence[Any]) -> str:
    return f"{counted(count, 'total')} too low or too high{span(window, windows)}."


def above_bound(lower: float, method: str, bound: float) -> str:
    return f"an evalue_lower of {lower:.4g} by {method} is above {bound}."


def constant_and_off(count: int) -> str:
    return (
        f"{counted(count, 'total')} too low or too high where no observed outcome varies, as when "
        "tracking is dead. Such a gap is above any bound on the E-value."
    )
