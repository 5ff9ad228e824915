"""Small models, alone and in stacks, against Clarabel on the model as written."""

import pickle
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from support import assert_psd

from cvxpsdp import PSDPProblem
from cvxpsdp.expressions.internals import with_safe_squares
from cvxpsdp.modeling import batch, routing
from cvxpsdp.reading.structure import Structure
from cvxpsdp.small.certificate.judgement import judge
from cvxpsdp.small.model import SmallModel
from cvxpsdp.small.routes import INTERIOR, solve_fits

SEVEN = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "models" / "small.py"))
SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "ignore_dpp": True}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture
def no_detours(monkeypatch):
    """Neither the general route nor a loop may help out."""

    def fail(*_):
        pytest.fail("A small model was left to the general route.")

    monkeypatch.setattr(routing.Router, "_solve_built_in", fail)
    monkeypatch.setattr(batch._Members, "_alone", fail)


def assign(values, member):
    for parameter, stack in values.items():
        parameter.value = stack[member]


def by_clarabel(problem):
    return with_safe_squares(cp.Problem(problem.objective, problem.constraints)).solve(
        "CLARABEL", **SETTINGS
    )


def assert_solved(problem, rel=1e-7):
    """The value is the objective at the point, and Clarabel's; the bound is below it."""
    value, result = problem.solve(), problem.diagnostics
    assert result.certified and result.attained
    assert problem.objective.value == pytest.approx(value, rel=1e-11, abs=1e-13)
    assert all(np.max(each.residual) <= 1e-7 for each in problem.constraints)
    expected = by_clarabel(problem)
    assert value == pytest.approx(expected, rel=rel, abs=1e-9)
    assert result.lower_bound <= expected + rel * abs(expected) + 1e-9
    return value


@pytest.mark.parametrize("name", SEVEN["MODELS"])
def test_the_seven_models(no_detours, rng, name):
    objective, constraints, values = SEVEN["MODELS"][name](rng, 30)
    problem = PSDPProblem(cp.Minimize(objective), constraints)
    result = problem.solve_batch(values)
    assert result.certified.all() and result.attained.all()
    assert max(result.gap.max(), result.violation.max()) <= 1e-8
    assign(values, 7)
    problem.solve()
    duals = [each.dual_value for each in constraints]
    assert assert_solved(problem, 3e-7) == pytest.approx(result.objective[7], rel=1e-8)
    for dual, constraint in zip(duals, constraints, strict=True):
        expected = constraint.dual_value
        assert np.shape(dual) == np.shape(expected)
        np.testing.assert_allclose(dual, expected, atol=3e-3 * np.abs(expected).max() + 1e-5)


def test_real_voxels(no_detours, cases):
    design, signal = SEVEN["real_voxels"]()
    objective, constraints, values = SEVEN["weighted_fit"](design, signal, [3])
    problem = PSDPProblem(cp.Minimize(objective), constraints)
    result, (Z, y) = problem.solve_batch(values), values.values()
    free = np.linalg.norm((Z @ np.linalg.pinv(Z) @ y[..., None])[..., 0] - y, axis=1)
    constrained = np.flatnonzero(result.objective > free * (1 + 1e-9))
    assert result.certified.all() and 20 <= len(constrained) <= 40
    assert (result.objective >= free * (1 - 1e-12)).all()
    for member in constrained[::4]:
        assign(values, member)
        assert assert_solved(problem) == pytest.approx(result.objective[member], rel=1e-8)


@pytest.mark.parametrize("has_barrier", [False, True])
def test_a_loop_in_which_the_splitting_is_slow_turns_to_clarabel(rng, has_barrier):
    A, b, t = cp.Variable((2, 2), PSD=True), cp.Variable((2, 1)), cp.Variable()
    points = cp.Parameter((2, 20))
    lengths = cp.norm(A @ points + b - (0 if has_barrier else rng.normal(size=(2, 20))), axis=0)
    cost, bound = (-cp.log_det(A), lengths <= 1) if has_barrier else (t, lengths <= t)
    problem = PSDPProblem(cp.Minimize(cost), [bound])
    for points.value in rng.normal(size=(10, 2, 20)):
        problem.solve()
        dual, solver = bound.dual_value, problem.diagnostics.solver
        assert_solved(problem, 3e-7)
        np.testing.assert_allclose(dual, bound.dual_value, atol=1e-3)
    assert solver == "CLARABEL"


