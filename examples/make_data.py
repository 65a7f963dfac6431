"""Writes the generated data of the tutorial and the notebook: `python make_data.py FOLDER`.

There are three advertisers, and two faults are planted. Birch Books' hidden users buy twice as much
as similar visible ones, and Cedar Toys' visible users record no additions to the cart.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

DAY = "2026-03-02"
USERS = {"Alder Bikes": 12_000, "Birch Books": 8_000, "Cedar Toys": 1_500}
# For each event: the platform's heading, and the mean number for a user.
EVENTS = {
    "Purchase": ("Purchases", 0.05),
    "Add To Cart": ("Adds to cart", 0.2),
    "View Content": ("Content views", 1.0),
}
NOISE_SD = 5


def write(folder: Path) -> None:
    rng = np.random.RandomState(0)  # whose numbers are the same in every version of NumPy
    users, log, export = [], [], []
    for advertiser, count in USERS.items():
        keenness = rng.uniform(size=count)
        score = (0.35 + 0.5 * keenness).round(3)
        observed, ids = rng.uniform(size=count) < score, 1 + np.arange(count)
        keys = pd.DataFrame({"date": DAY, "advertiser": advertiser, "user_id": ids})
        users.append(keys.assign(observed=observed, propensity=score))
        totals = {"Reporting starts": DAY, "Reporting ends": DAY, "Account name": advertiser}
        for event, (heading, rate) in EVENTS.items():
            lift = 2 if (advertiser, event) == ("Birch Books", "Purchase") else 1
            conversions = rng.poisson(rate * (0.5 + keenness) * np.where(observed, 1, lift))
            totals[heading] = round(conversions.sum() + rng.laplace(0, NOISE_SD / np.sqrt(2)))
            if (advertiser, event) != ("Cedar Toys", "Add To Cart"):
                log.append(keys.loc[keys.index.repeat(conversions * observed)].assign(event=event))
        export.append(totals)
    folder.mkdir(parents=True, exist_ok=True)
    pd.concat(users).to_csv(folder / "users.csv", index=False)
    pd.concat(log).to_csv(folder / "conversions.csv", index=False)
    pd.DataFrame(export).to_csv(folder / "ads-manager.csv", index=False)


if __name__ == "__main__":
    write(Path(sys.argv[1] if sys.argv[1:] else "."))
