"""The pass `pair`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import cases
import passes
from bsa_spark._chain.unmatched import find_unmatched
from bsa_spark._reporting.findings import common_factors
from bsa_udfs import OF_OUTCOMES, _summaries

NAN = np.nan
SUMS = passes.scanned(cases.observations({"Purchase": 110}))


def paired(sums=SUMS, buckets=1, **columns):
    rows = pd.DataFrame({"advertiser": "1001", "event": "Purchase", **columns})
    return passes.Pairing(sums, rows, buckets)


@given(
    st.lists(st.none() | st.integers(0, 500), min_size=1, max_size=5),
    st.booleans(),
    st.sampled_from([NAN, 0, 3]),
)
def test_parts_add_up_unless_one_is_hidden(values, empty_is_zero, noise):
    parts = [str(at) for at in range(len(values))]
    is_nothing = [empty_is_zero and value is None for value in values]
    found = paired(
        total=values,
        part=parts,
        level="campaign",
        is_nothing=is_nothing,
        noise_sd=noise,
        suppressed_below=9,
    )
    [row] = found.delta_pairs.itertuples()
    shown = [value for value in values if value is not None]
    is_known = shown and (empty_is_zero or shown == values)
    assert 300 * row.benchmark == approx(sum(shown) if is_known else NAN, nan_ok=True)
    assert 300 * row.benchmark_se == approx(
        noise * len(shown) ** 0.5 if is_known else NAN, nan_ok=True
    )
    assert row.suppressed_below == approx(9 if len(values) == 1 else NAN, nan_ok=True)
    assert found.summaries["pairing"][0]["partial"] == bool(shown and not is_known)


@pytest.mark.parametrize(
    ("columns", "total", "problem"),
    [
        ({"total": [110, 110], "name": ["a", "b"]}, 110, None),
        ({"total": [110, 130], "name": ["a", "b"], "rank": [1, 0]}, 130, None),
        ({"total": [NAN, 110], "name": ["a", "b"]}, 110, None),
        ({"total": [60.004, 50, 110], "level": ["c", "c", ""], "part": ["1", "2", ""]}, 110, None),
        (
            {"total": [60.006, 50, 110], "level": ["c", "c", ""], "part": ["1", "2", ""]},
            NAN,
            "levels",
        ),
        ({"total": [110, 130], "name": ["a", "b"]}, NAN, "spellings"),
        ({"total": [55, 55], "name": ["a", "b"], "channel": ["app", "website"]}, NAN, "channels"),
        ({"total": [55, 55]}, NAN, "repeat"),
        ({"total": [0.1, 0.2], "is_total": False, "level": "c", "part": ["1", "2"]}, NAN, "repeat"),
        ({"total": [0.11], "regrouped": 110}, 0.11, "misread"),
        ({"total": [110.5], "regrouped": 110_500}, 110.5, None),
    ],
)
def test_views_must_agree(columns, total, problem):
    found = paired(**columns)
    assert 300 * found.delta_pairs.benchmark.item() == approx(total, nan_ok=True)
    problems = list(found.faults.problem)
    assert problems == [problem] * len(columns["total"]) * bool(problem)
    assert ("rows_rejected" in found.estimates["flags"][0]) == bool(problem)


def test_a_bad_row_with_no_event_flags_all_of_its_advertisers():
    sums = passes.scanned(pd.concat(cases.observations(advertiser=name) for name in "abc"))
    bad = pd.DataFrame(
        {
            "period": "all",
            "advertiser": ["a", "b", None],
            "segment": "all",
            "event": [None, "Purchase", "Purchase"],
            "is_bad": True,
        }
    )
    rows = paired(pd.concat([sums, bad]), total=[1]).estimates
    flagged = rows[["rows_rejected" in flags for flags in rows["flags"]]]
    assert sorted(flagged.advertiser + flagged.event) == [
        "aAdd To Cart",
        "aPurchase",
        "aView Content",
        "bPurchase",
    ]
    assert set(rows.units) == {300}


def test_an_event_that_a_log_lacks_has_its_pools_units_and_no_conversions():
    units = SUMS.assign(event=None, is_logged=False, **dict.fromkeys(OF_OUTCOMES, NAN))
    benchmarks = cases.benchmarks({"Purchase": 110, "Lead": 9, "Total": 119})
    found = passes.Pairing(
        pd.concat([units, SUMS.assign(is_logged=True)]), benchmarks, log_pool_keys=["advertiser"]
    )
    rows = found.estimates.set_index("event")
    assert rows.units.to_dict() == {"Lead": 300, "Purchase": 300}
    assert list(rows["mean"]) == approx([0, SUMS.wy.item() / 300])
    assert sorted(found.delta_pairs.event) == ["Lead", "Purchase"]


@pytest.mark.parametrize("buckets", [1, 7])
def test_unmatched_keys_are_counted_whole_and_few_reach_the_driver(buckets, monkeypatch):
    monkeypatch.setattr(_summaries, "MOST_KEYS", 25)
    ours = [f"shop {at:03}" for at in range(130)]
    sums = pd.concat(SUMS.assign(advertiser=name) for name in ours)
    theirs = ["Shop_000", *ours[100:]]
    keys = paired(sums, buckets, advertiser=theirs, total=110).summaries["keys"]
    assert len([row for row in keys if row["key"] == "advertiser"]) == 25 + 25 + 1
    found = find_unmatched(keys)
    assert (found[0]["value"], found[0]["likely"]) == ("Shop_000", "shop 000")
    assert [(item["value"], item["others"]) for item in found[1:]] == [
        (name, 80 * (name == ours[19])) for name in ours[:20]
    ]


@pytest.mark.parametrize(("factor", "is_named"), [(7, True), (1e-3, True), (1.3, False)])
def test_a_common_factor_is_found_across_buckets(factor, is_named):
    sums = pd.concat(SUMS.assign(advertiser=name) for name in "abcdef")
    found = paired(sums, 3, advertiser=list("abcdef"), total=SUMS.wy.item() * factor)
    expected = {"source": "a", "factor": approx(factor), "share": 1, "periods": ["all"]}
    assert common_factors(found.summaries["ratios"]) == [expected] * is_named
