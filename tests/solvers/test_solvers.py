"""What every solver shares: the certificate, starts, limits, and reports."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from support import assert_close, assert_psd, clarabel, data, loss, project, uncertified

import cvxpsdp
from cvxpsdp.instances import scenario
from cvxpsdp.numerics import memory

BUILT_IN = ["AN-ADMM", "AN-FGM", "FGM", "GRADIENT", "PARTAN"]
EVERY_WAY = [
    *({"solver": solver} for solver in [*BUILT_IN, "scs", "Clarabel"]),
    {"solver": "an-fgm", "precondition": True},
    {"solver": "SCS", "reduce": False},
    {"solver": "CLARABEL", "reduce": False},
]
HARD = scenario("ill-conditioned", size=12)


@pytest.mark.parametrize("way", EVERY_WAY, ids=str)
@pytest.mark.parametrize(
    ("complex_", "model"),
    [
        (False, {}),
        (True, {"ridge": 0.3, "min_eig": 0.1, "weights": np.arange(9)}),
        (False, {"symmetric": False}),
        (True, {"symmetric": False}),
    ],
)
def test_every_solver_is_certified_and_right(way, complex_, model):
    X, B = data(4, 9, complex_=complex_)
    value, A = clarabel(X, B, **model)
    result = cvxpsdp.solve(X, B, **way, **model)
    assert (result.status, result.solver) == ("optimal", way["solver"].upper())
    assert result.objective == pytest.approx(value, rel=1e-8)
    assert result.lower_bound <= value * (1 + 1e-10)
    assert_close(result.A, A, 2e-3)
    assert_psd(result.A)


@pytest.mark.parametrize("solver", BUILT_IN)
def test_the_history_is_sound_and_the_callback_sees_it(solver):
    seen = []
    with pytest.warns(cvxpsdp.ConvergenceWarning, match="reached its limit after 7 iterations"):
        result = cvxpsdp.solve(*HARD, solver=solver, max_iters=7, callback=seen.append)
    history, infimum = result.history, cvxpsdp.solve(*HARD, tol=1e-12).infimum
    assert (result.status, result.iterations) == ("user_limit", 7)
    assert seen == history[1:].tolist() and history.iteration.tolist() == list(range(8))
    assert (history.objective * (1 - history.gap) <= infimum * (1 + 1e-10)).all()
    assert result.objective == pytest.approx(history.objective.min())
    assert result.gap == pytest.approx(1 - result.lower_bound / result.infimum)
    assert (np.diff(history.time) >= 0).all()


def test_an_fgm_points_to_the_solver_that_would_finish():
    with pytest.warns(cvxpsdp.ConvergenceWarning, match=r"relative gap of \d.*AN-ADMM"):
        assert cvxpsdp.solve(*HARD, solver="AN-FGM").status == "user_limit"


@uncertified
@pytest.mark.parametrize("solver", BUILT_IN)
def test_zero_tolerance_runs_every_iteration(solver):
    for X, B in (data(3, 9), (np.eye(2), np.eye(2))):
        result = cvxpsdp.solve(X, B, solver=solver, tol=0, max_iters=400)
        assert result.iterations == 400
        assert result.objective == pytest.approx(cvxpsdp.solve(X, B).objective, rel=1e-8, abs=1e-25)


@uncertified
def test_the_starts_are_the_papers():
    X, B = data(4, 6)
    X[3] = 0
    diagonal = [max(0, b @ x / (x @ x)) for x, b in zip(X[:3], B, strict=False)]
    given = np.diag([1.0, -1, 2, 0])
    for init, expected in [
        ("zero", np.zeros((4, 4))),
        ("unconstrained", project(B @ np.linalg.pinv(X))),
        ("diagonal", np.diag([*diagonal, 0])),
        (None, np.diag([*diagonal, 0])),
        (given, project(given)),
    ]:
        assert_close(cvxpsdp.solve(X, B, solver="FGM", init=init, max_iters=0).A, expected, 1e-12)


@uncertified
@pytest.mark.parametrize("solver", ["auto", *BUILT_IN])
def test_a_given_start_is_where_it_starts(solver):
    X, B = data(4, 9)
    first = cvxpsdp.solve(X, B, min_eig=0.1)
    for init in (first, first.A):
        start = cvxpsdp.solve(3 * X, B, min_eig=0.1, solver=solver, init=init, max_iters=0)
        assert_close(start.A, first.A, 1e-12)


@uncertified
@pytest.mark.parametrize("solver", ["GRADIENT", "FGM"])
def test_the_iterates_are_those_of_the_papers_algorithm(solver):
    X, B = data(5, 7)
    sigma = np.linalg.svd(X, compute_uv=False)
    A = Y = np.zeros((5, 5))
    q, alpha, expected = (sigma[-1] / sigma[0]) ** 2, 0.1, [loss(A, X, B)]
    for _ in range(20):
        before, A = A, project(Y - (Y @ X - B) @ X.T / sigma[0] ** 2)
        following = max(np.roots([1, alpha**2 - q, -(alpha**2)]))
        Y = A + (solver == "FGM") * alpha * (1 - alpha) / (alpha**2 + following) * (A - before)
        alpha = following
        expected.append(loss(A, X, B))
    result = cvxpsdp.solve(X, B, solver=solver, init="zero", tol=0, max_iters=20)
    np.testing.assert_allclose(result.history.objective, expected, rtol=1e-12)


@uncertified
def test_partan_never_goes_uphill():
    history = cvxpsdp.solve(*HARD, solver="PARTAN", max_iters=200).history
    assert (np.diff(history.objective) <= 1e-12 * history.objective[0]).all()


def test_preconditioning_pays():
    X, B = scenario("ill-conditioned", size=12, kappa=300)
    plain, scaled = (
        cvxpsdp.solve(X, B, solver="AN-FGM", init="zero", precondition=p) for p in (False, True)
    )
    assert 5 * scaled.iterations < plain.iterations


@uncertified
@pytest.mark.parametrize("way", EVERY_WAY, ids=str)
def test_the_two_by_two_infimum_is_not_attained_by_any_solver(way):
    result = cvxpsdp.solve([1, 0], [0, 1], max_iters=150, **way)
    assert (result.infimum, result.attained) == (0, False)
    assert result.status != "optimal" or result.objective <= 1e-12


@uncertified
@pytest.mark.parametrize("solver", [*BUILT_IN, "SCS", "CLARABEL"])
def test_a_time_limit_returns_a_feasible_point_with_its_gap(monkeypatch, solver):
    infimum = cvxpsdp.solve(*HARD).infimum
    monkeypatch.setattr(time, "perf_counter", itertools.count(0, 1e-6).__next__)
    result = cvxpsdp.solve(*HARD, solver=solver, time_limit=3e-6)
    assert result.status == "user_limit" and result.gap > 1e-8
    assert result.lower_bound <= infimum <= loss(result.A, *HARD)
    assert_psd(result.A)


@uncertified
def test_a_callback_can_stop_the_solve():
    def stop(state):
        if state.iteration == 2:
            raise StopIteration

    result = cvxpsdp.solve(*HARD, callback=stop)
    assert (result.status, result.iterations) == ("user_limit", 2)


def test_it_prints_only_when_verbose(capfd):
    cvxpsdp.solve(*HARD)
    cvxpsdp.solve(*HARD, solver="SCS")
    assert capfd.readouterr() == ("", "")
    result = cvxpsdp.solve(*HARD, verbose=True)
    out = capfd.readouterr().out
    assert f"{result.history.objective[-1]:.10e}" in out and str(result) in out


@pytest.mark.parametrize("failing", [1, 2])
def test_another_lapack_driver_takes_over(monkeypatch, failing):
    expected, eigh = cvxpsdp.solve(*HARD).infimum, scipy.linalg.eigh

    def fail(*args, **options):
        raise np.linalg.LinAlgError("did not converge")

    monkeypatch.setattr(np.linalg, "eigh", fail)
    monkeypatch.setattr(np.linalg, "svd", fail)
    if failing == 2:
        last = lambda M, driver: (eigh if driver == "ev" else fail)(M, driver=driver)  # noqa: E731
        monkeypatch.setattr(scipy.linalg, "eigh", last)
    assert cvxpsdp.solve(*HARD).infimum == pytest.approx(expected, rel=1e-8)


def test_threads_do_not_disturb_each_other():
    def work(seed):
        X, B = scenario("ill-conditioned", size=20, kappa=1e3, seed=seed)
        return cvxpsdp.solve(X, B, solver=["auto", "auto", "SCS"][seed % 3]).A

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(12)))
    for seed, A in enumerate(together):
        assert_close(A, work(seed), 1e-9)


def test_a_conic_solve_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**34)
    with pytest.raises(MemoryError, match=r"CLARABEL.*needs about [\d,.]+ GiB"):
        cvxpsdp.solve(*data(400, 400), solver="CLARABEL")
