import pandas as pd
import pytest

from bsa_spark import InputError
from bsa_spark._cli.demo import write_example
from bsa_spark._config.file import load


def test_the_example_is_biased_just_where_it_says(tmp_path):
    settings = load(write_example(tmp_path, seed=1))
    rows = pd.read_parquet(settings.inputs.observations.path).astype(
        {"advertiser": str, "event": str}
    )
    ipw = (rows.conversions / rows.propensity).groupby([rows.advertiser, rows.event]).sum()
    truth = pd.read_csv(tmp_path / "truth.csv").set_index(["advertiser", "event"])
    assert ipw.unstack().shape == (200, 5)
    assert (truth.total < 20).mean() > 0.1
    large = truth.assign(ratio=ipw / truth.total).query("total > 2000")
    assert set(large.fault) == {"none", "shared", "lone", "dead"}
    assert list(large.ratio.between(0.92, 1.08)) == list(large.fault == "none")
    assert list(large.ratio == 0) == list(large.fault == "dead")


def test_it_writes_over_itself_and_nothing_else(tmp_path):
    write_example(tmp_path, seed=0)
    first = (tmp_path / "aem.csv").read_text()
    write_example(tmp_path, seed=0)
    assert (tmp_path / "aem.csv").read_text() == first
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match="something other than the demo"):
        write_example(tmp_path, seed=0)
