"""Nearest correlation matrices, in units of one eigendecomposition."""

import os
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import peak_memory, seconds, table, timed


def pairwise(n, seed=0):
    """Correlations of series with gaps, each over the days that both have; and those counts."""
    rng, days = np.random.default_rng(seed), 2 * n
    series = rng.standard_normal((n, 10)) @ rng.standard_normal((10, days)) / 3
    series += rng.standard_normal((n, days))
    is_seen = rng.random((n, days)) < rng.uniform(0.3, 1, (n, 1))
    is_seen[: n // 20] = True
    seen, series = is_seen.astype(float), series * is_seen
    counts, sums, squares = seen @ seen.T, series @ seen.T, series**2 @ seen.T
    spread = squares - sums**2 / counts
    G = (series @ series.T - sums * sums.T / counts) / np.sqrt(spread * spread.T)
    return (G + G.T) / 2, counts / days


def nearest(G, H=None, cls=cvxpsdp.PSDPProblem):
    """With weights come a floor on the eigenvalues, and a fixed block of the complete series."""
    n, k = len(G), len(G) // 20
    A = cp.Variable((n, n), PSD=True)
    residual, constraints = A - G, [cp.diag(A) == 1]
    if H is not None:
        residual = cp.multiply(H, residual)
        constraints += [A >> 1e-3 * np.eye(n), A[:k, :k] == G[:k, :k]]
    problem = cls(cp.Minimize(cp.norm(residual, "fro")), constraints)
    problem.solve()
    return problem


def row(name, G, H=None):
    unit = timed(partial(np.linalg.eigh, G), 3)[0]
    time, problem = timed(partial(nearest, G, H), 2, budget=20)
    assert problem.diagnostics.certified
    memory = f"{peak_memory(partial(nearest, G, H)) / G.nbytes:.0f}" if len(G) <= 1000 else ""
    iterations = problem.diagnostics.iterations
    return [name, len(G), iterations, seconds(time), f"{time / unit:.0f}", memory]


def beside_statsmodels(n):
    from statsmodels.stats.correlation_tools import corr_nearest

    G = pairwise(n)[0]
    ours, problem = timed(partial(nearest, G))
    theirs, A = timed(partial(corr_nearest, G), 1)
    plain, reference = timed(partial(nearest, G, cls=cp.Problem), 1)
    rows = [["cvxpsdp", seconds(ours), "", f"{problem.value:.9f}"]]
    for name, time, distance in (
        ("plain CVXPY", plain, reference.value),
        ("statsmodels", theirs, np.linalg.norm(A - G)),
    ):
        rows.append([name, seconds(time), f"{time / ours:.0f}", f"{distance:.9f}"])
    return table([f"n = {n}", "time", "ratio", "distance"], rows)


def run():
    G, H = pairwise(1000)
    rows = [row("plain", G), row("weights, floor, fixed block", G, H)]
    if folder := os.environ.get("CVXPSDP_CASES"):
        banks = np.load(Path(folder) / "larger" / "higham_bccd16.npz")
        rows.append(row("bccd16", banks["values"][banks["codes"]]))
    header = ["model", "n", "iterations", "time", "eigendecompositions", "n×n arrays held"]
    return f"{table(header, rows)}\n\n{beside_statsmodels(100)}"
