import warnings

import numpy as np
import pytest
from support import assert_close, assert_psd, data, gaussian, loss, uncertified, unitary

import cvxpsdp
from cvxpsdp.instances import scenario


def constructed(seed, kappa, multiplier, attained):
    """X, B, the infimum and the rank of A₁₁, from the KKT conditions in a rotated basis."""
    rng, complex_ = np.random.default_rng(seed), seed % 3 == 0
    r = int(rng.integers(1, 10))
    n, m, k = r + int(rng.integers(1, 6)), r + int(rng.integers(3)), int(rng.integers(r))
    U, V, Q = (unitary(rng, size, complex_) for size in (n, m, r))
    sigma = np.geomspace(1, 1 / kappa, r)
    A11 = (Q[:, :k] * rng.uniform(1, 2, k)) @ Q[:, :k].conj().T
    pattern = {"zero": 0, "full": 1, "partial": np.arange(r - k) % 2}[multiplier]
    dual = (Q[:, k:] * (rng.uniform(1, 2, r - k) * pattern)) @ Q[:, k:].conj().T
    residual = 2 * dual * sigma / (sigma[:, None] ** 2 + sigma**2) * sigma[-1]
    reach = Q[:, :k] if attained else Q
    N = gaussian(rng, n - r, reach.shape[1], complex_=complex_) @ reach.conj().T
    B = U @ np.vstack([A11 * sigma - residual, N * sigma]) @ V[:r]
    return (U[:, :r] * sigma) @ V[:r], B, np.linalg.norm(residual) ** 2, k


@pytest.mark.parametrize("attained", [True, False])
@pytest.mark.parametrize("multiplier", ["zero", "full", "partial"])
@pytest.mark.parametrize("kappa", [1, 1e3, 1e6])
def test_cases_known_by_construction(kappa, multiplier, attained):
    for seed in range(15):
        X, B, infimum, rank = constructed(seed, kappa, multiplier, attained)
        result = cvxpsdp.solve(X, B)
        # With a zero multiplier and κ = 1e6, rounding in X can change the true answer.
        may_abstain = kappa == 1e6 and multiplier != "full"
        assert result.attained is attained or (may_abstain and result.attained is None)
        assert result.status == "optimal" and not result.unique
        size = np.linalg.norm(B) ** 2
        assert result.infimum == pytest.approx(infimum, rel=1e-8, abs=1e-20 * size)
        assert loss(result.A, X, B) <= infimum * (1 + 1e-6) + 1e-12 * size
        if attained:
            assert np.linalg.matrix_rank(result.A, rtol=1e-7) == rank


@uncertified
def test_a_rough_answer_leaves_it_undecided():
    X, B, _, _ = constructed(1, 1e3, "full", True)
    result = cvxpsdp.solve(X, B, solver="AN-FGM", init="zero", max_iters=1)
    assert result.attained is None
    assert "undecided" in str(result)


def test_one_warning_names_the_ways_out():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cvxpsdp.solve(*data(12, 6))
    (warning,) = caught
    assert warning.category is cvxpsdp.NotAttainedWarning and warning.filename == __file__
    for word in (f"{np.linalg.norm(result.A):.1e}", "epsilon", "ridge", "measurements"):
        assert word in str(warning.message)


@pytest.mark.parametrize("relative", [1e-1, 1e-4, 1e-6])
@pytest.mark.parametrize("kind", ["well-conditioned", "ill-conditioned"])
def test_epsilon_is_kept_and_used(kind, relative):
    X, B = scenario(kind, "n=2m")
    sharp = cvxpsdp.solve(X, B, tol=1e-13)
    epsilon = relative * sharp.infimum
    for result in (cvxpsdp.solve(X, B, epsilon=epsilon, tol=1e-3), sharp.with_epsilon(epsilon)):
        assert (result.status, result.attained) == ("optimal", False)
        assert 0.4 * epsilon < loss(result.A, X, B) - sharp.infimum <= epsilon
        assert_psd(result.A)


def test_an_epsilon_beyond_double_precision_is_reported():
    X, B = scenario("ill-conditioned", "n=2m")
    with pytest.warns(cvxpsdp.ConvergenceWarning, match="misses epsilon"):
        result = cvxpsdp.solve(X, B, epsilon=1e-13)
    assert result.status == "optimal_inaccurate"
    assert loss(result.A, X, B) == pytest.approx(result.objective, rel=1e-9)
    assert result.objective <= result.infimum * (1 + 1e-5)
    assert result.infimum == pytest.approx(cvxpsdp.solve(X, B).infimum, rel=1e-8)


@pytest.mark.parametrize("complex_", [False, True])
def test_no_other_minimiser_has_lower_rank_or_norm(rng, complex_):
    """Corollary 3.4."""
    F, X = gaussian(rng, 7, 6, complex_=complex_), gaussian(rng, 7, 4, complex_=complex_)
    truth = F @ F.conj().T
    result = cvxpsdp.solve(X, truth @ X)
    assert result.factor.shape == (7, 4) and result.free_basis.shape == (7, 3)
    for rank in (1, 2, 3):
        G = gaussian(rng, 3, rank, complex_=complex_)
        other = result.minimizer(G @ G.conj().T)
        assert_psd(other)
        assert_close(other @ X, truth @ X, 1e-12)
        assert np.linalg.matrix_rank(other, rtol=1e-10) == 4 + rank
        for order in ("fro", 2):
            assert np.linalg.norm(other, order) >= np.linalg.norm(result.A, order)
    # The family is complete: it holds the matrix that made the data.
    increment = result.free_basis.conj().T @ (truth - result.A) @ result.free_basis
    assert_close(result.minimizer(increment + 1e-13 * np.eye(3)), truth, 1e-11)


def test_minimizer_refuses_what_is_no_minimiser():
    result = cvxpsdp.solve([1, 0], [1, 1])
    with pytest.raises(ValueError, match="positive semidefinite"):
        result.minimizer([[-1]])
    with pytest.raises(ValueError, match=r"increment must have shape \(1, 1\)"):
        result.minimizer(np.eye(2))
    with pytest.raises(ValueError, match="No minimiser"):
        cvxpsdp.solve([1, 0], [0, 1]).minimizer([[1]])
    with pytest.raises(ValueError, match="unique"):
        cvxpsdp.solve([1], [1]).minimizer([[1]])
