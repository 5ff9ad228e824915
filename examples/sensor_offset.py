"""A compliance fit in which each sensor has an unknown offset, and most couplings are zero."""

import cvxpy as cp
import numpy as np

import cvxpsdp

rng = np.random.default_rng(0)
n, m = 8, 3000
compliance = np.eye(n) + 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1))
bias = rng.standard_normal((n, 1))
forces = rng.standard_normal((n, m))
readings = compliance @ forces + bias + 0.3 * rng.standard_normal((n, m))

A, offset = cp.Variable((n, n), PSD=True), cp.Variable((n, 1))
misfit = cvxpsdp.psdp_loss(A, forces, readings - offset) / m
problem = cvxpsdp.PSDPProblem(cp.Minimize(misfit + 0.06 * cp.sum(cp.abs(cp.upper_tri(A)))))
print(problem.explain())
problem.solve()

found = np.abs(A.value) > 1e-4
print(f"nonzero entries: {found.sum()} of {n * n}")
print(f"pattern recovered: {np.array_equal(found, compliance != 0)}")
print(f"largest error in the offsets: {np.abs(offset.value - bias).max():.3f}")
