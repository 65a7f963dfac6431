"""What the scan would give for the generated shop, computed without Spark."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bsa_core._kernels import SLOTS, SUMS, Array, fit_logistic, sums_of
from bsa_spark._config.periods import ALL
from bsa_spark._studies.shop_data import DAYS, TRAITS, Shop
from bsa_udfs import SKETCH_SLOTS, tables

EVENTS = ("add_to_cart", "purchase", "purchase value")
_OWNER = {"advertiser": ALL, "segment": ALL}


def fit_scores(shop: Shop, traits: Sequence[str] = TRAITS) -> tuple[Array, int]:
    """Fit each day's propensity model. Give the scores by day, and the number of its terms."""
    rows = shop.visitors
    sizes = [len(rows[trait].cat.categories) for trait in traits]
    cell = np.ravel_multi_index([rows[trait].cat.codes for trait in traits], sizes)
    codes = np.indices(sizes).reshape(len(sizes), -1).T
    terms = np.where(codes > 0, codes + np.cumsum([0, *sizes[:-1]]) - np.arange(len(sizes)), 0)
    scores = []
    for own, consents in zip(*(by_day(x) for x in (cell, rows["consents"])), strict=True):
        units, observed = (np.bincount(own, x, len(codes)) for x in (None, consents))
        scores.append(fit_logistic(terms, terms.max(), units, observed, 0)[1][own])
    return np.array(scores), terms.max() + 1


def by_day(values: pd.Series | Array) -> Array:
    """Lay out a value of each visitor with a row for each day."""
    return np.asarray(values).reshape(len(DAYS), -1)


def _outcomes(shop: Shop) -> list[Array]:
    rows = shop.visitors
    each = rows["adds"] & rows["consents"], rows["recorded"], rows["recorded"] * rows["amount"]
    return [by_day(y).astype(float) for y in each]


def unit_sums(shop: Shop, score: Array) -> pd.DataFrame:
    """Sum each day's events, as `Night` takes them."""
    seen, rng, parts = by_day(shop.visitors["consents"]), np.random.default_rng(0), []
    slot = np.arange(len(DAYS))[:, None] * SLOTS + rng.integers(SLOTS, size=seen.shape)
    term = rng.choice([-1, 1], seen.shape) * np.sqrt(1 - score) / score
    for event, y in zip(EVENTS, _outcomes(shop), strict=True):
        sums = sums_of(y, score, seen)
        sketch = np.bincount(slot.ravel(), (y * term).ravel()).reshape(-1, SLOTS)
        columns = {name: getattr(sums, name).astype(float) for name in SUMS}
        columns |= zip(SKETCH_SLOTS, sketch.T, strict=True)
        parts.append(pd.DataFrame({"period": DAYS, **_OWNER, "event": event, **columns}))
    return pd.concat(parts, ignore_index=True).assign(clipped=0.0, is_bad=False)


def breakdown_sums(shop: Shop, score: Array) -> pd.DataFrame:
    """Make the rows of `breakdown_sums`, for every trait."""
    rows, parts = shop.visitors, []
    w = rows["consents"].to_numpy() / score.ravel()
    for event, y in zip(EVENTS, map(np.ravel, _outcomes(shop)), strict=True):
        terms = np.ones(len(w)), w > 0, w, y != 0, y, w * y, w * y * y, (w * y) ** 2
        for trait in TRAITS:
            values = list(rows[trait].cat.categories)
            cell = (rows["day"] * len(values) + rows[trait].cat.codes).to_numpy()
            sums = {k: np.bincount(cell, x) for k, x in zip(tables.OF_VALUE, terms, strict=True)}
            keys = {"period": np.repeat(DAYS, len(values)), **_OWNER, "event": event}
            parts.append(
                pd.DataFrame({**keys, "breakdown": trait, "value": values * len(DAYS), **sums})
            )
    return pd.concat(parts, ignore_index=True)


def benchmarks(shop: Shop) -> pd.DataFrame:
    """Give the back end's and the partner's figures, as `Night` takes them."""
    daily = shop.backend().rename(
        columns={"date": "period", "orders": EVENTS[1], "revenue": EVENTS[2]}
    )
    daily = daily.astype({"period": str}).melt("period", var_name="event", value_name="total")
    daily = daily.assign(first_day=daily["period"], last_day=daily["period"], source="backend")
    weekly = shop.partner().rename(columns={EVENTS[0]: "total"})
    weekly = weekly.assign(period=weekly["last_day"], event=EVENTS[0], source="partner")
    return pd.concat([daily, weekly], ignore_index=True).assign(**_OWNER)
