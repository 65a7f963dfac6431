"""`bsa run`, `check` and `show`, and the tables that they leave."""

import csv
import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable
from pytest import approx

import bsa_core
import bsa_spark
from support import TABLES, bsa, generate, generate_periods, in_numpy, stored, write_project


def test_every_table_is_documented_delta_that_other_engines_read(finished):
    out = finished[0] / "out"
    [run] = stored(out, "runs").itertuples()
    assert (run.status, list(run.periods), run.error) == ("succeeded", ["2026-01-31"], None)
    assert json.loads(run.settings)["analysis"]["level"] == 0.95
    assert dict(run.row_counts) == {
        "unit_sums": 10,
        "breakdown_sums": 0,
        "benchmark_figures": 20,
        "estimates": 10,
        "delta_pairs": 20,
        "posteriors": 4,
        "rejected_rows": 0,
        "verdicts": 10,
        "fleet": 5,
        "incidents": 0,
        "evalues": 60,
    }
    for name in TABLES:
        table = DeltaTable(str(out / name))
        assert table.protocol().min_reader_version == 1
        assert table.metadata().configuration["bsa.formatVersion"] == "7"
        assert table.metadata().partition_columns == ["period"] * (name != "runs")
        assert all(field.metadata["comment"] for field in table.schema().fields)
        assert len(table.file_uris()) <= 1
        if name != "runs":
            rows = stored(out, name, dict(run.table_versions)[name])
            assert list(rows.run_id) == [run.run_id] * dict(run.row_counts)[name]


def test_pairs_and_posteriors_hold_what_the_core_gives(finished):
    out = finished[0] / "out"
    pairs = stored(out, "delta_pairs").merge(generate()[1])
    assert pairs.delta.to_numpy() == approx((pairs.estimate - pairs.total / 120).to_numpy())
    assert pairs.benchmark_se.to_numpy() == approx(3 / 120)
    deltas = pairs[pairs.advertiser == "acme"].pivot(
        index="event", columns="source", values="delta"
    )
    fits = stored(out, "posteriors").query("advertiser == 'acme'").set_index("method")
    prior, fit = bsa_core.empirical_prior(deltas), fits.loc["subjective"]
    assert (fit.events, fit.sources, list(fit.source_names), fit.prior_nu) == (5, 2, ["a", "b"], 11)
    assert np.stack(fit.prior_psi) == approx(prior.psi, rel=1e-12)
    assert fit.log_marginal_likelihood == approx(bsa_core.log_marginal_likelihood(deltas, prior))
    assert fits.scale["objective"] == approx(bsa_core.objective_posterior(deltas).scale)
    assert fits.prior_psi["objective"] is None


def test_the_summary_leads_with_the_biased_event(finished):
    lines = finished[1].out.splitlines()
    assert lines[0].startswith("Verdicts on 10 events, at a tolerance of 5%: 1 too low, 0 too high")
    assert "of 10 events (direct, 95% level). Chance alone would give about 0.5." in finished[1].out
    rows, benchmarks = generate()
    direct = in_numpy(rows, benchmarks, "zenith")["direct"]
    gap = direct.gap[2]
    truth = benchmarks.query("advertiser == 'zenith' and event == 'Purchase'").total.mean() / 120
    cells = next(line for line in lines if line.startswith(("acme", "zenith"))).split()
    assert cells[:4] == ["zenith", "Purchase", "too", "low"]
    assert (cells[5], cells[7]) == (f"{120 * truth:.0f}", f"{gap / truth:.1%}")
    assert (cells[10], cells[-1]) == (f"{direct.evalue[2]:.2f}", "not_at_random")
    assert "Scanning observations" in finished[1].err


def test_show(finished):
    config = finished[0] / "config.yaml"
    shown = bsa("show", config, "--advertiser", "zenith").out
    assert "zenith, 2026-01-31" in shown
    assert "acme" not in shown
    exported = json.loads(bsa("show", config, "--format", "json").out)
    table = pd.read_csv(io.StringIO(bsa("show", config, "--format", "csv").out))
    assert len(exported) == 60
    assert [row["evalue"] for row in exported] == approx(list(table.evalue))
    assert "'acme', 'zenith'" in bsa("show", config, "--advertiser", "Acme", expect=2).err
    assert "stored periods are '2026-01-31'" in bsa("show", config, "--period", "May", expect=2).err


