"""Which module may import which."""

import ast
from graphlib import TopologicalSorter

import pytest

import bsa_spark
from support import ROOT

PACKAGES = {
    "bsa_core": ROOT / "bsa_core",
    "bsa_udfs": ROOT / "udfs" / "bsa_udfs",
    "bsa_spark": ROOT / "jobs" / "bsa_spark",
}
FILES = {
    ".".join(file.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for folder in PACKAGES.values()
    for file in folder.rglob("*.py")
}


def imports():
    """Who imports which module, and what from it. Imports in functions or for types count."""
    for module, file in FILES.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((module, node.module, alias.name) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((module, alias.name, None) for alias in node.names)


STATED = {(by, to) for by, to, _ in imports()}
IMPORTS = {(by, f"{to}.{name}" if f"{to}.{name}" in FILES else to) for by, to, name in imports()}


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def room(module):
    """The folder of `bsa_spark` that a module is in. Each of the other packages is one room."""
    return ".".join(module.split(".")[: 1 + within(module, "bsa_spark")])


@pytest.mark.parametrize(
    ("package", "doors"),
    [
        ("bsa_core", {"bsa_core", "bsa_core._kernels"}),
        ("bsa_udfs", {"bsa_udfs"}),
        ("bsa_spark._inputs", {"bsa_spark._inputs"}),
        ("bsa_spark._stages", {"bsa_spark._stages", "bsa_spark._stages.pipeline"}),
        ("bsa_spark._store", {"bsa_spark._store"}),
    ],
)
def test_a_package_is_entered_by_its_doors(package, doors):
    assert {to for by, to in STATED if within(to, package) and not within(by, package)} == doors


@pytest.mark.parametrize(
    ("package", "barred"),
    [
        ("bsa_core", ["bsa_udfs", "bsa_spark", "pyspark", "pandas"]),
        ("bsa_udfs", ["bsa_spark", "pyspark"]),
        ("bsa_spark._chain", ["bsa_spark._inputs", "bsa_spark._store", "bsa_spark._reporting"]),
        ("bsa_spark._inputs", ["bsa_spark._store", "bsa_spark._stages"]),
        ("bsa_spark._stages", ["bsa_spark._store", "bsa_spark._reporting"]),
        ("bsa_spark._store", ["bsa_spark._inputs", "bsa_spark._stages"]),
        ("bsa_spark._inputs.layouts", ["bsa_spark._inputs.platforms"]),
        ("bsa_spark._inputs.days", ["bsa_spark._inputs.platforms"]),
    ],
)
def test_imports_go_one_way(package, barred):
    used = {to for by, to in IMPORTS if within(by, package)}
    assert used
    assert not [to for to in used for other in barred if within(to, other)]


@pytest.mark.parametrize("name_of", [str, room], ids=["modules", "rooms"])
def test_there_is_no_circle_of_imports(name_of):
    graph = TopologicalSorter()
    for by, to in IMPORTS:
        if to in FILES and name_of(by) != name_of(to):
            graph.add(name_of(by), name_of(to))
    assert len(list(graph.static_order())) > 10  # a circle raises CycleError, which names it


def test_only_entry_points_lie_at_the_top_of_bsa_spark():
    homes = {getattr(bsa_spark, name).__module__ for name in bsa_spark.__all__}
    loose = {f"bsa_spark.{file.stem}" for file in PACKAGES["bsa_spark"].glob("*.py")}
    assert loose == {*homes, "bsa_spark.__init__", "bsa_spark.__main__"}


def test_the_passes_are_chained_in_one_place():
    """The job, the sessions, the studies and the tests all run the passes through `_chain`."""
    passes = "pair_bucket", "learn_period", "sum_windows", "judge_bucket", "finish_bucket"
    texts = {m: f.read_text(encoding="utf-8") for m, f in FILES.items() if within(m, "bsa_spark")}
    for name in passes:
        [caller] = [module for module, text in texts.items() if name in text]
        assert within(caller, "bsa_spark._chain")
