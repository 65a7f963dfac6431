"""`bsa compare`, on two tiny runs."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml
from deltalake import CommitProperties, DeltaTable, write_deltalake

from support import bsa, stored

DAYS, EVENT = ["2026-01-01", "2026-01-02"], "it's `[b]bought"


@pytest.mark.parametrize("by_uri", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_compare_picks_the_model_that_knows_who_is_observed(tmp_path, by_uri):
    rng, n = np.random.default_rng(0), 4_000
    rows = pd.DataFrame({"period": np.repeat(DAYS, n // 2), "advertiser": "o'x", "event": EVENT})
    rows["browser"], rows["device"] = rng.choice(["a", "b"], (2, n))
    is_a = rows.browser == "a"
    rows["observed"] = rng.random(n) < np.where(is_a, 0.8, 0.3)
    bought = 1.0 * (rng.random(n) < np.where(is_a, 0.4, 0.1))
    rows["conversions"] = np.where(rows.observed, bought, np.nan)
    rows.to_parquet(tmp_path / "rows.parquet")
    # The benchmark is inflated, so that the worse model's error brings it nearer.
    totals = rows.assign(total=1.3 * bought).groupby(["period", "advertiser", "event"]).total.sum()
    totals.to_csv(tmp_path / "benchmarks.csv")

    def config(name, covariate, output):
        units = {"path": "rows.parquet", "propensity_model": {"categorical": [covariate]}}
        units["breakdowns"] = ["browser", "device"]
        inputs = {"observations": units, "benchmarks": {"path": "benchmarks.csv"}}
        (tmp_path / name).write_text(yaml.safe_dump({"inputs": inputs, "output": {"path": output}}))
        return tmp_path / name

    def compared(*arguments):
        return json.loads(bsa("compare", *arguments, "--format", "json").out)

    a, b = config("a.yaml", "device", "a"), config("b.yaml", "browser", "b")
    bsa("run", a)
    bsa("run", b)
    found = compared(a, b, "--advertiser", "o'x")
    assert found["better"] == "B"
    assert "The gap points the other way: A is nearer" in found["notes"][0]
    [gap], seen = found["gaps"], rows.conversions.sum()
    for name, covariate in (("A", "device"), ("B", "browser")):
        score = rows.groupby(["period", covariate])["observed"].transform("mean")
        w, model = rows.observed / score, found["models"][name]
        loss = -np.log(score.where(rows.observed, 1 - score)).mean()
        effective = sum(day.sum() ** 2 / (day**2).sum() for _, day in w.groupby(rows.period))
        assert (model["log_loss"], model["effective_units"]) == pytest.approx((loss, effective))
        imbalance = abs(np.average(is_a, weights=w) - is_a.mean()) / is_a.std(ddof=0)
        assert found["balance"][0][name] == pytest.approx(imbalance, abs=1e-9)
        ipw = (w * bought).sum()
        ratio = np.exp(abs(np.log((totals.sum() - seen) / (ipw - seen))))
        assert gap[name]["bias"] == pytest.approx(ipw / totals.sum() - 1)
        assert gap[name]["ratio_evalue"] == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    assert EVENT in bsa("compare", a, b).out
    assert "the same output" in bsa("compare", a, a, expect=2).err

    # An outage in one output takes its day from both. A lasting bias takes none.
    incidents = DeltaTable(tmp_path / "b" / "incidents")
    shared = {"period": DAYS[1], "advertiser": "o'x", "segment": "all", "events": [EVENT]}
    planted = [
        shared | {"incident_id": kind, "kind": kind, "began": began}
        for kind, began in (("outage", DAYS[1]), ("lasting_bias", DAYS[0]))
    ]
    shutil.copytree(tmp_path / "b", tmp_path / "c")
    schema = pa.schema(incidents.schema().to_arrow())
    runs = DeltaTable(tmp_path / "b" / "runs")
    [run] = stored(tmp_path / "b", "runs").to_dict("records")
    planted = [row | {"run_id": run["run_id"]} for row in planted]
    note = CommitProperties(
        {"userMetadata": json.dumps({"run_id": run["run_id"], "periods": DAYS})}
    )
    write_deltalake(
        incidents, pa.Table.from_pylist(planted, schema), mode="append", commit_properties=note
    )
    run["row_counts"] = dict(run["row_counts"]) | {"incidents": 2}
    run["table_versions"] = dict(run["table_versions"]) | {"incidents": incidents.version()}
    write_deltalake(
        runs, pa.Table.from_pylist([run], pa.schema(runs.schema().to_arrow())), mode="overwrite"
    )
    [gap] = compared(a, b)["gaps"]
    assert (gap["periods"], gap["benchmark_total"]) == (1, pytest.approx(totals.iloc[0]))
    if by_uri:  # Spark then reads both outputs
        [by_spark] = compared(a, config("uri.yaml", "browser", (tmp_path / "b").as_uri()))["gaps"]
        assert by_spark["A"] == pytest.approx(gap["A"])

    c, estimates = config("c.yaml", "browser", "c"), DeltaTable(tmp_path / "c" / "estimates")
    estimates.update({"units": "units + 1"}, predicate=f"period = '{DAYS[0]}'")
    assert f"different unit data in '{DAYS[0]}':" in bsa("compare", a, c, expect=2).err
    estimates.delete(f"period = '{DAYS[0]}'")
    DeltaTable(tmp_path / "a" / "estimates").delete(f"period = '{DAYS[1]}'")
    assert "no period in common" in bsa("compare", a, c, expect=2).err