def test_check_writes_nothing(tmp_path):
    rows, benchmarks = generate()
    config = write_project(
        tmp_path, rows, benchmarks.replace({"acme": "Acme Inc", "Lead": "Leeds"})
    )
    out = bsa("check", config).out
    assert "The advertiser 'Acme Inc' is only in the benchmarks. The likely match is 'acme'." in out
    assert "The event 'Lead' is only in the unit data. The likely match is 'Leeds'." in out
    assert "holds no results" in bsa("show", config, expect=2).err
    assert not (tmp_path / "out").exists()


def test_text_stays_text(tmp_path):
    periods = ["it's 1/2 \\ ${env:HOME}", "') OR ('1'='1"]
    names = ["=1+1", "a`b'c\x1b[31m [bold]%s"]
    folder = tmp_path / "a b [1] `x' 100%"
    config = write_project(folder, *generate_periods(periods, advertisers=names))
    first = bsa("run", config).out
    assert "\x1b" not in first
    assert "[bold]%s" in first
    bsa("run", config, "--period", periods[1], "--set", "analysis.methods=direct")
    # The query engine of an old deltalake, which `stored` uses, panics at such a folder.
    copy = shutil.copytree(folder / "out", tmp_path / "copy")
    counts = stored(copy, "evalues").groupby("period").size().to_dict()
    assert counts == {periods[0]: 60, periods[1]: 10}
    shown = bsa(
        "show", config, "--period", periods[1], "--advertiser", names[0], "--format", "csv"
    ).out
    assert {row["advertiser"] for row in csv.DictReader(io.StringIO(shown))} == {"'=1+1"}


@pytest.mark.slow
def test_yesterdays_priors_and_the_gate(tmp_path):
    rows, benchmarks = generate_periods(["2026-01-01", "2026-01-02"])
    first_day = benchmarks.period == "2026-01-01"
    benchmarks = benchmarks[
        ~(first_day & (benchmarks.advertiser == "acme") & (benchmarks.source == "b"))
    ]
    config = write_project(tmp_path, rows, benchmarks)
    calm = json.loads(bsa("run", config, "--period", "2026-01-01", "--gate", 50, "--json").out)
    assert calm["gate"]["tripped"] is False
    outcome = bsa(
        "run",
        config,
        "--period",
        "2026-01-02",
        "--set",
        "analysis.prior.period=previous",
        "--gate",
        1.1,
        expect=3,
    )
    assert "Gate: an evalue_lower" in outcome.err
    fits = stored(tmp_path / "out", "posteriors").query(
        "method == 'subjective' and advertiser == 'zenith'"
    )
    old = fits.sort_values("period").iloc[0]
    prior = bsa_core.Prior(old.prior_location, np.stack(old.prior_psi), old.prior_nu)
    today = [side[side.period == "2026-01-02"] for side in (rows, benchmarks)]
    results = stored(tmp_path / "out", "evalues").query(
        "method == 'subjective' and period == '2026-01-02'"
    )
    by_advertiser = dict(list(results.sort_values("event").groupby("advertiser")))
    expected = in_numpy(*today, "zenith", prior=prior)["subjective"].rr_upper
    assert by_advertiser["zenith"].rr_upper.to_numpy() == approx(expected)
    assert all("prior_refitted" in flags for flags in by_advertiser["acme"]["flags"])


def test_quarantine(tmp_path):
    rows, benchmarks = generate()
    lead = rows.index[(rows.event == "Lead") & rows.observed][:3]
    rows.loc[lead, "propensity"] = [1.5, 1.5, np.nan]
    rows = pd.concat([rows, rows.iloc[[-1]]])
    benchmarks = pd.concat([benchmarks, benchmarks.iloc[[0]]])
    config = write_project(tmp_path, rows, benchmarks, on_bad_rows="quarantine")
    assert (
        "2 of 21 rows are bad, which is above max_bad_share (0.01)"
        in bsa("run", config, expect=2).err
    )
    assert "observations 5, benchmarks 2" in bsa("run", config, "--set", "max_bad_share=0.1").out
    rejected = stored(tmp_path / "out", "rejected_rows")
    assert rejected.groupby(["input", "event"]).size().to_dict() == {
        ("benchmarks", "Add To Cart"): 2,
        ("observations", "Lead"): 3,
        ("observations", "View Content"): 2,
    }
    scores = rejected[rejected.input_column == "propensity"].sort_values(
        "unit", key=lambda u: u.astype(int)
    )
    assert list(scores.value) == ["1.5", "1.5", None]
    assert list(scores.unit) == list(rows.unit[lead].astype(str))
    evalues = stored(tmp_path / "out", "evalues")
    flagged = evalues[evalues["flags"].map(lambda flags: "rows_rejected" in flags)]
    assert set(zip(flagged.advertiser, flagged.event, strict=True)) == {
        ("acme", "Add To Cart"),
        ("acme", "Lead"),
        ("zenith", "View Content"),
    }
    assert sorted(stored(tmp_path / "out", "estimates").units)[:3] == [117, 119, 120]
    write_project(tmp_path, *generate())
    bsa("run", config)
    assert stored(tmp_path / "out", "rejected_rows").empty


