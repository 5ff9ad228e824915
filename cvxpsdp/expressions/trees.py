"""Walks over the tree of an expression, which read its structure and none of its values."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant, constant_side, entrywise_factor
from cvxpsdp.expressions.functionals import is_linear
from cvxpsdp.expressions.internals import kind, with_args


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Each node under the roots, once."""
    seen, pending = set(), list(roots)
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            yield node
            pending += getattr(node, "args", ())


def curved_atoms(expr: cp.Expression) -> dict[int, tuple[cp.Expression, bool]]:
    """The atoms that it is a linear function of, by Python's id, in the order of writing.

    With each goes whether a Parameter has a say in its weight. CVXPY's own word that a node is
    affine will not do, since it says so of 0·norm(x).
    """
    found: dict[int, tuple[cp.Expression, bool]] = {}
    seen, pending = set(), [(expr, False)]
    while pending:
        node, varies = pending.pop()
        if not node.args or (id(node), varies) in seen or node.is_constant():
            continue
        seen.add((id(node), varies))
        if is_linear(node):
            if kind(node) in ("multiply", "divide", "matmul"):
                varies = varies or bool(node.args[constant_side(node)].parameters())
            pending += [(arg, varies) for arg in reversed(node.args)]
        elif not node.is_affine():
            found[id(node)] = node, varies or found.get(id(node), (node, False))[1]
    return found


def summands(expr: cp.Expression, factor: float = 1.0) -> list[tuple[cp.Expression, float]]:
    """Expressions of its shape, and fixed real numbers, of which it is the weighted sum.

    A single number counts as one shape, however many axes it has.
    """
    what = kind(expr)
    if what in ("add", "permute", "select") and all(arg.size == 1 for arg in (expr, *expr.args)):
        return [each for arg in expr.args for each in summands(arg, factor)]
    if what == "negate":
        return summands(expr.args[0], -factor)
    if what == "add" and all(arg.shape == expr.shape or arg.is_constant() for arg in expr.args):
        return [each for arg in expr.args for each in summands(arg, factor)]
    if what in ("multiply", "divide") and (side := constant_side(expr)) is not None:
        other, number = expr.args[1 - side], expr.args[side]
        is_fixed = other.shape == expr.shape and not (number.parameters() or number.is_complex())
        if is_fixed and (value := entrywise_factor(expr, side)).size == 1 and np.isfinite(value):
            return summands(other, factor * value.item())
    return [(expr, factor)]


def is_zero(expr: cp.Expression) -> bool:
    """Whether it is a constant that is, and stays, 0."""
    return expr.is_constant() and not expr.parameters() and not constant(expr).any()


def replaced(node: Any, new: Mapping[int, cp.Expression]) -> Any:
    """With other nodes in the place of those that have these Python ids."""
    if id(node) in new or not node.args or not new:
        return new.get(id(node), node)
    return with_args(node, [replaced(arg, new) for arg in node.args])


def parameters_of(
    expressions: Iterable[cp.Expression], definitions: Mapping[int, cp.Expression]
) -> tuple[dict[int, cp.Parameter], set[int]]:
    """The Parameters by id, and the ids of those that do more than shift the expressions."""
    found: dict[int, cp.Parameter] = {}
    factors: set[int] = set()
    seen, pending = set(), [(each, True) for each in expressions]
    while pending:
        node, is_added = pending.pop()
        if (id(node), is_added) in seen:
            continue
        seen.add((id(node), is_added))
        if isinstance(node, cp.Variable):
            pending += [(definitions[node.id], True)] if node.id in definitions else []
        elif node.is_constant():
            own = {each.id: each for each in node.parameters()}
            found |= own
            factors |= set() if is_added else own.keys()
        elif is_linear(node) or node.is_affine():
            pending += [(arg, kind(node) in ("add", "stack")) for arg in node.args]
    return found, factors
