"""Imports run one way, and CVXPY's internals stay in one module."""

import ast
from pathlib import Path

import pytest

import cvxpsdp

PACKAGE = Path(cvxpsdp.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("depth", range(3))
def test_a_layer_imports_only_from_below(depth):
    layers = ["core", "solvers", "modeling"][: depth + 1]
    for path in (PACKAGE / layers[-1]).glob("*.py"):
        for module in imports(path):
            top, _, rest = module.partition(".")
            assert top != "cvxpsdp" or rest.split(".")[0] in layers, path.name
            assert top != "cvxpy" or (depth > 0 and (not rest or path.name == "internals.py"))
