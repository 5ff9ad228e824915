"""Data whose rows are in different units: no verdict on it may be false.

CVXPSDP_PLANTED sets the number of planted problems; run with -s to see the counts.
"""

from collections import Counter

import numpy as np
import pytest
from planted import COUNT, DECADES, faults, integers, planted
from support import assert_close, data, gaussian, uncertified

import cvxpsdp

pytestmark = pytest.mark.filterwarnings("ignore::cvxpsdp.RankWarning")


@uncertified
@pytest.mark.parametrize("decades", DECADES)
def test_planted_problems(decades):
    counts, wrong = Counter(), {}
    for seed in range(-(-COUNT // len(DECADES))):
        problem = planted(seed, decades)
        result = cvxpsdp.solve(problem.X, problem.B)
        found = list(faults(problem, result))
        counts.update(["all", result.status, *found, *["undecided"] * (result.attained is None)])
        if found:
            wrong[seed] = found
    print(f"\n1e±{decades}: {dict(counts)}")
    assert not wrong
    assert decades > 3 or counts["optimal"] >= 0.99 * counts["all"]


def stiffness(powers, X, A):
    """Exact data in which row i of X is in units of 2^powers[i], and A in those units."""
    d = 2.0 ** np.array(powers)[:, None]
    return d * X, np.array(A) @ X / d, A / d / d.T


@pytest.mark.parametrize("power", [13, 20])
@pytest.mark.parametrize("phase", [1, 1j])
def test_an_exact_fit_has_bound_zero_and_every_entry_right(power, phase):
    X = phase * np.array([[1, 0, 3, 0], [3, 2, 2, 0], [-2, -3, 3, 3]])
    X, B, A = stiffness([0, -power, power], X, [[6, -4, 4], [-4, 12, 4], [4, 4, 12]])
    result = cvxpsdp.solve(X, B)
    assert (result.status, result.lower_bound) == ("optimal", 0)
    np.testing.assert_allclose(result.A, A, rtol=1e-11)


@pytest.mark.parametrize("power", [13, 20])
def test_parallel_rows_do_not_hide_that_it_is_attained(power):
    A = [[5, 1, 2], [1, 3, 0], [2, 0, 2]]
    X, B, _ = stiffness([0, power, -power], np.array([[1, 1], [2, 2], [1, 2]]), A)
    result = cvxpsdp.solve(X, B)
    assert (result.status, result.attained, result.lower_bound) == ("optimal", True, 0)
    np.testing.assert_allclose(result.A @ X, B, rtol=1e-11)
    assert result.factor.shape == (3, 2)


@pytest.mark.parametrize(("n", "m"), [(40, 60), (40, 30), (5, 3000)])
def test_larger_exact_fits(rng, n, m):
    F = integers(rng, n, n + 2, False)
    X, B, _ = stiffness(rng.integers(-20, 21, n), integers(rng, n, m, False), F @ F.T)
    result = cvxpsdp.solve(X, B)
    assert (result.status, result.attained, result.lower_bound) == ("optimal", True, 0)
    assert (np.abs(result.A @ X - B).max(axis=1) <= 1e-8 * np.abs(B).max(axis=1)).all()


def test_a_small_row_can_stand_in_the_way_of_attainment():
    X = np.array([[1e6, 0], [0, 1e6], [0, 0]])
    for dtype in ("f4", "f8"):
        B = np.array([[1e10, 0], [0, 0], [0, 1e-10]], dtype)
        assert cvxpsdp.solve(X.astype(dtype), B).attained is False
        assert cvxpsdp.solve(X.astype(dtype), B[:, ::-1] * [[0], [0], [1]] + X).attained is True


@pytest.mark.filterwarnings("error::cvxpsdp.RankWarning")
@pytest.mark.parametrize("dtype", ["f2", "f4", "c8"])
def test_low_precision_loses_no_small_row_or_column(dtype):
    large = 1e4 if dtype == "f2" else 1e7
    turn = np.array([[3, -4], [4, 3]])
    for X in (np.diag([large, 1]), np.diag([large, 1]) @ turn, turn @ np.diag([large, 1])):
        X = X.astype(dtype)
        exact = X.astype(complex)
        result = cvxpsdp.solve(X, np.linalg.inv(exact).conj().T)
        assert (result.status, result.rank_X) == ("optimal", 2)
        assert result.objective < 1e-15


@pytest.mark.filterwarnings("error::cvxpsdp.RankWarning")
def test_rounding_in_large_rows_is_still_not_rank(rng):
    d = np.geomspace(1e-4, 1e4, 6)[:, None]
    X = d * gaussian(rng, 6, 3) @ gaussian(rng, 3, 8)
    for dtype in ("f4", "f8"):
        result = cvxpsdp.solve(X.astype(dtype), (X / d**2).astype(dtype))
        assert (result.status, result.rank_X, result.attained) == ("optimal", 3, True)


@pytest.mark.parametrize(("small", "rank"), [(1e-18, 2), (1e-30, 1)])
def test_a_row_that_may_be_rounding_is_never_passed_over_in_silence(small, rank):
    with pytest.warns(cvxpsdp.RankWarning, match=f"{small:.1e}.*taken as {rank}.*rcond"):
        result = cvxpsdp.solve(np.diag([1, small]), np.eye(2))
    assert result.objective == pytest.approx(2 - rank, abs=1e-20)


def test_a_small_row_with_the_rounding_of_the_large_ones(rng):
    """I − qqᵀ, where q is nearly an axis: the first row is small by cancellation."""
    q = np.r_[1, 1e-4 * gaussian(rng, 3)]
    X = np.eye(4) - np.outer(q, q) / (q @ q)
    result = cvxpsdp.solve(X, X)
    assert (result.status, result.rank_X, result.attained) == ("optimal", 3, True)


def test_rcond_still_cuts_against_the_largest_singular_value():
    X = data(3, 5)[0]
    d = np.array([[1], [1e-3], [1e-9]])
    result = cvxpsdp.solve(d * X, d * X, rcond=1e-6)
    assert result.rank_X == 2
    assert_close(result.A[:2, :2], np.eye(2), 1e-5)
