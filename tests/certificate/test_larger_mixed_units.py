"""Larger models whose rows and constraints span many powers of ten.

CVXPSDP_PLANTED sets the number of planted models; run with -s to see the counts.
"""

import os
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
from larger_models import assert_duals
from planted import COUNT

from cvxpsdp import ConvergenceWarning, PSDPProblem

X, B = np.random.default_rng(0).standard_normal((2, 3, 10))
SPREADS = (0, 1, 2, 3, 4, 5, 6)


def fit(constraints):
    A = cp.Variable((3, 3), PSD=True)
    return A, PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B)), constraints(A))


def nearest(G, constraints):
    A = cp.Variable(np.shape(G), PSD=True)
    return A, PSDPProblem(cp.Minimize(cp.sum_squares(A - np.array(G))), constraints(A))


def test_a_fixed_diagonal_holds_on_each_scale():
    C = np.array(
        [[1, 0.9, 0.7, 0.9], [0.9, 1, -0.4, -0.9], [0.7, -0.4, 1, 0.9], [0.9, -0.9, 0.9, 1]]
    )
    s = np.array([1000, 100, 10, 0.01])
    A, problem = nearest(C * np.outer(s, s), lambda A: [cp.diag(A) == s**2])
    problem.solve()
    assert problem.diagnostics.certified
    np.testing.assert_allclose(np.diag(A.value), s**2, rtol=1e-12)
    assert np.linalg.eigvalsh(A.value / np.outer(s, s))[0] > -1e-14


@pytest.mark.parametrize("solver", [None, "AN-ADMM", "SCS", "CLARABEL"])
@pytest.mark.parametrize(
    "constraints",
    [
        lambda A: [A[0, 0] == 1e4, A[2, 2] == 1e-4, A[2, 2] == 2e-4],
        lambda A: [A[0, 0] == 1e6, A[1, 1] + A[2, 2] == 1e-6, 2 * (A[1, 1] + A[2, 2]) == 3e-6],
        lambda A: [cp.diag(A) == [1e6, 1e-6, 1e-6], A[1, 2] == 2e-6],
    ],
)
def test_a_contradiction_among_small_entries_is_found(constraints, solver):
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        assert fit(constraints)[1].solve(solver) == np.inf


@pytest.mark.parametrize("solver", [None, "SCS", "CLARABEL"])
def test_a_single_feasible_point_is_found(solver):
    A, problem = fit(lambda A: [A >> 0.1 * np.eye(3), cp.trace(A) == 0.3])
    assert problem.solve(solver) == pytest.approx(30.510019, abs=1e-6)
    assert problem.status == "optimal"
    np.testing.assert_allclose(A.value, 0.1 * np.eye(3), atol=1e-12)


def test_duals_exist_where_the_only_feasible_point_is_zero():
    S = cp.Variable((2, 2), symmetric=True)
    cone, trace = S >> 0, cp.trace(S) == 0
    PSDPProblem(cp.Minimize(cp.sum_squares(S - np.diag([1, 3]))), [cone, trace]).solve()
    np.testing.assert_allclose(cone.dual_value, np.diag([4, 0]), atol=1e-12)
    assert trace.dual_value == pytest.approx(6)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda A: [A >> 0.1 * np.eye(3), cp.trace(A) == 0.3],
        lambda A: [A >> 0, cp.trace(A) <= 0],
    ],
)
def test_duals_of_larger_models_with_no_interior(constraints):
    problem = fit(constraints)[1]
    problem.solve()
    assert_duals(problem)


def test_a_diagonal_over_eight_powers_of_ten():
    problem = fit(lambda A: [cp.diag(A) == [1e4, 1, 1e-4]])[1]
    assert problem.solve() == pytest.approx(549142933, rel=1e-8)
    assert problem.diagnostics.certified and problem.diagnostics.solver == "AN-ADMM"


def test_a_correlation_fixed_at_one():
    G = [[1, 1, 0.8], [1, 1, 0.2], [0.8, 0.2, 1]]
    problem = nearest(G, lambda A: [cp.diag(A) == 1, A[0, 1] == 1])[1]
    assert problem.solve() == pytest.approx(0.36, rel=1e-8) and problem.diagnostics.certified


@pytest.mark.parametrize("n", [6, 20])
def test_any_singular_fixed_block(rng, n):
    """With rows F of rank 2, A is T·S·Tᵀ for T = diag(F, I) and a fixed leading identity in S."""
    F, G = rng.standard_normal((4, 2)) * [[1e2], [1], [1], [1e-2]], rng.standard_normal((n, n))
    problem = nearest(G + G.T, lambda A: [A[:4, :4] == F @ F.T])[1]
    T = np.block([[F, np.zeros((4, n - 4))], [np.zeros((n - 4, 2)), np.eye(n - 4)]])
    S = cp.Variable((n - 2, n - 2), PSD=True)
    outside = np.ones((n, n)) - np.pad(np.ones((4, 4)), (0, n - 4))
    misfit = cp.sum_squares(cp.multiply(outside, T @ S @ T.T - G - G.T))
    expected = cp.Problem(cp.Minimize(misfit), [S[:2, :2] == np.eye(2)]).solve("CLARABEL")
    expected += np.sum((F @ F.T - (G + G.T)[:4, :4]) ** 2)
    assert problem.solve() == pytest.approx(expected, rel=2e-8) and problem.diagnostics.certified


