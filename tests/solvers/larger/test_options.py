"""What a user can ask of a solve, and how a solve can end, on larger models."""

import copy
import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from larger_models import assert_right, build, by_clarabel
from support import assert_close, data, uncertified

import cvxpsdp
from cvxpsdp import ConvergenceWarning, PSDPProblem
from cvxpsdp.certificate.curvature import InverseForm

X, B = data(4, 9)
mixed = partial(build, seed=1, misfit="offset", costs=["l1"], constraints=["box", "trace"])


def model(write, cls=PSDPProblem):
    A = cp.Variable((4, 4), PSD=True)
    objective, constraints = write(A, cp.sum_squares(A @ X - B))
    return cls(cp.Minimize(objective), constraints)


@pytest.mark.parametrize("n", [4, 18])
def test_parameters_are_read_at_each_solve_and_a_warm_start_saves_iterations(n):
    X, B = data(n, 2 * n)
    target, weight, cap = cp.Parameter(B.shape), cp.Parameter(nonneg=True), cp.Parameter()
    A = cp.Variable((n, n), PSD=True)
    objective = cp.Minimize(cp.sum_squares(A @ X - target) + weight * cp.sum(cp.abs(A)))
    problem, reference = (cls(objective, [cap >= A]) for cls in (PSDPProblem, cp.Problem))
    assert problem.is_psdp()
    for values in ((B, 0.5, 0.2), (2 * B, 0.0, 0.1), (-B, 1.0, 10.0), (B, 0.1, 0.1)):
        target.value, weight.value, cap.value = values
        assert problem.solve() == pytest.approx(by_clarabel(reference), rel=1e-7)
        assert problem.diagnostics.certified
    weight.value *= 1.0001
    warm, cold = (
        (problem.solve(warm_start=start), problem.solver_stats.num_iters) for start in (True, False)
    )
    assert warm[0] == pytest.approx(cold[0], rel=2e-8) and warm[1] < cold[1]


def test_init_takes_a_matrix_or_a_result():
    first = mixed(PSDPProblem)
    value = first.solve()
    for init in (first.diagnostics, first.diagnostics.A, np.eye(5)):
        problem = mixed(PSDPProblem)
        assert problem.solve(init=init) == pytest.approx(value, rel=2e-8)
        assert init is not first.diagnostics or problem.diagnostics.iterations <= 1
    with pytest.raises(ValueError, match="init"):
        first.solve(init=np.eye(3))


def test_a_result_of_a_larger_model_starts_a_pure_solve():
    larger = model(lambda A, fit: (fit, [cp.trace(A) == 1]))
    larger.solve()
    result = cvxpsdp.solve(X, B, init=larger.diagnostics)
    assert result.infimum == pytest.approx(cvxpsdp.solve(X, B).infimum, rel=2e-8)


def test_verbose_callback_and_history_agree(capsys):
    problem, seen = mixed(PSDPProblem), []
    problem.solve(verbose=True, callback=seen.append)
    result, printed = problem.diagnostics, capsys.readouterr().out
    assert "unknowns" in printed and str(result) in printed
    assert [each.iteration for each in seen] == list(range(1, result.iterations + 1))
    assert [tuple(each) for each in seen] == result.history[1:].tolist()
    assert seen[-1].objective == pytest.approx(problem.value) and seen[-1].gap <= 1e-8


def test_plot_convergence():
    pytest.importorskip("matplotlib")
    problem = mixed(PSDPProblem)
    problem.solve()
    line = cvxpsdp.plot_convergence(problem.diagnostics).lines[0]
    assert len(line.get_xdata()) == problem.diagnostics.iterations + 1


@uncertified
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("limit", [{"max_iters": 3}, {"max_iters": 0}, {"time_limit": 1e-9}])
@pytest.mark.parametrize("misfit", ["plain", "two norms"])
def test_a_limit_leaves_a_psd_point_and_a_true_bound(limit, misfit):
    problem = mixed(PSDPProblem, misfit=misfit)
    problem.solve(**limit)
    result = problem.diagnostics
    assert problem.status == "user_limit" and not result.certified
    assert result.iterations <= 3 and np.linalg.eigvalsh(result.A)[0] > -1e-14
    assert result.lower_bound <= by_clarabel(mixed(cp.Problem, misfit=misfit))


@uncertified
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_wide_gap_is_not_proven_after_the_time_limit(monkeypatch):
    X, B = np.random.default_rng(0).standard_normal((2, 30, 40))
    A, W = cp.Variable((30, 30), PSD=True), np.random.default_rng(1).random(B.shape)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(cp.multiply(W, A @ X - B))), [A >= 0])
    solves, value = [], InverseForm.value
    monkeypatch.setattr(InverseForm, "value", lambda *args: solves.append(1) or value(*args))
    problem.solve(time_limit=1e-9)
    early = problem.diagnostics
    assert early.status == "user_limit" and not solves
    assert early.lower_bound <= problem.solve() and solves


