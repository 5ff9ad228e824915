"""The interior-point method on programs with a planted solution, so that the optimum is known."""

import numpy as np
import pytest
import scipy.sparse
from support import gaussian

from cvxpsdp.linear.conic import (
    NONNEGATIVE,
    SECOND_ORDER,
    SEMIDEFINITE,
    ZERO,
    ConeRows,
    ConicProgram,
)
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interior.method import solve_stack
from cvxpsdp.solvers.interior.program import Arranged


def semidefinite(order, is_complex=False, repeats=1):
    frame = Block((order, order), HERMITIAN, is_complex)
    return ConeRows(SEMIDEFINITE, repeats, frame.size, frame)


CONES = [
    semidefinite(3, repeats=2),
    ConeRows(NONNEGATIVE, 3),
    ConeRows(ZERO, 2),
    ConeRows(SECOND_ORDER, 2, 4),
    semidefinite(3, True),
    ConeRows(NONNEGATIVE, 2),
    ConeRows(SECOND_ORDER, 1, 2),
]


def complementary(rng, cone):
    """A slack and a multiplier on the boundary of one cone."""
    if cone.kind == SEMIDEFINITE:
        V = np.linalg.qr(gaussian(rng, *cone.frame.shape, complex_=cone.frame.is_complex))[0]
        return [cone.frame.pack(F @ F.conj().T) for F in (V[:, 1:], V[:, :1])]
    if cone.kind == SECOND_ORDER:
        v = rng.standard_normal(cone.length - 1)
        return [np.r_[np.linalg.norm(v), v], np.r_[np.linalg.norm(v), -v]]
    is_active = cone.kind == ZERO or rng.random() < 0.5
    return [[1.0 - is_active], [float(is_active)]]


def planted(rng, count, rank, spread=0.0, n=18):
    """Programs, and their optimal values; unknowns come in units from 1/10^spread to 10^spread."""
    pairs = [
        [complementary(rng, cone) for cone in CONES for _ in range(cone.repeats)]
        for _ in range(count)
    ]
    s, z = (np.array([np.concatenate([p[k] for p in own]) for own in pairs]) for k in (0, 1))
    units = 10 ** rng.uniform(-spread, spread, n)
    L, K = (
        rng.standard_normal((count, rank, n)) / units,
        rng.standard_normal((s.shape[1], n)) / units,
    )
    P, x = L.mT @ L, rng.standard_normal((count, n)) * units
    Px = np.einsum("kij,kj->ki", P, x)
    return ConicProgram(P, z @ K - Px, K, s - x @ K.T, CONES), np.vecdot(x, z @ K - Px / 2)


def values(program, x):
    return np.vecdot(x, (program.P @ x[..., None])[..., 0] / 2 + program.q)


@pytest.mark.parametrize(("rank", "spread"), [(30, 0), (30, 6), (5, 3), (0, 0), (0, 6)])
def test_a_stack_reaches_its_planted_optima(rng, rank, spread):
    program, optima = planted(rng, 40, rank, spread)
    outcome = solve_stack(whole := Arranged(program), 1e-9, noise=1e-9)
    z = whole.multipliers(outcome.x, outcome.z)
    assert outcome.is_solved.all() and outcome.iterations.max() <= 25
    np.testing.assert_allclose(values(program, outcome.x), optima, rtol=1e-8, atol=1e-8)
    gradient = (program.P @ outcome.x[..., None])[..., 0] + program.q - z @ program.K
    assert (np.abs(gradient) <= 1e-5 * np.abs(z) @ np.abs(program.K)).all()


def test_bad_members_do_not_disturb_the_others(rng):
    program, optima = planted(rng, 6, 30)
    K, d = np.tile(program.K, (6, 1, 1)), program.d.copy()
    K[1, 13], d[1, 13] = -K[1, 12], -d[1, 12] - 1  # two inequalities that contradict each other
    d[4, 0] = np.nan
    stack = ConicProgram(*(a.reshape(2, 3, *a.shape[1:]) for a in (*program[:2], K, d)), CONES)
    outcome = solve_stack(Arranged(stack), 1e-9)
    assert outcome.is_solved.tolist() == [True, False, True, True, False, True]
    is_good = outcome.is_solved
    found = values(program, outcome.x)[is_good]
    np.testing.assert_allclose(found, optima[is_good], rtol=1e-8)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_absolute_deviations_with_an_equality_given_twice(rng, is_sparse):
    cone, count = semidefinite(5), 150
    L, b = rng.standard_normal((count, 15)) * np.logspace(-2, 2, 15), rng.standard_cauchy(count)
    eye, row = scipy.sparse.eye_array(count), np.ones((1, 15))
    blocks = [[L, eye], [np.eye(15), None], [row, None], [-L, eye], [2 * row, None]]
    K = scipy.sparse.block_array(blocks, format="csr")
    rows, equal = ConeRows(NONNEGATIVE, count), ConeRows(ZERO, 1)
    q, d = np.r_[np.zeros(15), np.ones(count)], np.r_[-b, np.zeros(15), -1, b, -2]
    P = scipy.sparse.csr_array((len(q), len(q)))
    program = ConicProgram(P, q, K, d, [rows, cone, equal, rows, equal])
    expected = q @ backends.solve_program("CLARABEL", program, {}).x
    if not is_sparse:
        program = program._replace(P=P.toarray(), K=np.stack([K.toarray()] * 2))
    outcome = solve_stack(Arranged(program), 1e-9)
    assert outcome.is_solved.all() and outcome.iterations.max() <= 25
    np.testing.assert_allclose(outcome.x @ q, expected, rtol=1e-7)