squares = cp.sum_squares


# From A, its residual and a weight: an objective, and any constraints.
STACKED = {
    "l1": lambda A, R, w: [squares(R) + w * cp.sum(cp.abs(A))],
    "two norms": lambda A, R, w: [cp.norm(R, "fro") + w * cp.norm(A, "fro")],
    "a ball": lambda A, R, w: [cp.trace(A), cp.norm(R, "fro") <= 3 + w],
    "absolute deviations": lambda A, R, w: [cp.sum(cp.abs(R)), A[0, 1] >= w],
    "huber": lambda A, R, w: [cp.sum(cp.huber(R[:, :4], 0.3)) + w * cp.trace(A)],
    "log_det": lambda A, R, w: [squares(R) - w * cp.log_det(A), cp.diag(A) <= 1.5],
    "lasso": lambda A, R, w: [cp.sum(R[:, 0]) + 9 * cp.trace(A) - cp.log_det(A) + w * cp.norm1(A)],
    "likelihood": lambda A, R, w: [
        squares(R[0]) - w * cp.sum(cp.log(cp.diag(A))),
        cp.trace(A) == 1,
    ],
    "not DPP": lambda A, R, w: [squares(cp.sqrt(w) * R) + w * w * squares(A - 1), A[1, 2] == 0],
    "an epigraph": lambda A, R, w: [(t := cp.Variable()) + w * cp.trace(A), squares(R) <= t],
    "a residual": lambda A, R, w: [squares(E := cp.Variable(R.shape)), E == R, A[0, 0] <= w],
}
ALONE = {
    "logistic": lambda A, R, w: [cp.sum(cp.logistic(R[:, :3])) + w * squares(A - 1)],
    "a root": lambda A, R, w: [squares(R) - w * cp.sum(cp.sqrt(cp.diag(A)))],
}


@pytest.fixture
def parts(rng):
    """A variable, its residual, a weight, and values for the Parameters in them."""
    A, X, B = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 8)), cp.Parameter((3, 8))
    weight, inputs = cp.Parameter(nonneg=True), rng.standard_normal((4, 3, 8))
    outputs = np.diag([2, 1, -0.3]) @ inputs + 0.3 * rng.standard_normal(inputs.shape)
    return A, A @ X - B, weight, {X: inputs, B: outputs, weight: np.array([0.1, 0.2, 0.5, 1])}


@pytest.mark.parametrize("name", STACKED | ALONE)
def test_each_kind_of_term(no_detours, parts, name):
    (A, *_), values = parts, parts[-1]
    objective, *constraints = (STACKED | ALONE)[name](*parts[:3])
    problem = PSDPProblem(cp.Minimize(objective), constraints)
    result = problem.solve_batch(values) if name in STACKED else None
    for member in (0, 3):
        assign(values, member)
        value = assert_solved(problem, 1e-6)
        if result is not None:
            assert result.certified.all()
            assert result.objective[member] == pytest.approx(value, rel=1e-7)
            for variable, stack in result.values.items():
                variable.save_value(stack[member])
            assert_psd(A.value)
            assert objective.value == pytest.approx(value, rel=1e-7)
            assert all(np.max(each.residual) <= 1e-8 for each in constraints)


@pytest.mark.parametrize("name", ["l1", "log_det", "not DPP", "two norms"])
def test_the_bound_holds_for_any_point_and_multipliers(parts, rng, name):
    objective, *constraints = STACKED[name](*parts[:3])
    problem, count = cp.Problem(cp.Minimize(objective), constraints), 200
    assign(parts[-1], 1)
    values = {p.id: np.asarray(p.value)[None] for p in parts[-1]}
    bound = SmallModel(Structure(problem)).bind(values, count)
    fits, known = bound.fits, bound.form.constraints
    method = "AN-ADMM" if name == "log_det" else INTERIOR
    solved = solve_fits(fits, known, [method], 1e-3).verdicts
    # A mixture of multipliers is still inside the cones.
    error, z = np.logspace(-7, -1, count)[:, None], solved.z[:, : fits.d.shape[1]]
    x = solved.x + error * rng.standard_normal(solved.x.shape)
    with np.errstate(all="ignore"):
        verdicts = judge(fits, known, x, z * (1 + error * rng.uniform(-1, 1, (count, 1))), 1e-3)
    lower, optimum = bound.reported(verdicts.bound), by_clarabel(problem)
    assert not (lower > optimum + 1e-8 * abs(optimum)).any()
    assert verdicts.is_certified[:20].all() and not verdicts.is_certified[-10:].all()


