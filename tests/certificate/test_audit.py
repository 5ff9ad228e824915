"""The safety net: with a reduction broken on purpose, no wrong answer is vouched for."""

import contextlib

import cvxpy as cp
import numpy as np
import pytest
from larger_models import by_clarabel
from support import data, uncertified

from cvxpsdp import PSDPProblem
from cvxpsdp.certificate.audit import Audit
from cvxpsdp.linear.compression import Compressed
from cvxpsdp.model import faces, free_variables, reduction
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.solvers.larger.auto import Auto

X, B = data(3, 40)
B = B + np.diag([1.0, 2, 3]) @ X


def model(cls):
    A, b = cp.Variable((3, 3), PSD=True), cp.Variable((3, 1))
    bounds = [A[0, 1] >= 0.3, A[0, 1] <= 0.5, A[2, 2] <= 2.5, A >> 1.2 * np.eye(3)]
    return cls(cp.Minimize(cp.sum_squares(A @ X + b - B)), bounds)


def lose_data(patch):
    patch.setattr(
        reduction, "Compressed", lambda t, rcond: Compressed(t.shifted(-0.9 * t.target), rcond)
    )


def forget_offsets(patch):
    patch.setattr(free_variables.Offsets, "restore", lambda *args: None)


def drop_a_cone(patch):
    patch.setattr(reduction, "_binding", lambda model: {0: model.cones[0]})


def invent_a_face(patch):
    def face(cone, scalars, others):
        null = np.eye(3)[:, 2:]
        return faces.Face(null, np.zeros(len(scalars)), {}, null @ null.T)

    patch.setattr(reduction, "find_face", face)


def move_bounds(by):
    def fault(patch):
        def merged(terms, size):
            return Scalars([(term, t.shifted(by - t.target)) for term, t in terms], size)

        # Only where it reduces: the plain form needs the rows too.
        patch.setattr(reduction, "Scalars", first_then(merged, Scalars))

    return fault


def first_then(first, then):
    calls = iter([first])
    return lambda *args: next(calls, then)(*args)


FAULTS = {
    "compression": lose_data,
    "offsets": forget_offsets,
    "implied cones": drop_a_cone,
    "faces": invent_a_face,
    "looser bounds": move_bounds(-0.1),
    "tighter bounds": move_bounds(0.05),
    "crossed bounds": move_bounds(0.2),
    "bounds that contradict a cone": move_bounds(np.array([0, 0, 2])),
}
EXPECTED = by_clarabel(model(cp.Problem))


@pytest.mark.parametrize("name", list(FAULTS)[:-1])
def test_auto_gets_the_answer_anyway_and_says_so(name, monkeypatch):
    FAULTS[name](monkeypatch)
    problem = model(PSDPProblem)
    with pytest.warns(UserWarning, match="failed its check on the model as written"):
        value = problem.solve()
    assert problem.status == "optimal" and problem.diagnostics.certified
    assert value == pytest.approx(EXPECTED, rel=1e-7)
    assert problem.objective.value == pytest.approx(value, rel=1e-10)
    assert max(np.max(each.violation()) for each in problem.constraints) < 1e-7


def test_a_false_proof_of_infeasibility_is_not_believed(monkeypatch):
    FAULTS["bounds that contradict a cone"](monkeypatch)
    problem = model(PSDPProblem)
    with pytest.warns(UserWarning, match="this answer is CVXPY's"):
        assert problem.solve() == pytest.approx(EXPECTED, rel=1e-3)


@uncertified
@pytest.mark.parametrize("solver", ["AN-ADMM", "CLARABEL"])
@pytest.mark.parametrize("name", FAULTS)
def test_a_named_solver_vouches_for_nothing(name, solver, monkeypatch):
    FAULTS[name](monkeypatch)
    problem = model(PSDPProblem)
    with contextlib.suppress(cp.SolverError):
        problem.solve(solver, tol=1e-8)
    assert problem.status in (None, "optimal_inaccurate")
    if (result := problem.diagnostics) is not None:
        assert not result.certified and result.lower_bound <= EXPECTED * (1 + 1e-9)


@pytest.mark.parametrize("extra", [0, 3])
def test_a_failure_of_auto_is_handed_to_cvxpy(extra, monkeypatch):
    monkeypatch.setattr(Auto, "iterate", lambda self, job, start, monitor: monitor.report(start))
    monkeypatch.setattr("cvxpsdp.solvers.larger.solver.CompositeJob.fault", lambda *args: None)
    plain = model(cp.Problem)
    constraints = [*plain.constraints, cp.trace(plain.variables()[0]) <= 6 - extra]
    problem = PSDPProblem(plain.objective, constraints)
    with pytest.warns(UserWarning, match="this answer is CVXPY's"):
        value = problem.solve()
    assert problem.diagnostics is None
    assert value == pytest.approx(by_clarabel(cp.Problem(plain.objective, constraints)), rel=1e-3)


def test_a_numerical_breakdown_is_left_to_cvxpy(monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(Audit, "checked", broken)
    A = cp.Variable((2, 2), PSD=True)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A - np.eye(2))), [cp.trace(A) == 1])
    with pytest.warns(UserWarning, match="broke down"):
        assert problem.solve() == pytest.approx(0.5, abs=1e-4)
    assert problem.diagnostics is None
    with pytest.raises(np.linalg.LinAlgError):
        problem.solve("AN-ADMM")
