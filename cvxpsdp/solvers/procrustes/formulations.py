"""The pure problem as a conic program, and how to read the answer of a back end."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvxpsdp.linear.conic import SEMIDEFINITE, ZERO, ConeRows, ConicProgram
from cvxpsdp.linear.space import GENERAL, HERMITIAN, Block
from cvxpsdp.numerics.linalg import Array, adjoint, as_real, norm, split, to_double
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.solvers.procrustes.gradient.descent import certify_matrix
from cvxpsdp.solvers.procrustes.splitting.penalty import first_rho

# Up to this many unknowns, a dense diagonal matrix is quicker to build and read than a sparse one.
_MOST_DENSE = 100


class PureFormulation(NamedTuple):
    """A program, and the way from its x and z to a certified point.

    `judge` also gives the solver's own matrix, in the units of the reduced model.
    """

    program: ConicProgram
    judge: Callable[[Array, Array], tuple[Iterate, Array]]


def on_kernel(reduced: Reduced) -> PureFormulation:
    """In the variable (S − G) / unit, to keep the objective near 1 however small the noise."""
    kernel, G = reduced.kernel, reduced.kernel.target
    unit = max(norm(kernel.projection.dual) ** 2, 1e-4 * (norm(G) or 1.0))
    frame, rho = Block(G.shape, HERMITIAN, np.iscomplexobj(G)), first_rho(kernel.W)
    diagonal = np.diag if frame.size <= _MOST_DENSE else scipy.sparse.diags_array
    P, K = diagonal(2 * frame.spread(kernel.W)), diagonal(np.ones(frame.size))
    cones = [ConeRows(SEMIDEFINITE, 1, frame.size, frame)]

    def judge(x: Array, z: Array) -> tuple[Iterate, Array]:
        S = G + unit * frame.unpack(x)
        primal, dual = split(S - frame.unpack(z) * (unit / 2 / rho))
        A11 = S / np.sqrt(np.outer(reduced.sigma, reduced.sigma))
        return kernel.assess(primal, dual * math.sqrt(rho))[0], A11

    program = ConicProgram(P, np.zeros(frame.size), K, frame.pack(G / unit), cones)
    return PureFormulation(program, judge)


def as_written(model: Model, reduced: Reduced) -> PureFormulation:
    """In the user's own units and coordinates, with an unknown for each entry of AX − B."""
    n, is_complex = len(model.X), np.iscomplexobj(reduced.C)
    frame = Block((n, n), HERMITIAN, is_complex)
    block = frame if model.symmetric else Block((n, n), GENERAL, is_complex)
    X, B = to_double(np.asarray(model.X)), to_double(np.asarray(model.B))
    if model.weights is not None:
        X, B = X * np.sqrt(to_double(model.weights)), B * np.sqrt(to_double(model.weights))
    zero = np.zeros((n, n), reduced.C.dtype)
    if model.ridge:
        root, center = math.sqrt(model.ridge), zero if model.center is None else model.center
        X, B = np.hstack([X, root * np.eye(n)]), np.hstack([B, root * center])
    lower = reduced.shift(zero, 1)
    V = zero[:, :0] if model.nullspace is None else model.nullspace

    fit, null = _times(block, X), _times(block, V)
    residual = scipy.sparse.eye_array(fit.shape[0])
    K = scipy.sparse.block_array(
        [[frame.basis().T @ block.basis(), None], [fit, -residual], [null, None]]
    )
    targets = [as_real(np.asarray(each, zero.dtype)).ravel() for each in (B, lower @ V)]
    d = -np.concatenate([frame.pack(lower), *targets])
    P = scipy.sparse.diags_array(np.repeat([0.0, 2.0], [block.size, fit.shape[0]]))
    q = np.pad(block.pack(zero if model.linear is None else model.linear), (0, fit.shape[0]))
    cones = [ConeRows(SEMIDEFINITE, 1, frame.size, frame), ConeRows(ZERO, len(d) - frame.size)]
    weight = float(reduced.sigma[0] ** 2)

    def judge(x: Array, z: Array) -> tuple[Iterate, Array]:
        A, Z = block.unpack(x[: block.size]), frame.unpack(z[: frame.size]) / 2
        M = (A - lower) / reduced.unit_A - Z * (reduced.unit_A / reduced.unit_f / weight)
        if model.nullspace is not None and reduced.basis is not None:
            projector = reduced.basis @ adjoint(reduced.basis)
            M = projector @ M @ projector
        return certify_matrix(reduced, M, weight), A / reduced.unit_A

    return PureFormulation(ConicProgram(P, q, K, d, cones), judge)


def _times(block: Block, X: Array) -> Any:
    """The sparse matrix from the coordinates of A to the slots of AX."""
    rows = scipy.sparse.csr_array(X.T)
    if block.is_complex:
        parts = (rows.real, np.eye(2)), (rows.imag, [[0.0, -1], [1, 0]])
        rows = sum(scipy.sparse.kron(*part, format="csr") for part in parts)
    each_row = scipy.sparse.kron(scipy.sparse.eye_array(len(X)), rows, format="csr")
    return each_row @ block.basis()
