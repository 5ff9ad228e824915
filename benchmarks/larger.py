"""A larger model, PSDP plus an l1 penalty, with and without shrinking."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import build_and_solve, seconds, table, timed


def run():
    n, rows = 20, []
    for solver in ("SCS", "CLARABEL"):
        for m in (2_000, 20_000, 200_000):
            rng = np.random.default_rng(0)
            X, noise = rng.standard_normal((2, n, m))
            B = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) @ X + noise

            def penalty(A, weight=0.05 * m):
                return weight * cp.sum(cp.abs(A))

            work = partial(build_and_solve, X=X, B=B, penalty=penalty, solver=solver)
            ours, problem = timed(partial(work, cvxpsdp.PSDPProblem))
            compared = ["not run", "", ""]
            if m <= 20_000:
                plain, reference = timed(partial(work, cp.Problem), 1)
                difference = abs(problem.value / reference.value - 1)
                compared = [seconds(plain), f"{plain / ours:.0f}", f"{difference:.0e}"]
            rows.append([solver, f"{m:,}", seconds(ours), *compared])
    return table(["solver", "m", "cvxpsdp", "plain CVXPY", "ratio", "values differ by"], rows)
