"""What the results come to: counts, the worst events, and the changes since the day before.

It starts from the small tables that `bsa_udfs` calls summaries, of a run or of stored tables.
"""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bsa_core import Verdict
from bsa_core._kernels import LEAST_POOLED, Rules, in_order
from bsa_spark._config.periods import is_date, period_length
from bsa_spark._reporting.amounts import by_unit, first_of_each
from bsa_spark._reporting.sources import about_sources
from bsa_spark._runtime.queries import Row
from bsa_udfs import (
    EVALUE_LIMITS,
    KEYS,
    MOST_LISTED,
    NEWS,
    OF_CHANGE,
    POOL,
    USUAL,
    Fits,
    PeriodFit,
    tables,
)

OFF = (Verdict.too_low.name, Verdict.too_high.name)
# A common factor is at least 1.5, and 80% of the ratios lie within a factor of 1.35 of it.
_LEAST_FACTOR, _ALIKE, _NEARLY_ALL = 1.5, 1.35, 0.8
_ADJUSTED = ("adjusted_mean", "adjusted_mean_lower", "adjusted_mean_upper")
_ENOUGH_PRECISE = 20  # estimates, for those alone to decide on a common factor


def finite(value: Any) -> Any:
    """Turn E-values that overflowed into the largest number, since JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return math.copysign(sys.float_info.max, value) if value in (math.inf, -math.inf) else value


def _commonest_first(counts: Counter[str]) -> dict[str, int]:
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))


def _shares(groups: Sequence[Row]) -> dict[str, float]:
    """Give each verdict's share of the totals, which must be all counts or all amounts."""
    totals = dict.fromkeys(Verdict.__members__, 0.0)
    for row in groups:
        totals[row["verdict"]] += row["conversions"] or 0
    return {name: part / (sum(totals.values()) or 1) for name, part in totals.items()}


def _count_verdicts(groups: Sequence[Row]) -> dict[str, Any]:
    """Count one window's verdicts, its untested events' statuses, its causes and its flags.

    `shares` are of the counts, or of the amounts if there is no count.
    """
    counts = dict.fromkeys(Verdict.__members__, 0)
    shares = {unit: _shares(rows) for unit, rows in by_unit(groups).items()}
    untested, causes, flags = Counter[str](), Counter[str](), Counter[str]()
    for row in groups:
        counts[row["verdict"]] += row["count"]
        if row["verdict"] == Verdict.untested.name:
            untested[row["status"]] += row["count"]
        else:
            flags.update(dict.fromkeys(row["flags"], row["count"]))
        if row["likely_cause"]:
            causes[row["likely_cause"]] += row["count"]
    tallies = {"untested": untested, "causes": causes, "flags": flags}
    return {
        "window": groups[0]["window"],
        "tolerance": min(row["tolerance"] for row in groups),
        "counts": counts,
        "pooled": sum(row["count"] for row in groups if row["basis"] == "pooled"),
        "shares": next(iter(shares.values())),
        **{name: _commonest_first(tally) for name, tally in tallies.items()},
        "shares_by_unit": shares,
    }


def _count_evalues(groups: Sequence[Row]) -> dict[str, Any]:
    """Count one method's results."""
    statuses, flags = Counter[str](), Counter[str]()
    for row in groups:
        statuses[row["status"]] += row["events"]
        flags.update(dict.fromkeys(row["flags"], row["events"]))
    tested = [row for row in groups if row["status"] == "ok"]
    return {
        "tested": statuses["ok"],
        "flagged": sum(row["events"] for row in tested if row["excludes_one"]),
        "by_chance": round(sum(row["events"] * (1 - row["level"]) for row in tested), 9),
        "largest_lower": max((row["lower"] for row in tested), default=None),
        "statuses": _commonest_first(statuses),
        "flags": _commonest_first(flags),
    }


def _describe_event(by_method: Mapping[str, Row], main: Row) -> dict[str, Any]:
    """Describe an event from its rows of `evalues`, of which `main` is the main method's.

    The benchmark is the sources' own. Other methods' gaps are a model's, and give `model_mean`.
    """
    direct, benchmark = by_method.get("direct"), main["benchmark"]
    if direct and direct["gap"] is not None:
        benchmark = direct["estimate"] - direct["gap"]
    gap = main["gap"] if benchmark is None else main["estimate"] - benchmark
    adjusted = by_method.get("hierarchical", {})
    return {
        **{name: main[name] for name in (*KEYS, *EVALUE_LIMITS, "estimate", "flags")},
        "benchmark": benchmark,
        "model_mean": main["estimate"] - main["gap"],
        "direction": "too high" if gap > 0 else "too low",
        "relative_gap": gap / benchmark if benchmark and benchmark > 0 else None,
        **{name: adjusted.get(name) for name in _ADJUSTED},
        "excludes_one": {
            method: row["excludes_one"] if (row := by_method[method])["status"] == "ok" else None
            for method in in_order(by_method)
        },
    }


def _factor(bins: Sequence[Row]) -> dict[str, Any] | None:
    """Find the factor that most of a histogram of log ratios lies near, if it is far from 1."""
    precise = [row for row in bins if row["is_precise"]]
    bins = precise if sum(row["events"] for row in precise) >= _ENOUGH_PRECISE else bins
    logs, counts = np.array(
        sorted((row["log_sum"] / row["events"], row["events"]) for row in bins)
    ).T
    middle = logs[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    near = np.abs(logs - middle) <= math.log(_ALIKE)
    alike, factor = counts[near].sum(), math.exp(np.average(logs[near], weights=counts[near]))
    size = max(factor, 1 / factor)
    # Two events may well be biased alike, but hardly fivefold.
    if size < _LEAST_FACTOR or alike < max(_NEARLY_ALL * counts.sum(), 3 - (size >= 5)):
        return None
    return {"factor": factor, "share": float(alike / counts.sum())}


def _grouped(rows: Sequence[Row], *keys: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys) if keys[1:] else row[keys[0]]].append(row)
    return groups


