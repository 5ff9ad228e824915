"""Several matrices, cones on expressions, and affine atoms of every kind."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from larger_models import assert_right, squares
from support import gaussian, herm

import cvxpsdp
from cvxpsdp import PSDPProblem
from cvxpsdp.expressions import arguments
from cvxpsdp.linear import systems
from cvxpsdp.solvers.splitting import admm


def psd(n):
    return cp.Variable((n, n), PSD=True)


def toeplitz(rng):
    A = psd(5)
    return squares(A - gaussian(rng, 5, 5)), [A[1:, 1:] == A[:-1, :-1]]


def kron(rng):
    A = psd(2)
    return squares(cp.kron(np.diag([1, 2]), A) - gaussian(rng, 4, 4)), [cp.sum(A) <= 0.1]


def cumsum(rng):
    A = psd(4)
    return squares(A - gaussian(rng, 4, 4)), [cp.cumsum(A, axis=0)[2] == 1]


def pencil(rng):
    h, F = cp.Variable(4), [herm(gaussian(rng, 3, 3)) for _ in range(4)]
    cone = np.eye(3) + sum(h[i] * F[i] for i in range(4)) >> 0
    return cp.sum_squares(gaussian(rng, 9, 4) @ h - 9 * gaussian(rng, 9)), [cone]


def inertias(rng):
    p = cp.Variable(9, bounds=[-0.2, 5])
    cones = [cp.bmat([[p[k], p[k + 1]], [p[k + 1], p[k + 2]]]) >> 0 for k in (0, 3, 6)]
    return cp.norm(gaussian(rng, 40, 9) @ p - 5 * gaussian(rng, 40)), cones


def regression(rng):
    A, b, c, Z = psd(3), cp.Variable(3), cp.Variable(), gaussian(rng, 30, 3)
    fitted = cp.hstack([cp.quad_form(z, A) for z in Z]) + Z @ b + c
    return cp.sum_squares(fitted - Z[:, 0] * Z[:, 1]) + cp.norm1(b), []


def vibration(rng):
    (M, C, K), w = map(psd, (3, 3, 3)), np.linspace(0.2, 2, 12)
    U, F = (gaussian(rng, 3, 12, complex_=True) for _ in range(2))
    return squares(K @ U + C @ (1j * w * U) - M @ (w**2 * U) - F), [cp.trace(M) == 1]


def port_hamiltonian(rng, n=4):
    H, R, J = cp.Variable((n, n), symmetric=True), psd(n), cp.Variable((n, n))
    X = gaussian(rng, n, 4 * n)
    Y = (gaussian(rng, n, n) / n**0.5 - np.eye(n)) @ X + 0.05 * gaussian(rng, *X.shape)
    return cp.sum_squares(H @ Y - (J - R) @ X), [H >> np.eye(n), J + J.T == 0]


def lyapunov(rng):
    P, T = psd(3), gaussian(rng, 3, 3) / 2 - 2 * np.eye(3)
    return squares(P - 3 * gaussian(rng, 3, 3)), [T.T @ P + P @ T << -np.eye(3)]


def generalised(rng):
    A, F, level = psd(3), gaussian(rng, 9, 12), cp.Variable(pos=True)
    residual = cp.vec(A + level * np.tri(3) - gaussian(rng, 3, 3), order="F")
    return 2 * cp.quad_form(residual, F @ F.T), []


def summed_real_part(rng):
    A = cp.Variable((3, 3), hermitian=True)
    total = cp.sum(cp.real(A + 1j) @ gaussian(rng, 3, 4))
    return cp.square(total - 1) + squares(A - gaussian(rng, 3, 3, complex_=True)), [A >> 0]


def lifted(rng):
    A, R, (X, B) = psd(3), cp.Variable((3, 7)), gaussian(rng, 2, 3, 7)
    return cp.norm(R, "fro"), [R == A @ X - B, cp.trace(A) == 1]


def schur(rng):
    A, v = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 1))
    cone = cp.bmat([[A, v], [v.T, np.ones((1, 1))]]) >> 0
    return squares(A - gaussian(rng, 3, 3)) + squares(v - 1), [cone]


@pytest.mark.parametrize(
    "write",
    [
        toeplitz,
        kron,
        cumsum,
        pencil,
        inertias,
        regression,
        vibration,
        port_hamiltonian,
        lyapunov,
        generalised,
        summed_real_part,
        lifted,
        schur,
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_against_clarabel(write, seed):
    def model(cls):
        objective, constraints = write(np.random.default_rng(seed))
        return cls(cp.Minimize(objective), constraints)

    assert assert_right(model, solver="AN-ADMM").certified


def test_partial_trace():
    A = psd(4)
    objective = cp.Minimize(cp.sum_squares(A - np.diag([0.8, 0.5, 0.5, -0.1])))
    problem = PSDPProblem(objective, [cp.partial_trace(A, (2, 2), 1) == np.eye(2)])
    assert problem.solve("AN-ADMM") == pytest.approx(0.225, rel=1e-8)


def test_the_result_names_the_first_psd_variable_or_none(rng):
    for write in (vibration, pencil):
        objective, constraints = write(rng)
        problem = PSDPProblem(cp.Minimize(objective), constraints)
        problem.solve()
        first = problem.variables()[0]
        assert np.array_equal(problem.diagnostics.A, first.value if write is vibration else None)


def test_a_flat_valley_takes_few_products(rng, monkeypatch):
    counts, apply = [], systems.System._apply
    monkeypatch.setattr(systems.System, "_apply", lambda *args: counts.append(1) or apply(*args))
    objective, constraints = port_hamiltonian(rng, 16)
    problem = PSDPProblem(cp.Minimize(objective), constraints)
    value = problem.solve("AN-ADMM")
    assert problem.diagnostics.certified and 0 < len(counts) < 8 * problem.diagnostics.iterations
    assert value == pytest.approx(cp.Problem(problem.objective, constraints).solve("CLARABEL"))


@pytest.mark.parametrize("others", [lambda A: [], lambda A: [A[0, 0] == 1, A[0, 3] <= 0]])
def test_many_tied_entries_beside_a_product_need_no_matrix_on_x(others, monkeypatch):
    def model(cls):
        A, (X, B) = psd(n := 20), gaussian(np.random.default_rng(0), 2, n, 2 * n)
        misfit = cp.sum_squares(A @ X - B - X - np.roll(X, 1, axis=0))
        return cls(cp.Minimize(misfit / 100), [A[1:, 1:] == A[:-1, :-1], *others(A)])

    monkeypatch.setattr(admm, "DensePlan", None)
    monkeypatch.setattr(systems.System, "_cg", None)
    assert assert_right(model, solver="AN-ADMM").certified


@pytest.mark.filterwarnings("ignore::cvxpsdp.ConvergenceWarning")
def test_the_gap_follows_an_objective_that_falls_from_zero():
    rng = np.random.default_rng(0)
    samples = gaussian(rng, 40, 40) @ gaussian(rng, 40, 40) / 40**0.5 + gaussian(rng, 40, 40)
    A, S = psd(40), np.cov(samples)
    cost = 0.2 * cp.sum(cp.abs(A)) - cp.trace(S @ A)
    problem = PSDPProblem(cp.Minimize(cost), [cp.trace(A) == 3, A << np.eye(40)])
    problem.solve("AN-ADMM", max_iters=150)
    assert problem.diagnostics.history["gap"][-1] < 0.1


def test_a_sum_of_known_matrices_times_data(rng):
    def model(cls):
        c, shifts = cp.Variable(n), [np.eye(n, k=k) + np.eye(n, k=-k) for k in range(n)]
        T = 0.1 * np.eye(n) + sum(c[k] * each for k, each in enumerate(shifts))
        return cls(cp.Minimize(cp.sum_squares(T @ X - X - N) / 100), [T >> 0])

    X, N = gaussian(rng, 2, n := 14, 30)
    assert assert_right(model).certified


def test_a_linear_step_that_would_not_fit_is_iterated(rng, monkeypatch):
    A, Z = psd(18), gaussian(rng, 600, 18)
    objective = cp.Minimize(cp.sum_squares(cp.diag(Z @ A @ Z.T) - Z[:, 0] * Z[:, 1]))
    expected = PSDPProblem(objective).solve("AN-ADMM")
    monkeypatch.setattr(admm, "machine_memory", lambda: 1e5)
    monkeypatch.setattr(admm, "DensePlan", None)
    monkeypatch.setattr(arguments, "_MOST_WRITTEN_OUT", 0)
    problem = PSDPProblem(objective)
    assert problem.solve("AN-ADMM") == pytest.approx(expected, rel=2e-8)
    assert problem.diagnostics.certified


def test_many_quadratic_forms_take_memory_in_proportion(rng):
    A, Z, truth = psd(6), gaussian(rng, 20_000, 6), np.diag(np.arange(6.0))
    y = np.sum(Z @ truth * Z, axis=1)
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(cp.diag(Z @ A @ Z.T) - y)))
    tracemalloc.start()
    problem.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * Z.nbytes and problem.diagnostics.certified
    np.testing.assert_allclose(A.value, truth, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_long_python_sum_of_traces(rng):
    A, E, y = psd(3), gaussian(rng, 1200, 3, 3), gaussian(rng, 1200)
    terms = [cp.square(cp.trace(each @ A) - value) for each, value in zip(E, y, strict=True)]
    stacked = cp.sum_squares(E.reshape(-1, 9) @ cp.vec(A, order="F") - y)
    expected = cp.Problem(cp.Minimize(stacked)).solve("CLARABEL")
    assert PSDPProblem(cp.Minimize(sum(terms))).solve("AN-ADMM") == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::cvxpsdp.NotAttainedWarning")
@pytest.mark.parametrize("m", [2, 4])
@pytest.mark.parametrize("complex_", [False, True])
def test_an_offset_with_too_few_samples_gets_the_verdict_of_the_pure_problem(rng, m, complex_):
    X, B = (gaussian(rng, 4, m, complex_=complex_) for _ in range(2))
    A = cp.Variable((4, 4), hermitian=complex_, symmetric=not complex_)
    offset, floor = cp.Variable((4, 1), complex=complex_), 2 * A >> 0.2 * np.eye(4)
    problem = PSDPProblem(cp.Minimize(3 * cp.norm(A @ X + offset + B, "fro")), [floor])
    value, result = problem.solve(), problem.diagnostics
    contrasts = np.linalg.svd(np.ones((1, m)))[2][1:].T
    expected = cvxpsdp.solve(X @ contrasts, -B @ contrasts, min_eig=0.1)
    assert result.certified and result.attained == expected.attained
    assert result.infimum == pytest.approx(3 * expected.infimum**0.5, rel=1e-7, abs=1e-9)
    R = A.value @ X + offset.value + B
    assert value == pytest.approx(3 * np.linalg.norm(R), rel=1e-6, abs=1e-9)
    assert np.abs(R.sum(axis=1)).max() < 1e-6 and floor.dual_value.shape == (4, 4)
    assert "eliminated exactly" in problem.explain()


def test_a_model_with_nothing_to_gain_has_zero_duals(rng):
    A, (X, B) = psd(3), gaussian(rng, 2, 3, 8)
    problem = PSDPProblem(cp.Minimize(0), [squares(A @ X - B) <= 100, cp.trace(A) == 1])
    assert problem.solve() == 0 and problem.diagnostics.certified
    assert not any(np.any(each.dual_value) for each in problem.constraints)
