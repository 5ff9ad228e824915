"""`solve` against closed forms, the KKT conditions and Clarabel."""

import numpy as np
import pytest
from support import (
    assert_close,
    assert_kkt,
    clarabel,
    data,
    gaussian,
    herm,
    loss,
    project,
    smallest_eigenvalue,
    unitary,
    with_spectrum,
)

import cvxpsdp

both_fields = pytest.mark.parametrize("complex_", [False, True])


@both_fields
@pytest.mark.parametrize("shape", [(2, 2), (5, 5), (6, 40), (50, 60)])
def test_kkt(shape, complex_):
    X, B = data(*shape, complex_=complex_)
    result = cvxpsdp.solve(X, B, tol=1e-14)
    assert (result.status, result.attained, result.unique) == ("optimal", True, True)
    assert_kkt(result, X, B)
    np.testing.assert_array_equal(result.A, result.A.conj().T)


@both_fields
@pytest.mark.parametrize(
    ("m", "options"),
    [
        (8, {}),
        (8, {"ridge": 0.5}),
        (3, {"ridge": 0.5}),
        (1, {"ridge": 0.1}),
        (8, {"min_eig": 0.3}),
        (3, {"min_eig": 0.3, "ridge": 2}),
        (8, {"weights": np.arange(8)}),
        (8, {"symmetric": False}),
        (1, {"symmetric": False, "ridge": 0.2}),
        (3, {"symmetric": False, "ridge": 0.2, "min_eig": 0.1, "weights": [1, 2, 3]}),
    ],
)
def test_against_clarabel(m, options, complex_):
    X, B = data(5, m, complex_=complex_)
    value, A = clarabel(X, B, **options)
    result = cvxpsdp.solve(X, B, tol=1e-12, **options)
    assert (result.status, result.attained) == ("optimal", True)
    assert result.objective == pytest.approx(value, rel=1e-8)
    assert smallest_eigenvalue(result.A) >= options.get("min_eig", 0) - 1e-12
    assert result.unique == (m >= 5 or "ridge" in options)
    assert result.rank_X == min(m, 5)
    if result.unique:
        assert_close(result.A, A, 1e-4)
    if options.get("symmetric", True):
        assert_close(result.factor @ result.factor.conj().T, result.A, 1e-12)
    else:
        assert result.factor is None


@both_fields
def test_closed_forms(rng, complex_):
    X, B = data(4, 6, complex_=complex_)
    F, Q = gaussian(rng, 4, 2, complex_=complex_), unitary(rng, 4, complex_)
    A, x = F @ F.conj().T, X[:, 0]
    b = x + 0.1 * B[:, 0]
    for X_, B_, expected in [
        (3 * Q, B[:, :4], project(B[:, :4] @ Q.conj().T) / 3),
        (X, A @ X, A),
        (X, -A @ np.linalg.pinv(X).conj().T, 0 * A),
        (0 * X, B, 0 * A),
        (X, 0 * B, 0 * A),
        (x, 2 * x, 2 * np.outer(x, x.conj()) / np.vdot(x, x)),
        (x.real, b.real, np.outer(b.real, b.real) / (b.real @ x.real)),
    ]:
        result = cvxpsdp.solve(X_, B_)
        assert (result.solver, result.status, result.attained) == ("closed-form", "optimal", True)
        assert_close(result.A, expected, 1e-12)


@pytest.mark.parametrize("solver", ["auto", "AN-ADMM", "AN-FGM", "SCS", "CLARABEL"])
@pytest.mark.parametrize(
    ("X", "B", "infimum", "attained"),
    [
        # The first three are where the paper's formulas go wrong.
        (np.diag([1, 0]), np.diag([-1, 0]), 1, True),
        ([1, 0], [-1, 0], 1, True),
        ([2, 0], [0, 1], 0, False),
        (np.diag([1, 1e8]), np.diag([2, 1e8]), 0, True),
        (np.diag([1, 1e8]), np.diag([-2, 3]), 4, True),
        (np.diag([1, 0]), np.eye(2), 1, True),
        (np.eye(3), -np.eye(3), 3, True),
        (np.zeros((2, 3)), np.ones((2, 3)), 6, True),
    ],
)
def test_small_awkward_inputs(X, B, infimum, attained, solver):
    result = cvxpsdp.solve(X, B, solver=solver)
    assert (result.status, result.attained) == ("optimal", attained)
    assert result.infimum == pytest.approx(infimum, rel=1e-8, abs=1e-12)
    assert result.lower_bound <= infimum
    assert result.objective == pytest.approx(infimum, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("x", [1e-40, 1e40])
@pytest.mark.parametrize("b", [1e-40, 1e40])
@pytest.mark.parametrize("m", [6, 15])
def test_units_do_not_matter(x, b, m):
    X, B = data(12, m)
    plain, scaled = cvxpsdp.solve(X, B), cvxpsdp.solve(x * X, b * B)
    assert (scaled.status, scaled.attained, scaled.rank_X) == ("optimal", m > 12, min(m, 12))
    assert scaled.infimum / b**2 == pytest.approx(plain.infimum, rel=1e-8)
    assert_close(scaled.A * (x / b), plain.A, 1e-4)
    assert_close(scaled.dual / (x * b), plain.dual, 1e-4)


def test_nonsymmetric_solution_has_modest_norm():
    result = cvxpsdp.solve([1, 0], [0, 1], symmetric=False)
    assert (result.attained, result.unique, result.objective) == (True, False, 0)
    assert_close(result.A, np.array([[0, -1], [1, 0]]), 1e-15)


@both_fields
@pytest.mark.parametrize("kappa", [10, 1e6])
@pytest.mark.parametrize("m", [20, 8])
def test_nonsymmetric_kkt(rng, m, kappa, complex_):
    X = with_spectrum(rng, 20, m, np.geomspace(1, 1 / kappa, m), complex_)
    B = gaussian(rng, 20, m, complex_=complex_)
    result = cvxpsdp.solve(X, B, symmetric=False, tol=1e-12)
    assert result.status == "optimal"
    assert loss(result.A, X, B) == pytest.approx(result.infimum, rel=1e-8)
    assert_kkt(result, X, B, 1e-5)
    gradient = 2 * (result.A @ X - B) @ X.conj().T
    assert np.linalg.norm(gradient - herm(gradient)) <= 1e-8 * np.linalg.norm(B)
