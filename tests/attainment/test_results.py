"""What a user gets of a larger model whose infimum is not attained."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxpsdp
from cvxpsdp import ConvergenceWarning, NotAttainedWarning, PSDPProblem

X, B = np.random.default_rng(0).standard_normal((2, 10, 4))
INFIMUM = 14.0817352


def model(B=B):
    A = cp.Variable((10, 10), PSD=True, name="K")
    return PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B)), [A[0, 0] == 2, cp.diag(A) >= 1])


@pytest.fixture(scope="module")
def problem():
    problem = model()
    with pytest.warns(NotAttainedWarning, match=r"not attained.*K \(in 5 of its 10 directions\)"):
        problem.solve()
    return problem


def test_a_matrix_with_no_name_is_called_A_as_in_explain():
    A = cp.Variable((10, 10), PSD=True)
    with pytest.warns(NotAttainedWarning, match=r"lets A \(in 5 of"):
        PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B)), [A[0, 0] == 2]).solve()


def test_the_printed_result_and_the_free_directions(problem):
    result = problem.diagnostics
    text = " ".join(str(result).split())
    assert "attained no" in text and "infimum 14.081735" in text and "would pin them" in text
    N = result.free_basis
    assert np.abs(N.T @ N - np.eye(5)).max() < 1e-12
    assert np.abs(X.T @ N).max() < 1e-12 and np.abs(N[0]).max() < 1e-12
    with pytest.raises(ValueError, match="with_epsilon"):
        result.minimizer(np.eye(5))


def test_the_duals_prove_the_infimum(problem):
    result, (fixed, diagonal) = problem.diagnostics, problem.constraints
    E = np.diag(np.eye(10)[0] * fixed.dual_value - diagonal.dual_value) - result.dual
    assert np.linalg.eigvalsh(result.dual)[0] > -1e-12 and diagonal.dual_value.min() >= 0
    # The Lagrangian is a quadratic in a free symmetric matrix, and its minimum is the bound.
    A = cp.Variable((10, 10), symmetric=True)
    lagrangian = cp.sum_squares(A @ X - B) + cp.sum(cp.multiply(E, A))
    least = cp.Problem(cp.Minimize(lagrangian)).solve("CLARABEL")
    assert least - 2 * fixed.dual_value + diagonal.dual_value.sum() == pytest.approx(INFIMUM)


@pytest.mark.parametrize("epsilon", [5e-6, 1e-3, 1])
def test_epsilon(problem, epsilon):
    again = model()
    again.solve(epsilon=epsilon)
    for result in (problem.diagnostics.with_epsilon(epsilon), again.diagnostics):
        A = result.A
        assert (result.status, result.epsilon, result.attained) == ("optimal", epsilon, False)
        assert 0.5 * epsilon < np.sum((A @ X - B) ** 2) - INFIMUM <= epsilon
        assert A[0, 0] == pytest.approx(2) and A.diagonal().min() >= 1 - 1e-8
        assert np.abs(result.factor @ result.factor.T - A).max() <= 1e-13 * np.abs(A).max()
        assert np.linalg.norm(A) < 1e3 / epsilon


def test_an_epsilon_that_rounding_puts_out_of_reach(problem):
    with pytest.warns(ConvergenceWarning, match="misses epsilon"):
        result = problem.diagnostics.with_epsilon(1e-13)
    assert result.status == "optimal_inaccurate" and result.objective < INFIMUM + 1e-5
    assert result.with_epsilon(1e-3).status == "optimal"


def test_the_plot(problem):
    ax = cvxpsdp.plot_epsilon(problem.diagnostics)
    epsilons, norms = ax.lines[0].get_data()
    assert (np.diff(norms) < 0).all()
    assert norms[0] / norms[6] == pytest.approx(epsilons[6] / epsilons[0], rel=0.1)


def test_a_copy_keeps_the_answer(problem):
    copy = pickle.loads(pickle.dumps(problem.diagnostics))
    assert str(copy) == str(problem.diagnostics) and (copy.A == problem.diagnostics.A).all()
    with pytest.raises(ValueError, match="solve again"):
        copy.with_epsilon(1e-3)


@pytest.mark.parametrize("solver", ["AN-ADMM", "AN-IPM", "CLARABEL", "SCS"])
def test_every_solver_gets_the_relaxed_model(solver):
    problem = model()
    problem.solve(solver, tol=1e-7)
    result = problem.diagnostics
    assert (result.solver, result.status, result.attained) == (solver, "optimal", False)
    assert result.certified and result.infimum == pytest.approx(INFIMUM, rel=2e-7)


def test_a_limit_leaves_a_feasible_point():
    problem = model()
    with pytest.warns(ConvergenceWarning, match="limit"):
        problem.solve(max_iters=4)
    result = problem.diagnostics
    assert (result.status, result.iterations, result.attained) == ("user_limit", 4, None)
    assert result.violation < 1e-8 and result.lower_bound <= INFIMUM < result.objective


def test_a_second_solve_starts_from_the_relaxed_minimiser():
    problem = model(target := cp.Parameter(B.shape, value=B))
    problem.solve("AN-ADMM")
    cold, target.value = problem.diagnostics, B * (1 + 1e-6)
    problem.solve("AN-ADMM")
    assert problem.diagnostics.attained is False
    assert problem.diagnostics.iterations < cold.iterations
