"""A log of conversions whose IPW totals are exact, and benchmarks for it."""

import pandas as pd
import yaml

DAYS = [f"2026-11-{day:02}" for day in range(1, 10)]
FAST = {"analysis": {"methods": ["direct"]}, "verdicts": {"windows": [1, 28]}}


def write_log(folder, days, advertisers="abc", dead=(), **settings):
    """Half of 2,000 users are seen, and half of those buy once a day. So IPW is exactly 1,000."""
    folder.mkdir(exist_ok=True)
    users = pd.MultiIndex.from_product(
        [list(advertisers), range(2000)], names=["advertiser", "unit"]
    )
    users = users.to_frame(index=False)
    daily = pd.concat([users.assign(period=day) for day in days])
    daily.assign(observed=daily.unit < 1000, propensity=0.5).to_parquet(folder / "users.parquet")
    buyers = users[users.unit < 500].assign(event="Purchase")
    log = pd.concat([buyers.assign(period=day) for day in days])
    log[~(log.advertiser + log.period).isin(dead)].to_parquet(folder / "log.parquet")
    inputs = {
        "units": {"path": "users.parquet"},
        "conversions": {"path": "log.parquet"},
        "benchmarks": {"path": "bench*.csv", "noise": {"sd": 0}} | settings.pop("benchmarks", {}),
    }
    config = folder / "run.yaml"
    config.write_text(
        yaml.safe_dump({"inputs": inputs, "output": {"path": "out"}} | FAST | settings)
    )
    return config


def write_totals(file, shares, sources=dict.fromkeys("abc", "meta")):  # noqa: B008
    rows = [
        (day, a, "Purchase", s, 1000 * x) for day, x in shares.items() for a, s in sources.items()
    ]
    columns = ["period", "advertiser", "event", "source", "total"]
    pd.DataFrame(rows, columns=columns).to_csv(file, index=False)
