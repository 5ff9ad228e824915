"""Lesson: first-order against interior-point methods. See docs/lessons/interior-point.md."""

import warnings

import numpy as np
from figures import options, panels, save

import cvxpsdp
from cvxpsdp.instances import scenario

args = options(__doc__, quick="small sizes, to check that the script runs")
warnings.simplefilter("ignore", cvxpsdp.ConvergenceWarning)  # runs are cut short on purpose
size = 8 if args.quick else 40


def solve(n, solver, **limits):
    """The fastest of a few runs, or of one if it is slow."""
    X, B = scenario("ill-conditioned", size=n, kappa=100)
    runs = []
    while len(runs) < 7 and sum(run.solve_time for run in runs) < 0.5:
        runs.append(cvxpsdp.solve(X, B, solver=solver, **limits))
    return min(runs, key=lambda run: run.solve_time)


figure, (left, right) = panels(1, 2)
results = [solve(size, solver, tol=1e-12) for solver in ("AN-ADMM", "AN-FGM")]
cvxpsdp.plot_convergence(results, left, x="time")
# A conic solver shows only its last point, so run it afresh for each point of its curve.
for solver, style, budgets in (
    ("SCS", "C2^:", np.geomspace(5, 400, 8).round()),
    ("CLARABEL", "C3s-.", range(2, 16, 2)),
):
    runs = [solve(size, solver, tol=1e-12, max_iters=budget) for budget in budgets]
    gaps = [max(run.gap, 1e-16) for run in runs]
    left.plot([run.solve_time for run in runs], gaps, style, markersize=4, label=solver)
left.set(xscale="log", title=f"n = {size}, κ = 100")
left.get_legend().remove()

print(f"{'solver':10}{'n':>6}{'iterations':>12}{'time (s)':>10}{'slope':>8}")
for solver, style, sizes in (
    ("AN-ADMM", "C0o-", (10, 20, 40, 80, 160, 320, 640)),
    ("AN-FGM", "C1d--", (10, 20, 40, 80, 160)),
    ("SCS", "C2^:", (10, 20, 40, 80, 160)),
    ("CLARABEL", "C3s-.", (10, 20, 40, 80)),
):
    sizes = sizes[:2] if args.quick else sizes
    runs = [solve(n, solver) for n in sizes]
    times = [run.solve_time for run in runs]
    right.loglog(sizes, times, style, label=solver)
    slope = np.log2(times[-1] / times[-2])
    print(f"{solver:10}{sizes[-1]:6}{runs[-1].iterations:12}{times[-1]:10.2f}{slope:8.1f}")
right.set(xlabel="n", ylabel="time (s)", title="Time to a certified gap of 1e-8")
figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=4)
save(figure, args.output, "interior_point")
