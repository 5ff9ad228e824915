"""Lesson: splitting and the duality gap. See docs/lessons/splitting.md."""

import time
import warnings

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__, quick="a small size, to check that the script runs")
warnings.simplefilter("ignore")  # runs are cut short on purpose
rng, n, weight = np.random.default_rng(0), 6 if args.quick else 40, 0.5
X = np.geomspace(1, 0.1, n)[:, None] * rng.standard_normal((n, 2 * n))
X = np.linalg.qr(rng.standard_normal((n, n)))[0] @ X
B = (1.5 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) @ X + 0.1 * rng.standard_normal(X.shape)


def solve(cls, **limits):
    A = cp.Variable((n, n), PSD=True)
    problem = cls(cp.Minimize(cp.sum_squares(A @ X - B) + weight * cp.sum(cp.abs(A))))
    start = time.perf_counter()
    problem.solve(**limits)
    return problem, time.perf_counter() - start


def objective(problem):
    """After projecting onto the cone, since a conic solver's matrix lies slightly outside."""
    values, vectors = np.linalg.eigh(problem.variables()[0].value)
    A = (vectors * values.clip(0)) @ vectors.T
    return np.sum((A @ X - B) ** 2) + weight * np.abs(A).sum()


result = solve(cvxpsdp.PSDPProblem, tol=1e-13)[0].diagnostics
history, best = result.history[1:], result.lower_bound
figure, (left, right) = panels(1, 2)
left.semilogy(history.iteration, history.gap, label="duality gap")
left.semilogy(history.iteration, 1 - best / history.objective, "--", label="true error")
left.set(xlabel="iteration", ylabel="relative", title="The gap bounds the error")
left.legend()

print(f"{'solver':10}{'tolerance':>10}{'time (s)':>10}{'error':>10}")
clarabel = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
for solver, cls, names, style in (
    ("AN-ADMM", cvxpsdp.PSDPProblem, ["tol"], "C0o-"),
    ("SCS", cp.Problem, ["eps_abs", "eps_rel"], "C2^:"),
    ("CLARABEL", cp.Problem, clarabel, "C3s-."),
):
    points = []
    for tol in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
        problem, seconds = solve(cls, solver=solver, **dict.fromkeys(names, tol))
        points.append((seconds, max(objective(problem) / best - 1, 1e-13)))
        print(f"{solver:10}{tol:10.0e}{seconds:10.3f}{points[-1][1]:10.0e}")
    right.loglog(*zip(*points, strict=True), style, label=solver)
right.set(xlabel="time (s)", ylabel="true error", title=f"n = {n}, at five tolerances")
right.legend()
save(figure, args.output, "splitting")
