"""Small, tall and wide data."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import build_and_solve, peak_memory, seconds, table, timed


def data(n, m, seed=0):
    return np.random.default_rng(seed).standard_normal((2, n, m))


def solve(X, B):
    result = cvxpsdp.solve(X, B)
    assert result.status == "optimal" and len(result.factor) == len(X)


def run():
    ours, plain = np.transpose(
        [
            (
                timed(partial(solve, *data(3, 12, seed)), 200)[0],
                timed(partial(build_and_solve, cp.Problem, *data(3, 12, seed)), 30)[0],
            )
            for seed in range(10)
        ]
    )
    small = (
        f"3×12, ten problems: {seconds(ours.mean())} against {seconds(plain.mean())} for plain "
        f"CVXPY, a ratio of {plain.mean() / ours.mean():.0f} (least {(plain / ours).min():.0f})."
    )
    rows = []
    for n, m in ((200_000, 60), (30, 10_000), (30, 100_000), (30, 1_000_000)):
        X, B = data(n, m)
        work = partial(solve, X, B)
        sizes = (f"{size / 2**20:.1f} MiB" for size in (2 * X.nbytes, peak_memory(work)))
        rows.append([f"{n:,}", f"{m:,}", seconds(timed(work)[0]), *sizes])
    return f"{small}\n\n{table(['n', 'm', 'time', 'input', 'peak memory beyond it'], rows)}"
