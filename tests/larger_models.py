"""Larger models in the spellings of their users, and a judge of answers that shares no code."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from support import gaussian, herm

from cvxpsdp import PSDPProblem
from cvxpsdp.expressions.internals import complex_dual_scale


def setting(seed, n=5, m=9, complex_=False):
    """Noisy data from a singular matrix A0, which every constraint below is made to allow."""
    rng = np.random.default_rng(seed)
    F = gaussian(rng, n, n - 1, complex_=complex_)
    A0, X = F @ F.conj().T / n + 0.2 * np.eye(n), gaussian(rng, n, m, complex_=complex_)
    A = cp.Variable((n, n), hermitian=True) if complex_ else cp.Variable((n, n), PSD=True)
    B = (A0 - 0.5 * np.eye(n)) @ X + gaussian(rng, n, m, complex_=complex_)
    mask = np.triu(rng.random((n, n)) < 0.4, 1)
    mask[0, 1] = True
    s = SimpleNamespace(rng=rng, n=n, m=m, A=A, A0=A0, X=X, B=B, mask=mask | mask.T, I=np.eye(n))
    s.G, s.R = herm(gaussian(rng, n, n, complex_=complex_)), A @ X - B
    s.cone, s.re = [A >> 0] * complex_, cp.real if complex_ else lambda expr: expr
    s.draw = lambda *shape: gaussian(rng, *shape, complex_=complex_)
    s.free = lambda *shape: cp.Variable(shape, complex=complex_)
    return s


def squares(expr):
    """Old versions of CVXPY mishandle sum_squares of a complex matrix or a symmetric variable."""
    if expr.is_complex():
        return cp.sum_squares(-cp.real(expr)) + cp.sum_squares(cp.imag(expr))
    return cp.sum_squares(-expr)


def _inner(s, E):
    return s.re(cp.trace(E @ s.A)), np.trace(E @ s.A0).real


def _row(s, relation):
    expr, value = _inner(s, herm(s.draw(s.n, s.n)))
    return [relation(expr, value)]


def _quadratic_forms(s):
    Z = s.draw(4 * s.n**2, s.n)
    return cp.sum_squares(s.re(cp.diag(Z.conj() @ s.A @ Z.T)) - s.rng.standard_normal(len(Z))) / 10


def _two_matrices(s):
    C = cp.Variable((s.n, s.n), PSD=True)
    return squares(s.R + C @ s.draw(s.n, s.m)) + 0.1 * squares(C)


def _skew(s):
    J = cp.Variable((s.n, s.n))
    s.cone.append(J == -J.T)
    return squares(s.R + J @ s.draw(s.n, s.m))


def _epigraph(s):
    t = cp.Variable()
    s.cone.append(cp.norm(s.R, "fro") <= t)
    return 3 * t


def _ball(s):
    s.cone.append(cp.norm(s.R, "fro") <= 1.02 * np.linalg.norm(s.A0 @ s.X - s.B))
    return s.re(cp.trace(s.A))


MISFITS = {
    "plain": lambda s: squares(s.R),
    "nearest": lambda s: squares(s.A - s.G),
    "weighted nearest": lambda s: squares(cp.multiply(s.rng.uniform(0.1, 3, s.G.shape), s.A - s.G)),
    "masked nearest": lambda s: squares(cp.multiply(~s.mask, s.A - s.G)) + s.re(cp.trace(s.A)),
    "missing": lambda s: squares(cp.multiply(s.rng.random(s.B.shape) > 0.2, s.R)),
    "row weights": lambda s: squares(s.draw(s.n + 1, s.n) @ s.R),
    "offset": lambda s: squares(s.R + s.free(s.n, 1) @ np.ones((1, s.m))),
    "two norms": lambda s: cp.norm(s.R, "fro") + 0.5 * cp.norm(s.A, "fro"),
    "lone norm": lambda s: 2 * cp.norm(s.R, "fro") + 1,
    "epigraph": _epigraph,
    "ball": _ball,
    "design matrix": lambda s: squares(s.draw(60, s.n**2) @ cp.vec(s.A, order="F") - s.draw(60)),
    "traces": lambda s: sum(
        cp.square(_inner(s, herm(s.draw(s.n, s.n)))[0] - s.rng.random()) for _ in range(2 * s.n**2)
    ),
    "quadratic forms": _quadratic_forms,
    "two-sided": lambda s: squares(s.draw(s.n + 2, s.n) @ s.A @ s.X - s.draw(s.n + 2, s.m)),
    "stationary": lambda s: squares(s.A - (T := s.draw(s.n, s.n) / 4) @ s.A @ T.conj().T - s.G),
    "two matrices": _two_matrices,
    "skew": _skew,
    "nonnegative diagonal": lambda s: (
        squares(s.A + cp.diag(cp.Variable(s.n, nonneg=True)) - s.G - s.I) + s.re(cp.trace(s.A)) / 4
    ),
}

COSTS = {
    "l1": lambda s: 0.5 * cp.sum(cp.abs(s.A)),
    "weighted l1": lambda s: cp.sum(cp.multiply(s.rng.random(s.G.shape), cp.abs(s.A - s.A0))),
    "l1 on entries": lambda s: 2 * cp.norm1(s.A[s.mask]),
    "l1 on products": lambda s: 0.3 * cp.norm1(s.A @ s.X[:, 0]),
    "nuclear": lambda s: s.re(cp.trace(s.A)) if s.A.is_complex() else 0.7 * cp.normNuc(s.A),
    "linear": lambda s: _inner(s, 0.1 * s.G + s.I / 2)[0],
    "ridge": lambda s: 2 * squares(s.A),
}

CONSTRAINTS = {
    "box": lambda s: [s.re(s.A) <= s.A0.real + 0.1, s.re(s.A) >= s.A0.real - 0.2],
    "signs": lambda s: [cp.multiply(s.mask * np.sign(s.A0.real), s.re(s.A)) >= 0],
    "moduli": lambda s: [cp.abs(s.A) <= np.abs(s.A0) + 0.05],
    "largest entry": lambda s: [cp.max(s.re(s.A)) <= s.A0.real.max()],
    "fixed entries": lambda s: [s.A[s.mask] == s.A0[s.mask]],
    "listed entries": lambda s: [s.A[i][i + 1] == s.A0[i, i + 1] for i in range(s.n - 1)],
    "diagonal": lambda s: [cp.diag(s.A) == np.diag(s.A0)],
    "trace": lambda s: [s.re(cp.trace(s.A)) == np.trace(s.A0).real],
    "equality": lambda s: _row(s, lambda a, b: a == b),
    "inequality": lambda s: _row(s, lambda a, b: a <= b + 0.01),
    "row sums": lambda s: [s.A @ np.ones(s.n) == s.A0.sum(axis=1)],
    "floor": lambda s: [s.A - 0.1 * s.I >> 0],
    "cap": lambda s: [s.A << s.A0 + 0.1 * s.I],
    "lambda_min": lambda s: [cp.lambda_min(s.A) >= 0.15],
    "lambda_max": lambda s: [cp.lambda_max(s.A) <= np.linalg.eigvalsh(s.A0)[-1] + 0.01],
    "cone on entries": lambda s: [
        s.re(cp.bmat([[s.A[0, 0] - 0.1, s.A[0, 1]], [s.A[1, 0], s.A[1, 1] - 0.1]])) >> 0
    ],
    "ball": lambda s: [cp.norm(s.A - s.A0, "fro") <= 0.8],
}


def build(cls, seed, misfit, costs=(), constraints=(), **sizes):
    s = setting(seed, **sizes)
    objective = sum((COSTS[name](s) for name in costs), MISFITS[misfit](s))
    return cls(cp.Minimize(objective), s.cone + [c for k in constraints for c in CONSTRAINTS[k](s)])


def random_mix(seed):
    """The arguments of `build`."""
    rng = np.random.default_rng([seed, 1])
    n = int(rng.integers(2, 7))
    misfit = str(rng.choice(list(MISFITS)))
    is_short = misfit == "plain" and rng.random() < 0.5
    return {
        "seed": seed,
        "misfit": misfit,
        "costs": rng.choice(list(COSTS), rng.integers(3), replace=False).tolist(),
        "constraints": rng.choice(list(CONSTRAINTS), rng.integers(1, 4), replace=False).tolist(),
        "n": n,
        "m": n - 1 if is_short else 3 * n,
        "complex_": bool(rng.random() < 0.25),
    }


def by_clarabel(problem):
    """The optimal value, by plain CVXPY."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
        try:
            return problem.solve("CLARABEL", **tight)
        except cp.SolverError:  # version 0.10 may need shorter steps to get that far
            return problem.solve("CLARABEL", warm_start=False, max_step_fraction=0.9, **tight)


