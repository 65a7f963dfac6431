"""Two weeks of a small generated fleet, whose faults are known."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from bsa_core._kernels import population
from bsa_spark._cli.terminal import print_table, say
from bsa_spark._errors import InputError, counted
from bsa_spark._runtime.queries import Row

DAYS = [f"2026-01-{day}" for day in range(18, 32)]
RATES = {"Purchase": 0.1, "Add To Cart": 0.3, "View Content": 1}  # for each unit and day
_BRANDS, _GOODS = ["Alder", "Birch", "Cedar", "Hazel"], ["Bikes", "Books", "Games", "Shoes", "Toys"]
NAMES = [f"{brand} {goods}" for brand, goods in product(_BRANDS, _GOODS)]
IDS = [str(1001 + at) for at in range(len(NAMES))]
NOISE_SD, ARRIVED = 5, (0.9, 0.7)  # the last two days' benchmarks have not all come
# For each kind of incident: the advertiser, the event or all of them, its days, and what is wrong.
OUTAGE, SURGE, LASTING = PLANTED = (
    ("outage", 2, "Purchase", slice(4, 7), "The pixel records nothing for three days"),
    ("surge", 6, "Add To Cart", slice(8, None), "A tag begins to fire twice"),
    ("lasting_bias", 13, None, slice(0, None), "The hidden users convert 60% more, throughout"),
)

_FIRST_LINE = "# Written by `bsa demo`, and written again each time it runs. The data is generated."
CONFIG = f"""{_FIRST_LINE}
inputs:
  units:
    path: users.parquet
  conversions:
    path: conversions.parquet
  benchmarks:
    path: platform.csv
    source: platform
    noise: {{sd: {NOISE_SD}}}
    settles_after: {len(ARRIVED)}
as_of: 2026-02-01
output:
  path: out
verdicts:
  windows: [1, 14]
"""


def _write_config(folder: Path) -> Path:
    """Write the configuration, unless the folder holds something other than an earlier demo."""
    config = folder / "config.yaml"
    is_demo = config.is_file() and config.read_bytes().startswith(_FIRST_LINE.encode())
    if folder.exists() and not is_demo and (folder.is_file() or any(folder.iterdir())):
        raise InputError(
            f"{folder} holds something other than the demo. Choose a new folder with --out."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        config.write_text(CONFIG)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None
    return config


def write_example(folder: Path, seed: int) -> Path:
    """Write the data, its true totals and its configuration, and return that file's path."""
    config, rng = _write_config(folder), np.random.default_rng(seed)
    sizes = np.clip(400 * np.exp(rng.normal(0, 0.6, len(IDS))), 150, 1_200).astype(int)
    sizes[[fault[1] for fault in PLANTED]] = 1_200
    units = population.draw_units(rng, owner := np.repeat(np.arange(len(IDS)), sizes))
    lift = np.where((owner == LASTING[1]) & ~units.observed, 1.6, 1)
    mean = np.outer(2 * units.score * lift, list(RATES.values()))
    recorded = (y := rng.poisson(mean, (len(DAYS), *mean.shape))) * units.observed[:, None]
    for (_, advertiser, event, days, _), factor in ((OUTAGE, 0), (SURGE, 2)):
        recorded[days, owner == advertiser, list(RATES).index(event)] *= factor

    ids, events = np.array(IDS), np.array(list(RATES))
    users = {"observed": units.observed, "propensity": units.score.round(4)}
    users |= {"advertiser": ids[owner], "unit": np.arange(len(owner))}
    pd.DataFrame(users).to_parquet(folder / "users.parquet", index=False)
    day, unit, name = np.nonzero(recorded)
    keys = {"period": np.array(DAYS)[day], "advertiser": ids[owner[unit]], "unit": unit}
    log = pd.DataFrame(keys | {"event": events[name], "conversions": recorded[day, unit, name]})
    log.to_parquet(folder / "conversions.parquet", index=False)

    truth = np.add.reduceat(y, np.cumsum(sizes) - sizes, axis=1)
    arrived = np.r_[np.ones(len(DAYS) - len(ARRIVED)), ARRIVED][:, None, None]
    reported = arrived * truth + rng.laplace(0, NOISE_SD / np.sqrt(2), truth.shape)
    rows = pd.DataFrame(product(DAYS, IDS, RATES), columns=["period", "advertiser", "event"])
    rows.assign(total=truth.ravel()).to_csv(folder / "truth.csv", index=False)
    rows["account_name"] = rows["advertiser"].map(dict(zip(IDS, NAMES, strict=True)))
    rows.assign(total=reported.ravel().round(1)).to_csv(folder / "platform.csv", index=False)
    return config


def print_score(incidents: Sequence[Row]) -> None:
    """Set the planted faults beside the incidents that were found."""
    found = {(row["kind"], row["advertiser"]) for row in incidents}
    planted = {
        (kind, IDS[at]): [NAMES[at], about, DAYS[days][0]] for kind, at, _, days, about in PLANTED
    }
    say(f"\nThe data is generated: {len(DAYS)} days of {len(IDS)} advertisers, with these faults.")
    rows = ([*cells, "yes" if key in found else "no"] for key, cells in planted.items())
    print_table(["advertiser", "planted fault", "from", "found"], rows, left=2)
    say(f"{counted(len(found - planted.keys()), 'incident')} had no planted fault.\n")
