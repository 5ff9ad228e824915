"""The infimum of larger models, and whether it is attained, against what is known otherwise."""

import collections
import warnings

import cvxpy as cp
import numpy as np
import pytest
from planted_larger import COUNT, faults, planted, verdict

from cvxpsdp import ConvergenceWarning, PSDPProblem
from cvxpsdp.attainment.recession import Recession
from cvxpsdp.certificate import curvature
from cvxpsdp.linear.maps import Products

X, B = np.random.default_rng(0).standard_normal((2, 10, 4))
# What is added to the fit: a cost and constraints. Then the infimum, and whether it is attained.
ADDED = {
    "a zero": (lambda A: (0, [A[0, 1] == 0]), 13.8428045, False),
    "nonnegative": (lambda A: (0, [A >= 0]), 13.8428045, False),
    "diagonal": (lambda A: (0, [cp.diag(A) >= 1]), 13.8428045, False),
    "a fixed entry": (lambda A: (0, [A[0, 0] == 2]), 14.0817352, False),
    "row sums": (lambda A: (0, [cp.sum(A, axis=1) == 1]), 26.5873024, False),
    "l1": (lambda A: (0.3 * cp.sum(cp.abs(A[0])), []), 15.1314418, False),
    "signs": (lambda A: (0, [A - cp.diag(cp.diag(A)) <= 0]), 37.2621715, True),
    "Toeplitz": (lambda A: (0, [A[1:, 1:] == A[:-1, :-1]]), 47.4448903, True),
}


def fit(add, X=X, B=B):
    A = cp.Variable((len(X), len(X)), PSD=True)
    cost, constraints = add(A)
    return PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B) + cost), constraints)


def solved(problem, **options):
    """The result, once CVXPY has agreed with it on the objective and the constraints."""
    problem.solve(**options)
    result = problem.diagnostics
    assert result.status == "optimal" and result.certified
    assert problem.objective.value == pytest.approx(result.objective, rel=1e-7, abs=1e-12)
    size = max(np.abs(each.value).max() for each in problem.variables())
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-7 + 1e-13 * size
    assert np.linalg.eigvalsh(result.A)[0] >= -1e-9 - 1e-13 * size
    return result


def capped(problem, cap):
    """By Clarabel through plain CVXPY, with the trace of each square variable at most this."""
    squares = [V for V in problem.variables() if V.ndim == 2 and V.shape[0] == V.shape[1]]
    caps = [cp.trace(V + V.H) / 2 for V in squares]
    caps = [(cp.real(each) if each.is_complex() else each) <= cap for each in caps]
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(problem.objective, problem.constraints + caps).solve("CLARABEL")


def assert_is_the_limit(problem, result):
    """Under a growing cap, the minimum falls to the infimum, or is there already."""
    near, nearer = (capped(problem, cap) - result.infimum for cap in (1e3, 1e4))
    if result.attained:
        assert max(abs(near), abs(nearer)) <= 1e-6 * abs(result.infimum)
    else:
        assert 0 < nearer < 0.5 * near
        assert nearer < 0.02 * abs(result.infimum)


@pytest.mark.parametrize("name", ADDED)
def test_one_matrix_with_too_few_measurements(name):
    add, infimum, attained = ADDED[name]
    result = solved(problem := fit(add))
    assert result.infimum == pytest.approx(infimum, abs=3e-7) and result.attained is attained
    assert result.lower_bound <= infimum + 1e-7
    assert 0 <= result.objective - result.infimum <= (0 if attained else result.epsilon)
    assert_is_the_limit(problem, result)


def several_matrices(rng):
    M, K = (cp.Variable((5, 5), PSD=True) for _ in range(2))
    X, _, B = rng.standard_normal((3, 5, 3))
    return cp.sum_squares(M @ X + K @ (X * [1, 2, 4]) - B), [M[0, 0] == K[1, 1]]


def many_small_matrices(rng):
    matrices = [cp.Variable((3, 3), PSD=True) for _ in range(4)]
    fits = [
        cp.sum_squares(A @ rng.standard_normal((3, m)) - rng.standard_normal((3, m)))
        for A, m in zip(matrices, (2, 1, 4, 2), strict=True)
    ]
    return sum(fits), [matrices[0][0, 1] == matrices[2][0, 1]]


def free_variables(rng):
    A, C, slack = cp.Variable((6, 6), PSD=True), cp.Variable((6, 1)), cp.Variable()
    X, B = rng.standard_normal((2, 6, 4))
    cost = cp.sum_squares(A @ X + C @ rng.standard_normal((1, 4)) - B) + cp.square(slack - 1)
    return cost, [A[0, 1] == slack, C[0] >= 0]


