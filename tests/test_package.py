import ast
import dataclasses
import inspect
import re
import traceback
from typing import Any

import jax
from jaxtyping import jaxtyped

import jrobkal as rk
from tests.support import ROOT, dirty_data, output_of, python, random_model

LAYERS = [
    "backend",
    "numerics",
    "data",
    "pictures",
    "models",
    "calibration",
    "methods",
    "inference",
    "search",
    "smoothing",
    "simulation",
    "fitting",
    "tuning",
    "cleaning",
    "storage",
]
# The files that may import ``backend.host``.
ON_HOST = {
    "backend": "algebra eager_control kernel lengths time_loops",
    "cleaning": "forecast_origin choice explanation recipe",
    "data": "alignment times",
    "fitting": "fit gaussian misfit parameters ready_made robust scoring specification variances",
    "inference": "aligned_data augmented long_tables memory working_precision",
    "methods": "switching/rates",
    "models": "arma base by_step checks combination kinematics labels linear structural validity",
    "numerics": "arithmetic trees",
    "search": "blocks bursts moves noise_level prior scores shocks smoother sweeps windows",
    "simulation": "contamination report",
    "smoothing": "sample smooth",
    "tuning": "tune worst_case",
}


def public_api():
    """One line for each exported function, with its arguments and defaults, and for each type."""
    modules = {"": rk, "outliers.": rk.outliers, "paper.": rk.paper, "plot.": rk.plot}
    things = {
        prefix + name: getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
    }
    for name, thing in things.items():
        if inspect.isfunction(thing):
            parameters = [
                p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()
            ]
            yield re.sub("<dataclasses.*?>", "MISSING", f"{name}{inspect.Signature(parameters)}")
        elif inspect.isclass(thing):
            fields = (
                [field.name for field in dataclasses.fields(thing)]
                if dataclasses.is_dataclass(thing)
                else []
            )
            members = {*fields, *dir(thing)} - (
                set(dir(tuple)) if issubclass(thing, tuple) else set()
            )
            public = sorted(member for member in members if not member.startswith("_"))
            yield f"{name}: {' '.join(public)}"
        elif not inspect.ismodule(thing):
            yield f"{name} = {thing}"


def test_the_public_api_is_as_pinned():
    assert list(public_api()) == (ROOT / "tests" / "api.txt").read_text().splitlines()


def test_public_signatures_say_what_they_take():
    functions = [
        getattr(module, name)
        for module in (rk, rk.outliers, rk.paper, rk.plot)
        for name in module.__all__
    ]
    for function in filter(inspect.isfunction, functions):
        vague = [name for name, kind in function.__annotations__.items() if kind is Any]
        assert not vague or function is rk.field, function.__name__


def test_results_have_their_declared_shapes():
    model, y = random_model(), dirty_data()
    results = [
        rk.filter(rk.rls_ioao(), model, y),
        rk.smooth(rk.kalman(), model, y),
        rk.forecast(rk.kalman(), model, y, 5),
    ]
    with jaxtyped("context"):
        for result in (*results, rk.steady_state(model), rk.simulate(model, jax.random.key(0), 40)):
            for name, kind in type(result).__annotations__.items():
                value = getattr(result, name)
                assert name.startswith("_") or value is None or isinstance(value, kind), name


def test_no_layer_reaches_for_anothers_private_names():
    trees = {
        file: ast.parse(file.read_text(encoding="utf-8"))
        for file in (ROOT / "jrobkal").rglob("*.py")
    }

    def layer(file):
        return file.relative_to(ROOT / "jrobkal").parts[0]

    defined = {
        (layer(file), getattr(node, "name", None) or node.id)
        for file, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
        or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    }
    for file, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match(
                "_(?!_|replace|asdict|make|fields)", node.attr
            ):
                assert (layer(file), node.attr) in defined, (file, node.attr)


def test_the_api_page_names_every_export():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rk.__all__ if f"::: jrobkal.{name}\n" not in page] == []


def test_imports_point_down_the_layers():
    for height, layer in enumerate(LAYERS):
        for file in (ROOT / "jrobkal" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jrobkal"):
                    below = LAYERS[: height + 1]
                    assert node.module.partition(".")[2].partition(".")[0] in below, file


def test_only_these_files_know_of_the_numpy_path():
    files = {
        file.relative_to(ROOT / "jrobkal").with_suffix("").as_posix()
        for file in (ROOT / "jrobkal").rglob("*.py")
        if "backend.host import" in file.read_text(encoding="utf-8")
    }
    allowed = {f"{layer}/{name}" for layer, names in ON_HOST.items() for name in names.split()}
    assert files <= allowed


def test_few_frames_lie_between_filter_and_correct():
    depths = []

    class Counting(rk.Method):
        def correct(self, update):
            files = [frame.filename for frame in traceback.extract_stack()]
            depths.append(1 + sum(name.startswith(str(ROOT / "jrobkal")) for name in files))
            return rk.Correction(update.shift)

    rk.filter(Counting(), rk.paper.model(), [0.0])
    assert max(depths) <= 14


def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jrobkal; "
        "print(before.items() <= jax.config.values.items(), {'pandas', 'matplotlib', "
        "'statsmodels'} & set(sys.modules))"
    )
    assert output_of(python("-c", script)).strip() == "True set()"
