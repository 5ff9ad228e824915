"""Time and memory against n, in eigendecompositions and in n×n arrays."""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import DOCS, build_and_solve, peak_memory, seconds, table, timed
from cvxpsdp.instances import scenario

CASES = {
    "Gaussian, m = 2n": lambda n, seed: scenario("well-conditioned", "m=2n", 2 * n, seed=seed),
    "Gaussian, m = n": lambda n, seed: scenario("well-conditioned", size=n, seed=seed),
    "κ = 1e6, m = n": lambda n, seed: scenario("ill-conditioned", size=n, seed=seed),
}
SEEDS = 8


def solve(X, B):
    result = cvxpsdp.solve(X, B)
    assert result.status == "optimal" and result.A.shape == (len(X), len(X))
    return result


def measure(X, B, repeats):
    """The time of a solve, that of one eigendecomposition, and the result."""
    square = B[:, : len(B)]
    eigh = partial(np.linalg.eigh, square + square.T)
    # The unit is timed on both sides of the solve, in case the machine's speed drifts.
    unit = timed(eigh, repeats + 1)[0]
    time, result = timed(partial(solve, X, B), repeats, 15)
    return time, min(unit, timed(eigh, repeats + 1)[0]), result


def over_seeds(label):
    units, iterations, kappas = [], [], []
    for seed in range(SEEDS):
        X, B = CASES[label](1000, seed)
        time, unit, result = measure(X, B, 2)
        units.append(time / unit)
        iterations.append(result.iterations)
        kappas.append(np.linalg.cond(X))

    def span(values, form):
        return " to ".join(dict.fromkeys(format(f(values), form) for f in (min, max)))

    spans = span(kappas, ".0e"), span(iterations, "d"), span(units, ".1f")
    return [label, *spans, f"{np.median(units):.1f}"]


def run(draw):
    rows, curves = [], {}
    for n in (10, 20, 50, 100, 200, 500, 1000, 2000):
        for label, make in CASES.items():
            X, B = make(n, 0)
            time, unit, result = measure(X, B, 5)
            curves.setdefault(f"cvxpsdp, {label}", {})[n] = time
            if n in (200, 1000, 2000):
                peak = peak_memory(partial(solve, X, B))
                figures = (seconds(time), f"{time / unit:.1f}", f"{peak / 2**20:.0f} MiB")
                rows.append([n, label, result.iterations, *figures, f"{peak / (8 * n * n):.0f}"])
        curves.setdefault("one eigendecomposition", {})[n] = unit
    if draw:
        for solver, sizes in (("SCS", (10, 20, 50, 100)), ("CLARABEL", (10, 20, 35, 50, 70))):
            work = partial(build_and_solve, cp.Problem, solver=solver)
            curves[f"CVXPY with {solver}, Gaussian, m = n"] = {
                n: timed(partial(work, *scenario("well-conditioned", size=n)), 3)[0] for n in sizes
            }
        plot(curves)
    by_size = table(["n", "X", "iterations", "time", "units", "peak memory", "n×n arrays"], rows)
    header = [f"X at n = 1000, {SEEDS} seeds", "κ", "iterations", "units", "median"]
    return f"{by_size}\n\n{table(header, map(over_seeds, CASES))}"


def plot(curves):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    styles = ("d-", "o-", "s-", "k:", "^--", "v--")
    for (label, times), style in zip(curves.items(), styles, strict=True):
        ax.loglog(list(times), list(times.values()), style, label=label)
    ax.set(xlabel="n", ylabel="time (s)")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(DOCS / "images" / "time_against_n.png", dpi=100)
