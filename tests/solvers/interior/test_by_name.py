"""AN-IPM as a solver like the others."""

import cvxpy as cp
import numpy as np
import pytest
from support import TIGHT, clarabel, data, uncertified

import cvxpsdp


@pytest.mark.parametrize(("m", "is_complex"), [(9, False), (9, True), (3, False)])
def test_the_pure_problem(m, is_complex):
    X, B = data(5, m, complex_=is_complex)
    result = cvxpsdp.solve(X, B, solver="AN-IPM")
    assert result.certified and result.solver == "AN-IPM" and 3 <= result.iterations <= 15
    assert result.history.iteration.tolist() == list(range(result.iterations + 1))
    expected = clarabel(X, B)[0] if m > 5 else cvxpsdp.solve(X, B).infimum
    assert result.infimum == pytest.approx(expected, rel=2e-8)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, lambda R: cp.sum(cp.norm(R, axis=0))])
def test_a_larger_model(loss):
    (X, B), A, seen = data(4, 12), cp.Variable((4, 4), PSD=True), []
    constraints = [cp.trace(A) == 1, A[0, 1] >= 0.1]
    problem = cvxpsdp.PSDPProblem(cp.Minimize(loss(A @ X - B)), constraints)
    value, dual = problem.solve("AN-IPM", callback=seen.append), constraints[0].dual_value
    assert problem.diagnostics.certified and len(seen) == problem.diagnostics.iterations <= 25
    expected = cp.Problem(problem.objective, constraints).solve("CLARABEL", **TIGHT)
    assert value == pytest.approx(expected, rel=2e-8)
    assert dual == pytest.approx(constraints[0].dual_value, rel=1e-3)


@uncertified
def test_limits_faults_and_refusals():
    (X, B), A = data(5, 9), cp.Variable((5, 5), PSD=True)
    misfit = cp.sum_squares(A @ X - B)
    result = cvxpsdp.solve(X, B, solver="AN-IPM", max_iters=1)
    assert (result.status, result.iterations) == ("user_limit", 1)
    assert cvxpsdp.solve(X, B, solver="AN-IPM", tol=0).gap < 1e-12
    problem = cvxpsdp.PSDPProblem(cp.Minimize(misfit), [cp.diag(A) <= 1, A[0, 1] >= 2])
    assert problem.solve("AN-IPM") == np.inf
    with pytest.raises(cp.SolverError, match="cannot express log_det"):
        cvxpsdp.PSDPProblem(cp.Minimize(misfit - cp.log_det(A))).solve("AN-IPM")
    with pytest.raises(ValueError, match="init applies"):
        cvxpsdp.solve(X, B, solver="AN-IPM", init="zero")
