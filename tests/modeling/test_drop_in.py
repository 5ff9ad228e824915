"""What works on a cvxpy.Problem works on a PSDPProblem, on each route."""

import inspect
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
from support import clarabel, data

import cvxpsdp
from cvxpsdp import PSDPProblem

X, B = data(6, 20)
OBJECTIVES = {
    "built in": lambda A: cp.sum_squares(A @ X - B),
    "shrunk": lambda A: cp.sum_squares(A @ X - B) + cp.tr_inv(A),
    "unchanged": lambda A: cp.trace(X @ X.T @ A) + cp.tr_inv(A),
}
routes = pytest.mark.parametrize("route", OBJECTIVES)


def model(route="built in", cls=PSDPProblem, constraints=lambda A: []):
    A = cp.Variable((6, 6), PSD=True)
    return cls(cp.Minimize(OBJECTIVES[route](A)), constraints(A))


def unit_trace(A):
    return [cp.trace(A) == 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("SCS", {"eps": 1e-2}),
        ("SCS", {"eps_abs": 1e-2, "eps_rel": 1e-2}),
        ("CLARABEL", {"tol_gap_abs": 1e-2, "tol_gap_rel": 1e-2, "tol_feas": 1e-2}),
    ],
)
@pytest.mark.parametrize("constraints", [lambda A: [], unit_trace])
def test_a_conic_solvers_own_tolerance_decides(solver, options, constraints):
    problem, expected = model(constraints=constraints), model("built in", cp.Problem, constraints)
    expected.solve("CLARABEL")
    for call in ({"solver": solver, **options}, options, {"solver_path": [(solver, options)]}):
        assert problem.solve(**call, tol=1e-14) == pytest.approx(expected.value, rel=1e-2)
        assert (problem.status, problem.solver_stats.solver_name) == ("optimal", solver)
        result = problem.diagnostics
        assert not result.certified and "not certified" in " ".join(str(result).split())
        assert result.lower_bound <= expected.value * (1 + 1e-8)


def test_a_tight_tolerance_of_its_own_is_certified_too():
    problem = model()
    problem.solve(eps=1e-11)
    assert problem.diagnostics.certified and "not certified" not in str(problem.diagnostics)


def test_a_loose_tolerance_does_not_hide_infeasibility():
    problem = model(constraints=lambda A: [A[0, 0] == 1, A[1, 1] == 1, A[0, 1] == 1.1])
    with warnings.catch_warnings(action="ignore"):
        assert (problem.solve(eps=1e-2), problem.status) == (np.inf, "infeasible")


@routes
def test_options_choose_their_solver(route):
    problem = model(route)
    for solver, options in [("SCS", {"eps": 1e-6}), ("CLARABEL", {"max_iter": 100})]:
        problem.solve(**options)
        assert (problem.status, problem.solver_stats.solver_name) == ("optimal", solver)


def test_options_do_not_choose_for_a_model_with_no_cone():
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(cp.Variable(2) - 1)))
    problem.solve(eps_abs=1e-6, max_iter=100)
    assert problem.solver_stats.solver_name == "OSQP"


def not_convex(cls):
    return cls(cp.Maximize(cp.sum_squares(cp.Variable((6, 6), PSD=True) @ X - B)))


def not_dpp(cls):
    A, p = cp.Variable((6, 6), PSD=True), cp.Parameter(value=1)
    return cls(cp.Minimize(cp.sum_squares(A @ X - p * p * B)))


UNSET = cp.Parameter(name="unset")


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (not_convex, {}),
        (not_convex, {"qcp": True}),
        (not_convex, {"gp": True}),
        (not_dpp, {"enforce_dpp": True}),
        (not_dpp, {"enforce_dpp": True, "ignore_dpp": True}),
        (lambda cls: cls(cp.Minimize(UNSET * cp.Variable())), {}),
        (lambda cls: model("shrunk", cls), {"solver": "OSQP"}),
        (lambda cls: model("shrunk", cls), {"solver": "MAGIC"}),
        (lambda cls: model("shrunk", cls), {"solver_path": ["OSQP"]}),
    ],
)
def test_errors_are_cvxpys_own(build, options):
    errors = []
    for cls in (PSDPProblem, cp.Problem):
        with pytest.raises(Exception) as caught:
            build(cls).solve(**options)
        errors.append(caught.value)
    ours, theirs = errors
    assert isinstance(ours, type(theirs))
    assert str(ours).partition("\n")[0] == str(theirs).partition("\n")[0]
    assert type(ours.__context__) is type(theirs.__context__)


