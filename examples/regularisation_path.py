"""Choosing a ridge

We have 24 measurements of a 30×30 matrix, too few to fix it. A ridge, which is a penalty on the
squared entries of A, keeps the fit from growing without end. How strong should it be? We try
thirteen values, and judge each on 24 measurements that were held out. The data is simulated.

What to see: too strong a ridge shrinks A to nothing, and too weak a one lets it grow and predict
badly. The ridge is a Parameter, so each solve reuses the SVD of X and starts from the last answer.
"""

import cvxpy as cp
import numpy as np
from figures import options, panels, save

import cvxpsdp

args = options(__doc__)
rng = np.random.default_rng(0)
n, m = 30, 24
F, X = rng.standard_normal((n, 4)), rng.standard_normal((n, 2 * m))
B = F @ F.T @ X + 4 * rng.standard_normal(X.shape)

A, ridge = cp.Variable((n, n), PSD=True), cp.Parameter(nonneg=True)
objective = cp.sum_squares(A @ X[:, :m] - B[:, :m]) + ridge * cp.sum_squares(A)
problem = cvxpsdp.PSDPProblem(cp.Minimize(objective))

print(f"{'ridge':>8} {'||A||':>8} {'held-out error':>15} {'iterations':>11}")
errors, sizes = {}, []
for value in np.logspace(2, -4, 13):
    ridge.value = value
    problem.solve()
    errors[value] = np.linalg.norm(A.value @ X[:, m:] - B[:, m:]) / np.linalg.norm(B[:, m:])
    size, iterations = np.linalg.norm(A.value), problem.solver_stats.num_iters
    sizes.append(size)
    print(f"{value:8.1e} {size:8.1f} {errors[value]:15.3f} {iterations:11d}")
print(f"best ridge: {min(errors, key=errors.get):.2g}")

figure, (left, right) = panels(1, 2)
left.loglog(list(errors), list(errors.values()), "o-")
left.set(xlabel="ridge", title="Relative error on the held-out data")
right.loglog(list(errors), sizes, "o-", label="fitted")
right.axhline(np.linalg.norm(F @ F.T), color="k", linestyle="--", label="true")
right.set(xlabel="ridge", title="The norm of A")
right.legend()
save(figure, args.output, "regularisation_path")
