"""First-order against interior-point methods

One model, a PSD matrix with no negative entry that is fitted to ill-conditioned data, is solved at
growing sizes by two first-order methods (AN-ADMM and SCS) and two interior-point methods (AN-IPM
and Clarabel). Which kind is faster, and at what accuracy?

What to see: the interior-point methods need about twenty iterations at any size, but each grows
costly with the order. AN-ADMM takes more and cheaper ones, and wins on large models.
"""

import math

import cvxpy as cp
from figures import options, panels, save

import cvxpsdp

args = options(__doc__, quick="small sizes, to check that the script runs")
orders, shown = ((6,), 6) if args.quick else ((6, 10, 16, 24, 36, 54), 24)
SOLVERS, TOLERANCES = ["AN-ADMM", "SCS", "AN-IPM", "CLARABEL"], (1e-3, 1e-8)


def model(n):
    X, B = cvxpsdp.instances.scenario("ill-conditioned", size=n, kappa=10 if args.quick else 1e3)
    A = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B)), [A >= 0])


reports = {
    (n, tol): cvxpsdp.cross_validate(model(n), solvers=SOLVERS, tol=tol, time_limit=6)
    for n in orders
    for tol in TOLERANCES
}
figure, (above, below) = panels(2, 2, sharey="row")
figure.set_size_inches(10, 8)
for ax in reports[shown, TOLERANCES[-1]].plot(above):
    ax.set(title=f"Order {shown}", ylim=(1e-12, 10))

print(f"{'solver':10}{'order':>6}{'iterations':>12}{'time (s)':>10}  status")
for k, (name, line) in enumerate(zip(SOLVERS, above[0].lines, strict=False)):
    style = {"color": line.get_color(), "marker": line.get_marker(), "ls": line.get_linestyle()}
    for ax, tol in zip(below, TOLERANCES, strict=True):
        rows = [reports[n, tol].rows[k] for n in orders]
        times = [row.time if row.status == "optimal" else math.nan for row in rows]
        ax.loglog(orders, times, markersize=4, **style)
        ax.set(xlabel="order of A", title=f"Time to a certified answer at tol = {tol:g}")
    for n, row in zip(orders, rows, strict=True):
        print(f"{name:10}{n:6}{row.iterations:12}{row.time:10.3f}  {row.status}")
for ax in below:
    ax.set_xticks(orders, map(str, orders))
    ax.set_xticks([], minor=True)
below[0].set_ylabel("time (s)")
save(figure, args.output, "interior_point")
