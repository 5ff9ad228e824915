"""Solving again after a 1% change in B."""

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import table
from cvxpsdp.instances import scenario


def iterations(kind, n, seed):
    X, values = scenario(kind, size=n, seed=seed)
    A, B = cp.Variable((n, n), PSD=True), cp.Parameter((n, n), value=values)
    problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B)))
    problem.solve()
    B.value = values + 0.01 * np.random.default_rng(100 + seed).standard_normal((n, n))
    problem.solve()
    return cvxpsdp.solve(X, B.value).iterations, problem.solver_stats.num_iters


def run():
    rows = []
    for n in (20, 60, 200):
        for kind in ("well-conditioned", "ill-conditioned"):
            cold, warm = np.transpose([iterations(kind, n, seed) for seed in range(10)])
            ratios = (f"{warm.sum() / cold.sum():.2f}", f"{(warm / cold).max():.2f}")
            rows.append([n, kind, cold.mean(), warm.mean(), *ratios])
    return table(["n = m", "X", "cold", "warm", "ratio", "worst ratio"], rows)
