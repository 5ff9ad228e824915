"""A graphical lasso path

Twenty quantities are measured together, 150 times. Which of them depend on each other directly, and
which only through others? For Gaussian data the direct links are the nonzero entries of the inverse
covariance P. The graphical lasso maximises the likelihood less a penalty on those entries. The
samples are simulated from a ring, in which each quantity is linked to its two neighbours.

What to see: as the penalty falls, from left to right, the twenty true links (blue) leave zero
before almost any false one (grey). The penalty is a Parameter, so each solve starts from the last
answer.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng, n, samples = np.random.default_rng(0), 20, 150
ring = np.roll(np.eye(n), 1, axis=0) + np.roll(np.eye(n), -1, axis=0)
covariance = np.linalg.inv(np.eye(n) - 0.4 * ring)
S = np.corrcoef(np.linalg.cholesky(covariance) @ rng.standard_normal((n, samples)))

P, penalty = cp.Variable((n, n), PSD=True, name="P"), cp.Parameter(nonneg=True)
links = cp.sum(cp.abs(cp.multiply(1 - np.eye(n), P)))
problem = cvxpsdp.PSDPProblem(cp.Maximize(cp.log_det(P) - cp.trace(S @ P) - penalty * links))

pairs = np.triu_indices(n, 1)
is_true, penalties, path = ring[pairs] > 0, np.geomspace(0.7, 0.04, 12), []
print("penalty  true links  false links  certified")
for value in penalties:
    penalty.value = value
    problem.solve()
    scale = np.sqrt(np.diag(P.value))
    path.append((-P.value / np.outer(scale, scale))[pairs])  # the partial correlations
    is_found = np.abs(path[-1]) > 1e-3
    true, false = np.sum(is_found & is_true), np.sum(is_found & ~is_true)
    print(f"{value:7.3f}  {true:10}  {false:11}  {problem.diagnostics.certified}")

figure, (left, right) = panels(1, 2)
path, shown = np.array(path), 4
left.semilogx(penalties, path[:, ~is_true], color="0.7", linewidth=0.7)[0].set_label("no link")
left.semilogx(penalties, path[:, is_true], color="C0", linewidth=1)[0].set_label("true link")
left.axvline(penalties[shown], color="k", linestyle=":")
left.set(xlabel="penalty", ylabel="partial correlation", title="One curve for each pair")
left.set_xticks([0.05, 0.1, 0.2, 0.4], ["0.05", "0.1", "0.2", "0.4"])
left.minorticks_off()
left.invert_xaxis()
left.legend()
nodes = np.exp(2j * np.pi * np.arange(n) / n)
for i, j, strength in zip(*pairs, np.abs(path[shown]), strict=True):
    if strength > 1e-3:
        ends, colour = nodes[[i, j]], "C0" if ring[i, j] else "0.7"
        right.plot(ends.real, ends.imag, color=colour, linewidth=0.5 + 12 * strength)
right.plot(nodes.real, nodes.imag, "ko", markersize=5)
right.set(title=f"The graph at a penalty of {penalties[shown]:.2f}", aspect="equal")
right.axis("off")
save(figure, args.output, "graphical_lasso")
