"""Recognise the objective of a PSDP model."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import kind
from cvxpsdp.expressions.product_reader import ProductReader
from cvxpsdp.expressions.products import Residual
from cvxpsdp.expressions.sums import Summand, as_squares, is_euclidean_norm, read_sum, square
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.numerics.linalg import Array, adjoint, hermitian_part, norm, square_norm
from cvxpsdp.numerics.outer import Outer
from cvxpsdp.reading.psdp_variable import for_variable, identity_multiple, one_sided


class Objective(NamedTuple):
    """outer(Σ ‖residual‖² + Re⟨linear, A⟩), to be minimised, in the model's own spelling."""

    residuals: list[Residual]
    linear: Array | None
    outer: Outer


def read_objective(
    terms: list[Summand], offset: float, A: cp.Variable, reader: ProductReader
) -> Objective:
    """A sum that is to be minimised, as residuals in A and a linear term."""
    outer, linear, residuals = Outer(offset=offset), None, []
    for term in terms:
        if term.expr is A:
            linear = term.weights.conj()
            continue
        squares = as_squares(term)
        is_norm = is_euclidean_norm(term.expr) and term.expr.size == 1
        if is_norm and len(terms) == 1 and term.weights.real.item() > 0:
            outer = Outer(term.weights.real.item(), offset, root=True)
            squares = square(term.expr, np.ones(()))
        if squares is None or not squares.weights.min() >= 0:
            raise UnsupportedModelError(obstacle(term))
        residual = reader.in_any_order(*squares)
        if residual is None or any(operand.expr is not A for operand in residual.blocks):
            raise UnsupportedModelError(
                "A squared term is not of the form A @ X - B: it has entrywise weights or "
                "products, leaves entries out, or multiplies A on both sides."
            )
        residuals.append(residual)
    if not residuals:
        raise UnsupportedModelError("Its objective has no term of the form ||A @ X - B||^2.")
    return Objective(residuals, linear, outer)


def obstacle(term: Summand) -> str:
    """Why this term of the objective is not one that we take."""
    if kind(term.expr) in ("power", "quad_over_lin") and not term.expr.args[0].is_affine():
        inner = read_sum(cp.sum(term.expr.args[0]))[0]
        if len(inner) == 1 and not is_euclidean_norm(inner[0].expr):
            return obstacle(inner[0])
    if kind(term.expr) == "sigma_max":
        return "Its objective has a spectral norm, where PSDP has the Frobenius norm."
    if is_euclidean_norm(term.expr) and term.expr.size > 1:
        return "Its objective sums the norms of columns or rows, not their squares."
    name = type(term.expr).__name__.removesuffix("Approx")
    return f"Its objective has a term in {name} that is not of a form that we handle."


def objective_fields(objective: Objective, A: cp.Variable, symmetric: bool) -> dict[str, Any]:
    """The fields of a Model that state the objective."""
    data: list[tuple[bool, Array, Array]] = []
    proximal = []
    for residual in objective.residuals:
        flipped, X, B = one_sided(residual, A, symmetric)
        c = identity_multiple(X)
        if c:
            proximal.append((abs(c) ** 2, flipped, X, B))
        else:
            data.append((flipped, X, B))
    if not data:
        proximal.sort(key=lambda term: term[0])
        data.append(proximal.pop()[1:])
    # A term that a zero weight has switched off has no side, and would only pad X.
    live = [term for term in data if term[1].any()] or data[:1]
    constant = sum(square_norm(term[2]) for term in data if not any(term is t for t in live))
    sides = {term[0] for term in live}
    if len(sides) > 1:
        raise UnsupportedModelError("It has both A @ X and X @ A terms, and A is not symmetric.")
    side = sides.pop()
    _, X, B = live[0]
    if len(live) > 1:
        X, B = np.hstack([term[1] for term in live]), np.hstack([term[2] for term in live])
    if np.iscomplexobj(X) != np.iscomplexobj(B) and not A.is_complex():
        X, B = X.astype(complex), B.astype(complex)
    fields: dict[str, Any] = {"X": for_variable(X, A), "B": for_variable(B, A), "flipped": side}

    if proximal:
        ridge = sum(term[0] for term in proximal)
        centers = [
            (weight, B / X[0, 0] if flipped == side else adjoint(B / X[0, 0]))
            for weight, flipped, X, B in proximal
        ]
        center = np.sum([weight / ridge * point for weight, point in centers], axis=0)
        center = center if A.is_complex() else center.real
        constant += sum(weight * square_norm(point - center) for weight, point in centers)
        fields |= {"ridge": ridge, "center": center if center.any() else None}

    if objective.linear is not None:
        linear = objective.linear if A.is_complex() else objective.linear.real
        if not symmetric and norm(linear - adjoint(linear)):
            raise UnsupportedModelError("Its linear term acts on the skew part of A.")
        fields["linear"] = hermitian_part(linear) if linear.any() else None
    return fields | {"constant": constant}
