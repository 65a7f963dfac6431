import io

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bsa_core._ipw.sums import sums_of
from bsa_core._studies import fleet, levels, paper
from bsa_spark._cli.population import read_population
from bsa_spark._cli.studies import run_levels
from bsa_spark._studies.levels import WITHOUT_FAULTS
from support import bsa


def test_the_paper_study_stands_beside_the_paper():
    assert "98.10" in bsa("study", "paper", "--trials", 20).out
    table = pd.read_csv(io.StringIO(bsa("study", "paper", "--trials", 20, "--format", "csv").out))
    assert len(table) == 28
    expected = paper.run(20, 0, lambda done: None)
    assert list(table.coverage) == approx([row.coverage.value for row in expected])
    assert table.query("method == 'taylor'").printed_coverage.iloc[-1] == 0.9656


def test_the_stress_study_has_every_scenario_and_method():
    table = pd.read_csv(io.StringIO(bsa("study", "stress", "--trials", 4, "--format", "csv").out))
    assert (table.scenario.nunique(), table.method.nunique()) == (7, 6)
    assert table.power.notna().sum() == 18


def test_a_population_reads_alike_however_it_was_saved(tmp_path):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"age": rng.integers(18, 80, 300), "spend": rng.lognormal(size=300).round(2)}
    )
    people.to_csv(tmp_path / "plain.csv.gz", index=False)
    people.to_parquet(tmp_path / "typed.parquet")
    people.rename(columns=str.title).to_csv(
        tmp_path / "excel.csv", sep=";", decimal=",", encoding="utf-16"
    )

    def study(name, outcome="spend", expect=0):
        options = "--outcome", outcome, "--covariate", "age", "--units", 200, "--trials", 30
        return bsa("study", "stress", "--population", tmp_path / name, *options, expect=expect)

    for name in ("plain.csv.gz", "typed.parquet", "excel.csv"):
        read = read_population(tmp_path / name, ["spend", "age"])
        assert {column: list(values) for column, values in read.items()} == people.to_dict("list")
    printed = study("plain.csv.gz").out
    assert printed == study("typed.parquet").out == study("excel.csv").out
    assert "spend, 200 units, 30% of converters hidden" in printed
    assert printed.count("\ndirect ") == 2
    assert study("plain.csv.gz", "age").out.replace("age, 200", "spend, 200") != printed
    assert "Did you mean 'spend'" in study("plain.csv.gz", "spent", expect=2).err
    assert "Cannot read the population" in study("absent.csv", expect=2).err


def test_a_row_of_totals_is_not_a_person(tmp_path):
    def spend(rows):
        (file := tmp_path / "people.csv").write_text("cover,spend\n" + rows)
        return read_population(file, ["spend"])["spend"].tolist()

    assert spend("a,1\nb,2\nTotal,3\n") == [1, 2]
    assert spend("total,1\npartial,2\ntotal,3\n") == [1, 2, 3]


def test_the_fleet_study_has_every_setting():
    options = "study", "fleet", "--advertisers", 20, "--trials", 2, "--variant", "two-sources"
    table = pd.read_csv(io.StringIO(bsa(*options, "--format", "csv").out))
    expected = fleet.run(20, "two-sources", 2, 0, lambda done: None)
    assert table.shared.nunique() > 1
    assert list(table.shared) == approx([row.shared.value for row in expected])
    [line] = [
        line for line in bsa(*options).out.splitlines()[:12] if line.startswith("Noise declared")
    ]
    assert f"{100 * expected[0].direct_false.value:.1f} ±" in line


def test_the_tables_on_pooling_take_purchases_from_files(tmp_path):
    people = pd.DataFrame({"unit": [f"u{at}" for at in range(40)], "propensity": 0.5})
    people.to_csv(tmp_path / "customers.csv", index=False)
    bought = people[["unit"]].merge(pd.DataFrame({"advertiser": list("abc")}), "cross")
    bought.assign(orders=1, items=3, revenue=9.5).to_csv(
        file := tmp_path / "bought.csv", index=False
    )
    options = "study", "fleet", "--advertisers", 3, "--trials", 1, "--purchases", file
    said = bsa(*options, "--pooling").out
    assert [said.count(name) for name in ("Real purchases, no fault", "Funnel", "Noise")] == [
        3,
        3,
        0,
    ]
    people[1:].to_csv(tmp_path / "customers.csv", index=False)
    assert "lacks: 'u0'" in bsa(*options, expect=2).err


@pytest.mark.slow
def test_the_nights_study_compares_the_settings():
    """The fleet is large enough to pool, without which a gap of 12% is mostly undecided."""
    said = bsa("study", "nights", "--advertisers", 150, "--trials", 1, "--format", "csv").out
    with_them, without = pd.read_csv(io.StringIO(said)).itertuples()
    assert with_them.flagged / 150 < 0.2 < 0.6 < without.flagged / 150


@pytest.mark.parametrize(("converters", "factor"), [(0, 0), (7, 0.3), (7, 1), (7, 12)])
def test_a_generated_fleets_sums_are_those_of_its_units(converters, factor):
    values = np.reshape([20, 20, factor, converters], (4, 1, 1, 1))
    sums = levels.Fleet(*values).sums()
    unit = np.arange(300)
    expected = sums_of((unit < converters) * float(max(factor, 1)), np.full(300, 0.6), unit < 180)
    assert {name: each.item() for name, each in sums.items()} == approx(
        {name: float(each) for name, each in vars(expected).items()}
    )


def test_the_levels_study_scores_each_disagreement(capsys, monkeypatch):
    monkeypatch.setattr(levels, "DAYS", 17)  # the fewest in which a fault can begin
    run_levels(12, 1, 0, as_csv=True)
    table = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index(["figure", "case"])["mean"]
    misplaced = table["misplaced by the benchmark"]
    assert list(misplaced.index) == list(levels.DISAGREEMENTS)
    assert misplaced["exact"] == approx(0)
    assert misplaced["scatter"] == approx(0.1 * np.sqrt(2 / np.pi), rel=0.4)
    assert (table["misplaced by IPW"] < misplaced.drop("exact").min()).all()
    assert table["healthy named on any night", "exact"] == 0
    assert list(table["incidents"].index) == [WITHOUT_FAULTS]
