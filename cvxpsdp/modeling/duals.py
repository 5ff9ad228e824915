"""A result as a CVXPY solution, with multipliers for the constraints as the user wrote them."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cvxpsdp.modeling.detection import Match
from cvxpsdp.modeling.internals import EQUALITIES, Solution, complex_dual_scale
from cvxpsdp.modeling.reading.affine import constraint_rows
from cvxpsdp.modeling.reading.psdp_variable import is_declared_hermitian
from cvxpsdp.numerics.linalg import Array, adjoint, as_real, hermitian_part, square_norm
from cvxpsdp.numerics.status import INFEASIBLE
from cvxpsdp.procrustes.equalities import hermitian_rows, row_lengths
from cvxpsdp.results.result import PSDPResult


def as_solution(problem: cp.Problem, match: Match, result: PSDPResult) -> Solution:
    """The values of the variable and of all duals, with the solver's statistics."""
    stats = {"solve_time": result.solve_time, "num_iters": result.iterations}
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    if result.status == INFEASIBLE:
        return Solution(result.status, sign * np.inf, {}, {}, stats)

    A = match.variable
    value = np.array(result.A, dtype=complex if A.is_complex() else float)
    equalities = [each for each in problem.constraints if type(each) in EQUALITIES]
    duals = _equality_duals(equalities, match, value, result.dual) if equalities else {}
    for constraint in problem.constraints:
        if constraint.id in duals:
            continue
        if constraint.id != getattr(match.cone.constraint, "id", None):
            duals[constraint.id] = np.zeros_like(value)  # a bound that another implies
        elif constraint.expr.is_complex():
            duals[constraint.id] = result.dual * complex(complex_dual_scale() / match.cone.scale)
        else:
            duals[constraint.id] = result.dual / match.cone.scale
    return Solution(result.status, sign * result.objective, {A.id: value}, duals, stats)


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
) -> dict[int, Any]:
    """The least multipliers y with gradient + Σ yᵢEᵢ = the cone's multiplier."""
    A = match.variable
    blocks = []
    for constraint in constraints:
        rows = constraint_rows(constraint, A)
        assert rows is not None
        blocks.append(rows[0])
    E = scipy.sparse.vstack(blocks, format="csr")
    target = cone_dual - _gradient(match, value)
    if is_declared_hermitian(A):
        E = hermitian_rows(E, len(value))
        target = hermitian_part(target)
    if A.is_complex():
        E, flat = scipy.sparse.hstack([E.real, E.imag]), as_real(target.astype(complex).ravel())
        flat = np.concatenate([flat[::2], flat[1::2]])
    else:
        flat = target.real.ravel()
    lengths = row_lengths(E)
    system = E.T @ scipy.sparse.diags_array(1 / lengths)
    y = scipy.sparse.linalg.lsqr(system, flat, atol=1e-14, btol=1e-14, conlim=0)[0] / lengths

    duals = {}
    parts = np.split(y, np.cumsum([block.shape[0] for block in blocks[:-1]], dtype=int))
    for constraint, part in zip(constraints, parts, strict=True):
        if len(part) > constraint.size:
            part = part[: constraint.size] + 1j * part[constraint.size :]
        duals[constraint.id] = part.reshape(constraint.shape) if constraint.shape else part.item()
    return duals
