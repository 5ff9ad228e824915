"""The SVD by way of XXᴴ is taken only where it is safe, and costs the answer nothing."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_close, assert_kkt, data, gaussian, unitary, with_spectrum

import cvxpsdp
from cvxpsdp.numerics.gram_route import quick_svd

N, M = 100, 160


@pytest.mark.parametrize("complex_", [False, True])
def test_the_defect_bounds_the_loss_of_orthogonality(rng, complex_):
    signs = 0.1 * rng.choice([-1, 1], (N, M))  # whose rounding errors do not average out
    spectra = (np.geomspace(1, 15, N), np.r_[15, np.ones(N - 1)], np.r_[np.full(N - 1, 15), 1])
    for X in (signs, np.eye(N, M), *(with_spectrum(rng, N, M, s, complex_) for s in spectra)):
        U, sigma, Vh, defect = quick_svd(X)
        assert np.linalg.norm(Vh @ Vh.conj().T - np.eye(N), 2) < defect < 1e-12
        assert_close(U * sigma @ Vh, X, 1e-14)
        np.testing.assert_allclose(sigma, np.linalg.svd(X)[1], rtol=1e-12)


@pytest.mark.parametrize("small", [1 / 20, 1e-9, 0])
@pytest.mark.parametrize("count", [1, N - 1, N])
def test_only_a_small_condition_number_is_trusted(rng, small, count):
    sigma = np.r_[np.ones(N - count), np.full(count, small)]
    _, found, _, defect = quick_svd(with_spectrum(rng, N, M, sigma))
    assert bool(defect) == (count == N and small > 0)
    np.testing.assert_allclose(found, sigma, atol=1e-14)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("noise", [0, 1e-9, 1e-5, 0.1, 1, 10])
def test_planted_answers_are_as_sharp_as_by_the_svd(rng, svd_shapes, noise, complex_):
    """A residual that is orthogonal to the rows of X leaves the planted A optimal."""
    Q, F = unitary(rng, M, complex_), gaussian(rng, N, N + 9, complex_=complex_)
    X, A = (unitary(rng, N, complex_) * np.geomspace(1, 15, N)) @ Q[:N], F @ F.conj().T
    R = gaussian(rng, N, M - N) @ Q[N:]
    R *= noise * np.linalg.norm(A @ X) / np.linalg.norm(R)
    B = A @ X + R
    result = cvxpsdp.solve(X, B)
    assert not svd_shapes and (result.status, result.rank_X) == ("optimal", N)
    reference = cvxpsdp.solve(X, B, rcond=1e-12)
    assert svd_shapes == [(N, M)]
    assert_close(result.A, A, 1e-14 if noise < 0.5 else 3e-13)
    rounding = 1e-15 * np.linalg.norm(B)
    assert result.lower_bound <= (np.linalg.norm(R) + rounding) ** 2
    assert result.lower_bound**0.5 >= reference.lower_bound**0.5 * (1 - 2e-12) - rounding


@pytest.mark.parametrize(
    "model", [{}, {"ridge": 30.0, "min_eig": 0.1}, {"symmetric": False}, {"weights": np.arange(M)}]
)
def test_the_bound_holds_at_an_active_cone(svd_shapes, model):
    X, B = data(N, M)
    result = cvxpsdp.solve(X, B, tol=1e-16, **model)
    assert (N, M) not in svd_shapes
    reference = cvxpsdp.solve(X, B, tol=1e-16, rcond=1e-12, **model)
    assert reference.objective * (1 - 2e-12) < result.lower_bound < reference.objective
    assert_close(result.A, reference.A, 1e-7)
    if not model:
        assert_kkt(result, X, B, rtol=1e-9)


def test_a_model_that_is_solved_again_decomposes_once(monkeypatch, svd_shapes):
    X, B = data(N, M)
    calls, cholesky = [], np.linalg.cholesky
    monkeypatch.setattr(np.linalg, "cholesky", lambda H: calls.append(0) or cholesky(H))
    A, target = cp.Variable((N, N), PSD=True), cp.Parameter((N, M))
    problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - target)))
    values = [problem.solve() for target.value in (B, 2 * B)]
    assert len(calls) == 1 and not svd_shapes
    assert values[1] == pytest.approx(4 * values[0], rel=1e-8)
