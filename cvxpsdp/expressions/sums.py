"""Read a scalar expression as a weighted sum of terms, and pick out the sums of squares."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.functionals import Constants, Piece, is_linear, pull_back, spread
from cvxpsdp.expressions.internals import kind
from cvxpsdp.numerics.linalg import Array


class Summand(NamedTuple):
    """Re(Σ weights·expr), with the weights in the shape of `expr`."""

    expr: cp.Expression
    weights: Array


class Squares(NamedTuple):
    """Σ weights·|affine|², with weights that are 0-D or in the shape of `affine`."""

    affine: cp.Expression
    weights: Array


def read_sum(expr: cp.Expression, sign: float = 1.0) -> tuple[list[Summand], float]:
    """The variables and other atoms, each once, that add up to sign·expr; and the constant."""
    constants, origin = Constants(1), np.zeros(1, int)
    terms: dict[int, Summand] = {}
    pending = [Piece(expr, origin, origin, np.full(1, sign))]
    while pending:
        for piece in pull_back(pending.pop(), constants):
            leaf, weights = piece.expr, piece.weights()
            if is_linear(leaf):  # under a product, which the weights now stand for
                entry = np.arange(leaf.size)
                pending.append(Piece(leaf, 0 * entry, entry, weights.ravel()))
                continue
            earlier = terms[id(leaf)].weights if id(leaf) in terms else 0
            terms[id(leaf)] = Summand(leaf, np.asarray(earlier + weights))
    return list(terms.values()), float(constants.totals()[0][0])


def is_euclidean_norm(expr: cp.Expression) -> bool:
    """Whether this is a 2-norm of entries, of all or along an axis. norm(matrix) is not."""
    return kind(expr) == "pnorm" and expr.p == 2


def as_squares(term: Summand) -> Squares | None:
    """The term as a sum of squares, if it is one."""
    expr, weights = term.expr, term.weights.real
    if kind(expr) == "power" and constant(expr.p) == 2:
        return square(expr.args[0], weights)
    if kind(expr) == "quad_over_lin" and expr.args[1].is_constant():
        divisor = constant(expr.args[1]).item()
        if divisor.imag == 0 and divisor.real > 0:
            return square(expr.args[0], _spread(weights / divisor.real, expr))
    return None


def square(expr: cp.Expression, weights: Array) -> Squares | None:
    """Σ weights·|expr|² as a sum of squares of something affine, if it is one."""
    if (weights == weights.flat[0]).all():
        weights = np.array(weights.flat[0])
    if expr.is_affine():
        return Squares(expr, weights)
    if kind(expr) == "abs" or (kind(expr) == "permute" and weights.ndim == 0):
        return square(expr.args[0], weights)
    if is_euclidean_norm(expr):
        return square(expr.args[0], _spread(weights, expr))
    if expr.size == 1:
        terms, offset = read_sum(expr)
        if len(terms) == 1 and offset == 0 and terms[0].expr is not expr:
            inner, factor = terms[0]
            if inner.size == 1:
                return square(inner, weights * abs(factor) ** 2)
    return None


def _spread(weights: Array, atom: cp.Expression) -> Array:
    return np.reshape(weights, ()) if weights.size == 1 else spread(weights, atom)
