"""Rows that are read from an expression give its value, whatever its atoms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from support import gaussian

from cvxpsdp.expressions.affine import Affine, Coordinates, from_slots
from cvxpsdp.linear.space import GENERAL, HERMITIAN, Space


def assert_read(expr, rng):
    variables = expr.variables()
    kinds = [HERMITIAN if v.ndim == 2 and v.is_hermitian() else GENERAL for v in variables]
    space = Space(
        [((*v.shape, 1, 1)[:2], k, v.is_complex()) for v, k in zip(variables, kinds, strict=True)]
    )
    x, blocks = gaussian(rng, space.size), {}
    for variable, block in zip(variables, space.blocks, strict=True):
        variable.value = block.unpack(x[block.span]).reshape(variable.shape)
        blocks[variable.id] = block
    M, offset = Affine.of([expr]).explicit(Coordinates(blocks, space.size))
    np.testing.assert_allclose(from_slots(M @ x + offset, expr), expr.value, atol=1e-10)


@pytest.mark.parametrize("n", [4, 36])
@pytest.mark.parametrize("attribute", ["symmetric", "hermitian", "complex"])
@pytest.mark.parametrize(
    "expression",
    [
        lambda A, Z, v: cp.partial_trace(A, (2, A.shape[0] // 2), 1),
        lambda A, Z, v: cp.partial_transpose(A, (2, A.shape[0] // 2), 0),
        lambda A, Z, v: cp.kron(Z[:2, :2], A),
        lambda A, Z, v: cp.kron(A, Z[:2, :3].real),
        lambda A, Z, v: Z @ cp.cumsum(A, axis=1),
        lambda A, Z, v: cp.diff(A) + 1,
        lambda A, Z, v: cp.diag(Z @ (A - 1) @ Z.T),
        lambda A, Z, v: cp.diag(Z.real @ A @ Z.real.T, -2),
        lambda A, Z, v: cp.sum(cp.multiply(Z, Z @ A), axis=1) + Z @ v,
        lambda A, Z, v: cp.real(np.tile(Z, A.shape[0]) @ cp.vec(A + 2, order="F")),
        lambda A, Z, v: scipy.sparse.eye_array(9, A.size, k=2).tocsc() @ cp.vec(A, order="C"),
        lambda A, Z, v: Z[0].conj() @ A @ Z[1] + v @ Z[2],
        lambda A, Z, v: (Z @ cp.multiply(Z[: A.shape[0]].real, A).H @ Z.T)[3:5, ::7],
        lambda A, Z, v: (A @ Z.T)[[0, 2], [5, 1]] + A[1][2],
        lambda A, Z, v: cp.bmat([[A[0, 0], v[1]], [2, cp.trace(Z[: A.shape[0]] @ A)]]),
        lambda A, Z, v: (cp.diag(v) - cp.psd_wrap(A).T / 2) @ Z.T,
    ],
)
def test_rows_give_the_value(rng, expression, attribute, n):
    A, v = cp.Variable((n, n), **{attribute: True}), cp.Variable(n)
    assert_read(expression(A, gaussian(rng, 50, n, complex_=True), v), rng)
