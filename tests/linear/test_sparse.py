"""Sparse designs stay sparse, and rows that mix the entries of products are not written out."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from support import gaussian

from cvxpsdp import PSDPProblem, PSDPReduction
from cvxpsdp.expressions import affine, arguments
from cvxpsdp.expressions.affine import Coordinates
from cvxpsdp.expressions.products import grids
from cvxpsdp.linear.maps import Explicit
from cvxpsdp.linear.sampled import Sampled
from cvxpsdp.linear.space import GENERAL, HERMITIAN, Space

N, ROWS = 20, 15_000
_rng = np.random.default_rng(0)
_places = np.arange(ROWS).repeat(3), _rng.integers(0, N * N, 3 * ROWS)
M = scipy.sparse.csr_array((_rng.normal(size=3 * ROWS), _places), (ROWS, N * N))
y, u = M @ np.diag(np.linspace(-1, 3, N)).ravel() + _rng.normal(size=ROWS), _rng.uniform(1, 2, ROWS)
DENSE_BYTES = 8 * ROWS * N * N
SCALED = scipy.sparse.diags_array(u) @ M


def given(value):
    if not scipy.sparse.issparse(value):
        return cp.Parameter(np.shape(value), value=value)
    value = value.tocoo()
    parameter = cp.Parameter(value.shape, sparsity=value.coords)
    parameter.value_sparse = value
    return parameter


# Spellings of design @ a, and the design.
DESIGNS = {
    "constant": (lambda a: scipy.sparse.coo_matrix(M) @ a, M),
    "weight": (lambda a: (given(2.0) * M) @ a, 2 * M),
    "divisor": (lambda a: a @ (-cp.Constant(M) / given(-2.0)).T, M / 2),
    "diagonal": (lambda a: cp.diag(given(u)) @ M @ a, SCALED),
    "column of weights": (lambda a: cp.multiply(given(u[:, None]), M) @ a, SCALED),
    "sum": (lambda a: (M + given(0.5) * M) @ a, 1.5 * M),
    "stack": (lambda a: cp.vstack([(given(1.0) * M)[:99], M[99:]]) @ a, M),
    "Parameter": (lambda a: given(M) @ a, M),
    "on a column": (lambda a: (M @ cp.reshape(a, (N * N, 1), order="C"))[:, 0], M),
    "on a row": (lambda a: (cp.reshape(a, (1, N * N), order="C") @ M.T)[0], M),
}


def with_peak(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", DESIGNS)
def test_a_sparse_design_is_never_dense(name):
    (write, design), A = DESIGNS[name], cp.Variable((N, N), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(write(cp.vec(A, order="C")) - y)))
    value, peak = with_peak(problem.solve)
    assert problem.diagnostics.certified and peak < DENSE_BYTES / 3
    residual = design @ A.value.ravel() - y
    G = (residual @ design).reshape(N, N)
    assert value == pytest.approx(residual @ residual, rel=1e-12)
    assert np.linalg.eigvalsh(G + G.T)[0] > -1e-3 * np.abs(G).max()
    assert abs(np.vdot(G, A.value)) < 1e-4 * value

    (smaller, shrinkage), peak = with_peak(lambda: PSDPReduction().apply(problem))
    assert shrinkage.rows == ((ROWS, N * (N + 1) // 2),) and peak < DENSE_BYTES / 3
    assert smaller.objective.value == pytest.approx(value, rel=1e-10)


def test_a_sparse_parameter_is_followed():
    A, design = cp.Variable((N, N), PSD=True), given(M)
    linear = np.ones(ROWS) @ (given(0.0) * M) @ cp.vec(A, order="C")
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(design @ cp.vec(A, order="C") - y) + linear))
    (_, peak), first = with_peak(problem.solve), A.value
    design.value_sparse = (2 * M).tocoo()
    problem.solve()
    assert peak < DENSE_BYTES / 3
    np.testing.assert_allclose(2 * A.value, first, atol=1e-3)


def distances(K):
    d, e = cp.reshape(cp.diag(K), (K.shape[0], 1), order="C"), np.ones((K.shape[0], 1))
    return cp.kron(e, d.T) + d @ e.T - 2 * K


MIXTURES = {
    "distances": lambda A, L, R: cp.multiply(L[:, :1] @ R[:1] > 0, distances(L @ A @ R)),
    "forms": lambda A, L, R: cp.diag(L @ A @ R) + cp.diag(R.T @ A @ R) + A[0, 1] - 1,
    "contracted": lambda A, L, R: cp.sum(cp.multiply(L @ A, R.T), axis=1),
    "differences": lambda A, L, R: cp.diff(L @ A.T @ R, axis=1) + cp.trace(L @ A @ R),
}


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("kind", [HERMITIAN, GENERAL])
def test_sampled_rows_are_those_of_cvxpy(rng, monkeypatch, name, complex_, kind):
    monkeypatch.setattr(arguments, "_MOST_WRITTEN_OUT", 0)
    monkeypatch.setattr(affine, "_SHORT", 0)
    monkeypatch.setattr(grids, "_LEAST_SHARE", 0.5)
    (block,), A = Space([((4, 4), kind, complex_)]).blocks, cp.Variable((4, 4), complex=complex_)
    L, R = gaussian(rng, 9, 4, complex_=complex_), gaussian(rng, 4, 9)
    expr, x = MIXTURES[name](A, L, R), rng.normal(size=block.size)
    argument = arguments.read_argument([expr], None, Coordinates({A.id: block}, block.size))
    A.value, (each,) = block.unpack(x), argument.maps
    assert isinstance(each, Sampled)
    np.testing.assert_allclose(argument.at(x), np.ravel(expr.value).view(float), atol=1e-11)
    rows, t = each.matrix(), rng.normal(size=len(argument))
    np.testing.assert_allclose(rows @ x, each(x), atol=1e-11)
    np.testing.assert_allclose(t @ rows, each.adjoint(t), atol=1e-10)
    assert np.linalg.matrix_rank(rows) <= each.most_rank <= len(rows)


def test_rows_that_repeat_do_not_count_towards_the_rank(rng):
    rows = gaussian(rng, 100, 150) * np.logspace(-15, 15, 150)
    assert Explicit(np.vstack([rows, 0 * rows, -4 * rows])).most_rank == 100


def test_a_distance_matrix_is_completed_in_little_memory(rng):
    n, points = 60, gaussian(rng, 60, 3)
    D, W = ((points[:, None] - points) ** 2).sum(axis=2), np.triu(rng.random((n, n)) < 0.7, 1)
    V = np.linalg.svd(np.ones((1, n)))[2][1:].T
    G = cp.Variable((n - 1, n - 1), PSD=True)
    misfit = cp.multiply(W + W.T, distances(V @ G @ V.T) - D)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(misfit)))
    peak = with_peak(problem.solve)[1]
    assert problem.diagnostics.certified and peak < 20e6
    np.testing.assert_allclose(distances(V @ G @ V.T).value, D, atol=1e-6 * D.max())
