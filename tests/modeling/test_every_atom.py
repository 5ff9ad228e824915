"""Whatever CVXPY solves, we solve: each of its atoms and transforms, as a cost and as a constraint.

The atoms are found by name, and tried with every pattern of arguments that they accept. Each gets
one of those; with CVXPSDP_UNTIDY set, all of them.
"""

import functools
import inspect
import itertools
import os
import zlib

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator, scalarize
from cvxpy.transforms.partial_optimize import partial_optimize

from cvxpsdp import PSDPProblem

pytestmark = pytest.mark.filterwarnings(
    "ignore:::cvxpy", "ignore::UserWarning", "ignore::FutureWarning"
)

A, C = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), PSD=True)
H = cp.Variable((2, 2), hermitian=True)
G = np.array([[2.0, -0.7], [-0.4, 1.5]])
INSIDE = {A: np.array([[0.6, 0.1], [0.1, 0.4]]), C: np.array([[0.3, 0.2], [0.2, 0.7]])}
INSIDE[H] = np.array([[0.6, 0.1 + 0.2j], [0.1 - 0.2j, 0.5]])

ARGUMENTS = {
    "matrix": A,
    "wide": A @ (np.arange(6).reshape(2, 3) / 4) + 0.2,
    "vector": cp.hstack([cp.diag(A), C[0, 1]]),
    "scalar": A[0, 0] + C[0, 1],
    "three axes": cp.concatenate([cp.reshape(each, (1, 2, 2), "C") for each in (A, C, A + C)]),
    "complex": H,
}


def like(x):
    return 0.5 + np.arange(x.size).reshape(x.shape) / x.size


PATTERNS = {
    "f(x)": lambda f, x: f(x),
    "f(x, 1)": lambda f, x: f(x, 1),
    "f(x, 2)": lambda f, x: f(x, 2),
    "f(x, 0.5)": lambda f, x: f(x, 0.5),
    "f(x, p='inf')": lambda f, x: f(x, p="inf"),
    "f(x, 2, 1)": lambda f, x: f(x, 2, 1),
    "f(x, 0, 1)": lambda f, x: f(x, 0, 1),
    "f(x, axis=0)": lambda f, x: f(x, axis=0),
    "f(x, axis=last)": lambda f, x: f(x, axis=x.ndim - 1, keepdims=True),
    "f(x, axis=(0, 2))": lambda f, x: f(x, axis=(0, 2)),
    "f(x, shape)": lambda f, x: f(x, (2, *x.shape)),
    "f(x, axes)": lambda f, x: f(x, tuple(np.roll(range(x.ndim), 1).tolist())),
    "f(x, flat)": lambda f, x: f(x, (x.size,)),
    "f(x, dims)": lambda f, x: f(cp.kron(G @ G.T, x), (2, 2), 1),
    "f(x, c)": lambda f, x: f(x, like(x)),
    "f(c, x)": lambda f, x: f(like(x), x),
    "f(x, P)": lambda f, x: f(x, np.eye(x.shape[0]) + 0.2),
    "f(x, y)": lambda f, x: f(x, 0.5 * x + 0.1),
    "f(x, t)": lambda f, x: f(x, C[0, 0] + 0.1),
    "f([x, y])": lambda f, x: f([x, 0.5 * x + 0.1]),
    "f([[x, y]])": lambda f, x: f([[x, 0.5 * x + 0.1]]),
    "f('ij,jk', c, x)": lambda f, x: f("ij,jk->ik", G, x),
}


def _partial(x):
    y = cp.Variable(x.shape)
    inner = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.sum(cp.abs(y))))
    return partial_optimize(inner, opt_vars=[y], solver="CLARABEL")


def _support(x):
    y = cp.Variable(x.shape)
    return cp.suppfunc(y, [cp.abs(y) <= 1])(x)


def _perspective(x):
    t = cp.Variable(nonneg=True, value=1.0)
    return cp.perspective(cp.sum_squares(x), t) + t


def _goals(x):
    return [cp.Minimize(cp.sum_squares(x)), cp.Minimize(cp.sum(cp.abs(x - 1)))]


