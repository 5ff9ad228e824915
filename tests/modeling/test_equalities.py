import cvxpy as cp
import numpy as np
import pytest
from support import TIGHT, assert_close, assert_psd, data, gaussian, herm, with_spectrum

import cvxpsdp
from cvxpsdp import PSDPProblem

N = 6
X, B = data(N, 10)
V = np.column_stack([np.ones(N), np.arange(N)])
FAR = np.abs(np.subtract.outer(range(N), range(N))) > 2
KINDS = {
    "trace": lambda A: [cp.trace(A) == 1],
    "diagonal": lambda A: [cp.diag(A) == np.arange(1, N + 1)],
    "entries": lambda A: [A[0, 1] == 0.3, A[2, 2] == 1],
    "zeros": lambda A: [A[FAR] == 0],
    "mask": lambda A: [cp.multiply(np.eye(N, k=4), A) == 0],
    "affine": lambda A: [V.T @ A @ V == V.T @ V, cp.sum(cp.multiply(X[:, :N], A)) == 1],
    "redundant": lambda A: [cp.diag(A) == 1, cp.trace(A) == N, 2 * A[0, 0] == 2],
    "null space": lambda A: [A @ V == 0],
    "null space and trace": lambda A: [V[:, 0] @ A == 0, cp.trace(A) == 2],
    "everything": lambda A: [np.eye(N) + 1 == A],
}


def model(constraints, cls=PSDPProblem, X=X, B=B):
    A = cp.Variable((len(X), len(X)), PSD=True)
    return A, cls(cp.Minimize(cp.sum_squares(A @ X - B)), constraints(A))


def lagrangian_gradient(problem, A, X, B):
    """Its symmetric part, by CVXPY's own differentiation."""
    gradient = 2 * (A.value @ X - B) @ X.T
    for c in problem.constraints:
        term = cp.sum(cp.multiply(c.dual_value, c.expr))
        gradient += term.grad[A].toarray().reshape(A.shape, order="F")
    return herm(gradient)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", [None, "SCS"])
def test_values_and_duals_agree_with_clarabel(kind, solver):
    (A, problem), (R, reference) = model(KINDS[kind]), model(KINDS[kind], cp.Problem)
    value = problem.solve(solver, tol=1e-10)
    result = problem.diagnostics
    assert value == pytest.approx(reference.solve("CLARABEL", **TIGHT), rel=1e-8)
    assert result.status == "optimal" and max(result.gap, result.violation) <= 1e-10
    assert result.lower_bound <= reference.value * (1 + 1e-9)
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-8
    assert_close(A.value, R.value, 1e-4)
    assert_psd(A.value)
    assert np.linalg.norm(lagrangian_gradient(problem, A, X, B) - result.dual) < 2e-3
    if kind in ("trace", "diagonal", "entries", "mask"):  # the others' are not unique
        for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
            np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=2e-3)


@pytest.mark.parametrize("kind", [cp.trace, cp.diag])
@pytest.mark.parametrize("largest", [1, 1e3, 1e6])
def test_ill_conditioned_data_in_any_units(rng, kind, largest):
    X, B = with_spectrum(rng, 30, 30, largest * np.geomspace(1, 1e-6, 30)), gaussian(rng, 30, 30)
    A, problem = model(lambda A: [kind(A) == 1], X=X, B=B)
    problem.solve()
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "AN-ADMM")
    assert problem.solver_stats.num_iters <= 400
    assert np.max(problem.constraints[0].violation()) < 1e-7
    gradient = lagrangian_gradient(problem, A, X, B)
    assert np.linalg.norm(gradient - problem.diagnostics.dual) < 1e-3 * largest * np.linalg.norm(B)


