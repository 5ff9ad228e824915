"""Tall sums of squares are compressed before a conic solver sees them."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from support import gaussian

from cvxpsdp import PSDPProblem, PSDPReduction

ROWS = 150
RNG = np.random.default_rng(0)
M, Z, Q = (RNG.standard_normal(shape) for shape in ((ROWS, 9), (ROWS, 3), (3, 40)))
W = gaussian(RNG, ROWS, 9, complex_=True)
y, weights = (Z**2).sum(axis=1) + RNG.standard_normal(ROWS), RNG.uniform(0, 2, ROWS)
SPARSE = scipy.sparse.csr_array(M * (RNG.random(M.shape) < 0.3))
PAIRS = RNG.integers(0, 3, (2, ROWS))


def vec(A):
    return cp.vec(A, order="F")


def design(A):
    return M @ vec(A) - y


# For each: the rank that is left, and the objective and constraints in A and x.
MODELS = {
    "design": (6, lambda A, x: (cp.sum_squares(design(A)), [A[0, 1] >= 0.3])),
    "sparse": (6, lambda A, x: (cp.sum_squares(SPARSE @ vec(A) - y), [])),
    "weights": (6, lambda A, x: (weights @ cp.square(design(A)), [cp.trace(A) == 1])),
    "entries": (6, lambda A, x: (cp.sum_squares(A[tuple(PAIRS)] - y), [])),
    "forms": (9, lambda A, x: (cp.sum_squares(cp.diag(Z @ A @ Z.T) + Z @ x - y), [x >= 0.1])),
    "python sum": (
        6,
        lambda A, x: (sum(cp.square(z @ A @ z - b) for z, b in zip(Z[:100], y, strict=False)), []),
    ),
    "two sides": (6, lambda A, x: (cp.sum_squares(Z @ A @ Q - np.outer(y, Q[0])), [])),
    "mask": (6, lambda A, x: (cp.sum_squares(cp.multiply(M[:, :3] > 0, Z @ A - M[:, 3:6])), [])),
    "other atom": (6, lambda A, x: (cp.sum_squares(cp.cumsum(design(A)) / 10), [])),
    "complex data": (6, lambda A, x: (cp.sum_squares(W @ vec(A) - (1 + 2j) * y), [])),
    "norm": (6, lambda A, x: (cp.norm(design(A)) + cp.trace(A), [])),
    "constraint": (6, lambda A, x: (cp.trace(A), [cp.norm(design(A)) <= 1.01 * np.linalg.norm(y)])),
    "concave side": (
        3,
        lambda A, x: (cp.trace(A), [1 - cp.sum_squares((Z @ A[0] - Z[:, 1]) / 10) >= 0]),
    ),
    "free only": (3, lambda A, x: (cp.sum_squares(Z @ x - y) + cp.trace(A), [cp.diag(A) >= x])),
    "unused": (7, lambda A, x: (cp.sum_squares(design(A) + Z[:, 0] * x[1]), [x[::2] == 1])),
}


def assert_same_answers(ours, theirs):
    for problem in (ours, theirs):
        problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert ours.status == theirs.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=1e-7)
    assert ours.value == pytest.approx(ours.objective.value, rel=1e-10)
    for got, want in zip(ours.variables(), theirs.variables(), strict=True):
        np.testing.assert_allclose(got.value, want.value, rtol=1e-3, atol=1e-3)
    for got, want in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(got.dual_value, want.dual_value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_compressed_model_has_the_same_primal_and_dual_values(name):
    rank, model = MODELS[name]
    problems = []
    for cls in (PSDPProblem, cp.Problem):
        A = cp.Variable((3, 3), symmetric=True)
        objective, constraints = model(A, cp.Variable(3))
        problems.append(cls(cp.Minimize(objective - cp.log_det(A)), constraints))
    assert_same_answers(*problems)
    assert f" rows to {rank}" in problems[0].explain()


@pytest.mark.parametrize(
    ("attributes", "rank"),
    [({"hermitian": True}, 9), ({"complex": True}, 18), ({}, 9), ({"NSD": True}, 6)],
)
def test_the_value_is_kept_for_each_kind_of_variable(rng, attributes, rank):
    A = cp.Variable((3, 3), **attributes)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(W @ vec(A) - y)), [A << np.eye(3)])
    smaller, shrinkage = PSDPReduction().apply(problem)
    assert shrinkage.rows == ((2 * ROWS, rank),)
    A.value = A.project(gaussian(rng, 3, 3, complex_=A.is_complex()))
    assert smaller.objective.value == pytest.approx(problem.objective.value, rel=1e-12)


def test_a_hermitian_variable_is_solved_for():
    problems = []
    for cls in (PSDPProblem, cp.Problem):
        A = cp.Variable((3, 3), hermitian=True)
        loss = cp.sum_squares(cp.real(W @ vec(A)) - y) + cp.exp(cp.real(A[0, 0]))
        problems.append(cls(cp.Minimize(loss), [A >> 0]))
    assert_same_answers(*problems)


def test_unknowns_and_measurements_in_mixed_units(rng):
    units, scales = 10.0 ** np.array([-12, 0, 12]), 10.0 ** rng.uniform(-4, 4, ROWS)
    A, x = cp.Variable((3, 3), PSD=True), cp.Variable(3)
    misfit = cp.multiply(scales, design(A) + (Z * units) @ x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit)))
    smaller, shrinkage = PSDPReduction().apply(problem)
    assert shrinkage.rows == ((ROWS, 9),)
    for x.value in np.diag(1 / units):
        A.value = np.eye(3)
        assert smaller.objective.value == pytest.approx(problem.objective.value, rel=1e-12)


def test_parameters_are_followed(rng):
    A, weight = cp.Variable((3, 3), PSD=True), cp.Parameter(nonneg=True, value=1)
    rows, target = cp.Parameter(M.shape, value=M), cp.Parameter(ROWS, value=y)
    loss = cp.sum_squares(rows @ vec(A) - target) + weight * cp.sum_squares(SPARSE @ vec(A) - 1)
    ours, theirs = (cls(cp.Minimize(loss - cp.log_det(A))) for cls in (PSDPProblem, cp.Problem))
    others = (M[::-1], M * (np.arange(9) > 0), M * (np.arange(9) < 8), 0 * M, M)
    for parameter, value in [(weight, 1), (target, -y), (weight, 5), *((rows, m) for m in others)]:
        parameter.value = value
        assert ours.solve("CLARABEL") == pytest.approx(theirs.solve("CLARABEL"), rel=1e-7)


def test_a_ridge_does_not_spoil_measurements_of_a_few_entries():
    A = cp.Variable((30, 30), PSD=True)
    objective = cp.sum_squares(Z @ cp.diag(A)[:3] - y) + cp.sum_squares(A - 1)
    assert PSDPReduction().apply(cp.Problem(cp.Minimize(objective)))[1].rows == ((ROWS, 3),)


def test_what_would_not_gain_is_left_alone(rng):
    A, x = cp.Variable((30, 30), PSD=True), cp.Variable(3)
    entries = A[tuple(rng.integers(0, 30, (2, 2000)))]
    for objective in (
        cp.sum_squares(Z @ x - y),  # no cone
        cp.sum_squares(entries - 1),  # a triangle would be denser
        cp.sum_squares(rng.standard_normal((200, 900)) @ vec(A)),  # not tall
        cp.sum_squares(Z @ A[0, :3] - np.inf),  # for CVXPY to report
    ):
        problem = cp.Problem(cp.Minimize(objective))
        assert PSDPReduction().apply(problem)[0] is problem


def test_memory_goes_with_the_data(rng):
    points = rng.standard_normal((20_000, 3))
    A, large = cp.Variable((3, 3), PSD=True), cp.Variable((200, 200), PSD=True)
    misfit = cp.diag(points @ A @ points.T) - (points**2).sum(axis=1)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(misfit) - cp.log_det(A)))
    square = cp.Problem(cp.Minimize(cp.sum_squares(large @ rng.standard_normal((200, 200)))))
    tracemalloc.start()
    try:
        problem.solve("CLARABEL")
        assert PSDPReduction().apply(square)[0] is square
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(A.value, np.eye(3), atol=1e-3)
    assert problem.explain().endswith("after compressing a sum of squares from 20,000 rows to 6.")