def cones_on_expressions(rng):
    A, T = cp.Variable((5, 5), PSD=True), np.eye(5) + 0.3 * rng.standard_normal((5, 5))
    X, B = rng.standard_normal((2, 5, 2))
    return cp.sum_squares(A @ X - B), [T @ A @ T.T >> np.diag([1.0, 0, 0, 1, 0]) / 10]


def complex_data(rng):
    A = cp.Variable((5, 5), hermitian=True)
    X, B = rng.standard_normal((2, 5, 3)) + 1j * rng.standard_normal((2, 5, 3))
    return cp.sum_squares(A @ X - B), [A >> 0, A[0, 1] == 0.5j]


def on_five(add):
    def write(rng):
        A, (X, B) = cp.Variable((5, 5), PSD=True), rng.standard_normal((2, 5, 3))
        return add(A, A @ X - B)

    return write


OTHERS = {
    "several matrices": (several_matrices, False),
    "many small matrices": (many_small_matrices, False),
    "free variables": (free_variables, False),
    "cones on expressions": (cones_on_expressions, False),
    "complex data": (complex_data, False),
    "norm and l1": (on_five(lambda A, R: (cp.norm(R, "fro") + cp.abs(A[0, 1]), [])), False),
    "Huber": (on_five(lambda A, R: (cp.sum(cp.huber(R, 0.5)), [A[0, 1] == 0])), False),
    "a hinge": (on_five(lambda A, R: (cp.sum_squares(R) + cp.pos(3 - A[0, 0]), [])), False),
    "a linear cost": (on_five(lambda A, R: (cp.sum_squares(R) + 0.1 * A[0, 0], [])), True),
    "a ball": (on_five(lambda A, R: (cp.sum_squares(R), [cp.norm(A[0]) <= 0.5])), False),
    "a zero row": (on_five(lambda A, R: (cp.sum_squares(R), [A[0, 0] == 0])), False),
    "l1 against a gain": (
        on_five(lambda A, R: (cp.sum_squares(R) - cp.trace(A) + 2 * cp.norm1(cp.diag(A)), [])),
        True,
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_kinds_of_model(name):
    write, attained = OTHERS[name]
    cost, constraints = write(np.random.default_rng(1))
    result = solved(problem := PSDPProblem(cp.Minimize(cost), constraints))
    assert result.attained is attained
    assert_is_the_limit(problem, result)


def test_directions_that_only_others_open():
    """A bound on one diagonal entry keeps its row's signs binding, until the cone is relaxed."""
    result = solved(problem := fit(lambda A: (0, [A >= 0, A[0, 0] <= 0.2])))
    assert result.attained is False
    assert result.infimum < capped(problem, 1e5) < 1.01 * result.infimum


def test_a_minimiser_although_the_data_leaves_directions_free(rng):
    F = rng.uniform(0.5, 1, (10, 2))
    result = solved(fit(lambda A: (0, [A >= 0]), X, F @ F.T @ X))
    assert result.attained and result.unique is False and result.free_basis.shape == (10, 6)
    assert np.abs(result.A @ X - F @ F.T @ X).max() < 1e-7 and np.abs(result.A).max() < 1e3


@pytest.mark.parametrize("corner", [0, 1e-8, 1e-4, 1, -1e-4, -1])
def test_the_edge_between_the_verdicts(corner):
    """A's first column is to be (corner, 1), which a PSD matrix can have only if corner > 0."""
    problem = fit(lambda A: (0, [A[1, 1] >= 1]), np.array([[1.0], [0]]), np.array([[corner], [1]]))
    result = solved(problem)
    assert result.attained is (corner > 0)
    assert result.infimum == pytest.approx(min(corner, 0) ** 2, rel=1e-7, abs=1e-14)


def test_a_loss_that_only_fades():
    A = cp.Variable((3, 3), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A[0] - 1) + cp.logistic(1 - A[2, 2])))
    result = solved(problem)
    assert result.attained is False and result.objective <= result.epsilon
    assert result.infimum == pytest.approx(0, abs=1e-12)


def test_a_hidden_face_gives_no_false_verdict():
    """Together the rows hold A[0, 0] at 0, and with it A[0, 1], which relaxing would set free."""
    A = cp.Variable((3, 3), PSD=True)
    rows = [A[0, 0] + A[1, 2] == 1, A[0, 0] - A[1, 2] == -1]
    problem = PSDPProblem(cp.Minimize(cp.square(A[0, 1] - 1)), rows)
    with warnings.catch_warnings(action="ignore"):
        problem.solve("AN-ADMM")
    assert problem.diagnostics.attained is not False


