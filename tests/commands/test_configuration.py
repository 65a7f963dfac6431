import subprocess
import sys

import pytest
import yaml

from bsa_spark import InputError
from bsa_spark._config.file import load
from bsa_spark._config.periods import Periods, earlier_than, oldest_first
from bsa_spark._text import secrets
from support import bsa

MINIMAL = """\
inputs:
  observations: {path: data/café.parquet}
  benchmarks:
    - path: s3a://bucket/totals.csv
      source: 007
output:
  path: out
"""
DEFAULTS = """\
analysis:
  methods: [subjective, objective, taylor, poisson, direct, hierarchical]
  level: 0.95
  threshold: 1.25
  estimator: ht
  propensity_of: observed
  min_propensity: null
  delta_scale: raw
  inference: exact
  draws: 10000
  seed: 0
on_bad_rows: fail
"""


@pytest.fixture
def loaded(tmp_path):
    def loaded(text, *overrides, encoding="utf-8"):
        (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
        return load(tmp_path / "config.yaml", overrides)

    return loaded


def test_paths_start_at_the_file_and_names_stay_text(loaded, tmp_path):
    settings = loaded(MINIMAL)
    assert settings.inputs.observations.path == str(tmp_path / "data" / "café.parquet")
    [entry] = settings.inputs.benchmarks
    assert (entry.path, entry.source) == ("s3a://bucket/totals.csv", "007")


def test_spelling_out_the_defaults_changes_nothing(loaded):
    assert loaded(MINIMAL + DEFAULTS).model_dump() == loaded(MINIMAL).model_dump()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_saved_forms(loaded, encoding):
    saved = "---\r\n" + MINIMAL.replace("\n", " \r\n") + "analysis:\r\n"
    assert loaded(saved, encoding=encoding) == loaded(MINIMAL)


@pytest.mark.parametrize("level", ["0.9", "90%", "0,9", "9e-1"])
def test_spellings_of_a_number(loaded, level):
    assert loaded(MINIMAL, f"analysis.level={level}").analysis.level == 0.9


def test_overrides_and_the_environment(loaded, monkeypatch):
    monkeypatch.setenv("SOURCE", "a: b # c")
    settings = loaded(
        MINIMAL,
        "inputs.benchmarks.0.source=${SOURCE} ${UNSET:-d} $${E}",
        "inputs.benchmarks.noise={laplace: {epsilon: 1, sensitivity: 10}}",
        "inputs.observations.columns.unit=null",
        "analysis.methods=Direct, taylor",
        "spark.driver.memory=8g",
    )
    [entry] = settings.inputs.benchmarks
    assert entry.source == "a: b # c d ${E}"
    assert entry.noise.deviation == pytest.approx(14.142136)
    assert settings.inputs.observations.columns == {"unit": None}
    assert settings.analysis.methods == ("direct", "taylor")
    assert settings.spark == {"spark.driver.memory": "8g"}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("analysis.levle=0.9", "analysis.levle is not a setting. Did you mean 'level'?"),
        ("output.shema=x", "Did you mean 'schema'?"),
        ("inputs.benchmarks.0.noise.laplace.epsilom=1", "Did you mean 'epsilon'?"),
        ("inputs.observations.columns.advertizer=x", "Did you mean 'advertiser'?"),
        ("analysis.level=95", "level must be between 0 and 1"),
        ("analysis.threshold=1,250", "can be read two ways"),
        ("analysis.seed=3", "seed can have no effect unless inference is simulation"),
        ("analysis={inference: simulation, draws: 100}", "draws must be at least 400"),
        ("analysis={inference: theorem1, methods: [taylor]}", "inference can have no effect"),
        ("analysis={prior: {nu: 5}, methods: [direct]}", "prior can have no effect"),
        (
            "analysis.prior={location: 0, nu: 5, psi: [[1, 2], [2, 1]]}",
            "psi must be positive definite",
        ),
        ("analysis.prior={location: 0}", "give nu alone"),
        ("max_bad_share=0.5", "unless on_bad_rows is quarantine"),
        ("inputs.units.path=x", "This has observations and units"),
        ("inputs.observations.table=x", "path or table, not both"),
        ("inputs.benchmarks.5.source=x", "number its entries from 0 to 0"),
        ("inputs.benchmarks.noise={sd: -1}", "greater than or equal to 0"),
        (
            "output.path=${NOT_SET_ANYWHERE}",
            "output.path uses ${NOT_SET_ANYWHERE}, which is not set",
        ),
        ("gate={evalue_lower: 1.2, method: other}", "gate.method must be one of"),
        ("gate.method=direct", "method can have no effect without evalue_lower"),
        ("verdicts.tolerance=5", "tolerance must be at least 0 and under 1"),
        ("verdicts.false_discovery_rate=0.95", "above 0 and at most 0.5"),
        ("inputs.benchmarks.suppressed_below=-5", "greater than 0"),
        (
            "inputs.benchmarks.noise={laplace: {epsilon: 1, sensitivity: 1}, distribution: "
            "gaussian}",
            "cannot be both",
        ),
        ("level", "takes KEY=VALUE"),
    ],
)
def test_bad_settings(loaded, override, message):
    with pytest.raises(InputError) as raised:
        loaded(MINIMAL, override)
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MINIMAL + "output: {path: b}\n", "line 8: output stands twice"),
        ("a:\n\tb: 1", "line 2"),
        ("", "one YAML document"),
        ("a,b\n1,2", "key: value"),
    ],
)
def test_bad_files(loaded, text, message):
    with pytest.raises(InputError, match=message):
        loaded(text)


