"""Which way a solve goes, and what is remembered for the next."""

import gc
import warnings
import weakref

import cvxpy as cp
import numpy as np
import pytest
from support import data, gaussian

import cvxpsdp
from cvxpsdp import PSDPProblem
from cvxpsdp.inputs.refusals import UnsupportedModelError, UnsupportedValueError
from cvxpsdp.modeling.recognition import Match, Recogniser

X, B = data(3, 60)  # enough for a term with Parameters to be shrunk


def fit(cls=PSDPProblem):
    A = cp.Variable((3, 3), PSD=True)
    return cls(cp.Minimize(cp.sum_squares(A @ X - B)))


def spy(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)

    def recording(*args, **keywords):
        calls.append(args)
        return method(*args, **keywords)

    monkeypatch.setattr(owner, name, recording)
    return calls


@pytest.fixture
def readings(monkeypatch):
    return spy(monkeypatch, Recogniser, "recognise")


@pytest.fixture
def compilations(monkeypatch):
    return spy(monkeypatch, cp.reductions.solvers.solving_chain.SolvingChain, "apply")


@pytest.mark.parametrize(
    ("error", "count"), [(UnsupportedModelError, 1), (UnsupportedValueError, 3)]
)
def test_only_a_lasting_refusal_is_remembered(monkeypatch, error, count):
    def refuse(*args):
        raise error("It is refused.")

    monkeypatch.setattr(Recogniser, "recognise", refuse)
    readings = spy(monkeypatch, Recogniser, "recognise")
    problem = PSDPProblem(cp.Minimize(cp.Parameter(nonneg=True, value=1) * fit().objective.expr))
    for _ in range(3):
        assert problem.solve() == pytest.approx(cvxpsdp.solve(X, B).infimum, rel=1e-4)
    assert len(readings) == count
    with pytest.raises(cp.SolverError, match=r"AN-ADMM cannot solve this model\. It is refused"):
        problem.solve("AN-ADMM")


@pytest.mark.parametrize("options", [{"solver": "SCS"}, {"solver": "CLARABEL"}, {"eps": 1e-6}])
def test_a_match_may_leave_a_conic_solver_to_cvxpy(monkeypatch, readings, options):
    monkeypatch.setattr(Match, "certifies_conic", False)
    problem = fit()
    for _ in range(2):
        assert problem.solve(**options) == pytest.approx(cvxpsdp.solve(X, B).infimum, rel=1e-4)
        assert problem.diagnostics is None
    assert len(readings) == 1
    for others in ({**options, "tol": 1e-3}, {}):
        problem.solve(**others)
        assert problem.diagnostics.certified


