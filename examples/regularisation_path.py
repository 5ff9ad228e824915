"""Choose a ridge on held-out data, by moving a Parameter.

With fewer measurements than unknowns the plain infimum is not attained, and a ridge is the cure.
Each solve reuses the SVD of X and starts from the last solution.
"""

import cvxpy as cp
import numpy as np

import cvxpsdp

rng = np.random.default_rng(0)
n, m = 30, 24
F, X = rng.standard_normal((n, 4)), rng.standard_normal((n, 2 * m))
B = F @ F.T @ X + 4 * rng.standard_normal(X.shape)

A, ridge = cp.Variable((n, n), PSD=True), cp.Parameter(nonneg=True)
objective = cp.sum_squares(A @ X[:, :m] - B[:, :m]) + ridge * cp.sum_squares(A)
problem = cvxpsdp.PSDPProblem(cp.Minimize(objective))

print(f"{'ridge':>8} {'||A||':>8} {'held-out error':>15} {'iterations':>11}")
errors = {}
for value in np.logspace(2, -4, 13):
    ridge.value = value
    problem.solve()
    errors[value] = np.linalg.norm(A.value @ X[:, m:] - B[:, m:]) / np.linalg.norm(B[:, m:])
    size, iterations = np.linalg.norm(A.value), problem.solver_stats.num_iters
    print(f"{value:8.1e} {size:8.1f} {errors[value]:15.3f} {iterations:11d}")
print(f"best ridge: {min(errors, key=errors.get):.2g}")
