"""Fit a structure's mass, damping and stiffness together: M·a + C·v + K·x = f, all three PSD.

PSDPProblem first shrinks the 5,000 samples to 12 columns, one for each row of the stacked
accelerations, velocities and displacements.
"""

import cvxpy as cp
import numpy as np

import cvxpsdp

rng = np.random.default_rng(0)
n, t = 4, np.linspace(0, 100, 5000)
chain = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
truth = {"mass": np.diag([1, 2, 1.5, 1]), "damping": 0.3 * chain, "stiffness": 5 * chain}

# Motion that is a sum of sinusoids, and the noisy forces that would cause it.
frequencies = np.linspace(0.3, 4, 12)[:, None]
amplitudes = rng.standard_normal((n, 12)) + 1j * rng.standard_normal((n, 12))
waves = np.exp(1j * frequencies * t)
a, v, x = ((amplitudes @ ((1j * frequencies) ** order * waves)).real for order in (2, 1, 0))
f = truth["mass"] @ a + truth["damping"] @ v + truth["stiffness"] @ x
f += rng.standard_normal(f.shape)

M, C, K = (cp.Variable((n, n), PSD=True) for _ in range(3))
problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(M @ a + C @ v + K @ x - f)))
print(problem.explain())
problem.solve()
for (name, exact), fitted in zip(truth.items(), (M, C, K), strict=True):
    print(f"{name:9}  error {np.linalg.norm(fitted.value - exact) / np.linalg.norm(exact):.2%}")
