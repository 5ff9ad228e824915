"""Lesson: conditioning, and what to do about it. See docs/lessons/conditioning.md."""

import functools
import warnings

import numpy as np
from figures import options, panels, save

import cvxpsdp
from cvxpsdp.instances import scenario

args = options(__doc__, quick="few iterations, to check that the script runs")
warnings.simplefilter("ignore", cvxpsdp.ConvergenceWarning)  # the slow methods are meant to be
budget = 300 if args.quick else 30_000

# Each method, and the theory's bound on its iterations for each factor of e in the error.
METHODS = {
    "gradient": ({"solver": "GRADIENT"}, lambda kappa: kappa**2),
    "FGM": ({"solver": "FGM"}, lambda kappa: kappa),
    "FGM, recursive start": ({"solver": "AN-FGM"}, None),
    "FGM, new variables": (
        {"solver": "AN-FGM", "precondition": True, "init": "diagonal"},
        lambda kappa: ((kappa + 1 / kappa) / 2) ** 0.5,
    ),
    "AN-ADMM": ({"solver": "AN-ADMM"}, None),
}


@functools.cache  # both panels need the slow runs at κ = 1000
def solve(kappa, method):
    X, B = scenario("ill-conditioned", size=20, kappa=kappa)
    return cvxpsdp.solve(X, B, tol=1e-12, max_iters=budget, **METHODS[method][0])


def iterations_per_e(result, infimum):
    """From the slope of the log error over the second half of the run, short of rounding."""
    error = result.history.objective / infimum - 1
    error = error[: max(np.count_nonzero(error > 1e-10), 3)]
    half = (len(error) - 1) // 2
    return (len(error) - 1 - half) / np.log(error[half] / error[-1])


figure, (left, right) = panels(1, 2)
cvxpsdp.plot_convergence({method: solve(1e3, method) for method in METHODS}, left, y="error")
left.set(xscale="log", xlim=(1, None), ylim=(1e-9, None), title="κ = 1000")
figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=5)
left.get_legend().remove()

kappas = np.array([10, 30, 100, 300, 1000])
infima = [solve(kappa, "AN-ADMM").lower_bound for kappa in kappas]
print("Iterations for each factor of e in the error: measured (theory's bound)")
print(f"{'kappa':20}" + "".join(f"{kappa:>18}" for kappa in kappas))
for k, (method, (_, theory)) in enumerate(METHODS.items()):
    if method == "FGM, recursive start":
        continue  # a start does not change the rate
    rates = [iterations_per_e(solve(c, method), f) for c, f in zip(kappas, infima, strict=True)]
    right.loglog(kappas, rates, "o-", color=f"C{k}")
    cells = [f"{rate:.3g}" for rate in rates]
    if theory:
        right.loglog(kappas, theory(kappas), ":", color=f"C{k}")
        cells = [f"{cell} ({bound:.3g})" for cell, bound in zip(cells, theory(kappas), strict=True)]
    print(f"{method:20}" + "".join(f"{cell:>18}" for cell in cells))
right.set(xlabel="κ", ylabel="iterations for each factor of e")
right.set_title("Measured (solid) and theory's bound (dotted)")
save(figure, args.output, "conditioning")
