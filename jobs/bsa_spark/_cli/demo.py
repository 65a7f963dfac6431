"""Two weeks of a small generated fleet, whose faults are known."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsa_spark._cli.reading import totals
from bsa_spark._cli.terminal import print_table, say
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError, counted
from bsa_spark._runtime.queries import Row

DAYS = [f"2026-01-{day}" for day in range(18, 32)]
RATES = {"Purchase": 0.08, "Add To Cart": 0.2, "View Content": 0.5}  # for each unit and day
_BRANDS, _GOODS = ["Alder", "Birch", "Cedar", "Hazel"], ["Bikes", "Books", "Games", "Shoes", "Toys"]
NAMES = [f"{brand} {goods}" for brand, goods in product(_BRANDS, _GOODS)]
IDS = [str(1001 + at) for at in range(len(NAMES))]
_TRAITS = {  # each value's share of the units
    "browser": {"Chrome": 0.5, "Safari": 0.35, "Firefox": 0.15},
    "channel": {"search": 0.5, "social": 0.3, "email": 0.2},
}
NOISE_SD, ARRIVED = 5, (0.9, 0.7)  # the last two days' benchmarks have not all come


class Fault(NamedTuple):
    kind: str  # of the incident that it should cause
    advertiser: int
    event: str | None  # None for all of them
    days: slice
    about: str


OUTAGE, SURGE, DROP, LASTING = PLANTED = (
    Fault("outage", 2, "Purchase", slice(4, 7), "The pixel records nothing for three days"),
    Fault("surge", 6, "Add To Cart", slice(8, None), "A tag begins to fire twice"),
    Fault("drop", 15, "Purchase", slice(7, None), "The tag stops firing on Safari"),
    Fault("lasting_bias", 13, None, slice(0, None), "The hidden users convert twice as much"),
)

_FIRST_LINE = "# Written by `bsa demo`, and written again each time it runs. The data is generated."
CONFIG = f"""{_FIRST_LINE}
inputs:
  units:
    path: users.parquet
    breakdowns: [{", ".join(_TRAITS)}]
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
    sizes = np.clip(3_000 * np.exp(rng.normal(0, 0.5, len(IDS))), 1_000, 6_000).astype(int)
    sizes[[fault.advertiser for fault in PLANTED]] = 4_000
    owner = np.repeat(np.arange(len(IDS)), sizes)
    score = rng.uniform(0.6, 0.9, len(owner)).round(4)
    observed = rng.random(len(owner)) < score
    traits = {k: rng.choice(list(x), len(owner), p=list(x.values())) for k, x in _TRAITS.items()}
    lift = np.where((owner == LASTING.advertiser) & ~observed, 2, 1)
    mean = np.outer(score / score.mean() * lift, list(RATES.values()))
    recorded = (y := rng.poisson(mean, (len(DAYS), *mean.shape))) * observed[:, None]
    on_safari = traits["browser"] == "Safari"
    for fault, factor, whose in ((OUTAGE, 0, True), (SURGE, 2, True), (DROP, 0, on_safari)):
        hit = (owner == fault.advertiser) & whose
        recorded[fault.days, hit, list(RATES).index(str(fault.event))] *= factor

    ids, events = np.array(IDS), np.array(list(RATES))
    users = {"advertiser": ids[owner], "unit": np.arange(len(owner)), **traits}
    users |= {"observed": observed, "propensity": score}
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


def print_channels(settings: Settings) -> None:
    """Print the totals by channel of the advertiser whose tag fails on Safari."""
    days, advertiser = f"{DAYS[0]}..{DAYS[-1]}", IDS[DROP.advertiser]
    say(f"`bsa totals --period {days} --advertiser {advertiser} --by channel` gives:")
    totals(settings, [days], [advertiser], "channel", None, "table")
    say()
