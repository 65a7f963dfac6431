"""Every public function explains itself, and the reference says the same."""

import doctest
import inspect
import runpy

import numpy as np
import pytest

import bsa_core
from support import ROOT, run_example

API = runpy.run_path(str(ROOT / "docs" / "write_api.py"))
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in API["MODULES"]
    for name in module.__all__
}


@pytest.mark.parametrize("name", [n for n, thing in PUBLIC.items() if inspect.isfunction(thing)])
def test_a_function_gives_its_arguments_its_result_and_an_example(name):
    parts, parameters = API["sections"](PUBLIC[name]), inspect.signature(PUBLIC[name]).parameters
    assert {"Args", "Returns", "Example"} <= set(parts)
    described = [argument for names, _ in API["entries"](parts["Args"]) for argument in names]
    assert sorted(described) == sorted(parameters)
    assert all(p.kind is not p.VAR_KEYWORD for p in parameters.values())


@pytest.mark.parametrize(
    "name",
    [
        n
        for n in bsa_core.__all__
        if doctest.DocTestParser().get_examples(getattr(bsa_core, n).__doc__)
    ],
)
def test_the_examples_of_the_statistics(name):
    assert run_example(getattr(bsa_core, name), {"core": bsa_core, "np": np}) == ""


def test_the_reference_follows_the_docstrings():
    assert API["PAGE"].read_text(encoding="utf-8") == API["page"]()


def test_the_keywords_defaults_are_those_of_the_configuration():
    from bsa_spark._config.inputs import Benchmarks, Observations
    from bsa_spark._config.settings import Analysis, Events, Judging

    configured = {}
    for section in (Observations, Benchmarks, Analysis, Events, Judging):
        configured |= dict(section())
    shown = {
        (name, parameter.default)
        for function in ("ipw_estimates", "delta_pairs", "evalues", "verdicts", "analyze")
        for name, parameter in inspect.signature(PUBLIC[f"bsa_spark.{function}"]).parameters.items()
        if name in configured and parameter.default is not None
    }
    assert len(shown) > 15
    assert shown == {(name, configured[name]) for name, _ in shown}
