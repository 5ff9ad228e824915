"""Repairing a correlation matrix

Sixty series have gaps, so each correlation is estimated from the days that its pair has in common.
The result has negative eigenvalues, which no correlation matrix has. What is the nearest valid one?
Pairs with more days in common get more weight, and the complete series keep their correlations. The
series are simulated.

What to see: the repair lifts the negative eigenvalues to the floor of 0.01. It changes most the
series with the most gaps, at the lower right, and leaves the block of complete series alone.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng = np.random.default_rng(0)
n, days, complete = 60, 120, 8
series = rng.standard_normal((n, 3)) @ rng.standard_normal((3, days)) + rng.standard_normal(
    (n, days)
)
is_seen = rng.random((n, days)) < np.linspace(1, 0.25, n)[:, None]
is_seen[:complete] = True

G = np.eye(n)
for i, j in zip(*np.triu_indices(n, 1), strict=True):
    both = is_seen[i] & is_seen[j]
    G[i, j] = G[j, i] = np.corrcoef(series[i, both], series[j, both])[0, 1]
weights = np.sqrt(is_seen.astype(float) @ is_seen.T / days)

A = cp.Variable((n, n), PSD=True)
trusted = A[:complete, :complete] == G[:complete, :complete]
problem = cvxpsdp.PSDPProblem(
    cp.Minimize(cp.norm(cp.multiply(weights, A - G), "fro")),
    [cp.diag(A) == 1, trusted, cp.lambda_min(A) >= 0.01],
)
problem.solve()
print(problem.explain(), problem.diagnostics, sep="\n")

figure, (left, right) = panels(1, 2)
for name, M, style in (("pairwise", G, "C3."), ("repaired", A.value, "C0.")):
    values = np.linalg.eigvalsh(M)
    error = np.linalg.norm(M - np.corrcoef(series))
    print(f"{name}: least eigenvalue {values[0]:.2f}, {error:.2f} from that of the full series")
    left.plot(values[:-3], style, label=name)
left.axhline(0, color="gray", linewidth=0.5)
left.set(title="Eigenvalues, without the three factors", xlabel="number")
left.legend()
figure.colorbar(right.imshow(A.value - G, cmap="RdBu", vmin=-0.4, vmax=0.4))
right.set(title="Change; later series have more gaps")
save(figure, args.output, "correlation_repair")
