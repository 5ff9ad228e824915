"""The variables of a larger model as blocks of x, with the symmetries that constraints add."""

from collections.abc import Collection
from typing import NamedTuple

import cvxpy as cp

from cvxpsdp.expressions.affine import Coordinates
from cvxpsdp.expressions.functionals import as_2d
from cvxpsdp.expressions.internals import EQUALITIES
from cvxpsdp.expressions.product_reader import ProductReader
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.space import GENERAL, HERMITIAN, SKEW, Space
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.reading.psdp_variable import KINDS, attributes_of, is_declared_hermitian, multiples

_BOUNDS = {"nonneg", "nonpos", "pos", "neg", "bounds"}


class Tie(NamedTuple):
    """A constraint factor·(V − kind·Vᴴ) = 0, which the layout of V then meets by itself."""

    constraint: cp.Constraint
    variable: cp.Variable
    kind: int
    factor: float


def check_attributes(variable: cp.Variable) -> None:
    """Refuse a variable that is declared to lie in a set that we do not handle."""
    given = attributes_of(variable)
    is_bounded_complex = bool(given & _BOUNDS) and variable.is_complex()
    if given - _BOUNDS not in KINDS or is_bounded_complex or variable.ndim > 2:
        names = " and ".join(sorted(given)) or f"with {variable.ndim} dimensions"
        raise UnsupportedModelError(f"Its variable {variable.name()} is declared {names}.")


def as_multiple(expr: cp.Expression) -> tuple[cp.Variable, float, float, Array] | None:
    """V, real a and b, and C, if the expression is a·V + b·Vᴴ + C for a square variable V."""
    if expr.ndim != 2 or expr.shape[0] != expr.shape[1]:
        return None
    variables = expr.variables()
    if len(variables) != 1 or variables[0].shape != expr.shape:
        return None
    found = multiples(ProductReader().exact(expr), variables[0])
    return found and (variables[0], *found)


def read_ties(constraints: list[cp.Constraint]) -> list[Tie]:
    """For each variable that has one, the first constraint that is a tie."""
    ties: dict[int, Tie] = {}
    for constraint in constraints:
        if type(constraint) in EQUALITIES and (found := as_multiple(constraint.expr)):
            variable, a, b, C = found
            if abs(a) == abs(b) != 0 and not C.any() and not is_declared_hermitian(variable):
                tie = Tie(constraint, variable, SKEW if a == b else HERMITIAN, a)
                ties.setdefault(variable.id, tie)
    return list(ties.values())


def lay_out(variables: list[cp.Variable], ties: Collection[Tie]) -> tuple[Space, Coordinates]:
    """A block for each variable."""
    kinds = {tie.variable.id: tie.kind for tie in ties}
    kinds |= {each.id: HERMITIAN for each in variables if is_declared_hermitian(each)}
    space = Space(
        [(as_2d(each.shape), kinds.get(each.id, GENERAL), each.is_complex()) for each in variables]
    )
    blocks = {each.id: block for each, block in zip(variables, space.blocks, strict=True)}
    return space, Coordinates(blocks, space.size)
