"""Which module may import which."""

import ast

import pytest

from support import ROOT

PACKAGES = {
    "bsa_core": ROOT / "bsa_core",
    "bsa_udfs": ROOT / "udfs" / "bsa_udfs",
    "bsa_spark": ROOT / "jobs" / "bsa_spark",
}


def imports():
    for folder in PACKAGES.values():
        for file in folder.rglob("*.py"):
            module = ".".join(file.relative_to(folder.parent).with_suffix("").parts)
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom):
                    yield module, node.module
                elif isinstance(node, ast.Import):
                    yield from ((module, alias.name) for alias in node.names)


IMPORTS = set(imports())


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


@pytest.mark.parametrize(
    ("package", "doors"),
    [
        ("bsa_core", {"bsa_core", "bsa_core._kernels"}),
        ("bsa_udfs", {"bsa_udfs"}),
        ("bsa_spark._inputs", {"bsa_spark._inputs"}),
        ("bsa_spark._store", {"bsa_spark._store"}),
    ],
)
def test_a_package_is_entered_by_one_module(package, doors):
    assert {to for by, to in IMPORTS if within(to, package) and not within(by, package)} == doors


@pytest.mark.parametrize(
    ("package", "barred"),
    [
        ("bsa_core", ["bsa_udfs", "bsa_spark", "pyspark", "pandas"]),
        ("bsa_udfs", ["bsa_spark", "pyspark"]),
        ("bsa_spark._store", ["bsa_spark._inputs", "bsa_spark._stages"]),
        ("bsa_spark._inputs", ["bsa_spark._store", "bsa_spark._stages"]),
    ],
)
def test_imports_go_one_way(package, barred):
    used = {to for by, to in IMPORTS if within(by, package)}
    assert used
    assert not [to for to in used for other in barred if within(to, other)]


def test_no_stage_reads_the_store():
    assert not [to for by, to in IMPORTS if within(by, "bsa_spark._stages") and "_store" in to]


def test_only_the_pipeline_calls_the_stages():
    stages = "bsa_spark._stages"
    callers = {by for by, to in IMPORTS if within(to, stages) and not within(by, stages)}
    assert callers == {"bsa_spark._pipeline"}
