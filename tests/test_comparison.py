import cvxpy as cp
import numpy as np
import pytest
import scs
from support import clarabel, data

import cvxpsdp
from cvxpsdp.modeling.fallback import shrunk_terms
from cvxpsdp.numerics import memory
from cvxpsdp.procrustes import reduction
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.backends import calls

X, B = data(4, 9)


def test_all_solvers_agree():
    report = cvxpsdp.cross_validate(X, B, ridge=0.1)
    names = ["AN-ADMM", "AN-FGM", "FGM", "GRADIENT", "PARTAN", "AN-IPM", "SCS", "CLARABEL"]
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
    with pytest.raises(cp.error.DCPError):
        cvxpsdp.cross_validate(cp.Problem(cp.Maximize(cp.norm(A @ X - B))))
    with pytest.raises(ValueError, match="solvers is empty"):
        cvxpsdp.cross_validate(X, B, solvers=[])
    with pytest.raises(TypeError, match="B is missing"):
        cvxpsdp.cross_validate(X)
    with pytest.raises(ValueError, match="solver must be one of"):
        cvxpsdp.cross_validate(X, B, solvers=["MAGIC"])


def inverse_penalty(*constraints):
    """A model that goes to CVXPY, shrunk."""
    A, weight = cp.Variable((4, 4), PSD=True), cp.Parameter(nonneg=True, value=2.0)
    cost = cp.sum_squares(A @ X - B) + weight * cp.tr_inv(A) + 7
    return cp.Problem(cp.Minimize(cost), [each(A) for each in constraints])


def test_a_model_that_goes_to_cvxpy():
    problem = inverse_penalty(lambda A: A[0, 0] <= 0.5)
    report = cvxpsdp.cross_validate(problem, solvers=["AN-ADMM", "SCS", "CLARABEL", "SCIPY"])
    assert problem.variables()[0].value is problem.constraints[0].dual_value is None
    assert report.agree and "None is certified" in str(report)
    expected = problem.solve("CLARABEL")
    for row in report.rows:
        if row.solver in ("AN-ADMM", "SCIPY"):
            assert row.status == "refused" and row.message
        else:
            assert row.objective == pytest.approx(expected, rel=1e-7) and row.result is None
    assert list(report.curves) == ["SCS", "CLARABEL", "CLARABEL (as written)"]


def test_with_no_certificate_a_fault_in_shrinking_would_be_caught(monkeypatch):
    monkeypatch.setattr(shrunk_terms, "square_norm", lambda M: 0.0)
    report = cvxpsdp.cross_validate(inverse_penalty(), solvers=["CLARABEL"])
    assert not report.agree and "DISAGREE" in str(report)


def test_with_no_certificate_and_no_answer():
    report = cvxpsdp.cross_validate(inverse_penalty(), solvers=["SCS", "CLARABEL"], max_iters=2)
    assert not report.agree and "No verdict" in str(report)
    report = cvxpsdp.cross_validate(inverse_penalty(lambda A: cp.trace(A) <= -1))
    assert report.agree and {row.status for row in report.rows} == {"infeasible"}
    with pytest.raises(ValueError, match="nothing to plot"):
        report.plot()


def test_every_solver_that_applies_is_run():
    x = cp.Variable(3)
    report = cvxpsdp.cross_validate(cp.Problem(cp.Maximize(cp.sum(x) + 1), [x <= 2]))
    assert {"SCS", "CLARABEL", "SCIPY"} <= {row.solver for row in report.rows}
    assert report.agree and "negated" in str(report)
    assert [row.objective for row in report.rows] == pytest.approx([-7] * len(report.rows), 1e-4)


@pytest.mark.parametrize("has_callback", [True, False])
@pytest.mark.parametrize("is_built_in", [True, False])
def test_curves_follow_the_conic_solvers(is_built_in, has_callback, monkeypatch):
    if not has_callback:
        for module in (backends, calls):
            monkeypatch.setattr(module, "shows_iterations", lambda solver: False)
    given = (X, B) if is_built_in else (inverse_penalty(),)
    report = cvxpsdp.cross_validate(*given, solvers=["SCS", "CLARABEL"])
    for row in report.rows:
        curve = report.curves[row.solver]
        assert len(curve.error) >= 4 and curve.iteration[-1] == row.iterations
        assert curve.error[0] > 1e-4 and curve.error[-1] < 1e-7
        assert np.diff(curve.iteration).min() >= 0 and np.diff(curve.time).min() >= 0
        is_followed = backends.shows_iterations(row.solver.split()[0])
        assert ("new run" in curve.method) != is_followed
        assert not is_followed or set(curve.iteration) == set(range(row.iterations + 1))


def test_the_plot_says_how_each_curve_was_made():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    report = cvxpsdp.cross_validate(X, B, solvers=["AN-ADMM", "SCS"])
    by_time, by_iteration = report.plot(figure.subplots(1, 2))
    history = report.rows[0].result.history
    np.testing.assert_array_equal(by_time.lines[0].get_xdata(), history.time)
    np.testing.assert_allclose(by_iteration.lines[0].get_ydata(), history.gap[1:], atol=1e-15)
    assert [line.get_label() for line in by_time.lines] == ["AN-ADMM", "SCS"]
    assert "SCS: the duality gap; each point is a new run" in figure.texts[0].get_text()
    with pytest.raises(ValueError, match="axes must be a pair"):
        report.plot(by_time)
