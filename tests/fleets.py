"""Generated fleets that tests with Spark and without it share."""

import numpy as np
import pandas as pd
from pytest import approx

import bsa_core
from bsa_core._ipw.estimates import estimates_from_sums
from bsa_core._studies import fleet

DAYS = ["2026-03-01", "2026-03-02", "2026-03-03", "2026-03-05"]
EVENT = ["advertiser", "event"]


def draw_fleet():
    """A fleet's sums, its totals, its estimates, and NumPy's verdicts if totals under 50 hide."""
    rng = np.random.default_rng(0)
    advertisers, day = fleet.draw_fleet(rng, 450, "counts")
    estimates = estimates_from_sums(day.sums)
    totals = day.truth + rng.laplace(0, 20 / np.sqrt(2), day.truth.shape).round(2)
    names = [f"a{i:03}" for i in range(450)], [f"e{i:02}" for i in range(14)]
    keys = pd.MultiIndex.from_product(names, names=EVENT).to_frame(index=False)
    means = np.where(totals < 50, np.nan, totals / advertisers.units[:, None])[..., None]

    def rows(values):
        columns = {k: np.broadcast_to(v, totals.shape).ravel() for k, v in vars(values).items()}
        return keys.assign(period="all", segment="all", **columns)

    return (
        rows(day.sums).assign(clipped=0.0, is_bad=False),
        keys.assign(total=totals.ravel()),
        rows(estimates),
        bsa_core.verdicts(estimates, means, suppressed_below=50, tolerance=0.03),
    )


def assert_as_in_numpy(found, expected):
    assert found.verdict.nunique() == 5
    for name, codes in {
        "verdict": bsa_core.Verdict,
        "likely_cause": bsa_core.Cause,
        "status": bsa_core.Status,
    }.items():
        assert list(found[name].fillna("none")) == [
            codes(code).name for code in getattr(expected, name).ravel()
        ]
    for name in found.select_dtypes("float").columns.drop(["tolerance", "level", "scatter"]):
        assert found[name].to_numpy() == approx(
            getattr(expected, name).ravel(), rel=1e-7, nan_ok=True
        ), name
    tested = found.dropna(subset="p_value")
    assert all("noise_learned" in flags for flags in tested["flags"])


def returning_users(days=DAYS, seed=0):
    """The same 600 units each day, with Lead too low throughout and Search dead on the second."""
    rng, parts = np.random.default_rng(seed), []
    score, activity = rng.uniform(0.3, 0.9, 600).round(3), rng.gamma(2, 0.5, 600)
    observed = rng.random(600) < score
    for period in days:
        for event in ("Lead", "Purchase", "Search"):
            y = rng.poisson(activity * np.where(observed | (event != "Lead"), 1, 3))
            columns = {"observed": observed, "propensity": score, "truth": y}
            keys = {"period": period, "advertiser": "acme", "event": event, "unit": np.arange(600)}
            parts.append(pd.DataFrame(keys | columns))
    rows = pd.concat(parts, ignore_index=True)
    totals = rows.groupby(["period", *EVENT], as_index=False).agg(total=("truth", "sum"))
    dead = (rows.period == days[1]) & (rows.event == "Search")
    rows["conversions"] = (rows.pop("truth") * ~dead).where(rows.observed)
    return rows, totals.assign(source="a", noise_sd=3.0)


ROWS, BENCHMARKS = returning_users()
# The correction brings back the second day's searches.
CORRECTED = ROWS.copy()
CORRECTED.loc[(ROWS.period == DAYS[1]) & (ROWS.event == "Search"), "conversions"] = (
    ROWS.conversions[(ROWS.period == DAYS[0]) & (ROWS.event == "Search")].to_numpy()
)


def verdict_of(rows, period, event, window):
    [row] = rows.query("period == @period and event == @event and window == @window").itertuples()
    return row
