"""A stiffness fit that ignores bad readings

One force reading in twenty is a glitch, far larger than the noise. Can we still find the stiffness?
Least squares pays the square of each error, so it bends to the glitches. The Huber loss is a square
for small errors and grows only linearly for large ones. The readings are simulated.

What to see: the least-squares fit is wrong all over, while the Huber fit is close to the
truth. It leaves the glitches in its residuals, where they are easy to pick out.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng, n, m, noise = np.random.default_rng(0), 12, 80, 0.05
truth = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)  # a chain of unit springs
displacements = rng.standard_normal((n, m))
is_glitch = rng.random((n, m)) < 0.05
forces = truth @ displacements + noise * rng.standard_normal((n, m))
forces += is_glitch * rng.choice([-1, 1], (n, m)) * rng.uniform(5, 20, (n, m))

K = cp.Variable((n, n), PSD=True, name="K")
residual = K @ displacements - forces
losses = {"least squares": cp.sum_squares(residual), "Huber": cp.sum(cp.huber(residual, 2 * noise))}
fits = {"true": truth}
for name, loss in losses.items():
    problem = cvxpsdp.PSDPProblem(cp.Minimize(loss))
    problem.solve()
    fits[name] = K.value
    error = np.linalg.norm(K.value - truth) / np.linalg.norm(truth)
    print(f"{name}: error {error:.1%}, certified {problem.diagnostics.certified}")

is_suspect = np.abs(residual.value) > 10 * noise
print(f"{is_suspect.sum()} readings stand out; {np.sum(is_suspect != is_glitch)} are misjudged")

figure, axes = panels(1, 3)
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    image = ax.imshow(fit, cmap="RdBu_r", vmin=-2, vmax=2)
    ax.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, label="stiffness")
save(figure, args.output, "robust_stiffness")