@pytest.mark.parametrize("kind", [cp.trace, cp.diag])
@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_conic_solvers_get_ill_conditioned_data_scaled(kind, solver):
    X, B = cvxpsdp.instances.scenario("ill-conditioned", size=12, kappa=1e6)
    problem = model(lambda A: [kind(A) == 1], X=X, B=B)[1]
    assert problem.solve(solver, tol=1e-6) == pytest.approx(problem.solve("AN-ADMM"), rel=2e-6)


@pytest.mark.parametrize(
    "constraint", [lambda A: A @ V[:, 0] == 0, lambda A: cp.sum(A) == 0, lambda A: A[0, 0] == 0]
)
@pytest.mark.parametrize("m", [2, 10])
def test_a_null_vector_is_reduced_exactly(constraint, m):
    A, problem = model(lambda A: [constraint(A)], X=X[:, :m], B=B[:, :m])
    problem.solve("AN-FGM")
    v = np.eye(N)[0] if problem.constraints[0].args[0].name().endswith("0]") else V[:, 0]
    P = np.linalg.svd(v[None])[2][1:]
    expected = cvxpsdp.solve(P @ X[:, :m], P @ B[:, :m]).infimum + np.sum((v @ B[:, :m]) ** 2) / (
        v @ v
    )
    assert problem.diagnostics.infimum == pytest.approx(expected, rel=1e-8)
    assert np.linalg.norm(A.value @ v) <= 1e-14 * np.linalg.norm(A.value)


def test_a_null_space_that_leaves_nothing():
    A, problem = model(lambda A: [A == 0])
    assert problem.solve() == pytest.approx(np.sum(B**2)) and not A.value.any()
    _, problem = model(lambda A: [A @ X[:, :2] == 0], X=X[:, :2], B=B[:, :2])
    assert problem.solve() == pytest.approx(np.sum(B[:, :2] ** 2))
    assert problem.diagnostics.rank_X == 0


@pytest.mark.parametrize(
    "constraints",
    [
        lambda A: [cp.trace(A) == 1, cp.diag(A) == 1],
        lambda A: [A[0, 1] == 1, A[1, 0] == 2],
        lambda A: [A == 0, cp.trace(A) == 1],
        lambda A: [cp.trace(A) == -1],
        lambda A: [cp.diag(A) == 1, A[0, 1] == 2],
        lambda A: [A[:, 0] == 0, A[0, 1] == 1],
        lambda A: [A[0, 0] == 0, A[0, 1] == 1],
    ],
)
@pytest.mark.parametrize("solver", [None, "SCS", "CLARABEL"])
def test_infeasible_constraints(constraints, solver):
    A, problem = model(constraints)
    with pytest.warns(cvxpsdp.ConvergenceWarning, match="infeasible"):
        assert problem.solve(solver) == np.inf
    assert problem.status == problem.diagnostics.status == "infeasible"
    assert A.value is problem.diagnostics.A is None
    assert "infeasible" in str(problem.diagnostics)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_small_gap_is_not_enough():
    _, problem = model(KINDS["zeros"])
    with pytest.warns(cvxpsdp.ConvergenceWarning, match="constraint violation"):
        problem.solve(max_iters=1)
    assert problem.status == "user_limit" and problem.diagnostics.violation > 1e-8


def test_there_is_no_limit_to_the_number_of_equalities():
    X, B = data(40, 80)
    far = np.triu_indices(40, 2)
    A, problem = model(lambda A: [A[far] == 0], X=X, B=B)
    problem.solve("AN-ADMM")
    assert problem.diagnostics.certified and np.abs(A.value[far]).max() < 1e-8
    Z = lagrangian_gradient(problem, A, X, B)
    assert np.linalg.eigvalsh(Z)[0] > -1e-2 and abs(np.vdot(Z, A.value)) < 1e-2


@pytest.mark.parametrize("solver", ["AN-FGM", "FGM"])
def test_gradient_methods_decline(solver):
    with pytest.raises(ValueError, match="cannot take equality constraints"):
        model(KINDS["trace"])[1].solve(solver)
