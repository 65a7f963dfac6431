"""The study of one shop, through the job's own passes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, Mean, Progress, Rates, locate, means_by_case
from bsa_spark._reporting.comparison import Fit, decide
from bsa_spark._studies import shop_sums
from bsa_spark._studies.nights import Night, settings_for
from bsa_spark._studies.shop_data import BREAK, DAYS, TRAITS, Fault, Shop
from bsa_udfs import is_change, tables

SHOP = "the shop"
_MONTHS = [list(days) for _, days in groupby(DAYS, lambda day: day[:7])]
_PLACES = [("browser", "Safari"), ("device", "mobile"), ("country", "FR"), ("channel", "social")]
_FACTORS = {"an outage": 0, "a halving": 0.5, "a doubling": 2}
_USUAL_DAYS = 28


@dataclass(frozen=True)
class Row:
    case: str
    figure: str
    mean: Mean  # over the shops


def backfill(shop: Shop) -> Night:
    """Run all the shop's days, with scores fitted on all its traits."""
    score, settings = shop_sums.fit_scores(shop)[0], settings_for(analysis={"methods": "direct"})
    sums, by_value = shop_sums.unit_sums(shop, score), shop_sums.breakdown_sums(shop, score)
    return Night(sums, shop_sums.benchmarks(shop), settings, breakdown_sums=by_value)


def _score_incidents(night: Night) -> dict[str, float]:
    rows = filter(is_change, night.table(tables.INCIDENTS).to_pylist())
    changes = list({row["incident_id"]: row for row in rows}.values())
    return {
        "has just one change": len(changes) == 1,
        "dated within a day": any(abs(DAYS.index(row["began"]) - BREAK) <= 1 for row in changes),
        "located in Safari": any(row["located_in"] == "browser=Safari" for row in changes),
    }


def beside_truth(shop: Shop, night: Night, breakdown: str) -> pd.DataFrame:
    """Give each month's purchases and revenue by a breakdown, with the `truth` of each."""
    parts = []
    for days in _MONTHS:
        orders = shop.orders().loc[lambda rows, days=days: rows["date"].isin(days)]
        by_value = orders.groupby(breakdown, observed=True)["amount"]
        truth = {"purchase": by_value.size(), "purchase value": by_value.sum()}
        rows = night.totals(days, breakdown).loc[lambda rows: rows["event"] != "add_to_cart"]
        own = [truth[event][value] for event, value in rows[["event", "value"]].to_numpy()]
        parts.append(rows.assign(truth=own, error=rows["best_total"] / own - 1))
    return pd.concat(parts, ignore_index=True)


def _score_totals(shop: Shop, night: Night) -> dict[str, float]:
    channels, browsers = (beside_truth(shop, night, name) for name in ("channel", "browser"))
    errors, truth = channels["error"].abs(), channels["truth"]
    return {
        "a channel's month: mean error": errors.mean(),
        "a channel's month: within 7%": (errors <= 0.07).mean(),
        "all channels' months: within 7%": errors.max() <= 0.07,
        "a channel's month: its interval covers": truth.between(
            channels["best_total_lower"], channels["best_total_upper"]
        ).mean(),
        "Safari's month: largest error": browsers["error"][browsers["value"] == "Safari"]
        .abs()
        .max(),
    }


def errors_of_add_to_carts(shop: Shop, night: Night) -> list[float]:
    """Give each month's relative error of the event that has only weekly figures."""
    truth = shop.visitors.groupby("date", observed=True)["adds"].sum()
    best = (night.totals(days).set_index("event")["best_total"]["add_to_cart"] for days in _MONTHS)
    return [total / truth[days].sum() - 1 for total, days in zip(best, _MONTHS, strict=True)]


def better_models(shop: Shop) -> list[str | None]:
    """Compare the full model, as A, with one of the device alone, before and after the break."""
    seen, fits = shop_sums.by_day(shop.visitors["consents"]), []
    for score, terms in (shop_sums.fit_scores(shop, x) for x in (TRAITS, ["device"])):
        losses = -np.log(np.where(seen, score, 1 - score)).mean(1)
        fits.append([Fit(seen.shape[1], loss, terms) for loss in losses])
    return [decide(fits[0][x], fits[1][x], True).better for x in (np.s_[:BREAK], np.s_[BREAK:])]


class _Locator:
    """Locates any fault of the shop's tag, without the rest of a run."""

    def __init__(self, shop: Shop) -> None:
        rows = shop.visitors.assign(
            w=shop.visitors["consents"] / shop_sums.fit_scores(shop)[0].ravel()
        )
        self.buyers = rows[rows["buys"]]
        self.values = [(trait, value) for trait in TRAITS for value in rows[trait].cat.categories]
        self._units, self._orders = self._summed(rows, rows["w"]), np.bincount(self.buyers["day"])

    def _summed(self, rows: pd.DataFrame, terms: pd.Series) -> Array:
        """Add up terms, with a row for each day and a column for each value."""
        by_trait = (terms.groupby([rows["day"], rows[x]], observed=False).sum() for x in TRAITS)
        return np.hstack([sums.unstack().to_numpy() for sums in by_trait])

    def places(self, fault: Fault, rng: np.random.Generator) -> Iterator[tuple[int, object]]:
        """Yield where a fault is located after two days and after seven, or else None."""
        wy = self.buyers["w"] * fault.recorded(self.buyers, rng)
        sums = np.array([self._units, *(self._summed(self.buyers, x) for x in (wy, wy**2))])
        breakdown = np.array([TRAITS.index(trait) for trait, _ in self.values])

        def over(days: slice) -> tuple[Rates, float]:
            rates = Rates(*sums[:, days].sum(1))
            return rates, rates.conversions.sum() / self._orders[days].sum()

        usual, ratio = over(np.s_[BREAK - _USUAL_DAYS : BREAK])
        for days in (2, 7):
            during, ratio_now = over(np.s_[BREAK : BREAK + days])
            found = locate(usual, during, breakdown, ratio_now / ratio)
            yield days, self.values[found.value] if found and found.value is not None else None


def score_locations(shop: Shop, rng: np.random.Generator) -> list[tuple[str, dict[str, float]]]:
    """Plant faults of each size in one value, and everywhere, and score where they are located."""
    locator, scores = _Locator(shop), []
    for case, factor in _FACTORS.items():
        found = [
            (x, *each) for x in (*_PLACES, None) for each in locator.places(Fault(factor, x), rng)
        ]
        shares = {
            f"located after {n} days": [at == x for x, days, at in found if x and days == n]
            for n in (2, 7)
        }
        shares["located wrongly"] = [at not in (x, None) for x, _, at in found if x]
        shares["located though everywhere"] = [bool(at) for x, _, at in found if not x]
        scores.append((case, {figure: float(np.mean(each)) for figure, each in shares.items()}))
    return scores


def run(trials: int, seed: int, progress: Progress) -> list[Row]:
    scores = []
    for trial in range(trials):
        night = backfill(shop := Shop.generate([seed, trial]))
        others = {
            "a month's add-to-carts: largest error": max(
                map(abs, errors_of_add_to_carts(shop, night))
            ),
            "the full model is picked, before and after": better_models(shop) == ["A", "A"],
        }
        scores.append((SHOP, _score_incidents(night) | _score_totals(shop, night) | others))
        scores += score_locations(shop, np.random.default_rng([seed, trial]))
        progress(1)
    means = means_by_case(scores)
    return [Row(case, figure, mean) for case in means for figure, mean in means[case].items()]
