import pandas as pd
import pytest

from bsa_spark import InputError
from bsa_spark._cli.demo import write_example
from bsa_spark._config.file import load


def test_the_example_is_wrong_just_where_it_says(tmp_path):
    inputs = load(write_example(tmp_path, seed=1)).inputs
    log = pd.read_parquet(inputs.conversions.path).merge(pd.read_parquet(inputs.units.path))
    keys = ["advertiser", "event", "period"]
    ipw = (log.conversions / log.propensity).groupby([log[key] for key in keys]).sum()
    truth = pd.read_csv(tmp_path / "truth.csv", dtype={"advertiser": str}).set_index(keys).total
    ratio = (ipw / truth).fillna(0).unstack()
    assert list(ratio.loc["1003", "Purchase"] == 0) == [False] * 4 + [True] * 3 + [False] * 7
    doubled = ratio.loc["1007", "Add To Cart"]
    assert doubled[8:].mean() / doubled[:8].mean() == pytest.approx(2, rel=0.15)
    broken = log.query("advertiser == '1016' and event == 'Purchase'")
    assert dict(broken.groupby("browser").period.max()) == {
        **dict.fromkeys(["Chrome", "Firefox"], "2026-01-31"),
        "Safari": "2026-01-24",
    }
    views = ratio.xs("View Content", level="event").mean(axis=1)
    assert (views["1014"] < 0.88, views.median()) == (True, pytest.approx(1, abs=0.04))


def test_it_writes_over_itself_and_nothing_else(tmp_path):
    write_example(tmp_path, seed=0)
    first = (tmp_path / "platform.csv").read_text()
    write_example(tmp_path, seed=0)
    assert (tmp_path / "platform.csv").read_text() == first
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match="something other than the demo"):
        write_example(tmp_path, seed=0)
