"""A small generated fleet whose faults are known."""

from collections import Counter
from collections.abc import Collection, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, population
from bsa_spark._cli.terminal import print_table, say
from bsa_spark._errors import InputError, counted

PERIOD = "2026-01-31"
# Mean conversions for each unit.
RATES = {"Subscribe": 0.01, "Purchase": 0.05, "Add To Cart": 0.15, "Search": 0.4, "View Content": 1}
UNITS = 300, 1_000, 8_000  # the least, the median and the most for an advertiser
AEM_SD, AEM_FLOOR, SANDBOX_SD = 14, 20, 10
_TREES = (
    "Alder Aspen Beech Birch Cedar Cherry Dogwood Elm Fir Hazel Holly Juniper Larch Linden Maple "
    "Oak Pine Rowan Spruce Willow"
)
_GOODS = "Bikes Books Coffee Flowers Games Music Shoes Tools Toys Travel"
ADVERTISERS = [" ".join(name) for name in product(_TREES.split(), _GOODS.split())]
FAULTS = {
    "dead": "The observed users record nothing",
    "lone": "The missing users convert twice as much, or 60% less, on one event",
    "shared": "The missing users convert 30% to 60% more, or less, on every event",
}

_FIRST_LINE = "# Written by `bsa demo`, and written again each time it runs. The data is generated."
CONFIG = f"""{_FIRST_LINE}
inputs:
  observations:
    path: observations.parquet
  benchmarks:
    - path: aem.csv # its small totals are hidden, as <{AEM_FLOOR}
      source: aem
      noise: {{sd: {AEM_SD}}}
    - path: sandbox.csv # its noise, of deviation {SANDBOX_SD}, is left for the run to learn
      source: sandbox
output:
  path: out
"""


def _claim(folder: Path) -> Path:
    config = folder / "config.yaml"
    is_ours = config.is_file() and config.read_bytes().startswith(_FIRST_LINE.encode())
    if folder.exists() and not is_ours and (folder.is_file() or any(folder.iterdir())):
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


def _keys(advertiser: Array) -> pd.DataFrame:
    """Make a row for each of these advertisers and each event."""
    events = np.tile(np.arange(len(RATES)), len(advertiser))
    return pd.DataFrame(
        {
            "period": pd.Categorical.from_codes(0 * events, [PERIOD]),
            "advertiser": pd.Categorical.from_codes(np.repeat(advertiser, len(RATES)), ADVERTISERS),
            "event": pd.Categorical.from_codes(events, list(RATES)),
        }
    )


def write_example(folder: Path, seed: int) -> Path:
    """Write the data, its faults and its configuration, and return the configuration's path."""
    config, rng, fault_of = _claim(folder), np.random.default_rng(seed), population.Fault
    fleet = population.draw_advertisers(
        rng, len(ADVERTISERS), np.array(list(RATES.values())), sizes=UNITS
    )
    # Whatever the seed, one large event is dead.
    dead = np.argmax(fleet.units), list(RATES).index("Add To Cart")
    fleet.fault[dead], fleet.lift[dead] = fault_of.dead, 1
    units = population.draw_units(rng, np.repeat(np.arange(len(ADVERTISERS)), fleet.units))
    owner, observed = units.advertiser, units.observed[:, None]
    y = rng.poisson(
        fleet.rate[owner] * units.activity[:, None] * np.where(observed, 1, fleet.lift[owner])
    )
    recorded = np.where(observed, y * (fleet.fault[owner] != fault_of.dead), np.nan)
    _keys(owner).assign(
        observed=np.repeat(units.observed, len(RATES)),
        propensity=np.repeat(units.score.round(4), len(RATES)),
        conversions=recorded.ravel(),
    ).to_parquet(folder / "observations.parquet", index=False)

    events = _keys(np.arange(len(ADVERTISERS)))
    truth = np.add.reduceat(y, np.cumsum(fleet.units) - fleet.units).ravel()
    aem, sandbox = (
        (truth + rng.laplace(0, sd / np.sqrt(2), len(truth))).round(1)
        for sd in (AEM_SD, SANDBOX_SD)
    )
    files: dict[str, dict[str, Any]] = {
        "aem": {"total": np.where(aem < AEM_FLOOR, f"<{AEM_FLOOR}", aem.astype(str))},
        "sandbox": {"total": sandbox},
        "truth": {"total": truth, "fault": [fault_of(code).name for code in fleet.fault.ravel()]},
    }
    for name, columns in files.items():
        events.assign(**columns).to_csv(folder / f"{name}.csv", index=False)
    return config


def read_planted(folder: Path) -> dict[tuple[str, str], str]:
    """Read the fault of each advertiser's event that has one."""
    truth = pd.read_csv(folder / "truth.csv", index_col=["advertiser", "event"])["fault"]
    return truth[truth != "none"].to_dict()


def print_score(planted: Mapping[tuple[str, str], str], off: Collection[tuple]) -> None:
    """Print what was found. `off` holds the events that were called too low or too high."""
    all_of, found = Counter(planted.values()), Counter(planted.get(event) for event in off)
    say(
        f"\nThe data is generated: {len(ADVERTISERS)} advertisers, with the faults listed in "
        "truth.csv."
    )
    print_table(
        ["planted fault", "events", "found"],
        ([about, str(all_of[kind]), str(found[kind])] for kind, about in FAULTS.items()),
    )
    say(f"Of {counted(len(off), 'alarm')}, {found[None]} had no planted fault.")
    say("A fault in a small event cannot be told from noise in one day.\n")
