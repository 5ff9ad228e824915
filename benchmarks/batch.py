"""Many small problems, beside loops over plain CVXPY and over `solve`."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import peak_memory, seconds, table, timed

COUNT, LOOPED, ROUNDS = 50_000, 500, 3


def data(count, n, m):
    return np.random.default_rng(0).standard_normal((2, count, n, m))


def stiffness(count, n, m):
    """A PSD model with 10% noise, half of whose rows are in units 1,000 times the others'."""
    X, noise = data(count, n, m)
    F = np.random.default_rng(1).standard_normal((count, n, n))
    units = np.where(np.arange(n) < n // 2, 1e-3, 1.0)[:, None]
    return units * X, (F @ F.mT @ X / n + 0.1 * noise) / units


def batch(X, B):
    result = cvxpsdp.solve_batch(X, B)
    assert (result.status == "optimal").all()
    return result


def loop(X, B):
    return [cvxpsdp.solve(x, b).A for x, b in zip(X, B, strict=True)]


def compiled_loop(n, m):
    """A loop over one model with Parameters, whose compilation is not timed."""
    A, x, b = cp.Variable((n, n), PSD=True), cp.Parameter((n, m)), cp.Parameter((n, m))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))

    def work(X, B):
        return [problem.solve("CLARABEL") for x.value, b.value in zip(X, B, strict=True)]

    work(*data(1, n, m))
    return work


def micro(t):
    return f"{1e6 * t:,.1f} µs" if t < 1e-4 else f"{1e6 * t:,.0f} µs"


def compare(label, X, B):
    ways = ((batch, COUNT), (loop, LOOPED), (compiled_loop(*X.shape[1:]), LOOPED))
    rounds = [[timed(partial(f, X[:k], B[:k]), 1)[0] / k for f, k in ways] for _ in range(ROUNDS)]
    ours, looped, plain = np.min(rounds, axis=0)
    return [label, *map(micro, (ours, looped, plain)), f"{plain / ours:.0f}"]


def scaling(count):
    X, B = data(count, 3, 12)
    time, result = timed(partial(batch, X, B), 3, 40)
    held = count * result.gap.strides[0]
    extra = peak_memory(partial(batch, X, B)) - held
    return [f"{count:,}", seconds(time), micro(time / count), f"{extra / 2**20:.0f} MiB"]


def run():
    rows = [
        compare("3×12, Gaussian", *data(COUNT, 3, 12)),
        compare("6×30, Gaussian", *data(COUNT, 6, 30)),
        compare("6×30, stiffness in mixed units", *stiffness(COUNT, 6, 30)),
    ]
    speed = ["problems", "`solve_batch`", "loop over `solve`", "CVXPY loop", "CVXPY / batch"]
    growth = ["count of 3×12", "time", "for each", "memory beyond input and result"]
    counts = (10_000, 100_000, 1_000_000)
    return f"{table(speed, rows)}\n\n{table(growth, map(scaling, counts))}"