SWEEPS = {
    "weight": lambda A, p: p["weight"] * cp.sum_squares(A @ X - B),
    "B": lambda A, p: cp.sum_squares(A @ X - p["B"]),
    "X": lambda A, p: cp.sum_squares(A @ p["X"] - B),
    "norm": lambda A, p: cp.norm(A @ p["X"] - p["B"], "fro"),
    "complex": lambda A, p: cp.sum_squares(A @ (X + 1j * B) - p["B"]),
    "columns": lambda A, p: p["weight"] * sum(cp.sum_squares(A @ x - 1) for x in X.T),
    "weight each": lambda A, p: sum(p["weight"] * cp.sum_squares(A @ x - 1) for x in X.T),
    "column weights": lambda A, p: p["weights"] @ cp.sum(cp.square(A @ X - B), axis=0),
    "shared": lambda A, p: p["weight"] * (loss := cp.sum_squares(A @ X - B)) + loss,
    "two sides": lambda A, p: cp.sum_squares(np.tile(X.T, (3, 1)) @ A @ X - p["b"][0]),
    "rows": lambda A, p: cp.sum_squares(p["M"] @ cp.vec(A, order="F") - p["b"]),
    "unchanged": lambda A, p: p["weight"] * cp.trace(A),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_is_read_and_compiled_once(rng, readings, compilations, name):
    shapes = {"B": B.shape, "X": X.shape, "M": (200, 9), "b": (200,)}
    parameters = {key: cp.Parameter(shape) for key, shape in shapes.items()}
    parameters |= {"weight": cp.Parameter(nonneg=True), "weights": cp.Parameter(60, nonneg=True)}
    A = cp.Variable((3, 3), PSD=True)
    objective = cp.Minimize(SWEEPS[name](A, parameters) - cp.log_det(A))
    ours, theirs = PSDPProblem(objective), cp.Problem(objective)
    for _ in range(3):
        for each in parameters.values():
            each.value = rng.uniform(0.1, 2, each.shape)
        assert ours.solve("CLARABEL") == pytest.approx(theirs.solve("CLARABEL"), rel=1e-6)
    assert (len(readings), len(compilations)) == (1, 2)  # one of them is the reference's


def test_a_change_of_rank_is_followed():
    A, forces = cp.Variable((3, 3), PSD=True), cp.Parameter(X.shape)
    objective = cp.Minimize(cp.sum_squares(A @ forces - B) + cp.trace(A) - cp.log_det(A))
    ours, theirs = PSDPProblem(objective), cp.Problem(objective)
    for forces.value in (np.outer(X[:, 0], X[0]), X, 0 * X, X):
        assert ours.solve("CLARABEL") == pytest.approx(theirs.solve("CLARABEL"), rel=1e-6)


def test_a_model_with_no_parameters_is_read_once_for_each_rcond(monkeypatch):
    problem, readings = fit(), spy(monkeypatch, Recogniser, "_read")
    for rcond in (None, 0.9):
        with warnings.catch_warnings(action="ignore"):
            expected = cvxpsdp.solve(X, B, rcond=rcond)
            for solver in (None, "AN-FGM", "SCS", None):
                problem.solve(solver, rcond=rcond)
                assert problem.diagnostics.infimum == pytest.approx(expected.infimum, rel=1e-7)
    assert [call[2] for call in readings] == [None, 0.9]


def test_an_option_of_clarabel_does_not_outlast_its_solve():
    target = cp.Parameter(B.shape, value=B)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(cp.Variable((3, 3), PSD=True) @ X - target)))
    with warnings.catch_warnings(action="ignore"):
        problem.solve("CLARABEL", max_iter=2, max_step_fraction=1e-3)
    problem.solve("CLARABEL")
    assert problem.diagnostics.certified and problem.solver_stats.num_iters < 30


@pytest.mark.parametrize("barrier", [lambda A: 0, cp.log_det], ids=["certified", "shrunk"])
def test_scs_keeps_its_warm_start(barrier):
    A, target = cp.Variable((3, 3), PSD=True), cp.Parameter(B.shape, value=B)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - target) - barrier(A)))
    problem.solve("SCS")
    target.value = (1 + 1e-6) * B
    problem.solve("SCS")
    warm = problem.solver_stats.num_iters
    problem.solve("SCS", warm_start=False)
    assert warm < problem.solver_stats.num_iters


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_a_certified_conic_sweep_is_compiled_once(rng, compilations, solver, complex_):
    A = cp.Variable((3, 3), **{"hermitian" if complex_ else "symmetric": True})
    forces = cp.Parameter(X.shape, complex=complex_)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ forces - B)), [A >> 0])
    for _ in range(3):
        forces.value = gaussian(rng, *X.shape, complex_=complex_)
        expected = cvxpsdp.solve(forces.value, B).infimum
        assert problem.solve(solver) == pytest.approx(expected, rel=1e-7)
        assert problem.diagnostics.certified
    # A complex cone may cost one more, to learn how this CVXPY scales its multiplier.
    assert len(compilations) <= 1 + complex_


@pytest.mark.parametrize("options", [{}, {"solver": "OSQP"}])
def test_a_plain_problem_is_not_kept_alive(options):
    problem = (
        cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2) - 1))) if options else fit(cp.Problem)
    )
    problem.solve(method="psdp", **options)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None
