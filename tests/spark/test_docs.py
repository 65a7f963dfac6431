"""The examples in the manual, and every file in conf/."""

import doctest
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml

import bsa_spark
from bsa_spark import plots
from bsa_spark._config.file import load
from bsa_spark._runtime.session import local_settings
from support import ROOT, TABLES, bsa, generate, run_example, stored

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the examples, and the data that they name."""
    shutil.copytree(
        ROOT / "conf", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out", "data")
    )
    monkeypatch.chdir(tmp_path)
    (data := tmp_path / "data").mkdir()
    rows, benchmarks = generate()
    rows.to_parquet(data / "observations.parquet")
    benchmarks.to_csv(data / "benchmarks.csv", index=False)
    return tmp_path


def assert_shown(shown, real):
    """`...` stands for any text, and spacing does not count."""
    options = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, real, options), real


@pytest.mark.parametrize("count", [7, pytest.param(10, marks=pytest.mark.slow)], ids=["day", "all"])
def test_the_tutorial_shows_what_its_commands_print(tmp_path, monkeypatch, count):
    page, config = ROOT / "docs" / "tutorial.md", tmp_path / "tutorial" / "config.yaml"
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    subprocess.run([sys.executable, "examples/make_data.py", "tutorial"], cwd=tmp_path, check=True)
    monkeypatch.chdir(config.parent)
    steps, (edited, added) = blocks(page, "console"), blocks(page, "yaml")
    assert len(steps) == 10
    for step in steps[:count]:
        command, _, shown = step.removeprefix("$ ").partition("\n")
        program, *arguments = shlex.split(command)
        if program == "python":
            subprocess.run([sys.executable, *arguments], check=True)
            config.write_text(edited + added)
        elif program == "head":
            assert_shown(shown, subprocess.check_output([program, *arguments], text=True))
        else:
            assert_shown(shown, bsa(*arguments, expect=3 * (arguments[0] == "run")).out)
        if arguments[0] == "init":
            assert yaml.safe_load(re.sub(".*# add this.*", "", edited)) == yaml.safe_load(
                config.read_text()
            )
            config.write_text(edited)


@pytest.mark.parametrize("count", [5, pytest.param(7, marks=pytest.mark.slow)], ids=["one", "two"])
def test_the_shops_page_shows_what_its_commands_print(tmp_path, monkeypatch, spark, count):
    page = ROOT / "docs" / "shop.md"
    subprocess.run([sys.executable, ROOT / "examples" / "make_shop.py", tmp_path], check=True)
    monkeypatch.chdir(tmp_path)
    steps, [changed] = blocks(page, "console"), blocks(page, "yaml")
    assert len(steps) == 7
    for step in steps[:count]:
        command, _, shown = step.removeprefix("$ ").partition("\n")
        _, *arguments = shlex.split(command)
        assert_shown(shown, bsa(*arguments, expect=3 * (arguments[0] == "run")).out)
        if arguments[0] == "init":
            tree = yaml.safe_load((tmp_path / "config.yaml").read_text())
            tree["inputs"]["units"] |= yaml.safe_load(changed)
            tree["output"]["path"] = "out-device"
            (tmp_path / "device.yaml").write_text(yaml.safe_dump(tree))

    rows = bsa_spark.totals("config.yaml", "2026-11-01..2026-11-29", by="channel", every="month")
    purchases = {
        row.channel: round(row.best_total) for row in rows.where("event = 'purchase'").collect()
    }
    assert purchases == {"search": 4_099, "direct": 2_840, "email": 2_682, "social": 1_694}
    weekly = bsa("show", "config.yaml", "--period", "2026-11-29", "--window", 7).out
    assert re.search(r"add_to_cart .*7 of 7", weekly)


@pytest.mark.slow
def test_the_readme_shows_what_the_demo_prints(tmp_path):
    [shown] = blocks(ROOT / "README.md", "console")
    assert_shown(shown.partition("\n")[2], bsa("demo", "--out", tmp_path / "demo").out)


def test_the_papers_page_shows_what_its_code_prints(capsys):
    [code], [shown] = (blocks(ROOT / "docs" / "paper.md", kind) for kind in ("python", "text"))
    exec(code, {})
    assert capsys.readouterr().out == shown


@pytest.mark.slow
def test_the_notebook_shows_what_its_cells_print(tmp_path, monkeypatch, capsys):
    shutil.copy(ROOT / "examples" / "make_data.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    notebook = json.loads((ROOT / "examples" / "session.ipynb").read_text(encoding="utf-8"))
    cells, names = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"], {}
    assert len(cells) > 5
    for cell in cells:
        exec("".join(cell["source"]), names)
        shown = [line for o in cell["outputs"] if o.get("name") == "stdout" for line in o["text"]]
        assert_shown("".join(shown), capsys.readouterr().out)


@pytest.mark.slow
def test_the_examples_in_the_docstrings(folder, frame):
    shutil.copy("minimal.yaml", "config.yaml")
    observations, benchmarks = map(frame, generate())
    names = {
        "bsa": bsa_spark,
        "plots": plots,
        "observations": observations,
        "benchmarks": benchmarks,
    }
    in_order = [
        "ipw_estimates",
        "delta_pairs",
        "evalues",
        "verdicts",
        "analyze",
        "check",
        "run",
        "read",
        "totals",
    ]
    assert {*in_order, "InputError"} == set(bsa_spark.__all__)
    for name in in_order:
        assert run_example(getattr(bsa_spark, name), names) == ""
    names["rows"] = {
        table: stored("out", table).query("advertiser == 'zenith'")
        for table in TABLES
        if table not in ("fleet", "runs")
    }
    for name in plots.__all__:
        assert run_example(getattr(plots, name), names) == ""
        assert (folder / f"{name}.png").exists()


@pytest.mark.slow
def test_sessions(folder, spark, capsys):
    names = {"spark": spark}
    for code in blocks(ROOT / "docs" / "sessions.md", "python"):
        # Java does not follow this process into the working folder.
        exec(code.replace('"data/', f'"{folder}/data/'), names)
    assert "zenith|    Purchase" in capsys.readouterr().out
    assert (folder / "forest.png").exists()


@pytest.mark.slow
def test_the_configuration_page(folder):
    minimal = (folder / "minimal.yaml").read_text()
    defaults, others = blocks(ROOT / "docs" / "configuration.md", "yaml")
    (folder / "both.yaml").write_text(minimal + defaults + others)
    settings = load(folder / "both.yaml")
    assert settings.analysis.model_dump() == load(folder / "minimal.yaml").analysis.model_dump()
    assert settings.verdicts.model_dump() == load(folder / "minimal.yaml").verdicts.model_dump()
    assert settings.gate.evalue_lower == 1.25


@pytest.mark.slow
def test_exports(folder):
    rows, benchmarks = generate()
    rows = rows.rename(
        columns={"unit": "user_id", "advertiser": "account_id", "observed": "opted_in"}
    )
    users = rows[["user_id", "account_id", "opted_in"]].drop_duplicates()
    users.assign(
        age=20 + users.user_id % 7, device=np.where(users.user_id % 2, "ios", "android")
    ).to_csv("data/users.csv", index=False)
    rows.query("conversions > 0").replace({"Purchase": "order"}).drop(
        columns=["opted_in", "propensity"]
    ).to_csv("data/log.csv", index=False)
    a, b = (benchmarks[benchmarks.source == name] for name in "ab")
    a.pivot(index="advertiser", columns="event", values="total").to_excel("data/aem.xlsx")
    insights = [
        {
            "account_id": r.advertiser,
            "actions": [{"action_type": f"omni_{r.event}", "value": str(r.total)}],
        }
        for r in b.itertuples()
    ]
    (folder / "data" / "insights.json").write_text(json.dumps({"data": insights}))
    summary = json.loads(bsa("run", "exports.yaml", "--json").out)
    assert (summary["unmatched"], summary["rejected_rows"]) == ([], {})
    assert summary["verdicts"]["flagged"][0]["event"] == "Purchase"


@pytest.mark.slow
def test_aggregates(folder, finished):
    stored(finished[0] / "out", "estimates").drop(columns="period").to_csv(
        "data/estimates.csv", index=False
    )
    bsa("run", "aggregates.yaml")
    assert set(stored(folder / "out", "posteriors").prior_nu) == {10}
    assert set(stored(folder / "out", "evalues").inference) == {"simulation"}


@pytest.mark.slow
def test_nightly_and_the_queries(folder, spark, frame, monkeypatch):
    monkeypatch.setenv("BSA_SCHEMA", "nightly")
    monkeypatch.setenv("BSA_LANDING", f"file://{folder}/data")
    spark.sql("CREATE SCHEMA nightly")
    frame(generate()[0]).write.saveAsTable("nightly.observations")
    said = bsa("run", "nightly.yaml", "--period", "2026-01-31", "--json").out
    assert json.loads(said)["gate"]["reasons"] == []  # one day opens no incident

    def run(page):
        statements = ";".join(blocks(ROOT / "docs" / page, "sql")).split(";")
        return [
            spark.sql(sql.replace("ads.", "nightly.")).collect()
            for sql in statements
            if sql.strip()
        ]

    flagged, over_time, figures, by_channel, [versions], snapshot = run("tables.md")
    assert by_channel == []  # this job has no breakdowns
    given = generate()[1].query("advertiser == 'zenith' and event == 'Purchase'")
    assert [(row.value, row.superseded) for row in figures] == [(x, False) for x in given.total]
    assert [(row.advertiser, row.event, row.window, row.verdict) for row in flagged] == [
        ("zenith", "Purchase", window, "too_low") for window in (1, 28)
    ]
    assert [(row.bias, row.evalue_lower > 1) for row in over_time] == [(flagged[0].bias, True)]
    assert (versions.evalues, versions.estimates, len(snapshot)) == (1, 1, 10)
    # A second run leaves `runs` two files, for the upkeep to compact.
    bsa("run", "nightly.yaml", "--period", "2026-01-31")
    assert len(spark.table("nightly.runs").inputFiles()) == 2
    run("operations.md")
    assert len(spark.table("nightly.runs").inputFiles()) == 1
    assert (
        spark.sql("SELECT * FROM nightly.evalues VERSION AS OF 1").toPandas().run_id[0]
        == versions.run_id
    )
    assert spark.table("nightly.evalues").count() == 60


def test_the_clusters_settings_are_those_of_the_embedded_session():
    lines = (ROOT / "conf" / "spark-defaults.conf").read_text().splitlines()
    given = dict(line.split() for line in lines if line and not line.startswith("#"))
    assert given.pop("spark.log.level") == "WARN"
    assert given.pop("spark.yarn.maxAppAttempts") == "1"
    assert given.items() <= local_settings().items()
    documented = re.findall(
        r"^\| `(spark\.\S+)` \| (\d+) \|",
        (ROOT / "docs" / "performance.md").read_text(encoding="utf-8"),
        re.M,
    )
    assert len(documented) == 3
    assert set(documented) <= given.items()


@pytest.mark.parametrize("file", sorted((ROOT / "conf").glob("*.yaml")), ids=lambda file: file.stem)
def test_every_example_in_conf_loads_and_is_in_the_manual(file, monkeypatch):
    monkeypatch.setenv("BSA_SCHEMA", "ads")
    monkeypatch.setenv("BSA_LANDING", "/landing")
    assert load(file).inputs.benchmarks
    assert f"(../conf/{file.name})" in (ROOT / "docs" / "configuration.md").read_text(
        encoding="utf-8"
    )


def test_the_nightly_job_looks_for_repeats(monkeypatch):
    monkeypatch.setenv("BSA_SCHEMA", "ads")
    monkeypatch.setenv("BSA_LANDING", "/landing")
    assert load(ROOT / "conf" / "nightly.yaml").inputs.observations.check_duplicates


def test_the_reference_follows_the_schemas():
    script = runpy.run_path(str(ROOT / "docs" / "write_tables.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_compose_file_starts_roles_that_find_each_other(tmp_path):
    """`echo` stands where Spark's scripts do, to show what each service would start."""
    (tmp_path / "bin").mkdir()
    for script in ("spark-class", "spark-submit"):
        (tmp_path / "bin" / script).symlink_to(shutil.which("echo"))
    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    started = {
        name: subprocess.check_output(
            [ROOT / "docker" / "start.sh", *service["command"]],
            env={"PATH": os.environ["PATH"], "SPARK_HOME": tmp_path, **service["environment"]},
            text=True,
        )
        for name, service in services.items()
    }
    assert started.pop("master").endswith("master.Master --host master --port 7077\n")
    assert all("spark://master:7077" in command for command in started.values())
    demo = started.pop("demo")
    assert "spark.driver.host=demo " in demo
    [volume] = {entry.split(":")[1] for s in services.values() for entry in s["volumes"]}
    assert f"jobs/submit.py demo --out {volume}/" in demo
    assert [f"Worker --host {name} " in command for name, command in started.items()] == [True] * 2
