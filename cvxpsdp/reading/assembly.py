"""Turn the statements of a larger model into plain data."""

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Affine, Coordinates, from_slots, slot_count
from cvxpsdp.expressions.arguments import read_squares
from cvxpsdp.expressions.functionals import Piece
from cvxpsdp.expressions.sums import Summand
from cvxpsdp.inputs.refusals import UnsupportedValueError
from cvxpsdp.linear.maps import Entrywise, Explicit, Residual, Squares
from cvxpsdp.linear.space import HERMITIAN, Block, Space
from cvxpsdp.model.model import Composite, Cone, Norms, Rows
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.outer import Outer
from cvxpsdp.reading.statements import Root, Scalars, Statements
from cvxpsdp.reading.variables import as_multiple


def assemble(statements: Statements, space: Space, coordinates: Coordinates) -> Composite:
    """The model at the current values of its Parameters."""
    linear, offset = _linear(statements.linear, coordinates)
    rows = _rows(statements.scalars, coordinates)
    cones = [_cone(expr, coordinates) for expr in statements.cones]
    norms = [_norms(root, coordinates) for root in statements.roots]
    misfit = read_squares(statements.squares, coordinates)
    for squares in (misfit, *(each.squares for each in norms)):
        sizes = (each.column_squares() for each in squares.maps)
        _require_finite("a least-squares term", squares.target, squares.rest, *sizes)
    _require_finite("the linear term", linear, offset + statements.offset)
    _require_finite("a weight", rows.weight, *(each.weight for each in norms))

    outer = Outer(offset=offset + statements.offset)
    costs = [k for k, each in enumerate(norms) if each.weight.any()]
    is_lone = len(costs) == 1 and not (statements.squares or linear.any() or rows.weight.any())
    if is_lone and not statements.roots[costs[0]].is_entrywise:
        # A norm has the minimisers of its square, which is the easier problem.
        misfit, weight, radius = norms[costs[0]]
        norms[costs[0]] = Norms(misfit, 0 * weight, radius)
        outer = Outer(weight.item(), outer.offset, root=True)
    principal = next((cone.block for cone in cones if cone.block and cone.sign > 0), None)
    return Composite(space, misfit, linear, rows, cones, norms, principal, outer)


def _linear(terms: list[Summand], coordinates: Coordinates) -> tuple[Array, float]:
    if not terms:
        return np.zeros(coordinates.size), 0.0
    pieces = []
    for expr, weights in terms:
        entry = np.flatnonzero(weights)
        pieces.append(Piece(expr, 0 * entry, entry, weights.ravel()[entry]))
    M, offset = Affine(pieces, np.zeros(1)).explicit(coordinates)
    return np.ones(1) @ M, float(offset[0])


def _rows(scalars: list[Scalars], coordinates: Coordinates) -> Rows:
    matrix, offset = Affine.of([each.expr for each in scalars]).explicit(coordinates)
    lower, upper, weight = table = np.empty((3, len(offset)))
    start = 0
    for expr, *values in scalars:
        stop = start + slot_count(expr)
        for line, value in zip(table, values, strict=True):
            is_array = isinstance(value, np.ndarray)
            line[start:stop] = np.broadcast_to(value, expr.shape).ravel() if is_array else value
        start = stop
    _require_finite("a constraint or an l1 term", np.ones(len(offset)) @ matrix)
    # An infinite constant in an inequality switches it off.
    is_off = (offset == -np.inf) & (lower == -np.inf) & (weight == 0)
    offset[is_off], upper[is_off] = 0.0, np.inf
    if np.isnan(table).any() or np.isnan(offset).any():
        _require_finite("a constraint or an l1 term", np.nan)
    if np.isinf(offset).any() or (lower == np.inf).any() or (upper == -np.inf).any():
        raise UnsupportedValueError("A constraint has a constant that is not finite.")
    return Rows(matrix, lower - offset, upper - offset, weight, -offset)


def _cone(expr: cp.Expression, coordinates: Coordinates) -> Cone:
    frame = Block(expr.shape, HERMITIAN, expr.is_complex())
    found = (expr, 1.0, 0.0, None) if isinstance(expr, cp.Variable) else as_multiple(expr)
    block = coordinates.blocks[found[0].id] if found else None
    if found and block and (block.kind, block.is_complex) == (HERMITIAN, frame.is_complex):
        sign, C = found[1] + found[2], found[3]
        if sign:
            offset = np.zeros(frame.size) if C is None else frame.pack(C)
            _require_finite("a semidefinite constraint", offset)
            multiple = Entrywise(block.span, np.full(block.size, sign), coordinates.size)
            return Cone(frame, multiple, offset, block, sign)
    M, offset = Affine.of([expr]).explicit(coordinates)
    _require_finite("a semidefinite constraint", np.ones(len(offset)) @ M, offset)
    return Cone(frame, Explicit(frame.basis().T @ M), frame.pack(from_slots(offset, expr)))


def _norms(root: Root, coordinates: Coordinates) -> Norms:
    if not root.is_entrywise:
        return Norms(read_squares(root.squares, coordinates), root.weight, root.radius)
    M, offset = Affine.of([root.squares[0].affine]).explicit(coordinates)
    squares = Squares([Residual(Explicit(M), -offset)], coordinates.size)
    return Norms(squares, root.weight, root.radius)


def _require_finite(what: str, *data: Array | float) -> None:
    if not all(np.isfinite(each).all() for each in data):
        raise ValueError(f"The data must be finite, but {what} holds NaN or an infinity.")
