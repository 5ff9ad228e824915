"""Larger models with too few measurements, beside the same models with enough."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import seconds, solved, table, timed

ADDED = {
    "`A[0, 1] == 0`": lambda A: (0, [A[0, 1] == 0]),
    "`A >= 0`": lambda A: (0, [A >= 0]),
    "`diag(A) >= 1`": lambda A: (0, [cp.diag(A) >= 1]),
    "`A[0, 0] == 2`": lambda A: (0, [A[0, 0] == 2]),
    "rows sum to 1": lambda A: (0, [cp.sum(A, axis=1) == 1]),
    "`0.3 * sum(abs(A[0]))`": lambda A: (0.3 * cp.sum(cp.abs(A[0])), []),
    "off the diagonal `<= 0`": lambda A: (0, [cp.multiply(1 - np.eye(A.shape[0]), A) <= 0]),
    "Toeplitz": lambda A: (0, [A[1:, 1:] == A[:-1, :-1]]),
}


def model(add, X, B):
    A = cp.Variable((len(X), len(X)), PSD=True)
    cost, constraints = add(A)
    return cp.sum_squares(A @ X - B) + cost, constraints


def run():
    rows = []
    for n in (10, 100):
        for name, add in ADDED.items():
            times, results = [], []
            for m in (2 * n, 2 * n // 5):
                write = partial(model, add, *np.random.default_rng(0).standard_normal((2, n, m)))
                time, problem = timed(partial(solved, cvxpsdp.PSDPProblem, write), 15)
                assert problem.status == "optimal" and problem.diagnostics.certified, name
                times.append(time)
                results.append(problem.diagnostics)
            attained = {True: "yes", False: "no", None: "not known"}[results[1].attained]
            rows.append([n, name, attained, *map(seconds, times), f"{times[1] / times[0]:.1f}"])
    return table(["n", "added", "attained", "2n columns", "0.4n columns", "ratio"], rows)
