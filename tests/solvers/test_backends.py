"""The direct calls of SCS and Clarabel, against CVXPY and the conditions of optimality."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

from cvxpsdp.linear import conic
from cvxpsdp.linear.conic import ConeRows, ConicProgram
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.solvers import backends

TIGHT = {"SCS": {"eps": 1e-9}, "CLARABEL": {}}
both = pytest.mark.parametrize("solver", backends.BACKENDS)


def semidefinite(order, is_complex=False, repeats=1):
    frame = Block((order, order), HERMITIAN, is_complex)
    return ConeRows(conic.SEMIDEFINITE, repeats, frame.size, frame)


CONES = [
    ConeRows(conic.POWER, 2, 3, exponent=0.3),
    semidefinite(3, True, 2),
    ConeRows(conic.NONNEGATIVE, 3),
    ConeRows(conic.EXPONENTIAL, 2, 3),
    ConeRows(conic.SECOND_ORDER, 2, 4),
    semidefinite(4),
    ConeRows(conic.ZERO, 2),
    semidefinite(1, True),
    ConeRows(conic.SECOND_ORDER, 1, 1),
    ConeRows(conic.SECOND_ORDER, 0, 3),
    ConeRows(conic.NONNEGATIVE, 1),
]


def stated(cone, s):
    if cone.kind == conic.SEMIDEFINITE:
        matrices = cone.frame.unpack(np.eye(cone.length))
        real = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
        return sum(s[k] * each for k, each in enumerate(real)) >> 0
    if cone.kind == conic.POWER:
        return cp.PowCone3D(s[0], s[1], s[2], cone.exponent)
    if cone.kind == conic.EXPONENTIAL:
        return cp.ExpCone(s[0], s[1], s[2])
    if cone.kind == conic.ZERO:
        return s == 0
    return cp.norm(s[1:]) <= s[0] if cone.length > 1 else s >= 0


@pytest.fixture(scope="module")
def mixed():
    """A program with every kind of cone out of order, and its solution through CVXPY."""
    rng, n = np.random.default_rng(0), sum(cone.size for cone in CONES)
    F, K = np.eye(n) + 0.05 * rng.normal(size=(2, n, n))
    q, d, x = rng.normal(size=n), rng.normal(size=n), cp.Variable(n)
    cones = [cone for cone in CONES for _ in range(cone.repeats)]
    ends = np.cumsum([cone.length for cone in cones])
    rows = [slice(end - cone.length, end) for cone, end in zip(cones, ends, strict=True)]
    constraints = [stated(cone, K[k] @ x + d[k]) for cone, k in zip(cones, rows, strict=True)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x) / 2 + q @ x), constraints)
    problem.solve(cp.SCS, eps=1e-10)
    return ConicProgram(F.T @ F, q, K, d, CONES), x.value


@both
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_every_kind_of_cone_in_any_order(solver, kind, mixed):
    (P, q, K, d, cones), expected = mixed
    given = ConicProgram(kind(P), q, kind(K), d, cones)
    found = backends.solve_program(solver, given, TIGHT[solver])
    assert found.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)  # Clarabel, on a complex cone
    np.testing.assert_allclose(found.x, expected, atol=5e-4)
    np.testing.assert_allclose(P @ found.x + q, K.T @ found.z, atol=1e-5)
    assert abs(given.K - K).max() == abs(given.P - P).max() == 0


def test_scs_begins_at_an_earlier_solution(mixed):
    cold = backends.solve_program("SCS", mixed[0], TIGHT["SCS"])
    warm = backends.solve_program("SCS", mixed[0], {}, cold.statistics)
    assert warm.iterations == 0 < cold.iterations


@both
def test_rays_prove_infeasible_and_unbounded(solver):
    cone = semidefinite(2, True)
    trace = cone.frame.pack(np.eye(2))
    K, d = np.vstack([np.eye(4), trace]), np.array([0, 0, 0, 0, 1.0])
    program = ConicProgram(np.eye(4), np.zeros(4), K, d, [cone, ConeRows(conic.ZERO, 1)])
    status, _, z, *_ = backends.solve_program(solver, program, {})
    assert status == cp.INFEASIBLE
    assert np.abs(K.T @ z).max() < -1e-6 * (d @ z)
    assert np.linalg.eigvalsh(cone.frame.unpack(z[:4]))[0] > 0

    program = ConicProgram(np.zeros((4, 4)), -trace, K[:4], d[:4], [cone])
    status, x, *_ = backends.solve_program(solver, program, {})
    assert status == cp.UNBOUNDED
    assert np.linalg.eigvalsh(cone.frame.unpack(x))[0] > 0


@both
def test_no_rows_or_no_columns(solver):
    free = ConicProgram(2 * np.eye(2), np.array([2.0, -4]), np.zeros((0, 2)), np.zeros(0), [])
    found = backends.solve_program(solver, free, TIGHT[solver])
    np.testing.assert_allclose(found.x, [-1, 2], atol=1e-6)
    assert found.z.shape == (0,)
    for d, status in ((1.0, cp.OPTIMAL), (-1.0, cp.INFEASIBLE)):
        parts = np.zeros((0, 0)), np.zeros(0), np.zeros((1, 0)), np.array([d])
        fixed = ConicProgram(*parts, [ConeRows(conic.NONNEGATIVE, 1)])
        assert backends.solve_program(solver, fixed, {}).status == status


@both
def test_an_infinite_bound_binds_nothing(solver):
    cones = [ConeRows(conic.NONNEGATIVE, 2)]
    program = ConicProgram(None, np.ones(1), np.ones((2, 1)), np.array([np.inf, 2]), cones)
    found = backends.solve_program(solver, program, TIGHT[solver])
    np.testing.assert_allclose([*found.x, *found.z], [-2, 0, 1], atol=1e-6)
