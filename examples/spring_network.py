"""Finding the springs of a network

Which of 49 nodes are joined by springs? We have only 36 load cases, with noisy forces, all
simulated. But the stiffness of a network is PSD, has no positive entry off its diagonal, and has
rows that sum to zero, and each of these facts is one line of the model.

What to see: the PSD fit alone finds false springs, drawn in red. With the signs and the row sums,
it finds every spring and no other.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng = np.random.default_rng(0)
n, m = 49, 36
nodes = np.indices((7, 7)).reshape(2, n).T + rng.uniform(-0.25, 0.25, (n, 2))
is_near = np.triu(np.linalg.norm(nodes[:, None] - nodes, axis=2) < 1.25, 1)
springs = is_near * rng.uniform(1, 3, (n, n))
springs += springs.T
stiffness = np.diag(springs.sum(axis=1)) - springs
X = rng.standard_normal((n, m))
forces = stiffness @ X + 0.3 * rng.standard_normal((n, m))

K = cp.Variable((n, n), PSD=True, name="K")
network = [cp.upper_tri(K) <= 0, cp.sum(K, axis=1) == 0]
network.append(cp.diag(K) <= 30)  # with so little data, a proof needs some bound on K
problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(K @ X - forces)), network)
problem.solve()
print(problem.explain(), problem.diagnostics, sep="\n")

only_psd = cvxpsdp.solve(X, forces, ridge=0.1).A
figure, axes = panels(1, 3)
fits = {"true": stiffness, "PSD alone": only_psd, "with signs and row sums": K.value}
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    is_found = np.triu(fit < -0.5, 1)
    wrong = np.count_nonzero(is_found != is_near)
    print(f"{name}: {is_found.sum()} springs, {wrong} wrong")
    for i, j in np.argwhere(is_found):
        ax.plot(*nodes[[i, j]].T, "C0" if is_near[i, j] else "C3", linewidth=-fit[i, j])
    ax.plot(*nodes.T, "ko", markersize=4)
    ax.set(title=name, aspect="equal", xticks=[], yticks=[])
save(figure, args.output, "spring_network")
