"""Quantum state tomography

What state are three qubits in? A state is a complex PSD matrix of trace 1, and each Pauli
measurement gives a noisy linear function of it. We simulate 100 shots of each, and fit by weighted
least squares.

What to see: simply inverting the measurements gives negative eigenvalues, which no state has. The
fit has none, and lies nearer to the truth.
"""

import functools
import itertools

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng, n, shots = np.random.default_rng(0), 8, 100
ghz = (np.eye(n)[0] + 1j * np.eye(n)[-1]) / np.sqrt(2)
truth = 0.95 * np.outer(ghz, ghz.conj()) + 0.05 * np.eye(n) / n

paulis = [np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
strings = [functools.reduce(np.kron, each) for each in itertools.product(paulis, repeat=3)][1:]
exact = np.array([np.trace(P @ truth).real for P in strings])
seen = 2 * rng.binomial(shots, (1 + exact) / 2) / shots - 1
precision = shots / (1 - seen**2 + 4 / shots)

rho = cp.Variable((n, n), hermitian=True, name="rho")
expected = cp.hstack([cp.real(cp.trace(P @ rho)) for P in strings])
problem = cvxpsdp.PSDPProblem(
    cp.Minimize(precision @ cp.square(expected - seen)), [rho >> 0, cp.real(cp.trace(rho)) == 1]
)
problem.solve()
print(problem.explain(), problem.diagnostics, sep="\n")

inverted = (np.eye(n) + np.tensordot(seen, strings, 1)) / n
figure, (left, right) = panels(1, 2)
for k, (name, state) in enumerate(
    {"true": truth, "inverted": inverted, "fitted": rho.value}.items()
):
    print(f"{name}: error {np.linalg.norm(state - truth):.3f}")
    left.bar(np.arange(n) + 0.27 * (k - 1), np.linalg.eigvalsh(state)[::-1], 0.27, label=name)
left.axhline(0, color="gray", linewidth=0.5)
left.set(title="Eigenvalues")
left.legend()
labels = [f"{k:03b}" for k in range(n)]
figure.colorbar(right.imshow(np.abs(rho.value), cmap="Blues"))
right.set(title="Moduli of the fitted state")
right.set_xticks(range(n), labels)
right.set_yticks(range(n), labels)
save(figure, args.output, "tomography")