def common_factors(ratios: Sequence[Row]) -> list[dict[str, Any]]:
    """Find the sources whose benchmarks are nearly all off by one factor, and in which periods."""
    found: dict[str, dict[str, Any]] = {}
    for (source, period), bins in sorted(_grouped(ratios, "source", "period").items()):
        if (off := _factor(bins)) and off["factor"] > 1e-11:
            periods = [*found.get(source, {}).get("periods", ()), period]
            found[source] = {"source": source, **off, "periods": periods}
    return list(found.values())


def count_methods(groups: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """Count each method's results, with the main method first."""
    by_method = _grouped(groups, "method")
    return {name: _count_evalues(by_method[name]) for name in in_order(by_method)}


def _counted(rows: Sequence[Row], noun: str, names: Sequence[str]) -> dict[str, Any]:
    """Give the number of things of some kind, and the first of them."""
    first = [{name: row[name] for name in names} for row in rows]
    return {"count": sum(row["count"] for row in rows), noun: first}


def incident_groups(rows: Sequence[Row]) -> dict[str, Any]:
    """Count and list the incidents that are open and those that have closed, by what is at stake.

    Under `news` are those that a run is the first to see open, worsen, close, or outlast an
    acknowledgement.
    """

    def group(name: str) -> dict[str, Any]:
        own = [row for row in rows if row["group"] == name]
        own.sort(
            key=lambda row: (row["source"] is None, -(row["at_stake"] or 0), row["incident_id"])
        )
        found = _counted(own, "incidents", tables.INCIDENTS.names)
        return found | {"incidents": first_of_each(found["incidents"], MOST_LISTED)}

    return {
        "open": group("open"),
        "closed": group("recent"),
        "news": {name: group(name) for name in NEWS},
    }


def _changes(rows: Sequence[Row], period: str, before: str) -> dict[str, Any]:
    found: dict[str, Any] = {"period": period, "before": before}
    for change in ("new", "cleared"):
        own = [row for row in rows if row["change"] == change]
        found[change] = _counted(own, "events", [*OF_CHANGE, "was", "at_stake"])
    return found


def _about_fleet(rows: Sequence[Row], fit: PeriodFit, period: str, rules: Rules) -> dict[str, Any]:
    """List a period's largest event names in its longest window, and say what is pooled."""
    window = max(rules.windows)
    own = [row for row in rows if (row["period"], row["window"]) == (period, window)]
    own.sort(key=lambda row: (-abs(row["best_total"]), row["event"]))
    largest = first_of_each(own, MOST_LISTED)
    return {
        "window": window,
        "events": [{name: row[name] for name in tables.FLEET.names} for row in largest],
        "pooling": [
            {
                "window": days,
                "is_fitted": prior.is_fitted,
                "advertisers": prior.advertisers,
                "needed": LEAST_POOLED,
            }
            for days, prior in sorted(fit.priors.items())
            if rules.criteria.pooling and days != USUAL
        ],
    }


def findings(
    summaries: Mapping[str, Sequence[Row]],
    fits: Fits,
    period: str,
    rules: Rules,
    compared: Sequence[str],
) -> dict[str, Any]:
    """Make the summary's `verdicts`, as of the last `period`. `compared` adds the day before it.

    The shortest window's counts and worst events stand at the top, and the others' in a list.
    """
    worst = _grouped(summaries["worst"], "window")
    scopes: dict[int, dict[str, Any]] = {
        row["window"]: {name: int(row[name]) for name in ("advertisers", "events", "periods")}
        | {"period": period_length(fits) if is_date(period) else "period"}
        for row in summaries["scope"]
    }
    windows: list[dict[str, Any]] = [
        _count_verdicts(groups) | {"worst": worst[window], "scope": scopes[window]}
        for window, groups in sorted(_grouped(summaries["verdict_counts"], "window").items())
    ]
    methods = count_methods(summaries["method_counts"])
    method, largest = next(iter(methods)), _grouped(summaries["largest"], *KEYS)
    described = ({row["method"]: row for row in rows} for rows in largest.values())
    has_evidence = any(row["count"] for row in summaries["compared"])
    return {
        **windows[0],
        "longer_windows": windows[1:],
        "common_factors": common_factors(summaries["ratios"]),
        "incidents": incident_groups(summaries["incident_lists"]),
        "acknowledgements": [],
        "names": {},
        "sources": about_sources(fits, period, rules),
        "fleet": _about_fleet(summaries["fleet"], fits.get(period, PeriodFit()), period, rules),
        "stopped": _counted(summaries["stopped"], "pools", [*POOL[1:], "since", "events"]),
        "late": _counted(summaries["late"], "events", ["period", *OF_CHANGE, "at_stake"]),
        "refreshed_worst": list(summaries["refreshed_worst"]),
        "changes": _changes(summaries["changes"], *compared) if compared else None,
        # Older days fill a longer window, and must not hide that the run's own have nothing.
        "no_new_evidence": windows[0]["window"] > 1 and not has_evidence,
        "lead": method,
        "level": min(row["level"] for row in summaries["method_counts"]),
        "methods": methods,
        "flagged": [_describe_event(rows, rows[method]) for rows in described if method in rows],
        "has_fleet": any(scope["advertisers"] > 1 for scope in scopes.values()),
    }


def windows_of(found: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [found, *found["longer_windows"]]