@routes
@pytest.mark.parametrize("options", [{}, {"solver": "SCS"}, {"solver": "CLARABEL"}])
def test_a_status_that_is_not_optimal_warns_once(route, options):
    problem = model(route)
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem.solve(max_iters=2, **options)
    assert problem.status != "optimal" and len(caught) == 1


@routes
@pytest.mark.parametrize("solver", [None, "SCS"])
def test_statistics(route, solver):
    problem = model(route)
    problem.solve(solver)
    stats = problem.solver_stats
    assert min(problem.compilation_time, stats.setup_time, stats.solve_time) > 0
    if stats.solver_name == "SCS":
        assert stats.extra_stats["info"]["status"] == "solved"
    else:
        assert stats.extra_stats["lower_bound"] == problem.diagnostics.lower_bound


@pytest.mark.parametrize(
    ("combine", "factor"),
    [
        (lambda p, q: 2 * p, 2),
        (lambda p, q: p * 2.0, 2),
        (lambda p, q: p / 2, 0.5),
        (lambda p, q: -p, -1),
        (lambda p, q: 0 - p, -1),
        (lambda p, q: p + q, 2),
        (lambda p, q: q + p, 2),
        (lambda p, q: p - (-q), 2),
        (lambda p, q: -q - p, -2),
        (lambda p, q: sum([p, p, q]), 3),
    ],
)
def test_arithmetic_keeps_the_route(combine, factor):
    ours = model()
    problem = combine(ours, cp.Problem(ours.objective))
    assert problem.solve() == pytest.approx(factor * cvxpsdp.solve(X, B).infimum, rel=1e-7)
    assert problem.diagnostics.certified


def test_a_solver_path_moves_on():
    problem = model(constraints=unit_trace)
    with pytest.raises(cp.SolverError, match="AN-FGM") as caught:
        problem.solve("AN-FGM")
    assert isinstance(caught.value, ValueError)
    for first in ("AN-FGM", "MAGIC", "OSQP"):
        problem.solve(solver_path=[first, "CLARABEL"])
        assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "CLARABEL")


@pytest.mark.parametrize("solver", [None, "OSQP", "CLARABEL"])
def test_enforce_dpp_follows_cvxpys_rules(solver):
    y, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    outcomes = []
    for cls in (PSDPProblem, cp.Problem):
        try:
            problem = cls(cp.Minimize(cp.quad_form(y, P)), [y >= 1])
            outcomes.append(round(problem.solve(solver, enforce_dpp=True), 4))
        except cp.error.DPPError as error:  # in the versions that do not allow it
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


def test_bisection_keeps_its_own_options():
    x = cp.Variable()
    problem = PSDPProblem(cp.Minimize(cp.ceil(x)), [x >= 2.5, x <= 10])
    assert problem.solve("SCS", qcp=True, max_iters=50) == 3


@routes
def test_every_argument_can_be_given_by_position(route):
    signature = inspect.signature(cp.Problem._solve).parameters.values()
    defaults = [each.default for each in signature if each.default is not each.empty]
    problem = model(route)
    assert problem.solve("CLARABEL", *defaults[1:]) == pytest.approx(problem.solve(), rel=1e-4)
    with pytest.raises(TypeError, match="positional"):
        problem.solve(*defaults, True)
    with pytest.raises(TypeError, match="multiple values for argument 'solver'"):
        problem.solve("SCS", solver="SCS")


@routes
@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_what_is_kept_for_the_next_solve_does_not_stop_a_pickle(route, solver):
    problem = model(route)
    values = [problem.solve(solver) for _ in range(2)]
    twin = pickle.loads(pickle.dumps(problem))
    assert (twin.diagnostics is None) == (problem.diagnostics is None)
    assert twin.solve(solver) == pytest.approx(values[0], rel=1e-4)


def test_values_from_elsewhere_have_no_diagnostics():
    problem = model()
    problem.solve()
    given, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts={})
    assert problem.diagnostics.certified
    problem.unpack_results(chain.solve_via_data(problem, given), chain, inverse)
    assert problem.diagnostics is None
    assert problem.value == pytest.approx(clarabel(X, B)[0], rel=1e-6)


@pytest.mark.parametrize("route", ["built in", "shrunk"])
def test_the_objective_as_written_is_not_evaluated(monkeypatch, route):
    problem = model(route)
    expected = model(route, cp.Problem).solve("CLARABEL")
    monkeypatch.setattr(problem.objective.expr, "numeric", None)
    assert problem.solve() == pytest.approx(expected, rel=1e-4)