FUNCTIONS = {
    name: f
    for name, f in vars(cp.atoms).items()
    if callable(f) and name[0].islower() and hasattr(cp, name)
} | {
    "indicator": lambda x: indicator([cp.abs(x) <= 1.2]) + cp.sum(x),
    "partial_optimize": _partial,
    "suppfunc": _support,
    "perspective": _perspective,
    "weighted_sum": lambda x: scalarize.weighted_sum(_goals(x), [1, 2]).expr,
    "scalarized max": lambda x: scalarize.max(_goals(x), [1, 2]).expr,
    "scalarized log_sum_exp": lambda x: scalarize.log_sum_exp(_goals(x), [1, 2]).expr,
    "targets_and_priorities": lambda x: (
        scalarize.targets_and_priorities(_goals(x), [1, 2], [0.1, 0.2]).expr
    ),
}


def _call(f, *args, **keywords):
    """CVXPY takes anything for an axis, and may then crash."""
    axis = inspect.signature(f).bind(*args, **keywords).arguments.get("axis", 0)
    if not isinstance(axis, int | tuple) or axis == ():
        raise TypeError("That is no axis.")
    return f(*args, **keywords)


def model(name, pattern, argument, place):
    """The objective and constraints, or None if CVXPY does not take the call."""
    for variable, value in INSIDE.items():
        variable.value = value
    fit = cp.sum_squares(A - G) + cp.sum_squares(C @ G - 1)
    try:
        expr = PATTERNS[pattern](functools.partial(_call, FUNCTIONS[name]), ARGUMENTS[argument])
        expr = expr if expr.is_convex() else -expr
        inside = np.asarray(expr.value)
        if not (expr.is_convex() and expr.variables() and np.isfinite(inside).all()):
            return None
        constraints = [H >> 0] * (argument == "complex")
        fit += cp.sum_squares(cp.real(H) - G) + cp.sum_squares(cp.imag(H) - G) if constraints else 0
        if place == "cost":
            cost = cp.sum_squares(expr - like(expr)) if expr.is_affine() else expr
            cost = cp.sum(cost) if cost.shape else cost
            return cp.Minimize(fit + cost), constraints
        bound = expr == inside if expr.is_complex() else expr <= inside.real + 0.1
        return cp.Minimize(fit), [*constraints, bound]
    except Exception:
        return None


def by_cvxpy(objective, constraints):
    try:
        problem = cp.Problem(objective, constraints)
        problem.solve("CLARABEL")
    except Exception:
        return None
    return problem.solution.opt_val if problem.status == "optimal" else None


def check(*call):
    """Whether CVXPY solves it. If so, we must agree."""
    with np.errstate(all="ignore"):
        written = model(*call)
        expected = written and by_cvxpy(*written)
    if expected is None:
        return False
    with np.errstate(all="ignore"):
        reached = np.nan_to_num(written[0].value, nan=expected, posinf=expected)
    problem = PSDPProblem(*written)
    problem.solve()
    assert problem.explain() and problem.status == "optimal", call
    if (
        problem.diagnostics
        and max((np.max(c.violation(), initial=0) for c in written[1]), default=0) < 1e-7
    ):
        # CVXPY mistakes some axes of complex norms, which a feasible point below its optimum shows.
        # It also reports, for `var` of complex data, an optimum that its own point does not have.
        expected = min(max(expected, reached), problem.objective.value)
    room = 1e-6 if problem.diagnostics else 1e-3
    assert problem.solution.opt_val == pytest.approx(expected, rel=room, abs=room), call
    return True


@pytest.mark.parametrize("name", FUNCTIONS)
def test_atom(name):
    calls = list(itertools.product(PATTERNS, ARGUMENTS, ("cost", "constraint")))
    np.random.default_rng(zlib.crc32(name.encode())).shuffle(calls)
    solved = (check(name, *call) for call in calls)
    if not any(list(solved) if os.environ.get("CVXPSDP_UNTIDY") else solved):
        pytest.skip("not convex, or CVXPY solves no model with it")


@pytest.mark.parametrize("name", ["indicator", "partial_optimize"])
def test_a_transform_in_a_constraint(name):
    assert check(name, "f(x)", "matrix", "constraint")
