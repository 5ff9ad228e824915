"""Each route beside plain CVXPY, on a first solve and in a sweep over a Parameter."""

import time

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import seconds, table

ROUNDS, STEPS = 5, 10


def lasso(rng, n, m):
    M, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    x, weight = cp.Variable(n), cp.Parameter(nonneg=True, value=1)
    return cp.sum_squares(M @ x - b) + weight * cp.norm1(x), weight


def covariance(rng, n, m):
    A, S = cp.Variable((n, n), PSD=True), np.cov(rng.standard_normal((n, m)))
    weight = cp.Parameter(nonneg=True, value=0.1)
    return cp.trace(S @ A) - cp.log_det(A) + weight * cp.sum(cp.abs(A)), weight


def fit(swept, penalty):
    """‖AX − B‖²/m + weight·penalty(A), with one of its parts a Parameter."""

    def model(rng, n, m):
        X, noise = rng.standard_normal((2, n, m)) / m**0.5
        indefinite = np.diag(np.linspace(-1, 2, n))
        parts = {"X": X, "B": indefinite @ X + noise, "weight": 0.1}
        value = parts[swept]
        parts[swept] = cp.Parameter(np.shape(value), nonneg=swept == "weight", value=value)
        A = cp.Variable((n, n), PSD=True)
        misfit = cp.sum_squares(A @ parts["X"] - parts["B"])
        return misfit + parts["weight"] * penalty(A), parts[swept]

    return model


def measurements(rng, n, m):
    A, M = cp.Variable((n, n), PSD=True), rng.standard_normal((m, n * n)) / m**0.5
    b = cp.Parameter(m, value=M @ np.eye(n).ravel() + rng.standard_normal(m) / m**0.5)
    return cp.sum_squares(M @ cp.vec(A, order="F") - b) + 0.1 * barrier(A), b


def term_by_term(penalty):
    """The same fit, written as a Python sum over the measurements."""

    def model(rng, n, m):
        X, B = rng.standard_normal((2, m, n)) / m**0.5
        A, weight = cp.Variable((n, n), PSD=True), cp.Parameter(nonneg=True, value=0.1)
        misfit = sum(cp.sum_squares(A @ x - b) for x, b in zip(X, B, strict=True))
        return misfit + weight * penalty(A), weight

    return model


def barrier(A):
    return -cp.log_det(A)


def ridge(A):
    return cp.sum_squares(A - np.eye(A.shape[0]))


SIZES = ((3, 12), (15, 100))
# The model's name, what is swept, the model, the options, and the sizes.
CASES = [
    ("lasso, by CVXPY", "weight", lasso, {}, ((5, 10), (50, 100))),
    ("graphical lasso", "weight", covariance, {}, SIZES),
    *(
        ("fit with log_det", swept, fit(swept, barrier), {}, SIZES)
        for swept in ("weight", "B", "X")
    ),
    ("measurements with log_det", "b", measurements, {}, ((3, 100), (10, 1000))),
    *(("fit with a ridge", swept, fit(swept, ridge), {}, SIZES) for swept in ("weight", "B", "X")),
    ("Python sum with log_det", "weight", term_by_term(barrier), {}, ((3, 100),)),
    ("Python sum with a ridge", "weight", term_by_term(ridge), {}, ((3, 100),)),
    ("certified SCS", "B", fit("B", ridge), {"solver": "SCS"}, SIZES),
    ("certified Clarabel", "B", fit("B", ridge), {"solver": "CLARABEL"}, SIZES),
]


def sweep(cls, model, size, options):
    """The time to build and solve, the median time to solve again, and the last value."""
    rng, start = np.random.default_rng(0), time.process_time()
    objective, parameter, *constraints = model(rng, *size)
    problem = cls(cp.Minimize(objective), constraints)
    problem.solve(**options)
    times = [time.process_time() - start]
    for _ in range(STEPS):
        parameter.value = parameter.value * rng.uniform(0.95, 1.05, parameter.shape)
        start = time.process_time()
        problem.solve(**options)
        times.append(time.process_time() - start)
    return times[0], np.median(times[1:]), problem.value


def compared(model, size, options):
    """Our sweep and plain CVXPY's; by turns, so that both see the same load on the machine."""
    classes = (cvxpsdp.PSDPProblem, cp.Problem)
    rounds = [[sweep(cls, model, size, options) for cls in classes] for _ in range(ROUNDS)]
    return np.min(rounds, axis=0)


def run():
    rows = []
    for route, swept, model, options, sizes in CASES:
        for size in sizes:
            ours, plain = compared(model, size, options)
            first, repeat, value = ours / plain
            figures = [seconds(ours[0]), f"{first:.2f}", seconds(ours[1]), f"{repeat:.2f}"]
            rows.append([route, swept, *size, *figures, f"{abs(value - 1):.0e}"])
    header = ["model", "Parameter", "n", "m", "first solve", "of CVXPY's", "repeat", "of CVXPY's"]
    return table([*header, "values differ by"], rows)
