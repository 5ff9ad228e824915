"""The matrix of an affine atom that we do not know by its structure, from CVXPY's own gradient."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.constants import constant
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.numerics.linalg import Array, norm


def jacobians(atom: cp.Expression) -> list[tuple[cp.Expression, Any]]:
    """For each argument that varies, the sparse J with atom.ravel() = Σ J @ argument.ravel().

    The answer is tried on random arguments, so an atom that is not linear in them is refused.
    """
    name = type(atom).__name__
    refusal = UnsupportedModelError(f"It uses the atom {name}, whose rows we cannot read.")
    varying = [k for k, arg in enumerate(atom.args) if not arg.is_constant()]
    if not varying or not atom.is_affine():
        raise refusal
    rng = np.random.default_rng(0)
    values = [
        _random(rng, arg) if k in varying else constant(arg) for k, arg in enumerate(atom.args)
    ]
    # CVXPY differentiates real expressions only, so a complex constant goes in two parts.
    parts: list[tuple[complex, Any]] = [(1, np.real)]
    if any(np.iscomplexobj(values[k]) for k in range(len(values)) if k not in varying):
        parts.append((1j, np.imag))
    try:
        matrices = [
            sum(unit * _real_jacobian(atom, values, varying, k, part) for unit, part in parts)
            for k in varying
        ]
        expected = np.ravel(atom.numeric(values))
    except (NotImplementedError, TypeError, ValueError):
        raise refusal from None
    found = sum(J @ values[k].ravel() for k, J in zip(varying, matrices, strict=True))
    if not norm(found - expected) <= 1e-12 * norm(expected):
        raise refusal
    return [(atom.args[k], J) for k, J in zip(varying, matrices, strict=True)]


def _random(rng: np.random.Generator, arg: cp.Expression) -> Array:
    real, imaginary = rng.standard_normal((2, *arg.shape))
    return np.asarray(real + 1j * imaginary if arg.is_complex() else real)


def _real_jacobian(
    atom: cp.Expression, values: list[Array], varying: list[int], k: int, part: Any
) -> Any:
    args = [
        cp.Variable(value.shape, value=value.real) if j in varying else cp.Constant(part(value))
        for j, value in enumerate(values)
    ]
    gradient = atom.copy(args).grad[args[k]]
    if not scipy.sparse.issparse(gradient):
        gradient = np.reshape(gradient, (args[k].size, atom.size))
    # CVXPY counts entries in Fortran order.
    rows, columns = (np.arange(e.size).reshape(e.shape, order="F").ravel() for e in (atom, args[k]))
    return scipy.sparse.csr_array(gradient.T)[rows][:, columns]
