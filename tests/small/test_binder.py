"""Compiled rows against CVXPY's own value of the expression, member by member."""

import cvxpy as cp
import numpy as np
import pytest
from support import gaussian

from cvxpsdp.expressions.affine import Coordinates
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.small.binder import at, compile_rows

MEMBERS = 3


def random_expression(rng, A, stacks, depth):
    if depth == 0:
        return A
    E = random_expression(rng, A, stacks, depth - 1)
    E = cp.reshape(E, (E.size, 1), order="F") if E.ndim < 2 else E
    p, q = E.shape

    def data(*shape, is_positive=False):
        is_complex = not is_positive and rng.random() < 0.2
        stack = gaussian(rng, MEMBERS, *shape, complex_=is_complex)
        stack = 1 + stack**2 if is_positive else stack
        if rng.random() < 0.25:
            return cp.Constant(stack[0])
        parameter = cp.Parameter(shape, complex=is_complex, value=stack[0])
        stacks[parameter] = stack[: 1 if rng.random() < 0.3 else MEMBERS]
        return parameter

    moves = [
        lambda: E @ data(q, 3),
        lambda: E @ data(q),
        lambda: data(4, p) @ E,
        lambda: data(p) @ E,
        lambda: data(2, p) @ E[:, 0],
        lambda: E[0] @ data(q, 2),
        lambda: data(q) @ E[0],
        lambda: cp.multiply(data(2, 1), data(2, p)) @ E,
        lambda: cp.diag(cp.sqrt(data(p, is_positive=True))) @ E,
        lambda: (data(2, 3) @ data(p, 3).T) @ E,
        lambda: data() * data() * E,
        lambda: cp.norm(data(3, is_positive=True)) * E,
        lambda: E / data(is_positive=True),
        lambda: E / data(p, q, is_positive=True),
        lambda: cp.multiply(E, data(1, q)),
        lambda: E - data(p, q),
        lambda: data() - E,
        lambda: E + data(p, 1) + 2 * E,
        lambda: E.H,
        lambda: cp.reshape(E, (q, p), order="F"),
        lambda: E[rng.integers(p, size=p), :],
        lambda: cp.hstack([E, data(p, 1), -E]),
        lambda: cp.sum(E, axis=int(rng.integers(2))),
        lambda: cp.trace(data(q, p) @ E),
        lambda: cp.kron(np.array([[1.0, 2.0]]), E),
        lambda: cp.real(E),
        lambda: cp.imag(E) if E.is_complex() else E,
    ]
    moved = moves[rng.integers(len(moves))]()
    # For a few degenerate shapes CVXPY's own value has the wrong shape or field.
    is_sound = np.shape(moved.value) == moved.shape
    return moved if is_sound and (moved.is_complex() or not np.imag(moved.value).any()) else E


def slots(expr):
    value = np.ravel(expr.value)
    return value.astype(complex).view(float) if expr.is_complex() else value.real


def test_rows_give_each_members_value(rng):
    for _ in range(150):
        is_complex = rng.random() < 0.5
        A = cp.Variable((3, 3), hermitian=is_complex, symmetric=not is_complex)
        block, stacks = Block(A.shape, HERMITIAN, is_complex), {}
        x = rng.standard_normal(block.size)
        A.value = block.unpack(x)
        expressions = [random_expression(rng, A, stacks, rng.integers(4)) for _ in range(2)]
        rows = compile_rows(expressions, Coordinates({A.id: block}, block.size))
        values = {parameter.id: stack for parameter, stack in stacks.items()}
        found = at(rows.matrix, values) @ x + at(rows.offset, values)[..., 0]
        for k in range(MEMBERS):
            for parameter, stack in stacks.items():
                parameter.value = stack[k % len(stack)]
            expected = np.concatenate([slots(expr) for expr in expressions])
            np.testing.assert_allclose(found[k % len(found)], expected, rtol=1e-11, atol=1e-11)


def test_a_shift_leaves_the_matrix_fixed_and_an_unknown_use_is_refused():
    x, p = cp.Variable((2, 2)), cp.Parameter((2, 2))
    coordinates = Coordinates({x.id: Block((2, 2))}, 4)
    assert not callable(compile_rows([2 * (x - p @ p).T], coordinates).matrix)
    assert callable(compile_rows([p @ x], coordinates).matrix)
    with pytest.raises(UnsupportedModelError, match="kron"):
        compile_rows([cp.kron(p, x)], coordinates)
    with pytest.raises(UnsupportedModelError, match="setting"):
        compile_rows([x - cp.huber(np.ones((2, 2)), cp.Parameter(nonneg=True))], coordinates)
