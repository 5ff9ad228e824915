import cvxpy as cp
import numpy as np
import pytest
import scs
from support import clarabel, data

import cvxpsdp
from cvxpsdp.numerics import memory
from cvxpsdp.procrustes import reduction

X, B = data(4, 9)


def test_all_solvers_agree():
    report = cvxpsdp.cross_validate(X, B, ridge=0.1)
    names = ["AN-ADMM", "AN-FGM", "FGM", "GRADIENT", "PARTAN", "SCS", "CLARABEL"]
    assert [row.solver for row in report.rows] == [*names, "CLARABEL (as written)"]
    assert report.agree is True
    for row in report.rows:
        assert row.status == "optimal" and row.gap <= 1e-8 and abs(row.min_eigenvalue) < 1e-6
        assert row.objective == pytest.approx(clarabel(X, B, ridge=0.1)[0], rel=1e-8)
        for form in (str(report), report._repr_html_()):
            assert f"{row.objective:.10g}" in form


def test_slow_solvers_and_an_unattained_infimum_are_no_disagreement():
    report = cvxpsdp.cross_validate(*data(5, 2), max_iters=200)
    assert report.agree and "Short of a certificate: FGM, GRADIENT" in str(report)


@pytest.mark.parametrize("trace", [1, -1])
def test_a_problem_with_constraints_is_left_as_it_is(trace):
    A = cp.Variable((4, 4), PSD=True)
    constraints = [cp.trace(A) == trace, A @ np.ones(4) == 0]
    problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B)), constraints)
    report = cvxpsdp.cross_validate(problem)
    assert report.agree and A.value is None
    assert {row.status for row in report.rows} == {"optimal" if trace > 0 else "infeasible"}


def test_a_fault_in_our_reduction_would_be_caught(monkeypatch):
    kernel = reduction._kernel
    monkeypatch.setattr(
        reduction, "_kernel", lambda m, U, s, C, *rest: kernel(m, U, s, C / 2, *rest)
    )
    assert not cvxpsdp.cross_validate(X, B, solvers=["AN-ADMM", "CLARABEL"]).agree


def test_a_failing_back_end_is_a_row(monkeypatch):
    def crash(*args, **settings):
        raise RuntimeError("broke down")

    monkeypatch.setattr(scs, "solve", crash)
    report = cvxpsdp.cross_validate(X, B, solvers=["AN-ADMM", "SCS"])
    assert [row.status for row in report.rows] == ["optimal", "solver_error"]
    assert not report.agree and "SCS: broke down" in str(report)


def test_a_back_end_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**30)
    report = cvxpsdp.cross_validate(*data(150, 600), solvers=["AN-ADMM", "AN-FGM", "CLARABEL"])
    assert report.agree and report.rows[-1].status == "refused"
    assert "GiB of memory" in report.rows[-1].message


def test_bad_requests():
    A = cp.Variable((4, 4), PSD=True)
    with pytest.raises(ValueError, match="spectral"):
        cvxpsdp.cross_validate(cp.Problem(cp.Minimize(cp.norm(A @ X - B))))
    with pytest.raises(TypeError, match="B is missing"):
        cvxpsdp.cross_validate(X)
    with pytest.raises(ValueError, match="solver must be one of"):
        cvxpsdp.cross_validate(X, B, solvers=["MAGIC"])
