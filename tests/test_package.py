import ast
import dataclasses
import inspect

import jrobkal as rk
from jrobkal.inference.results import FilterResult, Forecast, SmoothResult
from jrobkal.learning.fit import Fit
from jrobkal.learning.tune import Tuning
from jrobkal.models.steady import SteadyState
from jrobkal.simulation.report import Study
from jrobkal.simulation.simulate import Simulation
from tests.support import ROOT, output_of, python

LAYERS = ["numerics", "models", "calibration", "methods", "inference", "simulation", "learning"]


def public_api():
    """One line for each exported function, with its arguments and defaults, and for each type."""
    modules = {"": rk, "outliers.": rk.outliers, "paper.": rk.paper, "plot.": rk.plot}
    things = {prefix + name: getattr(module, name) for prefix, module in modules.items() for name in module.__all__}
    things |= {
        kind.__name__: kind
        for kind in (FilterResult, SmoothResult, Forecast, Fit, Tuning, SteadyState, Simulation, Study)
    }
    for name, thing in things.items():
        if inspect.isfunction(thing):
            parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
            yield f"{name}{inspect.Signature(parameters)}"
        elif inspect.isclass(thing):
            fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            members = {*fields, *dir(thing)} - (set(dir(tuple)) if issubclass(thing, tuple) else set())
            yield f"{name}: {' '.join(sorted(member for member in members if not member.startswith('_')))}"
        elif not inspect.ismodule(thing):
            yield f"{name} = {thing}"


def test_the_public_api_is_as_pinned():
    assert list(public_api()) == (ROOT / "tests" / "api.txt").read_text().splitlines()


def test_the_api_page_names_every_export():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rk.__all__ if f"`{name}`" not in page] == []


def test_imports_point_down_the_layers():
    for height, layer in enumerate(LAYERS):
        for file in (ROOT / "jrobkal" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jrobkal"):
                    assert node.module.partition(".")[2].partition(".")[0] in LAYERS[: height + 1], file


def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jrobkal; "
        "print(before.items() <= jax.config.values.items(), {'pandas', 'matplotlib', 'statsmodels'} & set(sys.modules))"
    )
    assert output_of(python("-c", script)).strip() == "True set()"
