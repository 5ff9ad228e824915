"""PSDPProblem keeps CVXPY's contract."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import assert_close, assert_psd, clarabel, data, uncertified, unitary

import cvxpsdp
from cvxpsdp import PSDPProblem

X, B = data(4, 7)


def plain(X=X, B=B, cls=PSDPProblem):
    A = cp.Variable((len(X), len(X)), PSD=True)
    return A, cls(cp.Minimize(cp.sum_squares(A @ X - B)))


def larger():
    A, problem = plain()
    return A, PSDPProblem(cp.Minimize(problem.objective.expr + cp.log_sum_exp(A)))


@pytest.mark.parametrize("solver", [None, "AN-FGM", "partan", cp.SCS, cp.CLARABEL])
def test_a_solve_fills_in_everything(solver):
    A, problem = plain()
    assert problem.diagnostics is None
    value, expected = clarabel(X, B)
    assert problem.solve(solver) == problem.value == pytest.approx(value, rel=1e-8)
    assert problem.status == problem.diagnostics.status == "optimal"
    stats = problem.solver_stats
    assert stats.solver_name == (solver or "AN-ADMM").upper()
    assert stats.num_iters == problem.diagnostics.iterations and stats.solve_time > 0
    assert_close(A.value, expected, 1e-3)
    A.value[0, 0] = 0  # the user's own copy


def test_the_solve_method_on_a_plain_problem():
    _, problem = plain(cls=cp.Problem)
    assert problem.solve(method="psdp", tol=1e-12) == pytest.approx(clarabel(X, B)[0], rel=1e-10)
    assert problem.solver_stats.solver_name == "AN-ADMM"
    other = cp.Problem(larger()[1].objective)
    assert other.solve(method="psdp") == pytest.approx(other.solve(), rel=1e-4)


def test_scs_returns_a_value_that_cvxpy_accepts():
    A, problem = plain(np.eye(4), B[:, :4])
    problem.solve(solver="SCS")
    assert_psd(A.value)
    A.value = A.value


def test_a_solution_of_large_norm(rng):
    Q = unitary(rng, 10)[:, :5]
    A, problem = plain(np.eye(10), 1e8 * Q @ Q.T)
    problem.solve()
    assert problem.status == "optimal"
    assert_close(A.value, 1e8 * Q @ Q.T, 1e-13)


@pytest.mark.parametrize("solver", [None, "AN-FGM", "SCS", "CLARABEL"])
def test_an_unattained_infimum(solver):
    A = cp.Variable((2, 2), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ [1, 0] - [0, 1])))
    with pytest.warns(cvxpsdp.NotAttainedWarning):
        problem.solve(solver, epsilon=1e-4)
    result = problem.diagnostics
    assert (problem.status, result.infimum, result.attained) == ("optimal", 0, False)
    assert 0 < problem.value <= 1e-4


def test_diagnostics_are_in_the_units_of_the_objective():
    A = cp.Variable((4, 4), PSD=True)
    problem = PSDPProblem(cp.Maximize(5 - 3 * cp.norm(A @ X - B, "fro")))
    problem.solve()
    result, expected = problem.diagnostics, 3 * clarabel(X, B)[0] ** 0.5 - 5
    for value in (-problem.value, result.infimum, result.lower_bound, result.history.objective[-1]):
        assert value == pytest.approx(expected, rel=1e-7)


def test_parameters_resolve_warm_with_no_second_svd(svd_shapes):
    X, B = data(20, 25)
    A, target = cp.Variable((20, 20), PSD=True), cp.Parameter((20, 25))
    ridge, weight = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    loss = weight * cp.sum_squares(A @ X - target)
    problem = PSDPProblem(cp.Minimize(loss + ridge * cp.sum_squares(A)))
    assert problem.is_psdp() and "no value yet" in problem.explain()
    with pytest.raises(cp.error.ParameterError, match="has no value"):
        problem.solve()
    values = []
    for target.value, ridge.value, weight.value in ((B, 0, 1), (-B, 2, 1), (B, 2, 3), (B, 2.01, 3)):
        values.append(problem.solve())
    assert svd_shapes == [(20, 25)]
    warm = problem.solver_stats.num_iters
    problem.solve(warm_start=False)
    assert warm < problem.solver_stats.num_iters
    expected = [(B, 0, 1), (-B, 2, 1), (B, 2 / 3, 3)]
    for value, (B_, ridge_, factor) in zip(values, expected, strict=False):
        assert value == pytest.approx(factor * cvxpsdp.solve(X, B_, ridge=ridge_).infimum, rel=1e-8)


def test_a_changed_x_is_noticed():
    A, data_ = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 7), value=X.copy())
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ data_ - B)))
    problem.solve()
    for change in (lambda M: -M, lambda M: 1e3 * M, lambda M: M + np.eye(4, 7), lambda M: 0 * M):
        data_.value[:] = change(data_.value)
        assert problem.solve() == pytest.approx(cvxpsdp.solve(data_.value, B).infimum, rel=1e-8)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
@pytest.mark.parametrize("model", [plain, larger])
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_copy_and_pickle(clone, model, solver):
    _, problem = model()
    fresh = clone(problem)
    value = problem.solve(solver, **({"reduce": False} if solver else {}))
    for twin in (fresh, clone(problem)):
        assert type(twin) is PSDPProblem
        assert twin.solve() == pytest.approx(value, rel=1e-4)
        assert (twin.diagnostics is None) == (model is larger)


@uncertified
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("model", [plain, larger])
def test_options_reach_the_other_solvers(model):
    _, problem = model()
    for solver, options in [
        ("CLARABEL", {"max_iter": 2}),
        ("CLARABEL", {"max_iters": 2}),
        ("SCS", {"max_iters": 2, "eps": 1e-12}),
    ]:
        problem.solve(solver, **options)
        assert problem.solver_stats.num_iters == 2 and problem.status != "optimal"
    problem.solve(time_limit=60)
    assert problem.status == "optimal"
    with pytest.raises((TypeError, ValueError)):  # SCS's own refusal, which varies by version
        problem.solve("SCS", no_such_option=1)


def test_wrong_requests_are_explained():
    _, problem = plain()
    with pytest.raises(ValueError, match=r"'AN-FGM'.*'SCS'.*'MAGIC'"):
        problem.solve("MAGIC")
    with pytest.raises(TypeError, match="eps: not an option"):
        problem.solve("AN-ADMM", eps=1e-9)
    with pytest.raises(TypeError, match="tolerance: not an option"):
        problem.solve(tolerance=1e-9)
    with pytest.raises(TypeError, match="ridge is part of the model"):
        problem.solve(ridge=1)
    with pytest.raises(cp.SolverError, match="OSQP"):
        problem.solve("OSQP")
    with pytest.warns(UserWarning, match="Ignoring tol"):
        larger()[1].solve(tol=1e-3)
    with pytest.raises(ValueError, match="is NaN"):
        plain(X, B * np.nan)[1].solve()


def test_other_models_solve_as_in_cvxpy():
    x = cp.Variable(2, pos=True)
    problem = PSDPProblem(cp.Minimize(x[0] * x[1]), [x >= 2])
    with pytest.raises(cp.DCPError):
        problem.solve()
    assert problem.solve(gp=True) == pytest.approx(4, rel=1e-6)
    assert problem.diagnostics is None
    assert PSDPProblem(cp.Minimize(cp.sum(x)), [x <= -1]).solve() == np.inf


def test_a_ridge_beside_other_terms_is_right_on_every_cvxpy():
    A, target = cp.Variable((3, 3), PSD=True), np.eye(3) + 1
    PSDPProblem(cp.Minimize(cp.sum_squares(A - target) + cp.sum_squares(A)), [A >= 0]).solve()
    assert_close(A.value, target / 2, 1e-4)


def test_an_interrupt_leaves_the_problem_usable():
    def interrupt(state):
        raise KeyboardInterrupt

    A, problem = plain()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    assert A.value is problem.diagnostics is None
    with pytest.warns(UserWarning):
        problem.solve(time_limit=0)
    assert problem.status == "user_limit"
    assert problem.solve() == pytest.approx(clarabel(X, B)[0], rel=1e-8)