def test_all_errors_come_at_once_in_plain_lines(tmp_path):
    (tmp_path / "c.yaml").write_text(MINIMAL + "analysis: {estimator: x}\ngaet: 1\n")
    outcome = bsa("run", tmp_path / "c.yaml", expect=2)
    assert (outcome.out, len(outcome.err.splitlines())) == ("", 3)


@pytest.mark.parametrize(
    "arguments", [["--help"], ["run", "absent.yaml"], ["study", "paper", "--trials", "5"]]
)
def test_quick_answers_import_no_spark(arguments):
    code = (
        f"import sys; from bsa_spark._cli.app import main; main({arguments}); sys.exit('pyspark' "
        "in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_periods():
    periods = Periods.parse(["2026-02-27..2026-03-01", "2026/3/9", "week..1"])
    assert periods.wanted == ["2026-02-27", "2026-02-28", "2026-03-01", "2026-03-09", "week..1"]
    for wrong in ("03/04/2026", "2026-02-30", "2026-03-01..2026-02-01", "2026-03-01..", " "):
        with pytest.raises(InputError):
            Periods.parse([wrong])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3a://id:ab/c+d@bucket/key", "s3a://id:***@bucket/key"),
        ("abfss://box@account/key?sv=1&sig=abc failed", "abfss://box@account/key?*** failed"),
        ("sc://host:443/;token=abc;user_id=me", "sc://host:443/;token=***;user_id=me"),
        ("hdfs://node:8020/day=1/file?.csv", "hdfs://node:8020/day=1/file?.csv"),
    ],
)
def test_secrets_in_uris(text, expected):
    assert secrets.redact(text) == expected


def test_the_latest_period_is_a_date():
    periods = ["2026-03-02", "trial", "all", "2025-12-31", "May"]
    assert oldest_first(periods) == ["all", "May", "trial", "2025-12-31", "2026-03-02"]
    assert earlier_than("2026-03-02", periods) == ["2025-12-31"]
    assert earlier_than("trial", periods) == ["May"]


def test_a_dict_is_read_as_its_file_is(loaded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tree = yaml.safe_load(MINIMAL.replace("007", "'007'") + DEFAULTS)
    assert load(tree) == loaded(MINIMAL + DEFAULTS)
    assert load(tree | {"spark": {"spark.a": True, "spark.b": 4}}).spark == {
        "spark.a": "true",
        "spark.b": "4",
    }


def test_the_check_for_repeats_is_on_off_or_sampled():
    def checking(value):
        inputs = {
            "observations": {"path": "a", "check_duplicates": value},
            "benchmarks": {"path": "b"},
        }
        settings = load({"inputs": inputs, "output": {"path": "out"}})
        return settings.model_dump(mode="json")["inputs"]["observations"]["check_duplicates"]

    spellings = [True, "yes", "False", 0, "sample", " Sample "]
    assert list(map(checking, spellings)) == [True, True, False, False, "sample", "sample"]
    with pytest.raises(
        InputError, match="check_duplicates: must be true, false or sample, not 'some'"
    ):
        checking("some")
