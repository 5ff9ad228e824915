"""Imports run one way and in no circle, and CVXPY's internals stay in one module."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import cvxpsdp
from cvxpsdp.solvers.registry import NAMES

PACKAGE = Path(cvxpsdp.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}
LAYERS = [
    "numerics",
    "inputs",
    "procrustes",
    "linear",
    "expressions",
    "terms",
    "model",
    "certificate",
    "attainment",
    "results",
    "solvers",
    "reading",
    "small",
    "modeling",
]


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


def depth(module):
    inside = (k for k, layer in enumerate(LAYERS) if f"{module}.".startswith(f"cvxpsdp.{layer}."))
    return next(inside, len(LAYERS))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(layer):
    level = LAYERS.index(layer)
    members = [module for module in MODULES if depth(module) == level]
    assert members
    for module in members:
        for imported in imports(module):
            top, _, rest = imported.partition(".")
            assert top != "cvxpsdp" or depth(imported) <= level, module
            if top == "cvxpy":
                assert layer in ("expressions", "terms") or level >= LAYERS.index("solvers"), module
                assert not rest or module == "cvxpsdp.expressions.internals", module


def test_there_is_no_import_circle():
    graph = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_the_driver_names_no_solver():
    source = MODULES["cvxpsdp.solvers.driver"].read_text("utf8").lower()
    assert not [name for name in NAMES if name.lower() in source]


def test_a_folder_can_be_taken_in_at_a_glance():
    sizes = Counter(path.parent for path in MODULES.values())
    assert not {folder.name: size for folder, size in sizes.items() if size > 10}


def test_a_class_name_means_one_thing():
    trees = (ast.parse(path.read_text("utf8")) for path in MODULES.values())
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and not name.startswith("_")]
