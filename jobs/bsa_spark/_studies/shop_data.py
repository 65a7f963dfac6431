"""A generated shop: eight weeks of visitors, its log, its back end's orders and a partner's report.

A new banner lowers consent in week 4, and week 5 has a sale. From week 6 the purchase tag fails on
Safari. Hidden visitors convert 15% more than like visible ones throughout.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bsa_core._kernels import Array

DAYS = [str(date(2026, 10, 5) + timedelta(day)) for day in range(56)]  # from a Monday
BANNER, SALE, BREAK = 21, range(28, 35), 35  # as places among the days
_CONSENT, _CONSENT_AFTER_BANNER = 0.65, 0.5
_BUYS, _ADDS_TO_CART = 0.027, 0.07  # the second is of the visitors who do not buy
_HIDDEN_LIFT, _SALE_LIFT, _CANCELLED, _DAYS_TO_CANCEL = 1.15, 1.6, 0.03, 3


class _Value(NamedTuple):
    """One value of a visitor's trait."""

    share: float
    consent: float  # what it adds to the log odds of consenting
    lift: float  # the factor by which it raises the chance of converting
    mobile: float = 0  # what it adds to the log odds of being on a phone


_TRAITS = {
    "browser": {
        "Chrome": _Value(0.52, 0.2, 0.95),
        "Safari": _Value(0.3, -0.2, 1.2, 1.2),
        "Firefox": _Value(0.1, -0.9, 0.8, -1),
        "Edge": _Value(0.08, 0.3, 1, -2),
    },
    "country": {
        "DE": _Value(0.5, -0.3, 0.95),
        "FR": _Value(0.2, 0, 0.95),
        "UK": _Value(0.18, 0.3, 1.1),
        "US": _Value(0.12, 0.8, 1.15),
    },
    "channel": {
        "search": _Value(0.36, 0, 1),
        "social": _Value(0.28, -0.6, 0.6, 1),
        "direct": _Value(0.22, 0.3, 1.2),
        "email": _Value(0.14, 1.2, 1.8),
    },
}
_DEVICES = {"desktop": _Value(0, 0.2, 1.15), "mobile": _Value(0, -0.1, 0.85)}
TRAITS = ("browser", "device", "country", "channel")


class Fault(NamedTuple):
    """From the day `BREAK` on, the tag records `factor` times the purchases of some visitors."""

    factor: float
    where: tuple[str, str] | None = None  # a trait and its value, or else all visitors

    def recorded(self, visitors: pd.DataFrame, rng: np.random.Generator) -> Array:
        """Count the purchases that the tag sends for each visitor."""
        is_hit = visitors["day"] >= BREAK
        is_hit &= visitors[self.where[0]] == self.where[1] if self.where else True
        times = np.where(is_hit, np.floor(self.factor + rng.random(len(visitors))), 1).astype(int)
        return times * (visitors["buys"] & visitors["consents"]).to_numpy()


SAFARI = Fault(0, ("browser", "Safari"))


def _visitors(rng: np.random.Generator, a_day: int) -> pd.DataFrame:
    """Draw the visitors, with all that they truly do. None comes twice."""
    day = np.repeat(np.arange(len(DAYS)), a_day)
    columns, effects = dict[str, object](), list[Array]()
    for trait, values in _TRAITS.items():
        table = np.array(list(values.values()))
        drawn = rng.choice(len(table), len(day), p=table[:, 0])
        columns[trait] = pd.Categorical.from_codes(drawn, list(values))
        effects.append(table[drawn])
    is_mobile = 1 * (rng.random(len(day)) < scipy.special.expit(sum(x[:, 3] for x in effects)))
    columns["device"] = pd.Categorical.from_codes(is_mobile, list(_DEVICES))
    effects.append(np.array(list(_DEVICES.values()))[is_mobile])

    odds, lift = np.sum([x[:, 1] for x in effects], 0), np.prod([x[:, 2] for x in effects], 0)
    before, after = (
        scipy.optimize.brentq(
            lambda x, s=s: scipy.special.expit(odds[:a_day] + x).mean() - s, -5, 5
        )
        for s in (_CONSENT, _CONSENT_AFTER_BANNER)
    )
    chance = scipy.special.expit(odds + np.where(day < BANNER, before, after))
    consents = rng.random(len(day)) < chance
    lift *= np.where(consents, 1, _HIDDEN_LIFT) * np.where(np.isin(day, SALE), _SALE_LIFT, 1)
    buys = rng.random(len(day)) < _BUYS * lift
    is_cancelled = buys & (rng.random(len(day)) < _CANCELLED)
    cancelled_on = day + rng.integers(1, _DAYS_TO_CANCEL + 1, len(day))
    return pd.DataFrame(
        {
            "day": day,
            **columns,
            "consents": consents,
            "adds": buys | (rng.random(len(day)) < _ADDS_TO_CART * lift),
            "buys": buys,
            "amount": buys * rng.lognormal(np.log(55), 0.55, len(day)).round(2),
            "cancelled_on": np.where(is_cancelled, cancelled_on, np.inf),
        }
    )


@dataclass(frozen=True)
class Shop:
    """`visitors` has the truth, and as `recorded` the number of purchases that the tag has sent."""

    visitors: pd.DataFrame

    @classmethod
    def generate(cls, seed: int | list[int], a_day: int = 12_000, fault: Fault = SAFARI) -> "Shop":
        rng = np.random.default_rng(seed)
        rows = _visitors(rng, a_day)
        rows["date"] = pd.Categorical.from_codes(rows["day"], DAYS)
        return cls(rows.assign(recorded=fault.recorded(rows, rng)))

    def orders(self, today: float = np.inf) -> pd.DataFrame:
        """Select the buyers before a day whose orders are not cancelled by then."""
        rows = self.visitors
        return rows[rows["buys"] & (rows["day"] < today) & ~(rows["cancelled_on"] < today)]

    def backend(self, today: float = np.inf) -> pd.DataFrame:
        """Export each day's orders and revenue, as the back end has them on a day."""
        by_day = self.orders(today).groupby("date", observed=True)["amount"]
        return by_day.agg(orders="size", revenue="sum").round(2).reset_index()

    def partner(self) -> pd.DataFrame:
        """Export each week's add-to-carts, with its first and its last day."""
        adds = self.visitors.groupby(self.visitors["day"] // 7)["adds"].sum()
        return pd.DataFrame({"first_day": DAYS[::7], "last_day": DAYS[6::7], "add_to_cart": adds})

    def write(self, folder: Path) -> None:
        """Write the shop's four exports. Hidden visitors have no id."""
        rows = self.visitors
        rows = rows.assign(visitor_id=("v" + rows.index.astype(str)).where(rows["consents"]))
        adds = rows[rows["adds"] & rows["consents"]].assign(event="add_to_cart", amount=np.nan)
        purchases = rows.loc[rows.index.repeat(rows["recorded"])].assign(event="purchase")
        partner = self.partner()
        partner.insert(0, "week", partner.pop("first_day") + " - " + partner.pop("last_day"))
        files = {
            "visitors": rows[["date", "visitor_id", "consents", *TRAITS]].rename(
                columns={"consents": "consent"}
            ),
            "events": pd.concat([adds, purchases])[["date", "visitor_id", "event", "amount"]],
            "backend": self.backend(),
            "partner": partner,
        }
        folder.mkdir(parents=True, exist_ok=True)
        for name, frame in files.items():
            frame.sort_index(kind="stable").to_csv(folder / f"{name}.csv", index=False)
