"""The matrix variable of a model, and what its transposes and conjugates amount to."""

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import HAS_COMPLEX_PSD
from cvxpsdp.expressions.products import Operand, Residual
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.numerics.linalg import Array

#: The attributes that a variable may be declared with, apart from bounds.
KINDS = [set(), {"PSD"}, {"symmetric"}, {"hermitian"}, {"complex"}]
KINDS += [{"PSD", "complex"}] * HAS_COMPLEX_PSD


def read_variable(problem: cp.Problem) -> cp.Variable:
    """The problem's one variable, if it is a square matrix with no attribute that we ignore."""
    variables = problem.variables()
    if len(variables) != 1:
        raise UnsupportedModelError(f"It has {len(variables)} variables, where PSDP has one.")
    A = variables[0]
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise UnsupportedModelError(f"Its variable has shape {A.shape}, and is no square matrix.")
    given = attributes_of(A)
    if given not in KINDS:
        names = " and ".join(sorted(given))
        raise UnsupportedModelError(f"Its variable is declared {names}, which is another set.")
    return A


def attributes_of(variable: cp.Variable) -> set[str]:
    """The names of the attributes that it was declared with."""
    items = variable.attributes.items()
    return {name for name, value in items if value is not None and value is not False}


def is_declared_hermitian(A: cp.Variable) -> bool:
    """Whether the variable's own attributes make it symmetric or Hermitian."""
    return any(A.attributes[name] for name in ("PSD", "symmetric", "hermitian"))


def reading(operand: Operand, A: cp.Variable, symmetric: bool) -> tuple[bool, bool]:
    """Whether an operand is Aᴴ rather than A, and whether it is the conjugate of that."""
    conjugated = A.is_complex() and operand.transposed != operand.conjugated
    return operand.transposed and not symmetric, conjugated


def one_sided(residual: Residual, A: cp.Variable, symmetric: bool) -> tuple[bool, Array, Array]:
    """A flag, X and B, such that the residual has the norm of AX − B, or of AᴴX − B if flagged."""
    readings = {reading(operand, A, symmetric) for operand in residual.blocks}
    if len(readings) > 1:
        raise UnsupportedModelError("One term mixes A with its transpose or its conjugate.")
    flipped, conjugated = readings.pop()
    first, *others = residual.blocks.values()
    X, B = sum(others, first), -residual.C
    return (flipped, X.conj(), B.conj()) if conjugated else (flipped, X, B)


def for_variable(M: Array, A: cp.Variable) -> Array:
    """Columns of data for A: a real A fits real and imaginary parts separately."""
    return M if A.is_complex() or not np.iscomplexobj(M) else np.hstack([M.real, M.imag])


def identity_multiple(X: Array) -> complex | None:
    """c, if X is exactly c·I."""
    c = X[0, 0]
    if X.shape[0] != X.shape[1] or (X.diagonal() != c).any():
        return None
    return c.item() if np.count_nonzero(X) == (len(X) if c else 0) else None


def multiples(residual: Residual | None, A: cp.Variable) -> tuple[float, float, Array] | None:
    """Real a and b, and C, if the residual is a·A + b·Aᴴ + C."""
    if residual is None:
        return None
    found = [0.0, 0.0]
    for operand, X in residual.blocks.items():
        c = identity_multiple(X) if operand.expr is A else None
        flipped, conjugated = reading(operand, A, symmetric=False)
        if c is None or c.imag or conjugated:
            return None
        found[flipped] += c.real
    return found[0], found[1], residual.C
