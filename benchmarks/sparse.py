"""Models whose rows would not fit in memory if they were dense."""

import time
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse

import cvxpsdp
from benchmarks.common import peak_memory, seconds, solved, table


def measurements(n, m, weighted=False, penalty=lambda A: 0):
    """m measurements of four entries each."""
    rng = np.random.default_rng(0)
    places = np.arange(m).repeat(4), rng.integers(0, n * n, 4 * m)
    M = scipy.sparse.csr_array((rng.standard_normal(4 * m), places), (m, n * n))
    F = rng.standard_normal((n, n // 2))
    y = M @ (F @ F.T).ravel() + rng.standard_normal(m)

    def model():
        A, weight = cp.Variable((n, n), PSD=True), cp.Parameter(value=2.0)
        design = weight * M if weighted else M
        return cp.sum_squares(design @ cp.vec(A, order="C") - y) + penalty(A), []

    return model, m * n * n


def distances(n, share):
    """This share of the squared distances between n points in space, with 5% of noise."""
    rng = np.random.default_rng(0)
    points, noise = rng.standard_normal((n, 3)), np.triu(rng.standard_normal((n, n)), 1)
    D = ((points[:, None] - points) ** 2).sum(axis=2) * (1 + 0.05 * (noise + noise.T))
    W, e = np.triu(rng.random((n, n)) < share, 1), np.ones((n, 1))
    V = np.linalg.svd(e.T)[2][1:].T

    def model():
        K = V @ cp.Variable((n - 1, n - 1), PSD=True) @ V.T
        d = cp.reshape(cp.diag(K), (n, 1), order="C")
        misfit = cp.kron(e, d.T) + cp.kron(e.T, d) - 2 * K - D
        return cp.sum_squares(cp.multiply(W + W.T, misfit)), []

    return model, n**2 * (n - 1) ** 2


def soft_maximum(A):
    """No built-in solver takes it."""
    return cp.log_sum_exp(A[0])


MODELS = {
    "200,000 sparse measurements, order 64": partial(measurements, 64, 200_000),
    "the same, times a Parameter": partial(measurements, 64, 200_000, True),
    "the same at order 24, with `log_sum_exp`": partial(
        measurements, 24, 200_000, True, soft_maximum
    ),
    "distances of 80 points, 30% known": partial(distances, 80, 0.3),
    "distances of 150 points, 30% known": partial(distances, 150, 0.3),
    "distances of 300 points, 30% known": partial(distances, 300, 0.3),
    "distances of 300 points, all known": partial(distances, 300, 1),
}


def row(name, model, entries):
    problems, start = [], time.perf_counter()
    peak = peak_memory(lambda: problems.append(solved(cvxpsdp.PSDPProblem, model)))
    elapsed, (problem,) = time.perf_counter() - start, problems
    stats, is_certified = problem.solver_stats, getattr(problem.diagnostics, "certified", False)
    status = problem.status + (", certified" if is_certified else "")
    memory = f"{peak / 2**20:.0f} MiB", f"{8 * entries / 2**30:.1f} GiB"
    return [name, stats.solver_name, status, stats.num_iters, seconds(elapsed), *memory]


def run():
    header = ["model", "solver", "status", "iterations", "time", "memory", "dense rows"]
    return table(header, [row(name, *make()) for name, make in MODELS.items()])
