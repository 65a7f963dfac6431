"""Generated series, and their runs. Arrays have the shape (days, advertisers, events)."""

from dataclasses import replace

import numpy as np

import passes
from bsa_core._kernels import Rules
from bsa_core._studies.levels import Fleet, observe
from bsa_spark._studies.levels import DAYS, STEPS, inputs


def name(advertiser):
    return f"a{advertiser:04}"


def generate(recorded, seed=0, size=1000, scatter=0.0):
    """Draw about `size` conversions a day, of which the observed units record these shares."""
    rng = np.random.default_rng(seed)
    truth = rng.poisson(size * rng.lognormal(0, 0.05, recorded.shape))
    return observe(rng, truth, np.rint(truth * rng.lognormal(0, scatter, truth.shape)), recorded)


def part(fleet, index):
    return Fleet(*(values[index] for values in vars(fleet).values()))


def run(sums, export, earlier=None, windows=Rules.windows, **more):
    return passes.Run(sums, export, earlier, windows=windows, methods=["direct"], **more)


def backfill(fleet, **more):
    return run(*inputs(fleet), **more)


def still_arriving(fleet, days):
    """Keep the first days, with the two newest benchmarks as they stand on the next morning."""
    so_far = part(fleet, np.s_[:days])
    arrived = np.r_[np.ones(days), 0.85, 0.6][-days:, None, None]
    return replace(so_far, benchmark=np.rint(so_far.benchmark * arrived))


def on_morning(day):
    return {"as_of": DAYS[day], "benchmarks": {"settles_after": 2}}


def latest(night):
    """Give each incident's last row."""
    return list({row["incident_id"]: row for row in night.incidents}.values())


def steps(rows, advertiser=None):
    """Select the outages, drops and surges, of one advertiser or of all."""
    found = [row for row in rows if row["kind"] in STEPS]
    return [row for row in found if advertiser is None or row["advertiser"] == name(advertiser)]


def kind_of(factor):
    return "outage" if factor == 0 else "drop" if factor < 1 else "surge"


def began(row):
    return DAYS.index(row["began"])


def daily(night, column):
    """Give a column of the single days' verdicts as an array."""
    rows = night.verdicts.query("window == 1")
    return rows[column].to_numpy().reshape(rows.period.nunique(), rows.advertiser.nunique(), -1)


def has_flag(night, flag):
    return np.vectorize(lambda flags: flag in flags)(daily(night, "flags"))


def covers(night, truth):
    return (daily(night, "best_total_lower") <= truth) & (truth <= daily(night, "best_total_upper"))


def range_totals(night, days):
    """Give what `bsa totals` does for these days, in the order of advertiser and event."""
    return night.range_totals([DAYS[day] for day in days])
