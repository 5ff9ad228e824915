import numpy as np
import pytest
from support import (
    assert_close,
    assert_kkt,
    gaussian,
    herm,
    loss,
    project,
    uncertified,
    unitary,
    with_spectrum,
)

import cvxpsdp
from cvxpsdp.instances import scenario
from cvxpsdp.numerics.linalg import positive_part_near, split
from cvxpsdp.solvers.procrustes.splitting import admm

SPECTRA = {
    "graded": lambda n, low: np.geomspace(1, low, n),
    "two clusters": lambda n, low: np.repeat([1, low], n // 2),
    "four clusters": lambda n, low: np.repeat(np.geomspace(1, low, 4), n // 4),
    "one above": lambda n, low: np.r_[1, np.full(n - 1, low)],
    "one below": lambda n, low: np.r_[np.ones(n - 1), low],
}


@pytest.mark.parametrize("n", [20, 52])
@pytest.mark.parametrize("kappa", [1e4, 1e9])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_every_spectrum_takes_at_most_400_iterations(rng, spectrum, kappa, n):
    X = with_spectrum(rng, n, n, SPECTRA[spectrum](n, 1 / kappa))
    F, E = gaussian(rng, n, n // 4), gaussian(rng, n, n)
    exact = F @ F.T @ X
    noisy = [exact + level * np.linalg.norm(exact) / n * E for level in (1e-2, 1e-6, 1e-10, 0)]
    for B in (E, herm(E) @ X, *noisy):
        result = cvxpsdp.solve(X, B)
        assert result.status == "optimal" and result.iterations <= 400
        assert result.infimum <= loss(F @ F.T, X, B) + 1e-20 * np.linalg.norm(B) ** 2


def test_a_small_ridge_on_rank_deficient_data():
    X, B = scenario("rank-deficient", size=30)
    result = cvxpsdp.solve(X, B, ridge=1e-10)
    assert result.status == "optimal" and result.iterations <= 400
    assert result.infimum == pytest.approx(cvxpsdp.solve(X, B).infimum, rel=1e-2)


@pytest.mark.parametrize("kind", ["well-conditioned", "ill-conditioned"])
@pytest.mark.parametrize("n", [30, 60])
def test_a_warm_start_saves_a_third(kind, n):
    X, B = scenario(kind, size=n)
    moved = B + 0.01 * scenario(kind, size=n, seed=1)[1]
    cold, warm = cvxpsdp.solve(X, moved), cvxpsdp.solve(X, moved, init=cvxpsdp.solve(X, B))
    assert 3 * warm.iterations <= 2 * cold.iterations
    assert warm.infimum == pytest.approx(cold.infimum, rel=1e-8)


@uncertified
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("kappa", [1e2, 1e6, 1e9])
def test_single_precision_ends_in_a_double_certificate(monkeypatch, rng, kappa, complex_):
    X = with_spectrum(rng, 50, 50, np.geomspace(1, 1 / kappa, 50), complex_)
    B = gaussian(rng, 50, 50, complex_=complex_)
    expected = cvxpsdp.solve(X, B, tol=1e-13)
    # Not `infimum`, which rounding in A of order eps·κ can pull below the kernel's minimum.
    least = expected.history.objective[-1]
    monkeypatch.setattr(admm, "_SINGLE_FROM", 10)
    for options in ({}, {"tol": 1e-13}, {"max_iters": 0}, {"max_iters": 2}):
        result = cvxpsdp.solve(X, B, **options)
        assert result.A.dtype == X.dtype
        assert result.lower_bound <= least * (1 + 1e-12)
        assert result.status == ("user_limit" if "max_iters" in options else "optimal")
        assert result.infimum * (1 - result.gap) <= least * (1 + 1e-12)
    assert_kkt(cvxpsdp.solve(X, B, tol=1e-13), X, B, 1e-5)


@pytest.mark.parametrize("shift", [-2, 2])
def test_reusing_an_eigenbasis_is_right_to_first_order(rng, shift):
    M, change = (herm(gaussian(rng, 9, 9, complex_=True)) for _ in range(2))
    M += shift * np.eye(9)
    moved = M + 1e-5 * change
    assert np.linalg.norm(positive_part_near(moved, *split(M)) - project(moved)) < 1e-8


@pytest.mark.parametrize("options", [{}, {"solver": "AN-FGM", "precondition": True}])
def test_a_lower_tolerance_buys_digits(rng, options):
    """The minimiser is planted through the KKT conditions, with a large residual."""
    sigma, Q = np.geomspace(1, 1e-3 if options else 1e-6, 20), unitary(rng, 20)
    A, dual = (Q[:, :9] * rng.uniform(1, 2, 9)) @ Q[:, :9].T, Q[:, 9:] @ Q[:, 9:].T
    A, dual = A / np.sqrt(np.outer(sigma, sigma)), dual * np.sqrt(np.outer(sigma, sigma))
    B = A * sigma - 2 * dual * sigma / (sigma[:, None] ** 2 + sigma**2)
    for tol, error in [(1e-12, 1e-5), (1e-16, 1e-7), (1e-20, 1e-9), (1e-30, 1e-11)]:
        result = cvxpsdp.solve(np.diag(sigma), B, tol=tol, **options)
        assert result.status == "optimal" and result.iterations < 1000
        assert_close(result.A, A, error)
