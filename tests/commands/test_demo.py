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
    weighted, event = rows.conversions / rows.propensity, [rows.advertiser, rows.event]
    ipw = weighted.groupby(event).sum()
    error = (weighted**2 * (1 - rows.propensity)).groupby(event).sum() ** 0.5
    truth = pd.read_csv(tmp_path / "truth.csv").set_index(["advertiser", "event"])
    assert ipw.unstack().shape == (200, 5)
    assert (truth.total < 20).mean() > 0.1
    sizeable = truth.assign(ipw=ipw, z=(ipw - truth.total) / error).query("total > 200")
    z = sizeable.z.groupby(sizeable.fault)
    assert (z.mean()["none"], z.std()["none"]) == pytest.approx((0, 1), abs=0.15)
    assert min(z.get_group(fault).abs().median() for fault in ("shared", "lone")) > 3
    assert set(sizeable.query("ipw == 0").fault) == {"dead"}
    assert not sizeable.query("fault == 'dead'").ipw.any()


def test_it_writes_over_itself_and_nothing_else(tmp_path):
    write_example(tmp_path, seed=0)
    first = (tmp_path / "aem.csv").read_text()
    write_example(tmp_path, seed=0)
    assert (tmp_path / "aem.csv").read_text() == first
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match="something other than the demo"):
        write_example(tmp_path, seed=0)
