"""What the fits of recent days show of the sources: stopped, incomplete, or counting more."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import median
from typing import Any

from bsa_core._kernels import Ratio, Rules
from bsa_spark._chain.sources import RECENT_DAYS, stopped_sources
from bsa_spark._config.periods import days_up_to, is_date
from bsa_udfs import Fits, PeriodFit, typical_ratios

_INCOMPLETE = 0.9  # of the earlier days' ratio


def _incomplete(days: Sequence[PeriodFit], source: str, level: float) -> float | None:
    """Find the newest settled day's share of the usual ratio, if it is well under 1."""
    ratios = [day.ratios.get((None, source)) for day in days if day.has_settled(source)]
    ratios = [ratio if ratio and ratio.is_finite else None for ratio in ratios]
    earlier = [ratio for ratio in ratios[:-1] if ratio]
    if not earlier or not (newest := ratios[-1]) or newest.advertisers < 2:
        return None
    usual, se = median(ratio.log for ratio in earlier), median(ratio.se for ratio in earlier)
    share = Ratio(newest.log - usual, math.hypot(newest.se, se))
    return math.exp(share.log) if share.limits(level)[1] < _INCOMPLETE else None


def _shared_gap(days: Sequence[PeriodFit], source: str, rules: Rules) -> dict[str, Any] | None:
    """Find the gap that most advertisers share: on all events, or else the largest on one."""
    level, tolerance = rules.criteria.level, rules.criteria.tolerance

    def is_off(ratio: Ratio) -> bool:
        lower, upper = ratio.limits(level)
        return lower > 1 / (1 - tolerance) or upper < 1 / (1 + tolerance)

    off = {event: ratio for event, ratio in typical_ratios(days, source).items() if is_off(ratio)}
    if not off:
        return None
    ratio = off.get(None) or max(off.values(), key=lambda ratio: abs(ratio.log))
    events = [] if None in off else sorted(off, key=lambda event: -abs(off[event].log))
    limits = dict(zip(("ratio_lower", "ratio_upper"), ratio.limits(level), strict=True))
    return {"source": source, "events": events, "ratio": math.exp(ratio.log), **limits}


def about_sources(fits: Fits, period: str, rules: Rules) -> dict[str, Any]:
    """Describe the sources as of a period."""
    fit, dates = fits.get(period, PeriodFit()), sorted(filter(is_date, fits))

    def last(length: int) -> list[PeriodFit]:
        return (
            [fits[day] for day in days_up_to(dates, period, length)] if period in dates else [fit]
        )

    level, given = rules.criteria.level, sorted(fit.deliveries.items())
    latest = {source: each for day in last(RECENT_DAYS) for source, each in day.deliveries.items()}
    shares = {source: _incomplete(last(RECENT_DAYS), source, level) for source, _ in given}
    gaps = (
        _shared_gap(last(max(rules.windows)), s, rules) for s, each in given if not each.is_scaled
    )
    return {
        "period": period,
        "is_waiting": fit.is_waiting,
        "provisional": [source for source, delivery in given if delivery.provisional],
        "delays": [
            {
                "source": source,
                "settles_after": int(each.delay),
                "is_open": each.is_open,
                "is_overruled": each.is_overruled,
            }
            for source, each in sorted(latest.items())
            if each.delay > 0
        ],
        "stopped": [
            {"source": s, "since": day} for s, day in stopped_sources(fits, period).items()
        ],
        "incomplete": [{"source": source, "share": x} for source, x in shares.items() if x],
        "shared_gaps": list(filter(None, gaps)),
        "scatter": None if math.isnan(fit.agreement.scatter) else float(fit.agreement.scatter),
        "day_shift": fit.agreement.day_shift or None,
        "scales": [
            {
                "source": source,
                "scale": fit.scales.get((None, source)),
                "by_event": {
                    e: x for (e, s), x in fit.scales.items() if s == source and e is not None
                },
            }
            for source, delivery in given
            if delivery.learns_scale
        ],
    }


def about_learned(fits: Fits, periods: Sequence[str]) -> list[dict[str, Any]]:
    """Give each source's learned noise and floor, as the median and the range over its events."""
    by_source, found = defaultdict(list), []
    for fit in (fits[period] for period in periods if period in fits):
        for (_, source), traits in fit.sources.items():
            by_source[source].append(traits)
    for source, shown in sorted(by_source.items()):
        noise, floors = (
            [float(x) for x in each if not math.isnan(x)] for each in zip(*shown, strict=True)
        )
        found.append(
            {
                "source": source,
                "noise_sd": median(noise) if noise else None,
                "noise_sd_range": [min(noise), max(noise)] if noise else None,
                "suppressed_below": median(floors) if floors else None,
            }
        )
    return found
