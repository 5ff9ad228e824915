"""Sensors with unknown offsets

Each of eight sensors reads a displacement plus an offset of its own. Which forces move which
sensors? We fit the compliance and the offsets together. An l1 penalty, the sum of the absolute
couplings, sets the weak ones to zero. The readings are simulated.

What to see: only neighbours are coupled, as in the true matrix, and the offsets are found too.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng = np.random.default_rng(0)
n, m = 8, 3000
compliance = np.eye(n) + 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1))
bias = rng.standard_normal((n, 1))
forces = rng.standard_normal((n, m))
readings = compliance @ forces + bias + 0.3 * rng.standard_normal((n, m))

A, offset = cp.Variable((n, n), PSD=True, name="A"), cp.Variable((n, 1), name="b")
misfit = cvxpsdp.psdp_loss(A, forces, readings - offset) / m
problem = cvxpsdp.PSDPProblem(cp.Minimize(misfit + 0.06 * cp.sum(cp.abs(cp.upper_tri(A)))))
print(problem.explain())
problem.solve()

found = np.abs(A.value) > 1e-4
print(f"nonzero entries: {found.sum()} of {n * n}")
print(f"pattern recovered: {np.array_equal(found, compliance != 0)}")
print(f"largest error in the offsets: {np.abs(offset.value - bias).max():.3f}")

figure, (left, right) = panels(1, 2)
figure.colorbar(left.imshow(np.where(found, A.value, np.nan), cmap="Blues", vmin=0))
left.set(title="Fitted compliance; white is zero")
right.plot(bias, "ko", fillstyle="none", markersize=10, label="true")
right.plot(offset.value, "C0.", label="fitted")
right.set(xlabel="sensor", title="Offsets")
right.legend()
save(figure, args.output, "sensor_offset")
