"""What holds of every answer."""

import numpy as np
import pytest
from support import (
    assert_close,
    assert_psd,
    gaussian,
    loss,
    project,
    uncertified,
    unitary,
    with_spectrum,
)

import cvxpsdp

hypothesis = pytest.importorskip("hypothesis")
st = hypothesis.strategies
given = hypothesis.given
quick = hypothesis.settings(max_examples=60, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw):
    n, m = draw(st.integers(1, 7)), draw(st.integers(1, 9))
    rng, complex_ = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.booleans())
    sigma = np.geomspace(1, 10.0 ** -draw(st.integers(0, 4)), draw(st.integers(0, min(n, m))))
    X = with_spectrum(rng, n, m, sigma, complex_)
    F = gaussian(rng, n, draw(st.integers(0, n)), complex_=complex_)
    noise = draw(st.sampled_from([0, 1e-3, 1])) * gaussian(rng, n, m, complex_=complex_)
    return X, draw(st.sampled_from([1, 1, -1])) * F @ F.conj().T @ X + noise, rng


def assert_same_answer(result, expected, B, factor=1.0):
    verdicts = [(r.status, r.attained, r.unique, r.rank_X) for r in (result, expected)]
    assert verdicts[0] == verdicts[1]
    floor = 1e-22 * np.linalg.norm(B) ** 2
    assert result.infimum / factor == pytest.approx(expected.infimum, rel=2e-8, abs=floor)


@quick
@given(problems(), st.integers(-40, 40), st.integers(-40, 40))
def test_units(problem, p, q):
    X, B, _ = problem
    scaled = cvxpsdp.solve(X * 10.0**p, B * 10.0**q)
    assert_same_answer(scaled, cvxpsdp.solve(X, B), B, 100.0**q)


@quick
@given(problems())
def test_change_of_basis(problem):
    X, B, rng = problem
    P, Q = (unitary(rng, size, np.iscomplexobj(X)) for size in X.shape)
    turned, plain = cvxpsdp.solve(P @ X @ Q, P @ B @ Q), cvxpsdp.solve(X, B)
    assert_same_answer(turned, plain, B)
    if plain.attained:
        assert np.linalg.norm(turned.A @ P @ X - P @ plain.A @ X) <= 3e-4 * np.linalg.norm(B)


@quick
@given(problems(), st.integers(1, 3))
def test_column_order_and_duplication(problem, copies):
    X, B, rng = problem
    order = rng.permutation(np.tile(np.arange(X.shape[1]), copies))
    assert_same_answer(cvxpsdp.solve(X[:, order], B[:, order]), cvxpsdp.solve(X, B), B, copies)


@uncertified
@hypothesis.settings(quick, max_examples=200)
@given(
    problems(),
    st.sampled_from(["auto", "AN-FGM", "FGM", "GRADIENT", "PARTAN", "SCS", "CLARABEL"]),
    st.sampled_from([0, 1, 3, 60]),
    st.booleans(),
)
def test_every_answer_keeps_its_promises(problem, solver, max_iters, symmetric):
    X, B, rng = problem
    result = cvxpsdp.solve(X, B, solver=solver, max_iters=max_iters, symmetric=symmetric)
    rounding = 1e-11 * np.linalg.norm(B) ** 2
    assert_psd(result.A)
    assert result.lower_bound <= result.infimum <= result.objective
    assert loss(result.A, X, B) == pytest.approx(result.objective, rel=1e-6, abs=rounding)
    if symmetric:
        assert_close(result.factor @ result.factor.conj().T, result.A, 1e-12)

    best = cvxpsdp.solve(X, B, tol=1e-13, symmetric=symmetric)
    nearby = [project(best.A + 1e-3 * gaussian(rng, *best.A.shape)) for _ in range(3)]
    assert min(loss(A, X, B) for A in [best.A, *nearby]) >= result.lower_bound - rounding
    assert result.attained in (None, best.attained)
    if result.status == "optimal":
        assert result.gap <= 1e-8
        assert result.infimum - result.lower_bound <= 1e-8 * result.infimum + rounding
        assert result.infimum <= best.infimum * (1 + 1e-8) + rounding
