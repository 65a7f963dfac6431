"""Which of two propensity models is called better."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

from bsa_spark._reporting.comparison import Balance, Fit, decide


def by_cell(cells, observed):
    """The fit of a model with a term for each cell, whose scores are the cells' own rates."""

    def loss(n, r):
        return -(xlogy(r, r / n) + xlogy(n - r, 1 - r / n)).sum() / n.sum()

    cells = np.unique(cells, return_inverse=True)[1]
    n, r = np.bincount(cells), np.bincount(cells, observed)
    return Fit(len(cells), loss(n, r), len(n), loss(n.sum(keepdims=True), r.sum(keepdims=True)))


def winners(models, periods, nested, repeats=False, trials=200):
    """Count who wins. The traits x and y matter alike to being observed, and z not at all."""
    rng, found = np.random.default_rng(0), Counter()
    for _ in range(trials):
        fits = []
        for _ in range(1 if repeats else periods):
            x, y, z = rng.integers(0, 2, (3, 1_000))
            observed = rng.random(1_000) < 0.3 + 0.2 * x + 0.2 * y
            fits.append([by_cell(cells, observed) for cells in models(x, y, z)])
        found[decide(*zip(*fits * (periods if repeats else 1), strict=True), nested).better] += 1
    print(periods, nested, repeats, dict(found))
    return {name: found[name] / trials for name in ("A", "B", None)}


@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize(("periods", "repeats"), [(1, False), (10, False), (30, True)])
def test_a_useless_covariate_rarely_wins_and_never_loses(periods, repeats, nested):
    found = winners(lambda x, y, z: (x, 2 * x + z), periods, nested, repeats)
    assert found["B"] <= 0.025
    assert found["A"] == 0


@pytest.mark.parametrize("periods", [1, 3, 10])
def test_unlike_models_that_are_equally_good_are_rarely_told_apart(periods):
    # The level is 5%, and 200 trials add two standard errors of 1.5%.
    assert winners(lambda x, y, z: (x, y), periods, nested=False)[None] >= 0.92


@pytest.mark.parametrize(("periods", "nested"), [(1, True), (10, True), (10, False)])
def test_a_covariate_that_matters_wins(periods, nested):
    assert winners(lambda x, y, z: (2 * x + y, x), periods, nested)["A"] >= 0.95


@pytest.mark.parametrize("periods", [0, 1, 30])
def test_equal_models_cannot_be_told_apart_by_rounding(periods):
    a, b = [Fit(1e6, 0.6, 5)] * periods, [Fit(1e6, 0.6 + 1e-12, 5)] * periods
    assert decide(a, b, nested=True).better is None


@pytest.mark.parametrize(
    ("fitted", "balance", "better"),
    [
        (False, Balance((0.3, 0.01), 0.01), "B"),
        (False, Balance((0.3, 0.01), 0.2), None),  # too few units
        (False, Balance((0.09, 0.01), 0.001), None),  # both are good enough
        (True, Balance((0.02, 0.01), 0.01), "A"),
        (True, Balance((0.3, 0.01), 0.01), None),  # the evidence conflicts
    ],
)
def test_the_balance_decides_unless_the_log_loss_disagrees(fitted, balance, better):
    a, b = [Fit(10_000, 0.5, 5)] * fitted, [Fit(10_000, 0.6, 2)] * fitted
    assert decide(a, b, True, balance).better == better


def test_on_real_dropout_party_and_race_beat_less_and_noise_does_not():
    file = Path(os.environ.get("BSA_REAL_DATA", ""), "cces2016", "respondents.csv.gz")
    if not file.exists():
        pytest.skip("BSA_REAL_DATA has no cces2016")
    rows, rng = pd.read_csv(file), np.random.default_rng(0)
    party, race = (pd.factorize(rows[name])[0] + 1 for name in ("pid3", "race"))
    stayed, both = (rows["tookpost"] == 1).to_numpy(), 100 * party + race
    full = [by_cell(both, stayed)]
    for less in (party, race, 0 * race):
        assert decide(full, [by_cell(less, stayed)], nested=True).better == "A"
    for _ in range(20):
        noisy = by_cell(2 * both + rng.integers(0, 2, len(rows)), stayed)
        assert decide(full, [noisy], nested=True).better is None
