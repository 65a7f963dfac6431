"""The inference UDF, called as Spark calls it."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import bsa_core
from bsa_core._paper.options import Options
from bsa_udfs._batches import EVENT_NUMBERS, PAIR_VALUES, Plan
from bsa_udfs._columns import CODED, KEYS
from bsa_udfs._inference import infer_bucket

SOURCES = ["a", 'b"', "c"]


def pool(rng, advertiser, events, sources, suppressed=0.0):
    """A pool's frames, and its arrays for the dense interface."""
    y = rng.poisson(1, (events, 30)) * (rng.random((events, 1)) > suppressed)
    estimates = bsa_core.ipw_estimates(y, 0.6, np.arange(30) < 18)
    means = np.where(
        rng.random((events, len(sources))) < suppressed,
        np.nan,
        rng.normal(1, 0.2, (events, len(sources))),
    )
    noise = np.where(rng.random(means.shape) < suppressed, np.nan, 0.1)
    keys = pd.DataFrame(
        {
            "period": "p",
            "advertiser": advertiser,
            "segment": "s",
            "event": [f"e{i}" for i in range(events)],
        }
    )
    pairs = keys.merge(pd.DataFrame({"source": sources}), how="cross").assign(
        benchmark=means.ravel(), benchmark_se=noise.ravel()
    )
    return (
        keys.assign(**{name: getattr(estimates, name) for name in EVENT_NUMBERS}),
        pairs,
        (estimates, means, noise),
    )


def decoded(rows):
    return rows.assign(
        **{name: [CODED[name][code] for code in rows[name]] for name in ("method", "status")}
    )


def infer(pools, plan):
    frames = (pd.concat([p[side] for p in pools]).sample(frac=1, random_state=0) for side in (0, 1))
    return decoded(infer_bucket(*frames, plan))


@settings(max_examples=15)
@given(
    st.integers(0, 999),
    st.lists(st.tuples(st.integers(1, 8), st.integers(1, 3)), min_size=1, max_size=6),
)
def test_a_ragged_bucket_gives_what_each_pool_gives_alone(seed, shapes):
    rng = np.random.default_rng(seed)
    pools = [pool(rng, str(at), m, SOURCES[-k:], 0.15) for at, (m, k) in enumerate(shapes)]
    rows = infer(pools, Plan(Options())).dropna(subset="event")
    for at, (_, _, arrays) in enumerate(pools):
        for method, alone in bsa_core.analyze(*arrays).items():
            found = rows[(rows.advertiser == str(at)) & (rows.method == method)]
            assert list(found.status) == [bsa_core.Status(int(code)).name for code in alone.status]
            upper = [np.nan if pd.isna(value) else value for value in found.rr_upper]
            assert upper == approx(list(alone.rr_upper), nan_ok=True, rel=1e-10)


def test_names_that_differ_only_after_a_nul_stay_apart():
    rng = np.random.default_rng(0)
    names = ["x\0a", "x\0b"]
    rows = infer([pool(rng, name, 5, names) for name in names], Plan(Options(("objective",))))
    fits = rows.query("event.isna()")
    assert list(fits.advertiser) == names
    assert [json.loads(sources) for sources in fits.source_names] == [names, names]


def test_an_experts_prior_follows_the_sources_names():
    rng = np.random.default_rng(0)
    both, one = pool(rng, "both", 4, ["a", "c"]), pool(rng, "one", 1, ["a"])
    plan = Plan(
        Options(("subjective",)), None, bsa_core.Prior(0.1, [[2, 0.5], [0.5, 1]], 6), ["c", "a"]
    )
    fits = infer([both, one], plan).query("event.isna()").set_index("advertiser")
    assert [json.loads(psi) for psi in fits.prior_psi] == [[[1, 0.5], [0.5, 2]], [[1]]]
    assert (list(fits.prior_nu), list(fits.status)) == ([6, 5], ["ok", "ok"])


@pytest.mark.parametrize(("side", "status"), [(0, "no_benchmark"), (1, "no_units")])
def test_a_bucket_may_hold_one_side_alone(side, status):
    frames = [pd.DataFrame(columns=KEYS + EVENT_NUMBERS), pd.DataFrame(columns=KEYS + PAIR_VALUES)]
    frames[side] = pool(np.random.default_rng(0), "x", 3, SOURCES)[side]
    rows = decoded(infer_bucket(*frames, Plan(Options())))
    assert list(rows.status) == [status] * (3 * 6 + 2)
