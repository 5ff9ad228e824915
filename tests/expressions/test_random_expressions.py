"""Whatever is matched or shrunk must be the same function, however oddly it is written."""

import cvxpy as cp
import numpy as np
import pytest
from support import gaussian, herm

import cvxpsdp
from cvxpsdp.expressions.affine import Coordinates
from cvxpsdp.expressions.arguments import read_argument, read_rows
from cvxpsdp.linear.compression import Compressed
from cvxpsdp.linear.space import Block
from cvxpsdp.modeling.recognition import Recogniser
from cvxpsdp.reading.structure import Structure

KINDS = ["symmetric", "hermitian", "complex", None]


def random_affine(rng, A, depth):
    if depth == 0:
        return A
    E = random_affine(rng, A, depth - 1)
    if E.ndim < 2:
        E = cp.reshape(E, (E.size, 1), order="F")
    p, q = E.shape

    def const(*shape):
        return gaussian(rng, *shape, complex_=rng.random() < 0.2)

    def other():
        F = random_affine(rng, A, depth - 1)
        return F if F.shape == E.shape else 2 * E

    moves = [
        lambda: E @ const(q, rng.integers(1, 9)),
        lambda: E @ const(q, p),
        lambda: E @ const(q, 9) - const(p, 9),
        lambda: E @ const(q),
        lambda: const(rng.integers(1, 9), p) @ E,
        lambda: const(p) @ E,
        lambda: E - const(p, q),
        lambda: E + const(p, 1),
        lambda: 1 - E,
        lambda: E.T,
        lambda: E.H,
        lambda: cp.conj(E),
        lambda: const(1).item() * E,
        lambda: E / 3,
        lambda: E / rng.uniform(1, 2, (p, q)),
        lambda: cp.multiply(const(1, q), E),
        lambda: cp.multiply(E, const(p, 1)),
        lambda: cp.multiply(rng.choice([-1.0, 0.0, 1.0], (p, q)), E),
        lambda: cp.reshape(E, (q, p), order=rng.choice(["C", "F"])),
        lambda: cp.vec(E, order="F"),
        lambda: E[:, rng.integers(q)],
        lambda: E[rng.integers(p)],
        lambda: E[::-1],
        lambda: E[:, rng.integers(q, size=3)],
        lambda: E[rng.integers(p, size=p), :],
        lambda: E + other(),
        lambda: E - E.T if p == q else E,
        lambda: cp.hstack([E, other()]),
        lambda: cp.vstack([E, other()]),
        lambda: cp.hstack([E, const(p, 1)]),
        lambda: cp.sum(E, axis=int(rng.integers(2))),
        lambda: cp.diag(E) if p == q else E,
        lambda: cp.diag(E[:, 0]),
        lambda: cp.trace(E) if p == q else cp.sum(E),
        lambda: cp.upper_tri(E) if p == q > 1 else E,
        lambda: cp.real(E),
        lambda: cp.imag(E) if E.is_complex() else E,
    ]
    moved = moves[rng.integers(len(moves))]()
    # For a few degenerate shapes CVXPY's own value has the wrong shape, and is no reference.
    return moved if np.shape(moved.value) == moved.shape else E


def variable_and_value(rng):
    kind = KINDS[rng.integers(4)]
    n = int(rng.integers(2, 4))
    A = cp.Variable((n, n), **({kind: True} if kind else {}))
    value = gaussian(rng, n, n, complex_=A.is_complex())
    A.value = herm(value) if kind in KINDS[:2] else value
    return A


@pytest.mark.parametrize("seed", range(4))
def test_a_match_or_a_shrinkage_is_the_same_function(seed):
    rng = np.random.default_rng(seed)
    matched = shrunk = 0
    for _ in range(250):
        A = variable_and_value(rng)
        residuals = [random_affine(rng, A, rng.integers(1, 4)) for _ in range(rng.integers(1, 3))]
        objective = sum(rng.uniform(1, 2) * cp.sum_squares(R) for R in residuals)
        problem = cp.Problem(cp.Minimize(objective), [A >> 0])
        smaller = cvxpsdp.PSDPReduction().apply(problem)[0]
        assert smaller.objective.value == pytest.approx(objective.value, rel=1e-10, abs=1e-12)
        shrunk += smaller is not problem
        if not (match := Recogniser().recognise(problem)[0]).pure:
            continue
        matched, model = matched + 1, match.model
        value = model.value(A.value.conj().T if model.flipped else A.value)
        assert model.outer(value) == pytest.approx(objective.value, rel=1e-10, abs=1e-12)
    assert matched > 40 and shrunk > 25


@pytest.mark.parametrize("seed", range(4))
def test_a_larger_model_is_the_same_function_and_so_is_its_reduction(seed):
    rng = np.random.default_rng([seed, 1])
    for _ in range(150):
        A = variable_and_value(rng)
        residuals = [random_affine(rng, A, rng.integers(1, 4)) for _ in range(rng.integers(1, 3))]
        if any(not R.is_complex() and np.imag(R.value).any() for R in residuals):
            continue  # old versions of CVXPY take the trace of a complex diagonal for real
        weighted = [(rng.uniform(1, 2), R) for R in residuals]
        objective = sum(weight * cp.sum_squares(R) for weight, R in weighted)
        expected = sum(weight * np.sum(np.abs(R.value) ** 2) for weight, R in weighted)
        model = Structure(cp.Problem(cp.Minimize(objective), [A >> 0])).bind()
        x = model.space.blocks[0].pack(A.value)
        compressed = Compressed(model.misfit, None)
        lifted = compressed.lift(compressed.short.at(x), compressed.rest**0.5)
        np.testing.assert_allclose(lifted, model.misfit.at(x), atol=1e-10)
        for misfit, rest in ((model.misfit, 0), (compressed.short, compressed.rest)):
            value = np.sum(misfit.at(x) ** 2) + rest
            assert value == pytest.approx(expected, rel=1e-10, abs=1e-12)
            y = rng.standard_normal(len(misfit.target))
            assert y @ misfit(x) == pytest.approx(misfit.adjoint(y) @ x, rel=1e-9, abs=1e-10)
            for each in misfit.maps:
                np.testing.assert_allclose(each.matrix() @ x, each(x), atol=1e-10)
                np.testing.assert_allclose(each.normal(x, 2.0), 2 * each.gram @ x, atol=1e-9)


@pytest.mark.parametrize("read", [read_rows, lambda own, where: read_argument(own, None, where)])
def test_an_argument_is_the_same_function_slot_by_slot(rng, read):
    for _ in range(300):
        A = variable_and_value(rng)
        expr, block = random_affine(rng, A, rng.integers(1, 4)), Block(A.shape, 0, A.is_complex())
        argument = read([expr], Coordinates({A.id: block}, block.size))
        value = np.ravel(expr.value).astype(complex)
        expected = value.view(float) if expr.is_complex() else value.real
        np.testing.assert_allclose(argument.at(block.pack(A.value)), expected, atol=1e-10)