@pytest.mark.parametrize(
    ("spoil", "arguments", "parts"),
    [
        (
            lambda o, b: (o.rename(columns={"propensity": "propensty"}), b),
            [],
            ["no column for propensity", "Did you mean 'propensty'"],
        ),
        (
            lambda o, b: (o.assign(conversions=pd.Timestamp(0).date()), b),
            [],
            ["column 'conversions': its type is date"],
        ),
        (
            lambda o, b: (
                o.assign(propensity=o.propensity.mask(o.observed & (o.unit == 1), 70)),
                b,
            ),
            [],
            [
                "observations.parquet), column 'propensity'",
                "0 or above 1, in 10 rows",
                "'70.0' at advertiser 'acme', event 'Add To Cart', unit '1'",
                "propensity_of",
            ],
        ),
        (
            lambda o, b: (o, pd.concat([b, b[:1]])),
            [],
            ["more than one row from one source, in 2 rows", "remove the copy"],
        ),
        (
            lambda o, b: (o.assign(period="May"), b),
            ["--period", "June"],
            ["observations.parquet) has no rows for the period 'June'"],
        ),
        (
            lambda o, b: (o.assign(period="May"), b.assign(period="June")),
            [],
            ["benchmarks.csv) has no rows for the period 'May'. It has 'June'"],
        ),
        (
            lambda o, b: (o, b.assign(advertiser="act_" + b.advertiser)),
            [],
            [
                "no key in common",
                "'act_acme' is only in the benchmarks. The likely match is 'acme'",
            ],
        ),
        (
            lambda o, b: (o.assign(segment=o.unit % 2), b),
            [],
            ["has no segment, and observations has several: '0', '1'"],
        ),
        (lambda o, b: (o, b.assign(period="May")), [], ["observations has none", "--period"]),
        (lambda o, b: (o, b), ["--period", "a", "--period", "b"], ["cannot serve several periods"]),
    ],
    ids=[
        "missing",
        "mistyped",
        "score",
        "doubled",
        "period",
        "late",
        "disjoint",
        "segment",
        "undated",
        "several",
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, spoil, arguments, parts):
    error = bsa("run", write_project(tmp_path, *spoil(*generate())), *arguments, expect=2).err
    for part in parts:
        assert part in error
    assert "Traceback" not in error
    assert not (tmp_path / "out").exists()


def test_all_kinds_of_bad_row_are_reported_at_once(spark):
    inf, nan = float("inf"), float("nan")
    rows = [("a", "e", True, p, 1.0) for p in (None, 0.0, nan, -1.0, 1.01)]
    rows += [("a", "e", True, 0.5, y) for y in (None, nan, inf, -inf)]
    rows += [
        (" ", "e", False, None, None),
        ("a", None, False, None, None),
        ("a", "e", None, 0.5, 1.0),
    ]
    rows += [("a", "e", False, 9.0, nan)]
    schema = (
        "advertiser string, event string, observed boolean, propensity double, conversions double"
    )
    with pytest.raises(bsa_spark.InputError) as raised:
        bsa_spark.ipw_estimates(spark.createDataFrame(rows, schema))
    heads = [line for line in str(raised.value).splitlines() if not line.startswith(" ")]
    assert [(line.split("'")[1], line.split(", in ")[-1]) for line in heads] == [
        ("observed", "1 row."),
        ("propensity", "5 rows."),
        ("conversions", "4 rows."),
        ("advertiser", "1 row."),
        ("event", "1 row."),
    ]
