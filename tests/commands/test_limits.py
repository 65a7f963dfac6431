"""Sizes and nesting past the stated limits are refused, with no Spark."""

import subprocess
import sys

import pytest

from bsa_spark import InputError
from bsa_spark._config.file import load
from bsa_spark._config.nesting import require_shallow_json

MINIMAL = """\
inputs:
  observations: {path: rows.csv}
  benchmarks: {path: insights.json}
output: {path: out}
"""
LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(100))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a: " + "[" * 20_000 + "]" * 20_000, "more than 64 levels"),
        ("".join(" " * i + "a:\n" for i in range(1_000)), "more than 64 levels"),
        (CHAIN, "more than 64 levels"),
        ("a: &a [*a]", "more than 64 levels"),
        (LAUGHS, "more than 100,000 values"),
        ("a: [" + "1," * 200_000 + "]", "more than 100,000 values"),
        ("analysis: {inference: simulation, draws: 10000000000}", "at most 10,000,000"),
        ("analysis: {seed: " + "9" * 60 + "}", "seed must be"),
        ("analysis: {threshold: 1e300}", "beyond the limit of 1e\\+15"),
        ("analysis: {prior: {nu: 1e300}}", "beyond the limit"),
        ("events: {prefer: [" + "a," * 1_001 + "]}", "1,001 entries, and the limit is 1,000"),
        ("events: {aliases: {order: Purchase, Order: Add To Cart}}", "'order' and 'Order'"),
        ("verdicts: {windows: [1, 367]}", "from 1 to 366"),
        ("time_zone: America/Los Angelos", "Did you mean 'America/Los_Angeles'"),
    ],
    ids=range(14),
)
def test_a_configuration_past_a_limit(tmp_path, text, said):
    (tmp_path / "c.yaml").write_text(MINIMAL + text)
    with pytest.raises(InputError, match=f"(?s)c.yaml.*{said}"):
        load(tmp_path / "c.yaml")


def test_modest_aliases_pass_and_a_dict_has_the_same_limits(tmp_path):
    shared = MINIMAL.replace("{path: rows", "&a {path: rows").replace(
        "{path: ins", "{<<: *a, path: ins"
    )
    (tmp_path / "c.yaml").write_text(shared + "events: {aliases: {order: Lead, ORDER: lead}}")
    assert load(tmp_path / "c.yaml").inputs.benchmarks[0].path.endswith("insights.json")
    endless = {}
    endless["inputs"] = endless
    with pytest.raises(InputError, match="64 levels"):
        load(endless)


def test_brackets_in_strings_do_not_nest():
    require_shallow_json("[" * 64 + r'"\"[[[\\", "{{{"' + "]" * 64, "a")
    with pytest.raises(InputError, match="64 levels"):
        require_shallow_json('{"]]":' * 65, "a")


def test_deep_json_is_refused_before_spark_is_imported(tmp_path):
    (tmp_path / "c.yaml").write_text(MINIMAL)
    (tmp_path / "insights.json").write_text("[" * 20_000 + "]" * 20_000)
    command = [sys.executable, "-X", "importtime", "-m", "bsa_spark", "run", tmp_path / "c.yaml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "insights.json nests more than 64 levels deep" in done.stderr
    assert "pyspark" not in done.stderr
