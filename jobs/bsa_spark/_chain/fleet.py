"""The table `fleet`, from the sums that the pass `judge` gives."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

from bsa_core._kernels import Rules
from bsa_spark._runtime.queries import Row
from bsa_udfs import Baseline, Fits, PeriodFit, tables


def fleet_rows(sums: Sequence[Row], fits: Fits, rules: Mapping[str, Rules]) -> list[Row]:
    """Add the fleet's bias and the typical advertiser's to each row of sums."""
    found = []
    for row in sums:
        period, total, values = row["period"], row["benchmark_total"], dict(row)
        z = NormalDist().inv_cdf((1 + rules[period].criteria.level) / 2)
        baselines = fits.get(period, PeriodFit()).baselines
        typical = baselines.get((row["event"], row["window"]), Baseline())
        for end, errors in (("", 0), ("_lower", -z), ("_upper", z)):
            if row["tested"] and total > 0:
                margin = errors * math.sqrt(row["variance"])
                values[f"bias{end}"] = (row["tested_ipw_total"] + margin) / total - 1
            if not math.isnan(typical.ratio):
                log_ratio = min(errors * typical.ratio_se - typical.ratio, 700)  # lest it overflow
                values[f"typical_bias{end}"] = math.expm1(log_ratio)
        if not row["tested"]:
            values |= dict.fromkeys(["tested_ipw_total", "benchmark_total"])
        found.append({name: values.get(name) for name in tables.FLEET.names})
    return found
