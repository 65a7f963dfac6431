"""A generated example whose truth is known."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from bsa_core._kernels import laplace_sd
from bsa_spark._errors import InputError
from bsa_spark._text.events import PAPER_EVENTS

PERIOD = "2026-01-31"
SEGMENTS = ("in_app", "server")
UNITS = 4_000
# Mean conversions for each unit, in the order of the paper's events.
RATES = np.array([0.06, 0.04, 0.05, 0.6, 0.15, 1.0, 2.0, 0.12, 0.3, 0.2, 0.04, 0.05, 0.1, 0.25])
SENSITIVITY, EPSILON, SANDBOX_SD = 5, 1, 12

_FIRST_LINE = "# Written by `bsa demo`, and written again each time it runs. The data is generated."
CONFIG = f"""{_FIRST_LINE}
inputs:
  observations:
    path: observations.parquet
  benchmarks:
    - path: aem.csv
      source: aem
      noise: {{laplace: {{epsilon: {EPSILON}, sensitivity: {SENSITIVITY}}}}}
    - path: sandbox.csv
      source: sandbox
      noise: {{sd: {SANDBOX_SD}}}
output:
  path: out
"""


@dataclass(frozen=True)
class Advertiser:
    name: str
    truth: str
    lift: dict[str, float]  # by event: how much more the missing units convert


ADVERTISERS = (
    Advertiser("Alder Books", "missing at random", {}),
    Advertiser("Birch Bikes", "missing at random", {}),
    Advertiser(
        "Cedar Coffee",
        "not at random: missing users make 80% more of Purchase and Add To Cart",
        {"Purchase": 0.8, "Add To Cart": 0.8},
    ),
    Advertiser(
        "Dogwood Games",
        "not at random: missing users make 25% less of every event",
        dict.fromkeys(PAPER_EVENTS, -0.25),
    ),
)


def _pool(rng: np.random.Generator, advertiser: Advertiser, segment: str) -> pd.DataFrame:
    x = rng.standard_normal(UNITS)
    score = special.expit(0.3 + 0.6 * x)
    observed = rng.random(UNITS) < score
    lift = np.array([advertiser.lift.get(event, 0) for event in PAPER_EVENTS])
    y = rng.poisson(RATES[:, None] * np.exp(0.3 * x) * (1 + lift[:, None] * ~observed))
    return pd.DataFrame(
        {
            "period": PERIOD,
            "advertiser": advertiser.name,
            "segment": segment,
            "event": np.repeat(PAPER_EVENTS, UNITS),
            "observed": np.tile(observed, len(RATES)),
            "propensity": np.tile(score, len(RATES)),
            "conversions": y.ravel().astype(float),
        }
    )


def write_example(folder: Path, seed: int) -> Path:
    """Write the data and its configuration, and return the configuration's path."""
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
    rng = np.random.default_rng(seed)
    rows = pd.concat(
        _pool(rng, advertiser, segment) for advertiser in ADVERTISERS for segment in SEGMENTS
    )
    totals = rows.groupby(["period", "advertiser", "segment", "event"])["conversions"].sum()
    noise = {
        "aem": rng.laplace(0, laplace_sd(EPSILON, SENSITIVITY) / np.sqrt(2), len(totals)),
        "sandbox": rng.normal(0, SANDBOX_SD, len(totals)),
    }
    for source, error_of_total in noise.items():
        (totals + error_of_total).round(1).rename("total").to_csv(folder / f"{source}.csv")
    rows["conversions"] = rows["conversions"].where(rows["observed"])
    rows.to_parquet(folder / "observations.parquet", index=False)
    return config