def _real(expr):
    return cp.real(expr) if expr.is_complex() else expr


def assert_duals(problem, rtol=1e-6):
    """The duals have their signs, and the point minimises the Lagrangian, at the same value.

    With feasibility those are the KKT conditions, in a form that suits terms with kinks too.
    """
    value, lagrangian = problem.value, problem.objective.expr
    for c in problem.constraints:
        y = np.reshape(c.dual_value, c.shape)
        if isinstance(c, cp.constraints.PSD):
            y = -y / (complex_dual_scale() if c.expr.is_complex() else 1)
            assert np.linalg.eigvalsh(y)[-1] <= 1e-10 * max(np.abs(y).max(), 1)
        elif isinstance(c, cp.constraints.Inequality):
            assert y.min() >= -1e-12 * max(np.abs(y).max(), 1)
            y = np.maximum(y, 0)
        lagrangian += cp.sum(_real(cp.multiply(y.conj(), c.expr)))
    nearness = sum(squares(each - each.value) for each in problem.variables())
    kept = [(each, each.value) for each in problem.variables()]
    least = by_clarabel(cp.Problem(cp.Minimize(lagrangian + nearness)))
    for variable, before in kept:
        variable.save_value(before)
    assert least == pytest.approx(value, rel=rtol, abs=rtol)


def assert_right(model, **options):
    """Solve model(PSDPProblem), and hold it against Clarabel on model(cvxpy.Problem)."""
    problem, reference = model(PSDPProblem), model(cp.Problem)
    value, expected = problem.solve(**options), by_clarabel(reference)
    result, room = problem.diagnostics, 2e-7 * max(abs(expected), 1)
    assert problem.status == result.status == "optimal"
    assert value == pytest.approx(expected, abs=room)
    assert problem.objective.value == pytest.approx(value, rel=1e-10, abs=1e-10)
    assert result.lower_bound <= expected + room / 10
    assert not result.certified or result.lower_bound >= value - room
    assert max((np.max(c.violation()) for c in problem.constraints), default=0) < 5e-7
    for variable in problem.variables():
        if variable.attributes["PSD"]:
            values = np.linalg.eigvalsh(variable.value)
            assert values[0] >= -1e-14 * len(values) * values[-1]
    assert_duals(problem)
    return result