@pytest.mark.parametrize("misfit", ["offset", "two norms", "two matrices", "ball"])
def test_cross_validate(misfit):
    comparison = cvxpsdp.cross_validate(mixed(PSDPProblem, misfit=misfit))
    assert comparison.agree and len(comparison.rows) >= 3, comparison


def test_a_result_survives_copying():
    problem = mixed(PSDPProblem)
    problem.solve()
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert_close(twin.diagnostics.A, problem.diagnostics.A, 0)
        assert twin.solve() == pytest.approx(problem.value, rel=2e-8)


@pytest.mark.parametrize("solver", [None, "AN-ADMM"])
@pytest.mark.parametrize(
    "write",
    [
        lambda A, fit: (fit, [A >= 1, A <= 0.5]),
        lambda A, fit: (fit, [A[0, 1] >= 2, cp.diag(A) <= 1]),
        lambda A, fit: (fit, [A >> np.eye(4), cp.lambda_max(A) <= 0.5]),
        lambda A, fit: (fit, [cp.sum(A) <= -1]),
        lambda A, fit: (cp.trace(A), [fit <= 1]),
        lambda A, fit: (fit + cp.sum(cp.abs(A)), [cp.trace(A) <= 1, cp.sum(A) >= 5]),
    ],
)
def test_infeasible(write, solver):
    problem = model(write)
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        assert problem.solve(solver) == np.inf
    assert problem.status == "infeasible" and problem.variables()[0].value is None


@pytest.mark.parametrize("solver", [None, "AN-ADMM"])
@pytest.mark.parametrize(
    "write",
    [
        lambda A, fit: (fit + cp.Variable(), [A <= 1]),
        lambda A, fit: (fit - cp.Variable(nonneg=True), []),
        lambda A, fit: (cp.sum_squares(A @ X[:, :2] - B[:, :2]) - cp.trace(A), []),
        lambda A, fit: (cp.norm(A @ X - B, "fro") - 100 * cp.trace(A), []),
        lambda A, fit: (cp.sum_squares(A[0] - 1) - 1e-3 * A[3, 3], [A >= 0]),
    ],
)
def test_unbounded(write, solver):
    problem = model(write)
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert problem.solve(solver) == -np.inf
    assert problem.status == "unbounded"


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "write",
    [
        lambda A, fit, v: (cp.sum_squares(A @ X - B * v), [A >= 0]),
        lambda A, fit, v: (cp.sum_squares(A @ (X * v) - B), [A >= 0]),
        lambda A, fit, v: (fit + cp.sum(cp.multiply(np.diag([v, 1, 1, 1]), A)), [A >= 0]),
        lambda A, fit, v: (fit, [A >= 0, A << np.diag([v, 1, 1, 1])]),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_data_that_is_not_finite(write, bad):
    with pytest.raises(ValueError, match=r"finite|NaN"):
        model(partial(write, v=bad)).solve()


def test_an_infinite_bound_is_no_bound():
    cap = np.where(np.eye(4) > 0, np.inf, 0.01)
    ours = model(lambda A, fit: (fit, [cap >= A]))
    theirs = model(lambda A, fit: (fit, [cap.clip(max=1e3) >= A]), cp.Problem)
    assert ours.solve() == pytest.approx(by_clarabel(theirs), rel=1e-7)


def test_an_answer_that_nothing_bounds_is_certified():
    """Two samples leave A free in some directions, and nothing bounds it there."""
    write = partial(model, lambda A, _: (cp.sum_squares(A @ X[:, :2] - X[:, :2] - 0.1), [A >= 0.3]))
    result = assert_right(write)
    assert result.certified and result.attained and not result.unique


def test_a_bound_on_the_matrix_certifies_a_singular_misfit():
    for bound in (lambda A: cp.trace(A) == 1, lambda A: A <= 1, lambda A: cp.lambda_max(A) <= 1):
        write = partial(model, lambda A, _, f=bound: (cp.sum_squares(A @ X[:, :2] - 1), [f(A)]))
        assert assert_right(write).certified


def test_a_norm_that_outweighs_a_linear_term_certifies():
    slope = np.diag([0.2, -0.2, 0.1, 0]) + np.eye(4, k=1) / 10
    write = partial(model, lambda A, _: (cp.norm(A @ X - B, "fro") + cp.trace(slope @ A), []))
    assert assert_right(write).certified


def test_the_callers_arrays_are_left_alone():
    arrays = [X.copy(), B.copy(), np.ones((4, 4)), np.eye(4)]
    for each in arrays:
        each.flags.writeable = False
    data, target, weights, cap = arrays
    A = cp.Variable((4, 4), PSD=True)
    objective = cp.sum_squares(A @ data - target) + cp.sum(cp.multiply(weights, cp.abs(A)))
    problem = PSDPProblem(cp.Minimize(objective), [A << cap, weights >= A])
    problem.solve()
    assert problem.diagnostics.certified
