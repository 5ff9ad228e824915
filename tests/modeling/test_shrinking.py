import cvxpy as cp
import numpy as np
import pytest
from support import data

from cvxpsdp import PSDPProblem, PSDPReduction

X, B = data(3, 60)
X2 = data(3, 60, seed=1)[0]


def rows(problem):
    return problem.get_problem_data("SCS")[0]["A"].shape[0]


MODELS = {
    "objective": lambda A, b, t: (cp.sum_squares(A @ X - B) + cp.sum(cp.abs(A)), [A[0, 1] >= 0.1]),
    "transposed": lambda A, b, t: (cp.sum_squares(X.T @ A - B.T), [A[0, 1] >= 0.1]),
    "constraint": lambda A, b, t: (-cp.trace(A), [cp.sum_squares(A @ X - B) <= 250]),
    "flipped": lambda A, b, t: (t, [t - 2 * cp.norm(A @ X - B, "fro") >= 0, A[0, 0] == 1]),
    "offset": lambda A, b, t: (cp.sum_squares(A @ X + b - B), [cp.sum(b) == 1]),
    "scalar offset": lambda A, b, t: (cp.sum_squares(A @ X + t - B), [t >= 0.1]),
    "two unknowns": lambda A, b, t: (
        cp.sum_squares(A @ X + cp.diag(b[:, 0]) @ (1e3 * X2) - B),
        [A >> 0.1 * np.eye(3)],
    ),
    "columns": lambda A, b, t: (
        sum(cp.sum_squares(A @ X[:, j] - B[:, j]) for j in range(60)),
        [cp.trace(A) >= 1],
    ),
    "nested": lambda A, b, t: (
        cp.max(cp.hstack([cp.sum_squares(A @ X - B), cp.sum_squares(A @ X2 - B)])),
        [cp.trace(A) >= 1],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_smaller_model_has_the_same_primal_and_dual_values(name):
    problems = []
    for cls in (PSDPProblem, cp.Problem):
        variables = cp.Variable((3, 3), PSD=True), cp.Variable((3, 1)), cp.Variable()
        objective, constraints = MODELS[name](*variables)
        problems.append(cls(cp.Minimize(objective), constraints))
        problems[-1].solve("SCS", eps=1e-10)
    ours, theirs = problems
    assert (ours.status, ours.solver_stats.solver_name) == ("optimal", "SCS")
    assert ours.value == pytest.approx(theirs.value, rel=1e-7)
    for got, want in zip(ours.variables(), theirs.variables(), strict=True):
        np.testing.assert_allclose(got.value, want.value, atol=1e-5)
    for got, want in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(got.dual_value, want.dual_value, rtol=1e-4, atol=1e-4)
    smaller, shrinkage = PSDPReduction().apply(ours)
    assert rows(smaller) < rows(theirs) / 4 and shrinkage.columns[0][0] == 60
    assert "from 60 columns" in ours.explain() or "from 180 rows" in ours.explain()


def test_the_reduction_on_its_own():
    A = cp.Variable((3, 3), PSD=True)
    low_rank = np.outer(X[:, 0], X[0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ low_rank - B)), [A <= 1])
    reduction = PSDPReduction(problem)
    assert reduction.accepts(problem) and reduction.apply(problem)[1].columns == ((60, 1),)
    smaller = reduction.reduce()
    smaller.solve("CLARABEL")
    problem.unpack(reduction.retrieve(smaller.solution))
    assert problem.value == pytest.approx(problem.solve("CLARABEL"), rel=1e-7)


def test_a_model_with_no_psdp_term_is_left_alone():
    M, A = cp.Variable((3, 3)), cp.Variable((3, 3), PSD=True)
    for objective in (cp.sum_squares(M @ X - B), cp.norm(A @ X - B), -cp.sum_squares(A @ X - B)):
        problem = cp.Problem(cp.Minimize(objective))
        assert not PSDPReduction().accepts(problem)
        assert PSDPReduction().apply(problem)[0] is problem


def test_rows_in_tiny_units_still_count():
    A, K = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X + K @ (1e-20 * X2) - B)))
    A.value, K.value = np.eye(3), 1e20 * np.eye(3)
    smaller = PSDPReduction().apply(problem)[0]
    assert smaller.objective.value == pytest.approx(problem.objective.value, rel=1e-12)


def test_parameters_are_read_anew_with_no_second_svd(svd_shapes):
    A, target, weight = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 60)), cp.Parameter(pos=True)
    objective = cp.Minimize(cp.sum_squares(A @ X - target) + weight * cp.sum(cp.abs(A)))
    problem = PSDPProblem(objective)
    for target.value, weight.value in ((B, 1), (X + B, 20)):
        expected = cp.Problem(objective).solve("CLARABEL")
        assert problem.solve("CLARABEL") == pytest.approx(expected, rel=1e-7)
    assert svd_shapes == [(3, 60)]


def test_an_infeasible_larger_model():
    A = cp.Variable((3, 3), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.trace(A)), [cp.sum_squares(A @ X - B) <= 1])
    assert (problem.solve("CLARABEL"), problem.status, A.value) == (np.inf, "infeasible", None)
