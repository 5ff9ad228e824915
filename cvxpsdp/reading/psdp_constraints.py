"""Recognise the constraints of a PSDP model."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Affine, constraint_rows
from cvxpsdp.expressions.internals import EQUALITIES, PSD
from cvxpsdp.expressions.product_reader import ProductReader
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.model.faces import null_and_range
from cvxpsdp.numerics.linalg import Array, hermitian_part, is_psd
from cvxpsdp.reading.psdp_variable import for_variable, is_declared_hermitian, multiples, one_sided


class Cone(NamedTuple):
    """scale·(A − lower) ⪰ 0, from a constraint or, if that is None, from PSD=True."""

    constraint: cp.Constraint | None
    lower: Array | None
    scale: float


class Constraints(NamedTuple):
    """The binding cone, whether A is Hermitian, and the fields of a Model for the equalities."""

    cone: Cone
    symmetric: bool
    fields: dict[str, Any]


def read_constraints(problem: cp.Problem, A: cp.Variable, reader: ProductReader) -> Constraints:
    """Sort the constraints into cones, symmetry and equalities, and refuse any other."""
    cones = [Cone(None, None, 1.0)] if A.attributes["PSD"] else []
    symmetric, equalities = is_declared_hermitian(A), []
    for number, constraint in enumerate(problem.constraints):
        is_cone = type(constraint) is PSD
        if (not is_cone and type(constraint) not in EQUALITIES) or constraint.expr.is_constant():
            raise UnsupportedModelError(
                f"Constraint {number} ({type(constraint).__name__}) is neither a semidefinite "
                "bound on the variable nor a linear equality."
            )
        found = multiples(reader.exact(constraint.expr), A)
        if is_cone:
            cones.append(_cone(constraint, number, found, A))
        elif found and found[0] == -found[1] != 0 and not found[2].any():
            symmetric = True
        else:
            equalities.append(constraint)
    cone = _tightest(cones, A.shape[0])
    if equalities and not (symmetric and cone.lower is None):
        raise UnsupportedModelError("It has equalities on a variable that is not simply PSD.")
    return Constraints(cone, symmetric, _null_space(equalities, A, reader))


def _cone(
    constraint: cp.Constraint,
    number: int,
    found: tuple[float, float, Array] | None,
    A: cp.Variable,
) -> Cone:
    # CVXPY constrains the Hermitian part, in which A and Aᴴ count alike.
    if found is not None and (scale := found[0] + found[1]) > 0:
        lower = hermitian_part(found[2]) / -scale
        if A.is_complex() or not lower.imag.any():
            lower = lower if A.is_complex() else lower.real
            return Cone(constraint, lower if lower.any() else None, scale)
    raise UnsupportedModelError(
        f"Constraint {number} is semidefinite, but not of the form A >> L with a constant L."
    )


def _tightest(cones: list[Cone], n: int) -> Cone:
    """The bound that implies all the others; a constraint rather than PSD=True if both do."""
    if not cones:
        raise UnsupportedModelError("Nothing constrains its variable to be positive semidefinite.")
    bounds = [np.zeros((1, 1)) if cone.lower is None else cone.lower for cone in cones]
    for cone, bound in reversed(list(zip(cones, bounds, strict=True))):
        if all(other is bound or is_psd(bound - other) for other in bounds):
            return cone
    raise UnsupportedModelError("It has several semidefinite bounds, and none implies the rest.")


def _null_space(
    constraints: list[cp.Constraint], A: cp.Variable, reader: ProductReader
) -> dict[str, Any]:
    """The field of a Model for equalities that all say A @ V = 0, openly or as A[0, 0] = 0 does."""
    null = []
    for constraint in constraints:
        V = _null_vectors(constraint, A, reader)
        null += _semidefinite_rows(constraint, A) if V is None else [V]
    return {"nullspace": np.hstack(null) if null else None}


def _semidefinite_rows(constraint: cp.Constraint, A: cp.Variable) -> list[Array]:
    """For each row of an equality that is not empty, V such that it says ⟨VVᴴ, A⟩ = 0."""
    refusal = UnsupportedModelError("An equality does not merely give A a null vector.")
    if Affine.of([constraint.expr]).offset.any():
        raise refusal
    (E, b), n = constraint_rows(constraint, A), A.shape[0]
    E = hermitian_rows(E, n)
    traces, is_used = (E @ np.eye(n).ravel()).real, abs(E) @ np.ones(n * n) != 0
    if b.any() or not (traces[is_used].all() and np.isfinite(E.data).all()):
        raise refusal
    found = []
    for i in np.flatnonzero(is_used).tolist():
        parts = null_and_range(E[[i]].toarray().reshape(n, n) / traces[i])
        if parts is None:
            raise refusal
        found.append(parts[1])
    return found


def hermitian_rows(E: Any, n: int) -> Any:
    """The Hermitian part of each sparse row, read as an n×n matrix."""
    return (E + E[:, np.arange(n * n).reshape(n, n).T.ravel()].conj()) / 2


def _null_vectors(constraint: cp.Constraint, A: cp.Variable, reader: ProductReader) -> Array | None:
    """V, if the constraint says A @ V = 0."""
    residual = reader.in_any_order(constraint.expr, np.ones(()))
    if residual is None or residual.C.any() or len(residual.blocks) > 1:
        return None
    if next(iter(residual.blocks)).expr is not A:
        return None
    return for_variable(one_sided(residual, A, symmetric=True)[1], A)
