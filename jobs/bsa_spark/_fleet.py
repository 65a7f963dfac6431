"""The table `fleet`, from the sums that the pass `judge` gives, and its part of a summary."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

from bsa_core._kernels import LEAST_POOLED, Rules
from bsa_spark._runtime.queries import Row
from bsa_udfs import MOST_LISTED, Baseline, Fits, PeriodFit, tables

COLUMNS = {column.name: column.type for column in tables.FLEET.columns}


def fleet_rows(sums: Sequence[Row], fits: Fits, rules: Mapping[str, Rules]) -> list[Row]:
    """Make the rows of the periods that are judged, which are those of `rules`."""
    found = []
    for row in (row for row in sums if row["period"] in rules):
        period, total, values = row["period"], row["benchmark_total"], dict.fromkeys(COLUMNS) | row
        z = NormalDist().inv_cdf((1 + rules[period].criteria.level) / 2)
        own = fits.get(period, PeriodFit()).baselines.get((row["event"], row["window"]), Baseline())
        for end, side in (("", 0), ("_lower", -z), ("_upper", z)):
            if row["tested"] and total > 0:
                reach = side * math.sqrt(row["variance"])
                values[f"bias{end}"] = (row["tested_ipw_total"] + reach) / total - 1
            if not math.isnan(own.ratio):
                values[f"typical_bias{end}"] = math.expm1(min(side * own.ratio_se - own.ratio, 700))
        if not row["tested"]:
            values |= dict.fromkeys(["tested_ipw_total", "benchmark_total"])
        found.append({name: values[name] for name in COLUMNS})
    return found


def about_fleet(rows: Sequence[Row], fits: Fits, period: str, rules: Rules) -> dict[str, Any]:
    """List a period's largest event names in its longest window, and say what is pooled."""
    window = max(rules.windows)
    own = [row for row in rows if (row["period"], row["window"]) == (period, window)]
    own.sort(key=lambda row: (-abs(row["best_total"]), row["event"]))
    priors = fits.get(period, PeriodFit()).priors if rules.criteria.pooling else {}
    return {
        "window": window,
        "events": [{name: row[name] for name in COLUMNS} for row in own[:MOST_LISTED]],
        "pooling": [
            {
                "window": days,
                "is_fitted": prior.is_fitted,
                "advertisers": prior.advertisers,
                "needed": LEAST_POOLED,
            }
            for days, prior in sorted(priors.items())
        ],
    }
