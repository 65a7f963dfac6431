import pandas as pd
import pytest

from bsa_spark import InputError
from bsa_spark._cli.demo import write_example
from bsa_spark._config.file import load


def test_the_example_is_biased_just_where_it_says(tmp_path):
    settings = load(write_example(tmp_path, seed=1))
    rows = pd.read_parquet(settings.inputs.observations.path)
    ipw = (rows.conversions / rows.propensity).groupby([rows.advertiser, rows.event]).sum()
    truth = pd.read_csv(tmp_path / "aem.csv").groupby(["advertiser", "event"]).total.sum()
    ratio = (ipw / truth).unstack()
    assert ratio.shape == (4, 14)
    assert ratio["View Content"].between(0.96, 1.04).to_list() == [True, True, True, False]
    assert (ratio["Purchase"] < 0.85).to_list() == [False, False, True, False]


def test_it_writes_over_itself_and_nothing_else(tmp_path):
    write_example(tmp_path, seed=0)
    first = (tmp_path / "aem.csv").read_text()
    write_example(tmp_path, seed=0)
    assert (tmp_path / "aem.csv").read_text() == first
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match="something other than the demo"):
        write_example(tmp_path, seed=0)
