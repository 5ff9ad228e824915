"""Recognise the constraints of a PSDP model."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.modeling.internals import EQUALITIES, PSD
from cvxpsdp.modeling.reading.affine import constraint_rows
from cvxpsdp.modeling.reading.product_reader import ProductReader
from cvxpsdp.modeling.reading.products import Residual
from cvxpsdp.modeling.reading.psdp_variable import (
    for_variable,
    identity_multiple,
    is_declared_hermitian,
    one_sided,
    reading,
)
from cvxpsdp.numerics.linalg import Array, hermitian_part, is_psd
from cvxpsdp.numerics.status import UnsupportedModelError
from cvxpsdp.numerics.validation import check_finite
from cvxpsdp.procrustes.equalities import distinct, hidden_null_vectors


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
        multiples = _multiples(reader.exact(constraint.expr), A)
        if is_cone:
            cones.append(_cone(constraint, number, multiples, A))
        elif multiples and multiples[0] == -multiples[1] != 0 and not multiples[2].any():
            symmetric = True
        else:
            equalities.append(constraint)
    cone = _tightest(cones, A.shape[0])
    return Constraints(cone, symmetric, _side_constraints(equalities, A, symmetric, cone, reader))


def _multiples(residual: Residual | None, A: cp.Variable) -> tuple[float, float, Array] | None:
    """Real a and b, and C, if the residual is a·A + b·Aᴴ + C."""
    if residual is None:
        return None
    multiples = [0.0, 0.0]
    for operand, X in residual.blocks.items():
        c = identity_multiple(X) if operand.expr is A else None
        flipped, conjugated = reading(operand, A, symmetric=False)
        if c is None or c.imag or conjugated:
            return None
        multiples[flipped] += c.real
    return multiples[0], multiples[1], residual.C


def _cone(
    constraint: cp.Constraint,
    number: int,
    multiples: tuple[float, float, Array] | None,
    A: cp.Variable,
) -> Cone:
    # CVXPY constrains the Hermitian part, in which A and Aᴴ count alike.
    if multiples is not None and (scale := multiples[0] + multiples[1]) > 0:
        lower = hermitian_part(multiples[2]) / -scale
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


def _side_constraints(
    constraints: list[cp.Constraint],
    A: cp.Variable,
    symmetric: bool,
    cone: Cone,
    reader: ProductReader,
) -> dict[str, Any]:
    """The fields of a Model that state the equalities."""
    if constraints and not symmetric:
        raise UnsupportedModelError("It has equalities on a variable that is not symmetric.")
    null, general = [], []
    for constraint in constraints:
        V = _null_vectors(constraint, A, reader) if cone.lower is None else None
        if V is not None:
            null.append(V)
            continue
        rows = constraint_rows(constraint, A)
        if rows is None:
            raise UnsupportedModelError("An equality uses an atom whose rows we cannot read.")
        general.append(rows)
    equalities = None
    if general:
        E = scipy.sparse.vstack([E for E, _ in general], format="csr")
        b = np.concatenate([b for _, b in general])
        check_finite("the equalities", np.concatenate([b, E.data]))
        E, b = distinct(E, b, A.shape[0])
        faces = hidden_null_vectors(E, b, A.shape[0]) if cone.lower is None else {}
        null += faces.values()
        rest = np.delete(np.arange(len(b)), list(faces))
        equalities = (E[rest], b[rest]) if rest.size else None
    return {"nullspace": np.hstack(null) if null else None, "equalities": equalities}


def _null_vectors(constraint: cp.Constraint, A: cp.Variable, reader: ProductReader) -> Array | None:
    """V, if the constraint says A @ V = 0."""
    residual = reader.in_any_order(constraint.expr, np.ones(()))
    if residual is None or residual.C.any() or len(residual.blocks) > 1:
        return None
    if next(iter(residual.blocks)).expr is not A:
        return None
    return for_variable(one_sided(residual, A, symmetric=True)[1], A)
