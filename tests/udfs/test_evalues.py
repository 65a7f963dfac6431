"""The E-values of the pass `judge`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import bsa_core
from bsa_core._paper.options import Options
from bsa_udfs import InferencePlan, Timeline, judge_bucket
from bsa_udfs._batches import EVENT_NUMBERS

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
        benchmark=means.ravel(),
        benchmark_se=noise.ravel(),
        **dict.fromkeys(["estimate", "delta", "benchmark_lower", "benchmark_upper"], np.nan),
        **dict.fromkeys(["unmatched_total", "unmatched_total_sd"], np.nan),
        suppressed_below=np.nan,
        gaussian_noise=False,
        **dict.fromkeys(["provisional", "omits_zeros", "learns_scale"], False),
        scale=np.nan,
    )
    return (
        keys.assign(
            **{name: getattr(estimates, name) for name in EVENT_NUMBERS},
            flags=estimates.flags,
        ),
        pairs,
        (estimates, means, noise),
    )


def infer(pools, plan, sides=("estimates", "delta_pairs")):
    """Both tables, from the pools' rows in a random order."""
    frames = {
        name: pd.concat([p[side] for p in pools]).sample(frac=1, random_state=0)
        for side, name in enumerate(["estimates", "delta_pairs"])
        if name in sides
    }
    output = judge_bucket(**frames, fits={}, timeline=Timeline(["p"]), fleet={}, plan=plan)
    return output["evalues"].to_pandas(), output["posteriors"].to_pandas()


@settings(max_examples=15)
@given(
    st.integers(0, 999),
    st.lists(st.tuples(st.integers(1, 8), st.integers(1, 3)), min_size=1, max_size=6),
)
def test_a_ragged_bucket_gives_what_each_pool_gives_alone(seed, shapes):
    rng = np.random.default_rng(seed)
    pools = [pool(rng, str(at), m, SOURCES[-k:], 0.15) for at, (m, k) in enumerate(shapes)]
    rows = infer(pools, InferencePlan(Options()))[0]
    for at, (_, _, arrays) in enumerate(pools):
        for method, alone in bsa_core.analyze(*arrays).items():
            found = rows[(rows.advertiser == str(at)) & (rows.method == method)]
            assert list(found.status) == [bsa_core.Status(int(code)).name for code in alone.status]
            upper = [np.nan if pd.isna(value) else value for value in found.rr_upper]
            assert upper == approx(list(alone.rr_upper), nan_ok=True, rel=1e-10)


def test_names_that_differ_only_after_a_nul_stay_apart():
    rng = np.random.default_rng(0)
    names = ["x\0a", "x\0b"]
    fits = infer(
        [pool(rng, name, 5, names) for name in names], InferencePlan(Options(("objective",)))
    )[1]
    assert list(fits.advertiser) == names
    assert [list(sources) for sources in fits.source_names] == [names, names]


def test_an_experts_prior_follows_the_sources_names():
    rng = np.random.default_rng(0)
    both, one = pool(rng, "both", 4, ["a", "c"]), pool(rng, "one", 1, ["a"])
    plan = InferencePlan(
        Options(("subjective",)), None, bsa_core.Prior(0.1, [[2, 0.5], [0.5, 1]], 6), ["c", "a"]
    )
    fits = infer([both, one], plan)[1].set_index("advertiser")
    assert [np.stack(psi).tolist() for psi in fits.prior_psi] == [[[1, 0.5], [0.5, 2]], [[1]]]
    assert (list(fits.prior_nu), list(fits.status)) == ([6, 5], ["ok", "ok"])


@pytest.mark.parametrize(
    ("side", "status"), [("estimates", "no_benchmark"), ("delta_pairs", "no_units")]
)
def test_a_bucket_may_hold_one_side_alone(side, status):
    evalues, posteriors = infer(
        [pool(np.random.default_rng(0), "x", 3, SOURCES)], InferencePlan(), [side]
    )
    assert [*evalues.status, *posteriors.status] == [status] * (3 * 6 + 2)
