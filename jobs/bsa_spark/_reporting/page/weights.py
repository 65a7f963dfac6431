"""Whether the weights themselves can be believed."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from bsa_spark._runtime.queries import Query, Row

BALANCED = 0.1  # the usual bound on a standardized difference
MOST_ADVERTISERS = 10
MOST_COVARIATES = 30
_WARNINGS = ("weights_off", "extreme_weights", "clipped")
# Up to this share of the advertisers may have weights that are off by chance.
_BEYOND_CHANCE = 0.01


@dataclass(frozen=True)
class Weights:
    advertisers: int  # those whose weights are known
    warned: dict[str, int]  # the advertisers with each warning
    worst: list[Row]
    is_fitted: bool
    balance: list[Row]  # a row for each covariate, the least balanced first

    @property
    def widely_off(self) -> bool:
        return self.warned["weights_off"] > _BEYOND_CHANCE * self.advertisers

    @property
    def unbalanced(self) -> list[str]:
        return [row["covariate"] for row in self.balance if abs(row["after"]) > BALANCED]


def _imbalance(row: Row) -> tuple[float, float]:
    """Rank a level by the imbalance that weighting leaves, and then by that before it."""
    return abs(row["after"]) * (abs(row["after"]) > BALANCED), abs(row["before"])


def weights(estimates: Query, fit: Mapping[str, Any] | None) -> Weights:
    has = ", ".join(f"bool_or(array_contains(flags, '{name}')) AS {name}" for name in _WARNINGS)
    each = estimates.select(
        f"advertiser, {has}, min(weight_ratio) AS least, max(weight_ratio) AS most, "
        "max(max_weight) AS max_weight, max(units) AS units",
        "WHERE weight_ratio IS NOT NULL GROUP BY advertiser",
    ).kept()
    counted = ", ".join(f"count_if({name}) AS {name}" for name in _WARNINGS)
    counts = {k: int(n or 0) for k, n in each.select(f"count(*) AS n, {counted}").rows()[0].items()}
    worst = each.select(
        "*, CASE WHEN most - 1 > 1 - least THEN most ELSE least END AS ratio",
        f"WHERE {' OR '.join(_WARNINGS)} ORDER BY weights_off DESC, units DESC, advertiser "
        f"LIMIT {MOST_ADVERTISERS}",
    )
    terms = groupby((fit or {}).get("balance", ()), lambda row: row["covariate"])
    balance = [max(levels, key=_imbalance) for _, levels in terms]
    balance.sort(key=_imbalance, reverse=True)
    advertisers, is_fitted = counts.pop("n"), bool(fit and "coefficients" in fit)
    rows = worst.rows() if any(counts.values()) else []
    return Weights(advertisers, counts, rows, is_fitted, balance)
