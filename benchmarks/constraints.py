"""Trace and diagonal constraints at n = 40, beside SCS and Clarabel."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import build_and_solve, project, seconds, solution, table, timed
from cvxpsdp.instances import scenario

CONSTRAINTS = {"trace(A) = 1": (cp.trace, np.trace), "diag(A) = 1": (cp.diag, np.diag)}
SOLVERS = ({"solver": "SCS", "time_limit_secs": 5}, {"solver": "CLARABEL"})


def is_right(A, X, B, function, infimum):
    """Feasible and optimal to 1e-4, once projected onto the cone."""
    if A is None:
        return False
    A = project(A)
    error = abs(np.sum((A @ X - B) ** 2) / infimum - 1)
    return max(error, np.abs(function(A) - 1).max()) < 1e-4


def run():
    rows = []
    for name, (atom, function) in CONSTRAINTS.items():
        for kappa in (1e1, 1e2, 1e4, 1e6):
            X, B = scenario("ill-conditioned", size=40, kappa=kappa)
            work = partial(build_and_solve, X=X, B=B, constraints=lambda A, f=atom: [f(A) == 1])
            ours, problem = timed(partial(work, cvxpsdp.PSDPProblem))
            result = problem.diagnostics
            assert result.status == "optimal"
            cells, right = [], []
            for options in SOLVERS:
                time, peer = timed(partial(work, cp.Problem, **options), 3)
                is_good = is_right(solution(peer), X, B, function, result.infimum)
                cells.append(seconds(time) + ("" if is_good else " (wrong)"))
                right += [time] * int(is_good)
            ratio = f"{min(right) / ours:.1f}" if right else "neither is right"
            rows.append([name, f"{kappa:.0e}", result.iterations, seconds(ours), *cells, ratio])
    return table(["constraint", "κ", "iterations", "cvxpsdp", "SCS", "Clarabel", "ratio"], rows)
