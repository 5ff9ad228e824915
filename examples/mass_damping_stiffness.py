"""Mass, damping and stiffness from a time series

Forces f and motion are recorded at 5,000 instants. Which mass M, damping C and stiffness K, all
PSD, explain them through M·a + C·v + K·x = f? The record is simulated.

What to see: the fitted force runs through the middle of the noise, and every entry of the three
matrices is close to its true value. The 5,000 samples are first shrunk to 12 columns, one for each
row of the accelerations, velocities and displacements, so a longer record costs little more.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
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

M, C, K = (cp.Variable((n, n), PSD=True, name=name) for name in "MCK")
problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(M @ a + C @ v + K @ x - f)))
print(problem.explain())
problem.solve()
for (name, exact), fitted in zip(truth.items(), (M, C, K), strict=True):
    print(f"{name:9}  error {np.linalg.norm(fitted.value - exact) / np.linalg.norm(exact):.2%}")

figure, (left, right) = panels(1, 2)
left.plot(t[:400], f[0, :400], ".", color="0.6", markersize=3, label="measured")
left.plot(t[:400], (M.value @ a + C.value @ v + K.value @ x)[0, :400], label="fitted")
left.set(xlabel="time", title="The force on the first mass")
left.legend()
right.axline((0, 0), slope=1, color="gray", linewidth=0.5)
for (name, exact), fitted, style in zip(truth.items(), (M, C, K), "o^s", strict=True):
    right.plot(exact.ravel(), fitted.value.ravel(), style, fillstyle="none", label=name)
right.set(xlabel="true", ylabel="fitted", title="The entries of the three matrices")
right.legend()
save(figure, args.output, "mass_damping_stiffness")