@pytest.mark.parametrize("name", ["the same, underdetermined", "one link's inertia"])
def test_units_do_not_matter(no_detours, rng, name):
    objective, constraints, values = SEVEN["MODELS"][name](rng, 10)
    expected = PSDPProblem(cp.Minimize(objective), constraints).solve_batch(values).objective
    (x,), (M, b) = objective.variables(), values
    units, y = 10 ** rng.uniform(-6, 6, x.size), cp.Variable(x.size)
    cones = [c.tree_copy({id(x): cp.multiply(units, y)}) for c in constraints]
    problem = PSDPProblem(cp.Minimize(objective.tree_copy({id(x): y})), cones)
    result = problem.solve_batch({M: 1e-9 * values[M] * units, b: 1e-9 * values[b]})
    power = 1 + ("inertia" in name)
    assert result.certified.all()
    np.testing.assert_allclose(result.objective, 1e-9**power * expected, rtol=2e-8)


@pytest.mark.filterwarnings("ignore::cvxpsdp.ConvergenceWarning")
def test_changing_parameters_get_the_verdicts_of_the_general_route(parts):
    A, R, weight, values = parts
    X, cap = next(iter(values)), cp.Parameter()
    problem = PSDPProblem(cp.Minimize(squares(R) + weight * cp.norm1(A)), [A[0, 0] <= cap])
    values[X][1:3, 2] = 0  # with no weight either, nothing holds A[2, 2]
    values |= {weight: np.array([0, 0.3, 0, 1]), cap: np.array([1.0, 1, 1, -1])}
    result = problem.solve_batch(values)
    assert result.status[[0, 1, 3]].tolist() == ["optimal", "optimal", "infeasible"]
    # Its leading block is definite, so a finite A[2, 2] completes it.
    assert np.linalg.eigvalsh(result.A[2, :2, :2])[0] > 0.1 and result.attained[2]
    for member in range(4):
        assign(values, member)
        problem.solve("AN-ADMM", warm_start=False)
        general = problem.diagnostics
        problem.solve(warm_start=False)
        for name in ("status", "attained", "certified", "rank_X"):
            assert getattr(problem.diagnostics, name) == getattr(general, name), (member, name)
        assert (result.status[member], result.certified[member]) == (
            general.status,
            general.certified,
        )
        assert result.objective[member] == pytest.approx(general.objective, rel=1e-6)
        assert result.attained[member] == bool(general.attained)


def test_a_row_that_cancels_to_rounding_says_nothing(no_detours, parts, rng):
    A, R, _, values = parts
    P = cp.Parameter((3, 3), value=rng.standard_normal((3, 3)))
    assign(values, 0)
    free = PSDPProblem(cp.Minimize(squares(R)), [A[0, 0] <= 1])
    image = P @ A @ P.T
    tied = PSDPProblem(free.objective, [*free.constraints, image == (P @ (A @ P.T)).T])
    assert tied.solve() == pytest.approx(free.solve(), rel=1e-8)


def test_the_result_has_all_that_the_general_one_has(parts, capsys):
    A, R, weight, values = parts
    assign(values, 0)
    problem = PSDPProblem(cp.Minimize(squares(R)), [cp.trace(A) == 2 + weight])
    problem.solve("AN-ADMM", tol=1e-12)
    general = problem.diagnostics
    problem.solve()
    cold = problem.diagnostics
    assert (cold.unique, cold.rank_X, cold.factor.shape) == (True, 3, general.factor.shape)
    np.testing.assert_allclose(cold.dual, general.dual, atol=1e-3)
    assert cold.history.iteration.tolist() == list(range(cold.iterations + 1))
    assert cold.history.gap[0] > 1e-4 and cold.history.objective[-1] == cold.objective
    assert np.array_equal(pickle.loads(pickle.dumps(problem)).diagnostics.history, cold.history)
    assert problem.solver_stats.extra_stats["certified"]

    weight.value += 1e-4
    problem.solve()
    assert problem.diagnostics.iterations < cold.iterations
    problem.solve(warm_start=False)
    assert problem.diagnostics.iterations == cold.iterations

    seen = []
    problem.solve(callback=seen.append, warm_start=False)
    problem.solve(verbose=True)
    assert seen and "optimal" in capsys.readouterr().out
