"""A result as a CVXPY solution, with multipliers for the constraints as the user wrote them."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cvxpsdp.expressions.affine import constraint_rows
from cvxpsdp.expressions.internals import EQUALITIES, Solution, complex_dual_scale
from cvxpsdp.model.faces import lift_to_psd, null_and_range
from cvxpsdp.modeling.detection import Match
from cvxpsdp.modeling.larger_duals import answer_in, larger_duals, larger_values
from cvxpsdp.numerics.linalg import Array, adjoint, as_real, hermitian_part, square_norm
from cvxpsdp.reading.larger import LargerMatch
from cvxpsdp.reading.psdp_constraints import hermitian_rows
from cvxpsdp.reading.psdp_variable import is_declared_hermitian
from cvxpsdp.results.result import PSDPResult


def as_solution(problem: cp.Problem, match: Match | LargerMatch, result: PSDPResult) -> Solution:
    """The values of the variables and of all duals, with the solver's statistics."""
    stats = {"solve_time": result.solve_time, "num_iters": result.iterations}
    value = result.objective * (-1 if isinstance(problem.objective, cp.Maximize) else 1)
    if isinstance(match, Match):
        return Solution(result.status, value, *_pure_values(problem, match, result), stats)
    if (answer := answer_in(match, result)) is None:
        return Solution(result.status, value, {}, {}, stats)
    values = larger_values(match, answer)
    return Solution(
        result.status, value, values, larger_duals(problem, match, answer, values), stats
    )


def _pure_values(
    problem: cp.Problem, match: Match, result: PSDPResult
) -> tuple[dict[int, Any], dict[int, Any]]:
    A = match.variable
    value = np.array(result.A, dtype=complex if A.is_complex() else float)
    equalities = [each for each in problem.constraints if type(each) in EQUALITIES]
    duals, Z = (
        _equality_duals(equalities, match, value, result.dual) if equalities else ({}, result.dual)
    )
    for constraint in problem.constraints:
        if constraint.id in duals:
            continue
        if constraint.id != getattr(match.cone.constraint, "id", None):
            duals[constraint.id] = np.zeros_like(value)  # a bound that another implies
        elif constraint.expr.is_complex():
            duals[constraint.id] = Z * complex(complex_dual_scale() / match.cone.scale)
        else:
            duals[constraint.id] = Z / match.cone.scale
    return {A.id: value}, duals


def _gradient(match: Match, A: Array) -> Array:
    """Of the objective as written: rewriting it by symmetry would change the skew part."""
    gradient, squares = np.zeros(A.shape), 0.0
    for blocks, C in match.objective.residuals:
        R = C + sum(operand.of(A) @ X for operand, X in blocks.items())
        squares += square_norm(R)
        gradient = gradient + sum(operand.of(2 * R @ adjoint(X)) for operand, X in blocks.items())
    if match.objective.linear is not None:
        gradient = gradient + match.objective.linear
    return gradient * match.objective.outer.slope(squares)


def _equality_duals(
    constraints: list[cp.Constraint], match: Match, value: Array, cone_dual: Array
) -> tuple[dict[int, Any], Array]:
    """Multipliers y for which gradient + Σ yᵢEᵢ is one of the cone; and that."""
    A = match.variable
    blocks = [constraint_rows(constraint, A)[0] for constraint in constraints]
    E = rows = scipy.sparse.vstack(blocks, format="csr")
    gradient = _gradient(match, value)
    target = cone_dual - gradient
    if is_declared_hermitian(A):
        E = hermitian_rows(E, len(value))
        target = hermitian_part(target)
    if A.is_complex():
        E, flat = scipy.sparse.hstack([E.real, E.imag]), as_real(target.astype(complex).ravel())
        flat = np.concatenate([flat[::2], flat[1::2]])
    else:
        flat = target.real.ravel()
    lengths = np.sqrt(abs(E).power(2) @ np.ones(E.shape[1]))
    lengths[lengths == 0] = 1
    system = E.T @ scipy.sparse.diags_array(1 / lengths)
    y = scipy.sparse.linalg.lsqr(system, flat, atol=1e-14, btol=1e-14, conlim=0)[0] / lengths
    if match.model.nullspace is not None:
        y, cone_dual = _completed(y, hermitian_rows(rows, len(value)), gradient, cone_dual)

    duals = {}
    parts = np.split(y, np.cumsum([block.shape[0] for block in blocks[:-1]], dtype=int))
    for constraint, part in zip(constraints, parts, strict=True):
        if len(part) > constraint.size:
            part = part[: constraint.size] + 1j * part[constraint.size :]
        duals[constraint.id] = part.reshape(constraint.shape) if constraint.shape else part.item()
    return duals, cone_dual


def _completed(y: Array, E: Any, gradient: Array, Z: Array) -> tuple[Array, Array]:
    """Rows like A[0, 0] = 0 reach only part of what lies off the face, so Z must take the rest.

    Z is then made PSD again with multiples of those rows, which cost nothing on the face.
    """
    n = len(Z)
    gradient = hermitian_part(gradient if np.iscomplexobj(Z) else gradient.real)
    actual = gradient + (E.T @ y).reshape(n, n)
    traces = (E @ np.eye(n).ravel()).real
    is_definite = (traces != 0) & (abs(E).power(2) @ np.ones(n * n) <= (1 + 1e-12) * traces**2)
    direction = np.divide(1, traces, out=np.zeros(len(y)), where=is_definite)
    exposing = (E.T @ direction).reshape(n, n)
    if not is_definite.any() or (parts := null_and_range(exposing)) is None:
        return y, Z
    lift = lift_to_psd(actual, exposing, np.linalg.qr(parts[1])[0])
    return y + lift * direction, actual + lift * exposing