@pytest.mark.parametrize("order", [5, 40])
def test_a_singular_covariance_is_unbounded_at_once(rng, order):
    """The cost falls only as a logarithm, which no solver's test would call unbounded."""
    P, F = cp.Variable((order, order), PSD=True), rng.standard_normal((order, order - 2))
    F *= np.logspace(-2, 2, order)[:, None]
    problem = PSDPProblem(cp.Minimize(cp.trace(F @ F.T @ P) - cp.log_det(P)))
    with pytest.warns(ConvergenceWarning, match=f"checked.* 2 of its {order} directions"):
        assert problem.solve() == -np.inf
    result = problem.diagnostics
    assert result.status == "unbounded" and result.iterations <= 60
    assert np.abs(F.T @ result.free_basis).max() < 1e-10


def test_unbounded_along_a_parabola_only():
    A = cp.Variable((3, 3), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.square(A[0, 0] - 1) + A[0, 1]), [A[2, 2] == 1])
    with pytest.warns(ConvergenceWarning, match="checked"):
        assert problem.solve() == -np.inf


def test_a_falling_direction_of_an_infeasible_model():
    problem = fit(lambda A: (-cp.trace(A), [A[0, 0] + A[1, 1] <= 1, A[0, 1] >= 1]))
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        assert problem.solve() == np.inf


def test_plainly_attained_models_are_not_searched(monkeypatch, rng):
    monkeypatch.delattr(Recession, "explore")
    P, F = cp.Variable((5, 5), PSD=True), rng.standard_normal((5, 9))
    lasso = cp.trace(F @ F.T @ P) - cp.log_det(P) + cp.sum(cp.abs(P))
    points = rng.standard_normal((60, 5))
    distances = cp.sum(cp.multiply(points @ P, points), axis=1)
    margins = cp.multiply(rng.choice([-1, 1], 60), distances - 2)
    problems = [
        fit(lambda A: (0, [A >= 0]), *rng.standard_normal((2, 10, 12))),
        fit(lambda A: (0, [cp.trace(A) <= 5, A >= 0])),
        fit(lambda A: (0.1 * cp.sum(cp.abs(A)), [])),
        fit(lambda A: (0.1 * cp.trace(A), [A >= 0])),
        PSDPProblem(cp.Minimize(lasso)),
        PSDPProblem(cp.Minimize(cp.sum(cp.logistic(margins)))),
    ]
    assert all(solved(each).attained for each in problems)


def test_a_sparse_part_and_a_difference_together_hold_two_matrices(monkeypatch, rng):
    monkeypatch.setattr(curvature, "_AFFORDABLE", 0)
    monkeypatch.delattr(Recession, "explore")
    C = np.corrcoef(rng.standard_normal((14, 50)))
    S, L = cp.Variable(C.shape, symmetric=True), cp.Variable(C.shape, PSD=True)
    cost = cp.trace(C @ (S - L)) - cp.log_det(S - L) + 0.05 * cp.sum(cp.abs(S)) + 0.1 * cp.trace(L)
    problem = PSDPProblem(cp.Minimize(cost))
    problem.solve()
    assert problem.diagnostics.certified and problem.diagnostics.attained


def test_products_are_not_written_out_at_order_100(monkeypatch, rng):
    X, B = rng.standard_normal((2, 100, 40))
    pure = fit(lambda A: (0, []), X, B)
    pure.solve()
    for name in ("matrix", "written_out"):
        monkeypatch.setattr(Products, name, None)
    result = solved(fit(lambda A: (0, [A[0, 1] == 0]), X, B))
    assert result.attained is False
    assert result.infimum == pytest.approx(pure.diagnostics.infimum, rel=1e-8)


@pytest.mark.filterwarnings("ignore")
def test_planted_models_get_no_false_verdict():
    counts, wrong = collections.Counter(), {}
    for seed in range(COUNT):
        model = planted(seed)
        problem = PSDPProblem(cp.Minimize(model.cost), model.constraints)
        problem.solve()
        result = problem.diagnostics
        if found := result and list(faults(model, result)):
            wrong[seed] = found
        is_solved = result and (result.certified or result.status == "unbounded")
        ending = "decided" if result and verdict(result) else "undecided" if is_solved else "failed"
        counts["mixed units" if model.is_mixed else "plain units", model.answer, ending] += 1
    print(*(f"\n{', '.join(key)}: {count}" for key, count in sorted(counts.items())))
    assert not wrong
    assert sum(count for key, count in counts.items() if key[2] == "decided") >= 0.85 * COUNT
