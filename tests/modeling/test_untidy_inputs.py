"""One small input for each kind of untidiness, with its right answer."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from cvxpy import sum_squares as ss
from larger_models import by_clarabel
from numpy.random import default_rng as rng

from cvxpsdp import ConvergenceWarning, PSDPProblem

EYE = np.eye(2)
A, C = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), PSD=True)
S, J, t = cp.Variable((3, 3), PSD=True), cp.Variable((2, 2)), cp.Variable()
X, B = rng(0).normal(size=(2, 2, 8))
F = rng(0).normal(size=(2, 2))


def solved(cost, constraints=(), expected=None, certified=True):
    """Solve, and hold the answer against the value, or Clarabel's, and the user's expressions."""
    if expected is None:
        expected = by_clarabel(cp.Problem(cp.Minimize(cost), list(constraints)))
    problem = PSDPProblem(cp.Minimize(cost), list(constraints))
    value = problem.solve()
    assert problem.status == "optimal"
    assert value == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert problem.objective.value == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert max((np.max(c.violation()) for c in constraints), default=0) < 1e-7
    assert problem.diagnostics.certified or not certified
    assert problem.diagnostics.lower_bound <= expected + 1e-6 * abs(expected) + 1e-9
    return problem


def test_a_row_that_cancels_to_rounding_is_no_constraint():
    solved(ss(A - EYE - 1), [cp.lambda_max(F @ A + A @ F.T) <= 100], 0)
    R = np.array([[2, 0.3], [0.1 + 0.2, 1]]) - A
    solved(ss(R - EYE), [R >> 0, R == R.T], 0.00690481)


def test_complex_data_that_is_hermitian_but_for_rounding():
    H, G = cp.Variable((2, 2), hermitian=True), F + 1j * F.T
    fixed = cp.diag(G @ H @ G.conj().T) == np.diag(G @ G.conj().T).real + 3e-17j
    solved(ss(cp.real(H) - F) + ss(cp.imag(H)), [H >> 0, fixed])
    E = np.diag([1 + 1e-17j, 2])
    solved(ss(cp.real(H) - EYE) + ss(cp.imag(H)), [H >> 0, cp.trace(E @ H) == 3], 0)


def test_a_small_honest_row_still_counts():
    solved(ss(A - EYE - 1), [cp.multiply([1, 1e-20], A[0]) == [2, 0]], 2)


def test_redundant_free_variables():
    b, c, D = cp.Variable((2, 1)), cp.Variable((2, 1)), cp.Variable((2, 2))
    solved(ss(A @ X + b + D @ np.vander(np.arange(8.0), 2).T - B), [], 5.741408)
    solved(ss(A @ X + b + c - B), [], 6.634436)


def test_the_dual_at_the_apex_of_a_cone():
    cone = cp.SOC(t, A[0] - [2, 0])
    solved(ss(A - EYE) + 5 * t, [cone], 1)
    assert np.ravel(cone.dual_value[0]) == pytest.approx([5])
    assert np.ravel(cone.dual_value[1]) == pytest.approx([2, 0], abs=1e-4)


@pytest.mark.parametrize(
    "cost",
    [
        ss(A @ X - B) + ss(J) + cp.sum(cp.abs(J - F)),
        cp.norm(A + J - F - 2 * EYE, "fro") + 0.1 * cp.trace(A),
    ],
)
def test_the_dual_of_skew_symmetry(cost):
    skew = J == -J.T
    expected = by_clarabel(cp.Problem(cp.Minimize(cost), [skew]))
    diagonal = np.diag(skew.dual_value)
    solved(cost, [skew], expected, certified=False)
    assert np.diag(skew.dual_value) == pytest.approx(diagonal, abs=1e-4)


def test_a_dual_has_the_shape_that_cvxpy_gives_it():
    bound = cp.quad_form(A[0] - 1, F @ F.T + EYE) <= t
    expected = by_clarabel(cp.Problem(cp.Minimize(ss(A - EYE) + t), [bound]))
    dual = bound.dual_value
    solved(ss(A - EYE) + t, [bound], expected)
    assert np.shape(bound.dual_value) == np.shape(dual)
    assert bound.dual_value == pytest.approx(dual, abs=1e-5)


def test_an_optimum_of_zero():
    fitted = A @ X + C @ X[:, ::-1]
    solved(cp.trace(A), [cp.norm(fitted - B, "fro") <= 1.1 * np.linalg.norm(B)], 0, False)
    solved(cp.norm(fitted - (F @ F.T @ X + F.T @ F @ X[:, ::-1]), "fro"), [], 0)


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize(
    "write",
    [
        lambda R: [ss(R[:, :4]) <= t, ss(R[:, 4:]) <= t],
        lambda R: [ss(R) <= t, t >= 0],
        lambda R: [cp.norm(R, axis=0) <= t],
        lambda R: [cp.sigma_max(R) <= t, cp.norm(R, "fro") <= 2 * t, t <= 100],
    ],
)
def test_an_exact_fit_under_a_variable_that_bounds_several_losses(write, unit):
    problem = solved(t, write(A @ X - unit * F @ F.T @ X), 0)
    assert 0 <= problem.value < 1e-10 * unit
    np.testing.assert_allclose(A.value, unit * F @ F.T, atol=1e-7 * unit)


def test_a_bound_on_such_a_variable_may_decide_the_optimum():
    solved(t, [cp.norm(A @ X - X, axis=0) <= t, t >= 3], 3)
    solved(t, [cp.norm(A @ X - X, axis=0) <= t + 2], -2)


def test_cones_with_no_interior():
    u, v = rng(0).normal(size=(2, 3, 2))
    solved(ss(S - np.eye(3)), [u @ u.T >> S, v @ v.T >> S], 2.278136, certified=False)


def test_a_rounded_design_of_low_rank():
    g, x = rng(0), cp.Variable(10)
    M = (g.normal(size=(40, 6)) @ g.normal(size=(6, 10))).round(6)
    places = [[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]]
    cone = cp.bmat([[x[k] for k in row] for row in places]) >> 0
    solved(ss(M @ x - g.normal(size=40)), [cone, x <= 1000, x >= -1000], certified=False)


@pytest.mark.parametrize("seed", [0, 2, 8, 11])
def test_infeasible_by_one_percent(seed):
    g, T = rng(seed), cp.Variable((5, 5), PSD=True)
    (Y, G), z = g.normal(size=(2, 5, 10)), g.normal(size=5)
    rows = g.normal(size=(2, 25)) @ cp.vec(T, "F") <= 1
    constraints = [z @ T @ z >= 1.01 * z @ z, cp.lambda_max(T) <= 1, rows]
    problem = PSDPProblem(cp.Minimize(ss(T @ Y - G)), constraints)
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        assert problem.solve() == np.inf
    assert problem.status == "infeasible"


@pytest.mark.parametrize(("seed", "weights"), [(7, [20, 0]), (7, [0]), (2, [0]), (2, [20, 0])])
def test_no_stall_far_from_an_exact_fit(seed, weights):
    g, w = rng(seed), cp.Parameter(nonneg=True)
    Z, y = g.normal(size=(3, 3)) * [[0.01], [0.1], [1]], abs(g.normal(size=3) * [500, 1, 1])
    E, U = 100 * g.normal(size=(2, 9)), g.normal(size=(2, 3)) * [[10], [0.01]]
    cost = ss(cp.diag(Z @ S @ Z.T) - y) + w * cp.norm(E @ cp.vec(S, "F") - 1)
    problem = PSDPProblem(cp.Minimize(cost), [U @ S @ U.T >> U @ U.T])
    for w.value in weights:
        problem.solve()
    assert problem.status == "optimal"
    assert problem.objective.value < 1e-10 * y @ y


@pytest.mark.parametrize("is_epigraph", [True, False])
def test_a_first_weight_of_zero(is_epigraph):
    w = cp.Parameter(nonneg=True)
    cost = ss(A - EYE) + (w * t if is_epigraph else 0)
    bound = cp.norm(A @ X - B, "fro") <= t if is_epigraph else w * cp.lambda_max(A) <= 0.1
    problem = PSDPProblem(cp.Minimize(cost), [bound])
    for w.value in (0, 1, 0):
        expected = by_clarabel(cp.Problem(cp.Minimize(cost), [bound]))
        assert problem.solve() == pytest.approx(expected, abs=1e-7)
        assert problem.diagnostics.status == "optimal" and bound.violation() < 1e-7


@pytest.mark.skipif(not hasattr(cp, "stack"), reason="this CVXPY has no stacks of matrices")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_eigenvalues_of_a_stack():
    bound = cp.sum(cp.lambda_max(cp.stack([A, C]))) <= 1
    value = PSDPProblem(cp.Minimize(ss(A - EYE) + ss(C - EYE)), [bound]).solve()
    assert value == pytest.approx(1, abs=1e-4)


def design(rows):
    g = rng(1)
    M = g.normal(size=(rows, 9))
    return M @ cp.vec(S, "F") - g.normal(size=rows)


def test_a_residual_held_in_a_variable():
    r, v = design(800), cp.Variable(800)
    held = r + v == 0
    solved(ss(v), [held], by_clarabel(cp.Problem(cp.Minimize(ss(r)))))
    assert held.dual_value == pytest.approx(-2 * v.value, abs=1e-6)


def test_the_schur_form_of_a_sum_of_squares():
    r = cp.reshape(design(30), (30, 1), "F")
    cone = cp.bmat([[cp.reshape(t, (1, 1), "F"), r.T], [r, np.eye(30)]]) >> 0
    solved(t, [cone], by_clarabel(cp.Problem(cp.Minimize(ss(r)))))
    root = np.r_[1, -r.value[:, 0]]
    assert cone.dual_value == pytest.approx(np.outer(root, root), abs=1e-5)


def test_a_hermitian_matrix_in_real_parts():
    R, K = cp.Variable((3, 3)), cp.Variable((3, 3))
    whole, (P, Q) = cp.bmat([[R, K], [-K, R]]), rng(0).normal(size=(2, 3, 3))
    G = P + 1j * Q
    values, vectors = np.linalg.eigh((G + G.conj().T) / 2)
    nearest = (vectors * np.maximum(values, 0)) @ vectors.conj().T
    solved(ss(R - P) + ss(K - Q), [whole >> 0, whole == whole.T], np.linalg.norm(nearest - G) ** 2)
    assert R.value + 1j * K.value == pytest.approx(nearest, abs=1e-4)


@pytest.mark.parametrize("d", [np.ones(5), np.full(5, 1e-4), np.logspace(-2, 4, 5)])
def test_the_graphical_lasso_in_any_units(d):
    P, units = cp.Variable((5, 5), symmetric=True), np.outer(d, d)
    G = np.corrcoef(rng(0).normal(size=(5, 5)) @ rng(1).normal(size=(5, 20))) * units
    penalty = cp.sum(cp.abs(cp.multiply(0.1 * (1 - np.eye(5)) * units, P)))
    solved(cp.trace(G @ P) - cp.log_det(P) + penalty, [], 3.126057 + 2 * np.log(d).sum())


def test_zero_counts_in_a_likelihood():
    counts = np.array([6.0, 0, 2])
    expected = -6 * np.log(0.75) - 2 * np.log(0.25)
    problem = PSDPProblem(cp.Minimize(-counts @ cp.log(cp.diag(S))), [cp.trace(S) == 1])
    assert problem.solve() == pytest.approx(expected, rel=1e-7)
    assert problem.diagnostics.certified
    assert problem.objective.value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_an_imaginary_part_that_is_all_rounding_constrains_nothing(seed):
    g = rng(seed)
    U = g.normal(size=(3, 3)) + 1j * g.normal(size=(3, 3))
    H, G = U * g.normal(size=3) @ U.conj().T, U @ U.conj().T
    A, target = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), complex=True, value=G)
    reals = [cp.trace(H @ (A - np.eye(3))), cp.diag(U @ A @ U.conj().T), U[0].conj() @ A @ U[0]]
    rows = [cp.imag(z) == 0 for z in reals] + [2 * cp.real(1j * z) >= 0 for z in reals]
    for row, each in itertools.product(rows, (G, target)):
        problem = PSDPProblem(cp.Minimize(cp.sum_squares(A - each)), [A >> 0, row])
        assert problem.solve() == pytest.approx(0, abs=1e-12) and problem.diagnostics.certified
    honest = 1e-20 * cp.imag(A[0, 1]) == 0
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A - G - 9 * np.eye(3))), [A >> 0, honest])
    assert problem.solve() == pytest.approx(2 * G[0, 1].imag ** 2)


def test_a_barrier_with_a_weight_of_zero_leaves_a_point_where_it_is_finite():
    problem = PSDPProblem(cp.Minimize(ss(A - np.diag([1, -2])) - 0 * cp.log_det(A)))
    assert problem.solve() == pytest.approx(4) == problem.objective.value
    assert problem.diagnostics.certified