def test_explain_does_not_blame_the_data_for_a_fixed_zero():
    text = nearest(np.diag([1, 3]), lambda A: [A[0, 0] == 0])[1].explain()
    assert "X is 2 x 2, of rank 2." in text and "rank 1" not in text


def planted(seed, spread):
    """A model built around its own KKT conditions, or else made infeasible on a small scale.

    Returns it, its rows ⟨E, A⟩ in [low, high], and its optimal value.
    """
    rng = np.random.default_rng([seed, spread])
    n = int(rng.integers(2, 7))
    d, rank = 10 ** rng.uniform(-spread, spread, n), int(rng.integers(1, n + 1))
    scale, Q = np.outer(d, d), np.linalg.qr(rng.standard_normal((n, n)))[0]
    A0 = scale * ((Q[:, :rank] * rng.uniform(0.3, 3, rank)) @ Q[:, :rank].T)
    slope = (Q[:, rank:] * rng.uniform(0.3, 3, n - rank)) @ Q[:, rank:].T / scale
    A, rows, constraints, units = cp.Variable((n, n), PSD=True), [], [], np.eye(n)
    for _ in range(rng.integers(1, n + 2)):
        (i, j), M = rng.integers(n, size=2), rng.standard_normal((n, n))
        forms = [np.outer(units[i], units[k]) for k in (i, j)] + [M / scale, units]
        E = forms[rng.integers(4)] * 10 ** rng.uniform(-spread, spread)
        b, size, expr = np.vdot(E, A0), np.abs(E * scale).sum(), cp.sum(cp.multiply(E, A))
        relation = rng.integers(3)
        b += size * (relation == 2)
        slope -= (E + E.T) / size * [rng.standard_normal(), rng.uniform(0.3, 3), 0][relation]
        rows.append((E, -np.inf if relation else b, b))
        constraints.append(expr <= b if relation else expr == b)
    data = rng.standard_normal((n, 2 * n))
    X = [units, data, data / d[:, None], data * d[:, None]][rng.integers(4)]
    lengths = np.linalg.norm(X, axis=1)[:, None]
    R = slope @ (np.linalg.pinv(X / lengths).T / lengths)
    R *= 10 ** rng.uniform(-2, 0) * np.linalg.norm(A0 @ X) / (np.linalg.norm(R) or 1)
    B = A0 @ X - R
    value = np.sum((A0 @ X - B) ** 2)
    if rng.random() < 0.15:
        i, j = np.argsort(d)[:2]
        constraints += [A[i, i] <= d[i] ** 2, A[j, j] <= d[j] ** 2, A[i, j] >= 1.1 * scale[i, j]]
        value = np.inf
    problem = PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B)), constraints)
    return problem, rows, value, 1e-20 * np.sum(B**2)


def outcome(seed, spread):
    """The status of a planted model, or else what is false about the answer."""
    problem, rows, value, rounding = planted(seed, spread)
    with warnings.catch_warnings(action="ignore"):
        problem.solve()
    result = problem.diagnostics
    if problem.status == "unbounded" or (problem.status == "infeasible" and value < np.inf):
        return "false status"
    if result is None:  # CVXPY's answer has replaced one that fell short
        is_true = problem.value == pytest.approx(value, rel=1e-4)
        return "undecided" if is_true or problem.status != "optimal" else "false status"
    if result.status == "infeasible":
        return "right"
    if result.lower_bound > value * (1 + 1e-10) + rounding:
        return "false bound"
    if result.attained is False:
        return "false attainment"
    if result.status != "optimal":
        return "undecided"
    root = np.sqrt(np.diag(result.A))
    for E, low, high in rows:
        t = np.vdot(E, result.A)
        if max(low - t, t - high) > 1e-7 * (abs(high) + root @ np.abs(E) @ root):
            return "false status"
    return "right" if result.objective <= value * (1 + 1e-7) + rounding < np.inf else "false status"


def test_planted_models_get_no_false_verdict():
    seeds = -(-COUNT // len(SPREADS)) if "CVXPSDP_PLANTED" in os.environ else 25
    counts = {spread: Counter(outcome(seed, spread) for seed in range(seeds)) for spread in SPREADS}
    print(counts)
    assert all(each.keys() <= {"right", "undecided"} for each in counts.values())
    moderate = sum((counts[spread] for spread in SPREADS[:4]), Counter())
    assert moderate["right"] >= 0.99 * moderate.total()
