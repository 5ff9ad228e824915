"""Time and memory against n, in eigendecompositions and in n×n arrays."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import DOCS, build_and_solve, peak_memory, seconds, table, timed
from cvxpsdp.instances import scenario

KINDS = {"Gaussian": "well-conditioned", "κ = 1e6": "ill-conditioned"}


def solve(X, B):
    result = cvxpsdp.solve(X, B)
    assert result.status == "optimal" and result.A.shape == X.shape
    return result


def run(draw):
    rows, curves = [], {}
    for n in (10, 20, 50, 100, 200, 500, 1000, 2000):
        for label, kind in KINDS.items():
            X, B = scenario(kind, size=n)
            # The unit is timed on both sides of the solve, in case the machine's speed drifts.
            unit = timed(partial(np.linalg.eigh, B + B.T))[0]
            time, result = timed(partial(solve, X, B), 5, 15)
            unit = min(unit, timed(partial(np.linalg.eigh, B + B.T))[0])
            curves.setdefault(f"cvxpsdp, {label}", {})[n] = time
            if n in (200, 1000, 2000):
                peak = peak_memory(partial(solve, X, B))
                figures = (seconds(time), f"{time / unit:.1f}", f"{peak / 2**20:.0f} MiB")
                rows.append([n, label, result.iterations, *figures, f"{peak / X.nbytes:.0f}"])
        curves.setdefault("one eigendecomposition", {})[n] = unit
    if draw:
        for solver, sizes in (("SCS", (10, 20, 50, 100)), ("CLARABEL", (10, 20, 35, 50, 70))):
            work = partial(build_and_solve, cp.Problem, solver=solver)
            curves[f"CVXPY with {solver}, Gaussian"] = {
                n: timed(partial(work, *scenario("well-conditioned", size=n)), 3)[0] for n in sizes
            }
        plot(curves)
    return table(["n = m", "X", "iterations", "time", "units", "peak memory", "n×n arrays"], rows)


def plot(curves):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for (label, times), style in zip(curves.items(), ("o-", "s-", "k:", "^--", "v--"), strict=True):
        ax.loglog(list(times), list(times.values()), style, label=label)
    ax.set(xlabel="n = m", ylabel="time (s)")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(DOCS / "images" / "time_against_n.png", dpi=100)
